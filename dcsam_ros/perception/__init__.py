"""From stereo images to odometry and located objects. Needs OpenCV; only `Detector` loads torch."""

from dcsam_ros.perception.annotation import annotate
from dcsam_ros.perception.config import (
    DepthSettings,
    DetectorSettings,
    OdometrySettings,
    PerceptionConfig,
)
from dcsam_ros.perception.detector import DetectionSchedule, Detector
from dcsam_ros.perception.locator import ObjectLocator
from dcsam_ros.perception.odometry import OdometryStep, StereoOdometry
from dcsam_ros.perception.pipeline import Percept, StereoPipeline
from dcsam_ros.perception.stereo import StereoCamera

__all__ = [
    "DepthSettings",
    "DetectionSchedule",
    "Detector",
    "DetectorSettings",
    "ObjectLocator",
    "OdometrySettings",
    "OdometryStep",
    "Percept",
    "PerceptionConfig",
    "StereoCamera",
    "StereoOdometry",
    "StereoPipeline",
    "annotate",
]

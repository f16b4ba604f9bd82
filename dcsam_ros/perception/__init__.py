"""From stereo images to odometry and located objects. Needs OpenCV; only `Detector` loads torch."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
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
_MODULES = "config", "stereo", "annotation", "detector", "locator", "odometry", "pipeline"

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Load a name on its first use, so that reading the settings does not load OpenCV."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        modules = (import_module(f"{__name__}.{module}") for module in _MODULES)
        return next(getattr(module, name) for module in modules if hasattr(module, name))

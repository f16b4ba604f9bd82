"""Semantic SLAM from odometry and object detections."""

from dcsam_ros.slam.config import Config
from dcsam_ros.slam.inputs import Camera, Detection
from dcsam_ros.slam.odometry import Correction
from dcsam_ros.slam.results import Landmark, LoopClosure, Result, SemanticMap
from dcsam_ros.slam.saved import SavedMap
from dcsam_ros.slam.system import SemanticSlam

__all__ = [
    "Camera",
    "Config",
    "Correction",
    "Detection",
    "Landmark",
    "LoopClosure",
    "Result",
    "SavedMap",
    "SemanticMap",
    "SemanticSlam",
]

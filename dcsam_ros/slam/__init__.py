"""Semantic SLAM from odometry and object detections. docs/contributing.md has the module map."""

from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.gnss_fix import GnssFix
from dcsam_ros.slam.correction import Correction
from dcsam_ros.slam.inputs import Camera, Detection
from dcsam_ros.slam.map.saved_map import SavedMap
from dcsam_ros.slam.query import find_objects
from dcsam_ros.slam.results import Finding, Health, Landmark, LoopClosure, Result, SemanticMap
from dcsam_ros.slam.system import SemanticSlam

__all__ = [
    "Camera",
    "Config",
    "Correction",
    "Detection",
    "Finding",
    "GnssFix",
    "Health",
    "Landmark",
    "LoopClosure",
    "Result",
    "SavedMap",
    "SemanticMap",
    "SemanticSlam",
    "find_objects",
]

"""autoware_perception_msgs/DetectedObjects."""

from typing import Any

from dcsam_ros.errors import InputError
from dcsam_ros.io.msgs.decode import xyz
from dcsam_ros.io.msgs.detectors.fields import detection, position_covariance, rotation
from dcsam_ros.slam.inputs import Detection

_LABELS = (  # noqa: SIM905
    "unknown,car,truck,bus,trailer,motorcycle,bicycle,pedestrian,animal,hazard,"
    "over drivable,under drivable"
).split(",")
_CYLINDER = 1


def read(entry: Any, number: int) -> Detection:
    if not len(entry.classification):
        raise InputError("detection without a class")
    best = max(entry.classification, key=lambda one: one.probability)
    motion, (length, width, height) = entry.kinematics, xyz(entry.shape.dimensions)
    placed = motion.pose_with_covariance
    return detection(
        number,
        _LABELS[best.label if best.label < len(_LABELS) else 0],
        entry.existence_probability or best.probability,  # clustering leaves the first at zero
        position=xyz(placed.pose.position),
        covariance=position_covariance(placed) if motion.has_position_covariance else None,
        size=(length, length if entry.shape.type == _CYLINDER else width, height),
        orientation=rotation(placed.pose.orientation),
    )

"""depthai_ros_msgs/SpatialDetectionArray, from the OAK cameras."""

from typing import Any

from dcsam_ros.io.msgs.decode import xyz
from dcsam_ros.io.msgs.detectors.fields import detection
from dcsam_ros.io.msgs.detectors.vision import best_class
from dcsam_ros.slam.inputs import Detection


def read(entry: Any, number: int) -> Detection:
    """The box is left out, because it has the network's pixels and not the camera's."""
    x, y, z = xyz(entry.position)
    # The header names an optical frame, but the device measures y upwards.
    return detection(number, *best_class(entry), position=(x, -y, z))

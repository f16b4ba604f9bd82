"""yolo_msgs/DetectionArray, from yolo_ros: boxes in pixels, and in metres if it has depth."""

from typing import Any

from dcsam_ros.io.msgs.decode import xyz
from dcsam_ros.io.msgs.detectors.fields import detection, enclosing_box, rotation
from dcsam_ros.slam.inputs import Detection


def read(entry: Any, number: int) -> Detection:
    flat, solid, has_position = entry.bbox, entry.bbox3d, bool(frame(entry))
    return detection(
        number,
        entry.class_name or entry.class_id,
        entry.score,
        position=xyz(solid.center.position) if has_position else None,
        box=enclosing_box(flat.center, flat.size.x, flat.size.y, has_position),
        size=xyz(solid.size),
        orientation=rotation(solid.center.orientation),
    )


def frame(entry: Any) -> str:
    """The header's frame is the camera's. A 3D box names its own, or is not there."""
    return str(entry.bbox3d.frame_id)

"""The detectors' messages, each read by an adapter that its type's name selects.

To read another type, write a function from one of its entries to a `Detection`, and list it here.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dcsam_ros.errors import InputError
from dcsam_ros.io.msgs.detectors import autoware, depthai, vision, yolo, zed
from dcsam_ros.io.msgs.tf_tree import frame_name
from dcsam_ros.io.msgs.types import type_name
from dcsam_ros.slam.inputs import MAX_DETECTIONS, Detection


@dataclass(frozen=True)
class Adapter:
    """A message that is a header and a list of objects."""

    entries: str  # the list's name
    read: Callable[[Any, int], Detection]  # takes an entry and the id to give it
    has_boxes: bool = False  # whether an entry may have only a box, which needs a CameraInfo
    frame: Callable[[Any], str] = lambda _: ""  # of an entry's position, if not the header's


_YOLO = Adapter("detections", yolo.read, has_boxes=True, frame=yolo.frame)
ADAPTERS = {
    "vision_msgs/msg/Detection2DArray": Adapter("detections", vision.read_2d, has_boxes=True),
    "vision_msgs/msg/Detection3DArray": Adapter("detections", vision.read_3d),
    "yolo_msgs/msg/DetectionArray": _YOLO,
    "yolov8_msgs/msg/DetectionArray": _YOLO,
    "zed_msgs/msg/ObjectsStamped": Adapter("objects", zed.read),
    "zed_interfaces/msg/ObjectsStamped": Adapter("objects", zed.read),
    "depthai_ros_msgs/msg/SpatialDetectionArray": Adapter("detections", depthai.read),
    "autoware_perception_msgs/msg/DetectedObjects": Adapter("objects", autoware.read),
}


def adapter_of(message: Any) -> Adapter:
    return ADAPTERS[type_name(type(message))]


def entries(message: Any) -> Sequence[Any]:
    found: Sequence[Any] = getattr(message, adapter_of(message).entries)
    return found


def check_detection_count(count: int) -> None:
    if count > MAX_DETECTIONS:
        raise InputError(f"a message has {count} detections; the limit is {MAX_DETECTIONS}")


def decode_detections(message: Any, first_id: int = 0) -> tuple[list[Detection], Counter[str]]:
    """Read any detector's message. Also return what was dropped, by reason.

    Ids count from `first_id` through all of the message's entries, dropped ones included.
    """
    check_detection_count(len(entries(message)))
    read, detections = adapter_of(message).read, []
    dropped: Counter[str] = Counter()
    for number, entry in enumerate(entries(message), start=first_id):
        try:
            detections.append(read(entry, number))
        except InputError as reason:
            dropped[f"dropped: {reason}"] += 1
    return detections, dropped


def detection_frame(message: Any) -> str:
    """The frame of a detector's message. Some detectors name it only in each entry."""
    headers = (item.header for item in (message, *entries(message)[:1]) if hasattr(item, "header"))
    return frame_name(next((header.frame_id for header in headers if header.frame_id), ""))


def position_frame(message: Any) -> str:
    """The frame of the positions, if the entries name one of their own."""
    return frame_name(next(filter(None, map(adapter_of(message).frame, entries(message))), ""))

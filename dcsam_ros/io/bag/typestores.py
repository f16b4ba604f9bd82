"""The layouts of messages: as a bag defines them, or as ROS does if it has no definitions."""

import re
from functools import cache

from rosbags.typesys import (
    Stores,
    TypesysError,
    get_types_from_idl,
    get_types_from_msg,
    get_typestore,
)
from rosbags.typesys.store import Typestore

from dcsam_ros.io.bag.storage.formats import Channel

# The fields of vision_msgs 4, which rosbags does not ship.
_VISION_MSGS = {
    "Point2D": "float64 x; float64 y",
    "Pose2D": "Point2D position; float64 theta",
    "BoundingBox2D": "Pose2D center; float64 size_x; float64 size_y",
    "BoundingBox3D": "geometry_msgs/Pose center; geometry_msgs/Vector3 size",
    "ObjectHypothesis": "string class_id; float64 score",
    "ObjectHypothesisWithPose": (
        "ObjectHypothesis hypothesis; geometry_msgs/PoseWithCovariance pose"
    ),
    "Detection2D": (
        "Header header; ObjectHypothesisWithPose[] results; BoundingBox2D bbox; string id"
    ),
    "Detection3D": (
        "Header header; ObjectHypothesisWithPose[] results; BoundingBox3D bbox; string id"
    ),
    "Detection2DArray": "Header header; Detection2D[] detections",
    "Detection3DArray": "Header header; Detection3D[] detections",
}
# Foxy's vision_msgs 2 names some inner fields differently, but only these differ on the wire.
_FOXY_MSGS = {
    name: _VISION_MSGS[name].replace("string id", f"{source}; bool is_tracking; string id")
    for name, source in (
        ("Detection2D", "sensor_msgs/Image source_img"),
        ("Detection3D", "sensor_msgs/PointCloud2 source_cloud"),
    )
}


def layouts(channel: Channel) -> list[Typestore]:
    """The definitions that a channel's messages may follow, the likeliest first."""
    is_vision = channel.type.startswith("vision_msgs/")
    is_known = not channel.ros1 and channel.type in jazzy_types().fielddefs
    # Of the ROS 2 types that are read, only those of vision_msgs have changed between releases.
    if is_known and not is_vision:
        return [jazzy_types()]
    recorded = _recorded_types(channel.definition, channel.type) if channel.definition else None
    # A converter may have attached its own release's definition to older messages.
    return [*filter(None, [recorded]), *((jazzy_types(), foxy_types()) if is_known else ())]


@cache
def jazzy_types() -> Typestore:
    """The standard messages of ROS 2 Jazzy, and vision_msgs."""
    return _with_vision(_VISION_MSGS)


@cache
def foxy_types() -> Typestore:
    return _with_vision(_VISION_MSGS | _FOXY_MSGS)


def _with_vision(messages: dict[str, str]) -> Typestore:
    store = get_typestore(Stores.ROS2_JAZZY)
    types = {}
    for name, fields in messages.items():
        text = fields.replace("; ", "\n").replace("Header ", "std_msgs/Header ")
        types.update(get_types_from_msg(text, f"vision_msgs/msg/{name}"))
    store.register(types)
    return store


@cache
def _recorded_types(definition: str, name: str) -> Typestore | None:
    store, types = get_typestore(Stores.EMPTY), {}
    _, *sections = re.split(r"(?m)^=+\nIDL: .*\n", definition)
    try:
        for section in sections:
            types.update(get_types_from_idl(section))
        store.register(types or get_types_from_msg(definition, name))
    except TypesysError:
        return None
    return store

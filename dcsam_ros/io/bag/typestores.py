"""Message definitions for bags that carry none, and for writing bags."""

from functools import cache

from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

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


@cache
def jazzy_types() -> Typestore:
    """The standard messages of ROS 2 Jazzy, and vision_msgs."""
    store = get_typestore(Stores.ROS2_JAZZY)
    types = {}
    for name, fields in _VISION_MSGS.items():
        text = fields.replace("; ", "\n").replace("Header ", "std_msgs/Header ")
        types.update(get_types_from_msg(text, f"vision_msgs/msg/{name}"))
    store.register(types)
    return store


@cache
def recorded_types(definition: str, name: str) -> Typestore:
    """One type as a bag defines it, which may be an older version than Jazzy's."""
    store = get_typestore(Stores.EMPTY)
    store.register(get_types_from_msg(definition, name))
    return store

"""The messages of other projects' detectors, field by field as those projects define them."""

from functools import cache

import numpy as np
from recordings import header, vector
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

LAYOUTS = {
    "yolo_msgs": {
        "Point2D": "float64 x; float64 y",
        "Vector2": "float64 x; float64 y",
        "Pose2D": "Point2D position; float64 theta",
        "BoundingBox2D": "Pose2D center; Vector2 size",
        "BoundingBox3D": "geometry_msgs/Pose center; geometry_msgs/Vector3 size; string frame_id",
        "Mask": "int32 height; int32 width; Point2D[] data",
        "KeyPoint2D": "int32 id; Point2D point; float64 score",
        "KeyPoint2DArray": "KeyPoint2D[] data",
        "KeyPoint3D": "int32 id; geometry_msgs/Point point; float64 score",
        "KeyPoint3DArray": "KeyPoint3D[] data; string frame_id",
        "Detection": "int32 class_id; string class_name; float64 score; string id; "
        "BoundingBox2D bbox; BoundingBox3D bbox3d; Mask mask; KeyPoint2DArray keypoints; "
        "KeyPoint3DArray keypoints3d",
        "DetectionArray": "std_msgs/Header header; Detection[] detections",
    },
    "zed_msgs": {
        "Keypoint2Di": "uint32[2] kp",
        "Keypoint2Df": "float32[2] kp",
        "Keypoint3D": "float32[3] kp",
        "BoundingBox2Di": "Keypoint2Di[4] corners",
        "BoundingBox2Df": "Keypoint2Df[4] corners",
        "BoundingBox3D": "Keypoint3D[8] corners",
        "Skeleton2D": "Keypoint2Df[70] keypoints",
        "Skeleton3D": "Keypoint3D[70] keypoints",
        "Object": "string label; int16 label_id; string sublabel; float32 confidence; "
        "float32[3] position; float32[6] position_covariance; float32[3] velocity; "
        "bool tracking_available; int8 tracking_state; int8 action_state; "
        "BoundingBox2Di bounding_box_2d; BoundingBox3D bounding_box_3d; float32[3] dimensions_3d; "
        "bool skeleton_available; int8 body_format; BoundingBox2Df head_bounding_box_2d; "
        "BoundingBox3D head_bounding_box_3d; float32[3] head_position; Skeleton2D skeleton_2d; "
        "Skeleton3D skeleton_3d",
        "ObjectsStamped": "std_msgs/Header header; Object[] objects",
    },
    "vision_msgs": {
        "Point2D": "float64 x; float64 y",
        "Pose2D": "Point2D position; float64 theta",
        "BoundingBox2D": "Pose2D center; float64 size_x; float64 size_y",
        "ObjectHypothesis": "string class_id; float64 score",
    },
    "depthai_ros_msgs": {
        "SpatialDetection": "vision_msgs/ObjectHypothesis[] results; "
        "vision_msgs/BoundingBox2D bbox; geometry_msgs/Point position; bool is_tracking; "
        "string tracking_id",
        "SpatialDetectionArray": "std_msgs/Header header; SpatialDetection[] detections",
    },
    "autoware_perception_msgs": {
        "ObjectClassification": "uint8 label; float32 probability",
        "DetectedObjectKinematics": "geometry_msgs/PoseWithCovariance pose_with_covariance; "
        "bool has_position_covariance; uint8 orientation_availability; "
        "geometry_msgs/TwistWithCovariance twist_with_covariance; bool has_twist; "
        "bool has_twist_covariance",
        "Shape": "uint8 type; geometry_msgs/Polygon footprint; geometry_msgs/Vector3 dimensions",
        "DetectedObject": "float32 existence_probability; ObjectClassification[] classification; "
        "DetectedObjectKinematics kinematics; Shape shape",
        "DetectedObjects": "std_msgs/Header header; DetectedObject[] objects",
    },
}


@cache
def typestore():
    store = get_typestore(Stores.ROS2_JAZZY)
    for package, types in LAYOUTS.items():
        for name, fields in types.items():
            store.register(get_types_from_msg(fields.replace("; ", "\n"), f"{package}/msg/{name}"))
    return store


def message(kind, **fields):
    """As it comes out of a bag. Fields are zero unless given."""
    store = typestore()
    return store.deserialize_cdr(
        store.serialize_cdr(_filled(Nodetype.NAME, kind, fields), kind), kind
    )


def _filled(node, detail, given):
    if node == Nodetype.BASE:
        return given or ("" if detail[0] == "string" else 0)
    if node == Nodetype.NAME:
        layout, given = dict(typestore().fielddefs[detail][1]), given or {}
        assert given.keys() <= layout.keys()
        return typestore().types[detail](*(_filled(*t, given.get(n)) for n, t in layout.items()))
    inner, length = detail
    items = [_filled(*inner, item) for item in ([None] * length if given is None else given)]
    return items if inner[0] == Nodetype.NAME else np.array(items, inner[1][0])


def yolo(stamp, entries, frame="camera"):
    return message("yolo_msgs/msg/DetectionArray", header=header(stamp, frame), detections=entries)


def yolo_entry(position=None, frame="base_link", size=(4, 2, 1.5)):
    bbox = {"center": {"position": vector((30, 20))}, "size": vector((10, 8))}
    entry = {"class_id": 2, "class_name": "car", "score": 0.9, "id": "17", "bbox": bbox}
    if position is not None:
        centre = {"position": vector(position), "orientation": {"w": 1.0}}
        entry["bbox3d"] = {"center": centre, "size": vector(size), "frame_id": frame}
    return entry


def zed(stamp, entries, frame="camera"):
    return message("zed_msgs/msg/ObjectsStamped", header=header(stamp, frame), objects=entries)


def zed_entry(position, **fields):
    entry = {"label": "Vehicle", "label_id": 17, "sublabel": "Car", "confidence": 90.0}
    return entry | {"position": position, "tracking_state": 1} | fields


def depthai(stamp, entries, frame="camera"):
    kind = "depthai_ros_msgs/msg/SpatialDetectionArray"
    return message(kind, header=header(stamp, frame), detections=entries)


def depthai_entry(position):
    """`position` is as the device gives it, with y up."""
    bbox = {"center": {"position": vector((208, 100))}, "size_x": 40.0, "size_y": 30.0}
    results = [{"class_id": "2", "score": 0.9}]
    return {"results": results, "bbox": bbox, "position": vector(position)}


def autoware(stamp, entries, frame="base_link"):
    kind = "autoware_perception_msgs/msg/DetectedObjects"
    return message(kind, header=header(stamp, frame), objects=entries)


def autoware_entry(position, quaternion=(0, 0, 0, 1), shape=0, size=(4, 2, 1.5), existence=0.9):
    pose = {"position": vector(position), "orientation": vector(quaternion)}
    return {
        "existence_probability": existence,
        "classification": [{"label": 2, "probability": 0.25}, {"label": 1, "probability": 0.75}],
        "kinematics": {"pose_with_covariance": {"pose": pose, "covariance": np.eye(6).ravel()}},
        "shape": {"type": shape, "dimensions": vector(size)},
    }

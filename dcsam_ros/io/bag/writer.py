"""Writing an input as a ROS 2 bag."""

import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Final

import numpy as np
from rosbags.interfaces import Connection, Nodetype
from rosbags.rosbag2 import StoragePlugin, Writer
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array
from dcsam_ros.errors import InputError
from dcsam_ros.io.bag.topic_selection import BOXES, CAMERA_INFO, IMAGES, ODOMETRY, POSITIONS
from dcsam_ros.io.bag.typestores import jazzy_types
from dcsam_ros.io.events import DetectionEvent, Event, OdometryEvent, StereoEvent
from dcsam_ros.io.files.atomic import make_folder
from dcsam_ros.io.files.kitti_calibration import projection_matrix
from dcsam_ros.io.msgs.decode import split_stamp
from dcsam_ros.io.msgs.encode import LEFT_FRAME, check_stamp, stereo_views, twist
from dcsam_ros.slam.inputs import Camera, Detection

_BAG_VERSION: Final = 8  # Jazzy reads it, and so do later releases


def write_bag(
    events: Iterable[Event], path: Path, storage: str = "mcap", body: str = LEFT_FRAME
) -> int:
    """Write a new bag folder, which appears only once it is whole. Return its message count."""
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} exists already; a bag needs a new folder")
    path = path.resolve()
    scratch = make_folder(path.parent) / f".{os.getpid()}.{path.name}"
    store, count = jazzy_types(), 0
    connections: dict[str, Connection] = {}
    try:
        plugin = StoragePlugin[storage.upper()]
        with Writer(scratch / path.name, version=_BAG_VERSION, storage_plugin=plugin) as writer:
            for topic, message in _messages(events, body):
                kind, stamp = message.__msgtype__, message.header.stamp
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, kind, typestore=store)
                data = store.serialize_cdr(message, kind)
                writer.write(connections[topic], stamp.sec * 10**9 + stamp.nanosec, data)
                count += 1
        (scratch / path.name).replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return count


def new_message(kind: str, **fields: Any) -> Any:
    """A message of rosbags' kind. Fields are zero unless given; a dict fills an inner message."""
    store = jazzy_types()
    values = {}
    for name, (node, detail) in store.fielddefs[kind][1]:
        given = fields.pop(name, None)
        values[name] = _value(node, detail, given)
    if fields:
        raise TypeError(f"{kind} has no field {', '.join(fields)}")
    return store.types[kind](**values)


def _value(node: Nodetype, detail: Any, given: Any) -> Any:
    if node == Nodetype.NAME:
        return new_message(detail, **given or {}) if isinstance(given, dict | None) else given
    if node == Nodetype.BASE:
        return given or ("" if detail[0] == "string" else 0)
    (inner, inner_detail), length = detail
    if inner == Nodetype.NAME:
        return [_value(inner, inner_detail, item) for item in given or ()]
    empty = np.zeros(length if node == Nodetype.ARRAY else 0)
    return np.ravel(empty if given is None else given).astype(inner_detail[0], copy=False)


def _messages(events: Iterable[Event], body: str) -> Iterator[tuple[str, Any]]:
    previous = None
    for event in events:
        check_stamp(event.stamp)
        if isinstance(event, OdometryEvent):
            yield "/odom", _odometry(event, previous, body)
            previous = event
        elif isinstance(event, StereoEvent):
            yield from _stereo(event)
        else:
            yield from _detections(event, body)


def _odometry(event: OdometryEvent, previous: OdometryEvent | None, body: str) -> Any:
    linear, angular, covariance = twist(event, previous)
    speeds = {"twist": {"linear": _xyz(linear), "angular": _xyz(angular)}, "covariance": covariance}
    quaternion = Rotation.from_matrix(event.odom_T_body[:3, :3]).as_quat()
    pose = {"position": _xyz(event.odom_T_body[:3, 3]), "orientation": _xyz(quaternion)}
    header = _header(event.stamp, "odom")
    return new_message(
        ODOMETRY[0], header=header, child_frame_id=body, pose={"pose": pose}, twist=speeds
    )


def _detections(event: DetectionEvent, frame: str) -> Iterator[tuple[str, Any]]:
    header = _header(event.stamp, frame)
    entries = [
        _entry(detection, header, event.camera is not None) for detection in event.detections
    ]
    if event.camera:
        projection = projection_matrix(event.camera)
        yield "/camera_info", _camera_info(header, event.camera, projection)
        yield "/detections", new_message(BOXES, header=header, detections=entries)
    else:
        yield "/detections_3d", new_message(POSITIONS, header=header, detections=entries)


def _entry(detection: Detection, header: dict[str, Any], as_box: bool) -> dict[str, Any]:
    pose: dict[str, Any] = {"orientation": {"w": 1.0}}
    if detection.position is not None:
        pose["position"] = _xyz(detection.position)
    covariance = np.zeros((6, 6))
    if detection.covariance is not None:
        covariance[:3, :3] = detection.covariance
    bbox: dict[str, Any] = {} if as_box else {"center": pose}
    if as_box and detection.box:
        x1, y1, x2, y2 = detection.box
        centre = {"position": {"x": (x1 + x2) / 2, "y": (y1 + y2) / 2}}
        bbox = {"center": centre, "size_x": x2 - x1, "size_y": y2 - y1}
    hypothesis = {"class_id": detection.class_name, "score": detection.confidence}
    result = {"hypothesis": hypothesis, "pose": {"pose": pose, "covariance": covariance}}
    return {"header": header, "results": [result], "bbox": bbox}


def _stereo(event: StereoEvent) -> Iterator[tuple[str, Any]]:
    for frame, pixels, projection in stereo_views(event):
        header = _header(event.stamp, frame)
        image = new_message(
            IMAGES[0],
            header=header,
            height=pixels.shape[0],
            width=pixels.shape[1],
            encoding="mono8" if pixels.ndim == 2 else "bgr8",
            step=pixels[0].size,
            data=pixels,
        )
        yield f"/kitti/{frame}/camera_info", _camera_info(header, event.stereo.left, projection)
        yield f"/kitti/{frame}/image_raw", image


def _camera_info(header: dict[str, Any], camera: Camera, projection: Array) -> Any:
    return new_message(
        CAMERA_INFO[0],
        header=header,
        width=camera.width,
        height=camera.height,
        distortion_model="plumb_bob",
        d=np.zeros(5),
        k=projection[:, :3],
        r=np.eye(3),
        p=projection,
    )


def _header(stamp: float, frame: str) -> dict[str, Any]:
    sec, nanosec = split_stamp(stamp)
    return {"stamp": {"sec": sec, "nanosec": nanosec}, "frame_id": frame}


def _xyz(vector: Array) -> dict[str, float]:
    """The fields of a point, or of a quaternion."""
    return dict(zip("xyzw", vector.tolist(), strict=False))

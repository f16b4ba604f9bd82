"""The fields of ROS messages as dicts, from which rosbags' and rclpy's messages are built alike."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, Transform, rigid_transform
from dcsam_ros.errors import InputError
from dcsam_ros.io.events import DetectionEvent, Event, GnssEvent, OdometryEvent, StereoEvent, Vector
from dcsam_ros.io.files.kitti_calibration import projection_matrix
from dcsam_ros.io.msgs.decode import split_stamp
from dcsam_ros.io.msgs.nav_sat import COVARIANCE_DIAGONAL, COVARIANCE_UNKNOWN
from dcsam_ros.io.msgs.stamp_order import Predecessors
from dcsam_ros.io.msgs.types import (
    BOXES,
    CAMERA_INFO,
    FIXES,
    IMAGES,
    ODOMETRY,
    POSITIONS,
    TRANSFORMS,
)
from dcsam_ros.slam.core.gnss_fix import GnssFix
from dcsam_ros.slam.inputs import Camera, Detection

Fields: TypeAlias = dict[str, Any]
Draft: TypeAlias = tuple[str, Fields]  # a message's type and fields

# The names that kitti2bag uses; each frame's topics are in the namespace /kitti/FRAME.
LEFT_FRAME, RIGHT_FRAME = "camera_gray_left", "camera_gray_right"


class EventEncoder:
    """An input's events as the topics and messages that a robot would publish."""

    def __init__(self, optical_axes: bool, up: Vector | None = None) -> None:
        # A reader takes base_link to have z up, so a body gets that name only if this is known.
        self._body = LEFT_FRAME if optical_axes else "base_link" if up == (0, 0, 1) else "body"
        self._unsent_up = None if self._body == "base_link" else up
        self._previous = Predecessors[OdometryEvent]()
        self._mountings: dict[str, Transform] = {}

    def messages(self, event: Event) -> Iterator[tuple[str, Draft]]:
        if not 0 <= (stamp := event.stamp) < 2**31:
            raise InputError(
                f"a ROS message cannot hold the time {stamp:g} s; it must be 0 to 2^31"
            )
        if up := self._unsent_up:
            self._unsent_up = None
            yield "/tf_static", transform(_header(stamp, self._body), "base_link", _upright(up))
        if isinstance(event, OdometryEvent):
            previous = self._previous.add(stamp, event)
            if event.after_loss and previous:
                yield "odom", _lost_odometry(_header(previous.stamp, "odom"), self._body)
            yield "odom", odometry(event, previous, "odom", self._body)
        elif isinstance(event, StereoEvent):
            yield from _stereo(event)
        elif isinstance(event, GnssEvent):
            yield from self._fix(event)
        else:
            yield from self._detections(event)

    def _fix(self, event: GnssEvent) -> Iterator[tuple[str, Draft]]:
        frame = "gnss_antenna" if any(event.fix.antenna) else self._body
        if frame != self._body and frame not in self._mountings:
            self._mountings[frame] = offset = rigid_transform(np.eye(3), event.fix.antenna)
            yield "/tf_static", transform(_header(event.stamp, self._body), frame, offset)
        yield "fix", nav_sat_fix(_header(event.stamp, frame), event.fix)

    def _detections(self, event: DetectionEvent) -> Iterator[tuple[str, Draft]]:
        header = _header(event.stamp, self._body)
        if event.body_T_sensor is not None or event.sensor:
            frame = f"sensor/{event.sensor}".rstrip("/")  # apart from the frames made up here
            mounting = np.eye(4) if event.body_T_sensor is None else event.body_T_sensor
            if (last := self._mountings.get(frame)) is None or not np.array_equal(mounting, last):
                # One that moves needs its history, which only /tf keeps.
                yield "/tf_static" if last is None else "/tf", transform(header, frame, mounting)
                self._mountings[frame] = mounting
            header = _header(event.stamp, frame)
        if event.camera is None:
            yield "detections_3d", positions(header, event.detections)
            return
        yield "camera_info", camera_info(header, event.camera, projection_matrix(event.camera))
        if event.depth is not None:
            yield "depth", image(header, event.depth)
        yield "detections", boxes(header, event.detections)


def odometry(event: OdometryEvent, previous: OdometryEvent | None, frame: str, child: str) -> Draft:
    """The twist is the step from `previous` for each second, and carries its covariance."""
    twist: Fields = {}
    if previous and (seconds := event.stamp - previous.stamp) > 0:
        step = np.linalg.solve(previous.odom_T_body, event.odom_T_body)
        turn = Rotation.from_matrix(step[:3, :3]).as_rotvec()
        twist["twist"] = {"linear": _xyz(step[:3, 3] / seconds), "angular": _xyz(turn / seconds)}
        if event.step_covariance is not None:  # ROS has translation first
            twist["covariance"] = np.roll(event.step_covariance, 3, axis=(0, 1)) / seconds**2
    position, orientation = _split(event.odom_T_body)
    return ODOMETRY[0], {
        "header": _header(event.stamp, frame),
        "child_frame_id": child,
        "pose": {"pose": {"position": position, "orientation": orientation}},
        "twist": twist,
    }


def boxes(header: Any, detections: Sequence[Detection]) -> Draft:
    """A position, where there is one, goes in the result's pose."""
    entries = []
    for detection in detections:
        x1, y1, x2, y2 = detection.box or (0, 0, 0, 0)
        centre = {"position": {"x": (x1 + x2) / 2, "y": (y1 + y2) / 2}}
        bbox = {"center": centre, "size_x": x2 - x1, "size_y": y2 - y1}
        entries.append({"header": header, "results": [_result(detection)], "bbox": bbox})
    return BOXES, {"header": header, "detections": entries}


def positions(header: Any, detections: Sequence[Detection]) -> Draft:
    entries = []
    for detection in detections:
        result = _result(detection)
        bbox = {"center": dict(result["pose"]["pose"])}
        if detection.size is not None:
            bbox["size"] = _xyz(np.asarray(detection.size))
        if detection.orientation is not None:
            quaternion = Rotation.from_matrix(detection.orientation).as_quat()
            bbox["center"]["orientation"] = _xyz(quaternion)
        entries.append({"header": header, "results": [result], "bbox": bbox})
    return POSITIONS, {"header": header, "detections": entries}


def nav_sat_fix(header: Any, fix: GnssFix) -> Draft:
    sigmas = [fix.sigma_horizontal or 0.0] * 2 + [fix.sigma_vertical or 0.0]
    return FIXES[0], {
        "header": header,
        "status": {"status": 0},
        "latitude": fix.latitude,
        "longitude": fix.longitude,
        "altitude": np.nan if fix.altitude is None else fix.altitude,
        "position_covariance": np.diag(sigmas) ** 2,
        "position_covariance_type": COVARIANCE_DIAGONAL if any(sigmas) else COVARIANCE_UNKNOWN,
    }


def camera_info(header: Any, camera: Camera, projection: Array) -> Draft:
    size = {"width": camera.width, "height": camera.height}
    matrices = {"d": np.zeros(5), "k": projection[:, :3], "r": np.eye(3), "p": projection}
    return CAMERA_INFO[0], {"header": header, "distortion_model": "plumb_bob", **size, **matrices}


def image(header: Any, pixels: np.ndarray) -> Draft:
    """8-bit grey or BGR, or depth in float32 metres."""
    colours = "mono8" if pixels.ndim == 2 else "bgr8"
    return IMAGES[0], {
        "header": header,
        "height": pixels.shape[0],
        "width": pixels.shape[1],
        "encoding": "32FC1" if pixels.dtype == np.float32 else colours,
        "step": pixels[0].nbytes,
        "data": np.ascontiguousarray(pixels).view(np.uint8),
    }


def _lost_odometry(header: Fields, child: str) -> Draft:
    """A zero quaternion is how an odometry says so."""
    pose = {"pose": {"orientation": {"w": 0.0}}}
    return ODOMETRY[0], {"header": header, "child_frame_id": child, "pose": pose}


def _stereo(event: StereoEvent) -> Iterator[tuple[str, Draft]]:
    camera = event.stereo.left
    right = projection_matrix(camera, event.stereo.baseline)
    right[0, 2] -= event.stereo.disparity_offset
    for side, frame, pixels, projection in (
        ("left", LEFT_FRAME, event.left, projection_matrix(camera)),
        ("right", RIGHT_FRAME, event.right, right),
    ):
        header = _header(event.stamp, frame)
        yield f"{side}/camera_info", camera_info(header, camera, projection)
        yield f"{side}/image_rect", image(header, pixels)


def _result(detection: Detection) -> Fields:
    pose: Fields = {"orientation": {"w": 1.0}}
    if detection.position is not None:
        pose["position"] = _xyz(detection.position)
    covariance = np.zeros((6, 6))
    if detection.covariance is not None:
        covariance[:3, :3] = detection.covariance
    hypothesis = {"class_id": detection.class_name, "score": detection.confidence}
    return {"hypothesis": hypothesis, "pose": {"pose": pose, "covariance": covariance}}


def transform(parent: Any, child: str, parent_T_child: Transform) -> Draft:
    translation, rotation = _split(parent_T_child)
    moved = {"translation": translation, "rotation": rotation}
    link = {"header": parent, "child_frame_id": child, "transform": moved}
    return TRANSFORMS[0], {"transforms": [link]}


def _upright(up: Vector) -> Transform:
    """A frame at the body's origin whose z is up."""
    across = null_space([up])[:, 0]
    return rigid_transform(np.transpose([across, np.cross(up, across), up]), np.zeros(3))


def _header(stamp: float, frame: str) -> Fields:
    sec, nanosec = split_stamp(stamp)
    return {"stamp": {"sec": sec, "nanosec": nanosec}, "frame_id": frame}


def _split(a_T_b: Transform) -> tuple[Fields, Fields]:
    return _xyz(a_T_b[:3, 3]), _xyz(Rotation.from_matrix(a_T_b[:3, :3]).as_quat())


def _xyz(vector: Array) -> Fields:
    """The fields of a point, or of a quaternion."""
    return dict(zip("xyzw", vector.tolist(), strict=False))

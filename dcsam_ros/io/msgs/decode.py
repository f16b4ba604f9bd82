"""Decoding ROS messages by their fields alone, so that rclpy's and a bag's are treated alike."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, Transform, rigid_transform
from dcsam_ros.errors import InputError
from dcsam_ros.io.events import OdometryEvent
from dcsam_ros.slam.inputs import Camera, Detection

# Drivers mark an axis that they do not measure with a variance of 9999, 1e6 or the largest float.
_UNKNOWN_VARIANCE = 9000.0
MAX_METRES = 1e9
_SWAP_HALVES = np.ix_([3, 4, 5, 0, 1, 2], [3, 4, 5, 0, 1, 2])


def nanoseconds(message: Any) -> int:
    stamp = message.header.stamp
    return int(stamp.sec) * 10**9 + int(stamp.nanosec)


def seconds(message: Any) -> float:
    """The stamp in a message's header."""
    return nanoseconds(message) / 10**9


def split_stamp(stamp: float) -> tuple[int, int]:
    """The `sec` and `nanosec` that `seconds` turns back into this stamp."""
    whole = math.floor(stamp)
    return divmod(whole * 10**9 + round((stamp - whole) * 1e9), 10**9)


def pose_matrix(position: Sequence[float], quaternion: Sequence[float]) -> Transform:
    """The transform of x, y, z and qx, qy, qz, qw."""
    if not all(abs(value) < MAX_METRES for value in (*position, *quaternion)):
        raise InputError("the pose is not finite")
    if math.hypot(*quaternion) < 1e-6:
        raise InputError("the pose's quaternion is zero")
    return rigid_transform(Rotation.from_quat(quaternion).as_matrix(), position)


def decode_pose(pose: Any) -> Transform:
    """Read a geometry_msgs/Pose."""
    return pose_matrix(xyz(pose.position), (*xyz(pose.orientation), pose.orientation.w))


def xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z


def decode_odometry(message: Any, previous_stamp: float | None = None) -> OdometryEvent:
    """Read a nav_msgs/Odometry; `previous_stamp` is that of the last usable one.

    The step's covariance comes from the twist's. The pose's grows along the drive, so it says
    nothing about one step.
    """
    stamp, pose = seconds(message), decode_pose(message.pose.pose)
    twist = usable_covariance(np.reshape(message.twist.covariance, (6, 6)))
    if twist is None or previous_stamp is None or stamp <= previous_stamp:
        return OdometryEvent(stamp, pose)
    return OdometryEvent(stamp, pose, twist[_SWAP_HALVES] * (stamp - previous_stamp) ** 2)


def usable_covariance(matrix: Array) -> Array | None:
    """Zero the axes that a driver left unset or marked as unknown; None if that is all of them."""
    variances = matrix.diagonal()
    known = (variances > 0) & (variances < _UNKNOWN_VARIANCE)
    if not known.any():
        return None
    matrix = np.where(np.outer(known, known), matrix, 0.0)
    if (abs(matrix) < _UNKNOWN_VARIANCE).all():
        matrix = (matrix + matrix.T) / 2
        if np.linalg.eigvalsh(matrix)[0] >= -1e-12:
            return matrix
    return np.diag(matrix.diagonal())


def decode_projection(info: Any) -> Array:
    """The 3x4 matrix of a CameraInfo's rectified image, after any cropping and binning."""
    return _cropped(_full_projection(info), info)


def decode_camera(info: Any) -> Camera:
    """Read a sensor_msgs/CameraInfo, as it describes the rectified image."""
    width, height = info.width, info.height
    if width <= _full_projection(info)[0, 2] < height:  # some converters of KITTI swap the two
        width, height = height, width
    width = (info.roi.width or width) // max(info.binning_x, 1)
    height = (info.roi.height or height) // max(info.binning_y, 1)
    return Camera.from_projection(decode_projection(info), int(width), int(height))


def decode_intrinsics(info: Any) -> Array:
    """The 3x3 matrix of a CameraInfo's raw image, after any cropping and binning."""
    intrinsics = np.array(field(info, "k", "K"), dtype=float).reshape(3, 3)
    is_set = np.isfinite(intrinsics).all() and intrinsics.diagonal().min() > 0
    return _cropped(intrinsics if is_set else _full_projection(info)[:, :3], info)


def _full_projection(info: Any) -> Array:
    projection = np.array(field(info, "p", "P"), dtype=float).reshape(3, 4)
    if not projection.any():
        projection[:, :3] = np.reshape(field(info, "k", "K"), (3, 3))
    if not np.isfinite(projection).all() or not projection.any():
        raise InputError("the camera is not calibrated: CameraInfo has no usable P or K")
    return projection


def _cropped(matrix: Array, info: Any) -> Array:
    matrix[:2, 2] -= info.roi.x_offset, info.roi.y_offset
    matrix[:2] /= [[max(info.binning_x, 1)], [max(info.binning_y, 1)]]
    return matrix


def oversize_warning(detections: Sequence[Detection], camera: Camera) -> str | None:
    """A warning if boxes reach well beyond the image, as those in a network's own pixels do."""
    corners = [detection.box[2:] for detection in detections if detection.box]
    if not corners or not camera.width or not camera.height:
        return None
    right, bottom = np.max(corners, axis=0)
    if right < 1.1 * camera.width and bottom < 1.1 * camera.height:
        return None
    return (
        f"boxes reach {right:.0f}x{bottom:.0f}, but the image is {camera.width}x{camera.height}; "
        "the detector must report pixels of the image that camera_info describes"
    )


def field(message: Any, name: str, other_name: str) -> Any:
    """A field that has another name in some versions or types."""
    return getattr(message, name if hasattr(message, name) else other_name)

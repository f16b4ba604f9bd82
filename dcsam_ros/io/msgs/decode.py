"""Decoding ROS messages by their fields alone, so that rclpy's and a bag's are treated alike."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, Transform, rigid_transform
from dcsam_ros.errors import InputError
from dcsam_ros.io.events import OdometryEvent
from dcsam_ros.slam.inputs import MAX_DETECTIONS, Camera, Detection

# Drivers mark an axis that they do not measure with a variance of 9999, 1e6 or the largest float.
_UNKNOWN_VARIANCE = 9000.0
_MAX_METRES = 1e9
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
    if not all(abs(value) < _MAX_METRES for value in (*position, *quaternion)):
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
    projection = np.array(_field(info, "p", "P"), dtype=float).reshape(3, 4)
    if not projection.any():
        projection[:, :3] = np.reshape(_field(info, "k", "K"), (3, 3))
    if not np.isfinite(projection).all() or not projection.any():
        raise InputError("the camera is not calibrated: CameraInfo has no usable P or K")
    projection[:2, 2] -= info.roi.x_offset, info.roi.y_offset
    projection[:2] /= [[max(info.binning_x, 1)], [max(info.binning_y, 1)]]
    return projection


def decode_camera(info: Any) -> Camera:
    """Read a sensor_msgs/CameraInfo."""
    projection = decode_projection(info)
    width = (info.roi.width or info.width) // max(info.binning_x, 1)
    height = (info.roi.height or info.height) // max(info.binning_y, 1)
    if width <= projection[0, 2] < height:  # some converters of KITTI swap the two
        width, height = height, width
    return Camera.from_projection(projection, int(width), int(height))


def check_detection_count(count: int) -> None:
    if count > MAX_DETECTIONS:
        raise InputError(f"a message has {count} detections; the limit is {MAX_DETECTIONS}")


def decode_detections(message: Any, first_id: int = 0) -> tuple[list[Detection], Counter[str]]:
    """Read a Detection2DArray or Detection3DArray. Also return what was dropped, by reason.

    Ids count from `first_id` through all of the message's entries, dropped ones included.
    """
    check_detection_count(len(message.detections))
    detections = []
    dropped: Counter[str] = Counter()
    for number, entry in enumerate(message.detections, start=first_id):
        try:
            detections.append(_detection(entry, number))
        except InputError as reason:
            dropped[f"dropped: {reason}"] += 1
    return detections, dropped


def detection_frame(message: Any) -> str:
    """The frame of a detection array. Some detectors name it only in each entry."""
    headers = (item.header for item in (message, *message.detections[:1]))
    return next((header.frame_id for header in headers if header.frame_id), "")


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


def _detection(entry: Any, number: int) -> Detection:
    """Errors have fixed texts here, because they become the names of counters."""
    if not len(entry.results):
        raise InputError("detection without a class")
    best = max(entry.results, key=lambda result: _hypothesis(result).score)
    name = str(_field(_hypothesis(best), "class_id", "id")).strip()
    score = float(_hypothesis(best).score)
    if not name:
        raise InputError("detection without a class")
    if not 0 <= score <= 1 + 1e-6:
        raise InputError("score outside 0 to 1")

    position, covariance, box = None, None, None
    # Depth cameras put the position in the pose, and may leave pixels in a 3D box.
    posed = next((r.pose for r in (best, entry.results[0]) if any(xyz(r.pose.pose.position))), None)
    if posed is not None:
        position = np.array(xyz(posed.pose.position), dtype=float)
        covariance = usable_covariance(np.reshape(posed.covariance, (6, 6))[:3, :3])
    if hasattr(entry.bbox, "size_x"):
        box = _box(entry.bbox)
        if box is None and position is None:
            raise InputError("box without a positive size")
    elif position is None:
        position = np.array(xyz(entry.bbox.center.position), dtype=float)
        if not position.any():
            raise InputError("detection without a position")
    if position is not None and not (abs(position) < _MAX_METRES).all():
        raise InputError("position not finite")
    return Detection(name, min(score, 1.0), position, box, covariance, id=number)


def _box(bbox: Any) -> tuple[float, float, float, float] | None:
    centre = getattr(bbox.center, "position", bbox.center)  # flat before vision_msgs 4
    half_x, half_y = bbox.size_x / 2, bbox.size_y / 2
    x1, y1, x2, y2 = centre.x - half_x, centre.y - half_y, centre.x + half_x, centre.y + half_y
    return (x1, y1, x2, y2) if 0 < x2 - x1 < math.inf and 0 < y2 - y1 < math.inf else None


def _hypothesis(result: Any) -> Any:
    return getattr(result, "hypothesis", result)  # flat before vision_msgs 3


def _field(message: Any, name: str, older_name: str) -> Any:
    return getattr(message, name if hasattr(message, name) else older_name)

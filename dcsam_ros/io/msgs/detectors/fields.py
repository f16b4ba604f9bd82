"""What the adapters share. Errors have fixed texts, because they become the names of counters."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.errors import InputError
from dcsam_ros.io.msgs.decode import MAX_METRES, pose_matrix, usable_covariance, xyz
from dcsam_ros.slam.inputs import Detection

Box: TypeAlias = tuple[float, float, float, float]


def detection(
    number: int,
    name: object,
    score: float,
    *,
    position: Sequence[float] | None = None,
    box: Box | None = None,
    covariance: Array | None = None,
    size: Sequence[float] | None = None,
    orientation: Array | None = None,
) -> Detection:
    """Check an entry's values. A position or a size that was left at zero is none."""
    if not (label := str(name).strip()):
        raise InputError("detection without a class")
    if not 0 <= score <= 1 + 1e-6:
        raise InputError("score outside 0 to 1")
    score = min(float(score), 1.0)
    if position is None or not any(position):
        if box is None:
            raise InputError("detection without a position")
        return Detection(label, score, box=box, id=number)
    if not all(abs(value) < MAX_METRES for value in position):
        raise InputError("position not finite")
    spread = None if covariance is None else usable_covariance(covariance)
    centre = np.array(position, dtype=float)
    if size is None or not all(0 < side < MAX_METRES for side in size):
        return Detection(label, score, centre, box, spread, number)
    return Detection(label, score, centre, box, spread, number, np.array(size, float), orientation)


def enclosing_box(centre: Any, width: float, height: float, has_position: bool) -> Box | None:
    """The upright box round one that is turned by its centre's `theta`."""
    point = getattr(centre, "position", centre)  # flat before vision_msgs 4
    if width > 0 and height > 0 and math.isfinite(centre.theta):
        cos, sin = abs(math.cos(centre.theta)), abs(math.sin(centre.theta))
        half_x, half_y = (cos * width + sin * height) / 2, (sin * width + cos * height) / 2
        x1, y1, x2, y2 = point.x - half_x, point.y - half_y, point.x + half_x, point.y + half_y
        if 0 < x2 - x1 < math.inf and 0 < y2 - y1 < math.inf:
            return x1, y1, x2, y2
    if has_position:
        return None
    raise InputError("box without a positive size")


def rotation(quaternion: Any) -> Array | None:
    """None for the identity, and for one that was left at zero."""
    try:
        turned = any(axis := xyz(quaternion))
        return pose_matrix((0, 0, 0), (*axis, quaternion.w))[:3, :3] if turned else None
    except InputError:
        return None


def position_covariance(pose: Any) -> Array:
    """That part of a PoseWithCovariance."""
    return np.reshape(pose.covariance, (6, 6))[:3, :3]

"""What a detector and a camera tell the estimator."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.errors import InputError
from dcsam_ros.slam.core.geometry import nearest_rigid

# Larger values stand for "unknown" in some drivers, and would overflow in products.
MAX_MAGNITUDE = 1e12
MAX_DETECTIONS = 1000  # in one frame


@dataclass(frozen=True, eq=False)
class Detection:
    """One object in one frame. `position` is used if it is given, and `box` otherwise."""

    class_name: str  # in any letter case, or a COCO class number
    confidence: float = 1.0
    position: Array | None = None  # the object's centre in the sensor's frame, in metres
    box: tuple[float, float, float, float] | None = None  # x1, y1, x2, y2 in pixels
    covariance: Array | None = None  # of `position`; added to the configured noise
    id: int | None = None  # the key of this detection in `Result.associations`
    size: Array | None = None  # with `position`: full extents along the object's axes, in metres
    orientation: Array | None = None  # with `size`: sensor_R_object, 3x3; None is the identity

    def __post_init__(self) -> None:
        if not 0.0 <= self.confidence <= 1.0:
            raise InputError(f"confidence {self.confidence} is not between 0 and 1")
        if self.position is not None:
            position = np.asarray(self.position)
            if position.shape != (3,) or not all(map(math.isfinite, position.tolist())):
                raise InputError(f"position {self.position} is not three finite numbers")
        elif self.box is None:
            raise InputError("a detection needs a position or a box")
        if self.box is not None:
            x1, y1, x2, y2 = self.box
            if not (0 < x2 - x1 < math.inf and 0 < y2 - y1 < math.inf):
                raise InputError(f"box {self.box} has no positive, finite size")
        if self.covariance is not None:
            checked = checked_covariance(self.covariance, 3, "the position")
            object.__setattr__(self, "covariance", checked)
        if self.size is not None and (
            np.shape(self.size) != (3,) or not all(0 < x < MAX_MAGNITUDE for x in self.size)
        ):
            raise InputError(f"size {self.size} is not three positive, finite numbers")
        if self.orientation is not None:
            if np.shape(self.orientation) != (3, 3):
                raise InputError("an object's orientation is not a 3x3 matrix")
            pose = np.eye(4)
            pose[:3, :3] = self.orientation
            checked = checked_transform(pose, "an object's orientation")[:3, :3]
            object.__setattr__(self, "orientation", checked)


@dataclass(frozen=True)
class Camera:
    """A rectified pinhole camera in optical axes: x right, y down, z forward."""

    fx: float
    fy: float
    cx: float
    cy: float
    width: int = 0  # 0 if unknown: the principal point is then taken as the image's middle
    height: int = 0

    def __post_init__(self) -> None:
        # A cropped image may lie beside the principal point, but then its size must be known.
        low = -math.inf if self.width and self.height else 0.0
        has_centre = all(low < value < math.inf for value in (self.cx, self.cy))
        if not (has_centre and 0 < self.fx < math.inf and 0 < self.fy < math.inf):
            raise InputError(
                "the camera needs a positive focal length and principal point, not "
                f"fx={self.fx:g} fy={self.fy:g} cx={self.cx:g} cy={self.cy:g}"
            )

    @classmethod
    def from_projection(cls, projection: Array, width: int = 0, height: int = 0) -> Self:
        """Read a 3x4 projection matrix, as in KITTI's calibration and in CameraInfo."""
        (fx, _, cx, _), (_, fy, cy, _), _ = np.reshape(projection, (3, 4)).tolist()
        return cls(fx, fy, cx, cy, width, height)


def checked_covariance(matrix: Array, size: int, of: str) -> Array:
    """Return a symmetric copy of a covariance, or say what is wrong with it."""
    matrix = np.array(matrix, dtype=float)
    if matrix.shape != (size, size) or not (np.abs(matrix) < MAX_MAGNITUDE).all():
        raise InputError(f"the covariance of {of} is not a finite {size}x{size} matrix")
    matrix = (matrix + matrix.T) / 2
    variances, axes = np.linalg.eigh(matrix)
    if variances[0] < -1e-4 * variances[-1]:
        raise InputError(f"the covariance of {of} is not positive semidefinite")
    # Rounding in a text file can leave a slightly negative variance.
    return matrix if variances[0] >= 0 else axes * np.maximum(variances, 0) @ axes.T


def checked_transform(matrix: Transform, name: str) -> Transform:
    """Return a copy of a rigid transform with rounding taken out of its rotation."""
    matrix = np.asarray(matrix, dtype=float)
    if matrix.shape != (4, 4) or not math.hypot(*matrix.ravel().tolist()) < MAX_MAGNITUDE:
        raise InputError(f"{name} is not a finite 4x4 matrix")
    if (rigid := nearest_rigid(matrix, 0.01)) is None:
        raise InputError(f"{name} holds no rotation")
    return rigid

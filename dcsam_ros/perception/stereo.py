"""The calibration of a rectified stereo camera."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.errors import InputError
from dcsam_ros.slam.inputs import Camera


@dataclass(frozen=True)
class StereoCamera:
    """A rectified pair, side by side."""

    left: Camera
    baseline: float  # metres from the left camera to the right one
    disparity_offset: float = 0.0  # the disparity at infinity: left cx minus right cx

    def __post_init__(self) -> None:
        if not 0 < self.baseline < math.inf:
            cause = (
                "left and right are swapped"
                if self.baseline < 0
                else "the right camera's P[0,3] (Tx) must be the left one's minus fx * baseline"
            )
            raise InputError(f"the stereo baseline is {self.baseline + 0.0:g} m; {cause}")

    @classmethod
    def from_projections(cls, left: Array, right: Array, width: int = 0, height: int = 0) -> Self:
        """Read two 3x4 projection matrices, as in KITTI's calibration and in CameraInfo."""
        a, b = (Camera.from_projection(p, width, height) for p in (left, right))
        if not np.allclose([a.fx, a.fy, a.cy], [b.fx, b.fy, b.cy], rtol=1e-3):
            raise InputError(
                f"the cameras are not a rectified pair: fx, fy, cy are {a.fx:g}, {a.fy:g}, "
                f"{a.cy:g} on the left and {b.fx:g}, {b.fy:g}, {b.cy:g} on the right"
            )
        return cls(a, float(np.ravel(left)[3] - np.ravel(right)[3]) / a.fx, a.cx - b.cx)

    @property
    def focal_baseline(self) -> float:
        """Depth in metres times disparity in pixels."""
        return self.left.fx * self.baseline

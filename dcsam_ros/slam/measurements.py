"""What one keyframe knows of one object, and the factors that say so."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.graph import pose_key
from dcsam_ros.slam.sightings import MIN_RANGE
from dcsam_ros.solver import Component, MaxMixture

# The null hypothesis is the same measurement with noise this many times as wide.
NULL_WIDTH = 10.0
INLIER, NULL = 0, 1


@dataclass(frozen=True, eq=False)
class Measurement:
    """An object's position in a keyframe's body frame."""

    keyframe: int
    point: Array
    covariance: Array

    @property
    def distance(self) -> float:
        return max(float(np.linalg.norm(self.point)), MIN_RANGE)

    def bearing_range(self) -> tuple[gtsam.Unit3, float, Array]:
        """Bearing, range, and the sigmas of both bearing axes and of the range."""
        distance = self.distance
        ray = self.point / distance if distance > MIN_RANGE else np.array([1.0, 0.0, 0.0])
        along = ray @ self.covariance @ ray
        # GTSAM's tangent basis turns with the estimate, so both bearing axes get one sigma.
        across = (np.trace(self.covariance) - along) / 2 / distance**2
        return gtsam.Unit3(ray), distance, np.sqrt([across, across, along])

    def factor(self, point: int, outlier_probability: float) -> Any:
        pose, (bearing, distance, sigmas) = pose_key(self.keyframe), self.bearing_range()
        return with_null(
            lambda noise: gtsam.BearingRangeFactor3D(pose, point, bearing, distance, noise),
            sigmas,
            outlier_probability,
        )


def with_null(
    make: Callable[[Any], Any], sigmas: Array, probability: float = 0.0, width: float = NULL_WIDTH
) -> Any:
    """A factor with the given noise, in a max-mixture with its null hypothesis if it has one."""
    factor = make(gtsam.noiseModel.Diagonal.Sigmas(sigmas))
    if probability == 0:
        return factor
    null = make(gtsam.noiseModel.Diagonal.Sigmas(width * sigmas))
    return MaxMixture([factor, Component(null, math.log((1 - probability) / probability))])

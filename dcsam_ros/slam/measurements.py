"""What one keyframe knows of one object, and the factors that say so."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.geometry import apply, rotated
from dcsam_ros.slam.sightings import MIN_RANGE, Sighting
from dcsam_ros.solver import Component, MaxMixture

# Sightings from nearly one viewpoint repeat their errors, so they count as this many at most.
INDEPENDENT_SIGHTINGS = 3
# The null hypothesis is the same measurement with noise this many times as wide.
NULL_WIDTH = 10.0
NULL = 1


@dataclass(frozen=True, eq=False)
class Measurement:
    """A weighted mean of sightings, in a keyframe's body frame."""

    point: Array
    information: Array
    sightings: int

    @classmethod
    def of(cls, point: Array, covariance: Array, body_T_odom: Transform) -> Self:
        return cls(apply(body_T_odom, point), np.linalg.inv(rotated(body_T_odom, covariance)), 1)

    @classmethod
    def fused(
        cls, sightings: Sequence[Sighting], body_T_odom: Transform, earlier: Self | None = None
    ) -> Self:
        points = apply(body_T_odom, np.array([s.point for s in sightings]))
        weights = np.linalg.inv(rotated(body_T_odom, np.array([s.covariance for s in sightings])))
        information, weighted = weights.sum(0), np.einsum("nab,nb->a", weights, points)
        count = len(sightings)
        if earlier:
            information += earlier.information
            weighted += earlier.information @ earlier.point
            count += earlier.sightings
        return cls(np.linalg.solve(information, weighted), information, count)

    def bearing_range(self) -> tuple[gtsam.Unit3, float, Array]:
        """Bearing, range, and the sigmas of both bearing axes and of the range."""
        distance = max(float(np.linalg.norm(self.point)), MIN_RANGE)
        ray = self.point / distance if distance > MIN_RANGE else np.array([1.0, 0.0, 0.0])
        covariance = np.linalg.inv(self.information) * max(
            1, self.sightings / INDEPENDENT_SIGHTINGS
        )
        along = ray @ covariance @ ray
        # GTSAM's tangent basis turns with the estimate, so both bearing axes get one sigma.
        across = (np.trace(covariance) - along) / 2 / distance**2
        return gtsam.Unit3(ray), distance, np.sqrt([across, across, along])

    def factor(self, pose: int, point: int, outlier_probability: float) -> Any:
        bearing, distance, sigmas = self.bearing_range()
        return with_null(
            lambda noise: gtsam.BearingRangeFactor3D(pose, point, bearing, distance, noise),
            sigmas,
            outlier_probability,
        )


def with_null(make: Callable[[Any], Any], sigmas: Array, probability: float) -> Any:
    """A factor with the given noise, in a max-mixture with its null hypothesis if it has one."""
    factor = make(gtsam.noiseModel.Diagonal.Sigmas(sigmas))
    if probability == 0:
        return factor
    null = make(gtsam.noiseModel.Diagonal.Sigmas(NULL_WIDTH * sigmas))
    return MaxMixture([factor, Component(null, math.log((1 - probability) / probability))])

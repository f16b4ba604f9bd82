"""The factors on objects: from a keyframe to a track, and from a track to its landmark.

A track's sightings share an error, so they measure a point of the track's own: where the object
appeared to be during that pass. One factor, with the shared error as its noise, ties that point to
the landmark. Associating a track is then a matter of where that one factor leads.
"""

import math
from dataclasses import dataclass

import gtsam
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import SightingConfig
from dcsam_ros.slam.core.geometry import IDENTITY, MIN_RANGE
from dcsam_ros.slam.core.keys import landmark_key, pose_key, track_key
from dcsam_ros.slam.factors.null_hypothesis import RobustFactor, with_null

# A measurement's null hypothesis has noise this many times as wide.
NULL_WIDTH = 10.0
VAGUE_RANGE = 0.5  # sigma of a range that only keeps the graph solvable, as a share of it
# The solver spreads a wrong association's misfit over both tracks' factors, so each association
# factor sees a fraction of it and must give way early.
ASSOCIATION_NULL_PROBABILITY, ASSOCIATION_NULL_WIDTH = 0.5, 3.0


@dataclass(frozen=True, eq=False)
class Measurement:
    """An object's position in a keyframe's body frame."""

    keyframe: int
    point: Array
    covariance: Array

    @property
    def distance(self) -> float:
        return max(math.hypot(*self.point.tolist()), MIN_RANGE)

    def without_range(self) -> "Measurement":
        ray = VAGUE_RANGE * self.point
        return Measurement(self.keyframe, self.point, self.covariance + np.outer(ray, ray))

    def bearing_range(self) -> tuple[gtsam.Unit3, float, Array]:
        """Bearing, range, and the sigmas of both bearing axes and of the range."""
        distance = self.distance
        ray = self.point / distance if distance > MIN_RANGE else IDENTITY[0]
        along = float(ray.dot(self.covariance).dot(ray))
        # GTSAM's tangent basis turns with the estimate, so both bearing axes get one sigma.
        across = (sum(self.covariance.diagonal().tolist()) - along) / 2 / distance**2
        return gtsam.Unit3(ray), distance, np.sqrt([across, across, along])

    def factor(self, track: int, config: SightingConfig) -> RobustFactor:
        keys = pose_key(self.keyframe), track_key(track)
        bearing, distance, sigmas = self.bearing_range()
        return with_null(
            lambda noise: gtsam.BearingRangeFactor3D(*keys, bearing, distance, noise),
            sigmas,
            config.outlier_probability,
            NULL_WIDTH,
        )


def association_factor(
    track: int, landmark: int, sigma: float, may_be_wrong: bool = False
) -> RobustFactor:
    """Says that a track shows this landmark."""
    keys = track_key(track), landmark_key(landmark)
    return with_null(
        lambda noise: gtsam.BetweenFactorPoint3(*keys, np.zeros(3), noise),
        np.full(3, sigma),
        ASSOCIATION_NULL_PROBABILITY if may_be_wrong else 0.0,
        ASSOCIATION_NULL_WIDTH,
    )

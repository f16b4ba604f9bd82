"""Which odometry samples become poses of the graph."""

from dataclasses import dataclass
from typing import Self

import gtsam
import numpy as np

from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.geometry import inverse, sizes, tangent_between, widest_sigma
from dcsam_ros.slam.frontend.synchronizer import OdometrySample


@dataclass(frozen=True, eq=False)
class Keyframe(OdometrySample):
    index: int
    travelled: float  # metres since the first keyframe

    @classmethod
    def at(cls, sample: OdometrySample, index: int, travelled: float) -> Self:
        return cls(sample.stamp, sample.odom_T_body, sample.cumulative_covariance, index, travelled)

    def step_to(self, sample: OdometrySample) -> gtsam.Pose3:
        return gtsam.Pose3(inverse(self.odom_T_body) @ sample.odom_T_body)


def next_keyframe(last: Keyframe, sample: OdometrySample, config: Config) -> Keyframe | None:
    """None while the robot is known to stand still."""
    angle, distance = sizes(tangent_between(last.odom_T_body, sample.odom_T_body))
    reported, rule = last.reported_to(sample), config.keyframes
    angle_sigma, sigma = widest_sigma(np.array([reported[:3, :3], reported[3:, 3:]])).tolist()
    is_still = max(distance, sigma) < rule.min_distance and max(angle, angle_sigma) < rule.min_angle
    if is_still or sample.stamp == last.stamp:
        return None
    if sigma > config.association.tight_sigma > 0:
        # What lies before such a step has to be recognised like an earlier pass.
        distance += config.closure.pattern_length + config.closure.min_loop
    return Keyframe.at(sample, last.index + 1, last.travelled + distance)

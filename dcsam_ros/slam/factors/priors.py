"""Gaussian priors on single variables."""

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.core.keys import pose_key
from dcsam_ros.slam.factors.odometry import MIN_SIGMA

_PINNED = MIN_SIGMA**2 * np.eye(6)


def pose_prior(
    keyframe: int, world_T_body: Transform, covariance: Array = _PINNED
) -> gtsam.PriorFactorPose3:
    noise = gtsam.noiseModel.Gaussian.Covariance(covariance)
    return gtsam.PriorFactorPose3(pose_key(keyframe), gtsam.Pose3(world_T_body), noise)


def vector_prior(key: int, mean: Array, covariance: Array) -> gtsam.PriorFactorVector:
    return gtsam.PriorFactorVector(key, mean, gtsam.noiseModel.Gaussian.Covariance(covariance))

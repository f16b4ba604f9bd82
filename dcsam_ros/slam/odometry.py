"""The odometry's error model: noise that grows with motion, and a steady bias."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.config import OdometryConfig
from dcsam_ros.slam.geometry import inverse, sizes, skew
from dcsam_ros.slam.graph import BIAS_SIZE, bias_key, pose_key

SCALE = 4
# The part of the bias that shows without a loop: scale and misalignment.
LOCAL_BIAS = slice(SCALE, BIAS_SIZE)
# Keeps a step with no motion from becoming a hard constraint.
MIN_SIGMA = 1e-4


def step_covariance(step: gtsam.Pose3, config: OdometryConfig) -> Array:
    """Covariance of a relative motion, rotation first. It adds up over consecutive steps."""
    angle, distance = sizes(gtsam.Pose3.Logmap(step))
    length = distance + config.turn_distance * angle
    sigmas = config.rotation_sigma + config.translation_sigma
    covariance = np.zeros((6, 6))
    covariance.flat[::7] = [sigma**2 * length + MIN_SIGMA**2 for sigma in sigmas]
    return covariance


def carried(covariance: Array, step: gtsam.Pose3) -> Array:
    """Express a pose's covariance in the frame that `step` leads to."""
    adjoint = step.inverse().AdjointMap()
    return adjoint @ covariance @ adjoint.T


def point_jacobian(points: Array, odom_T_body: Transform) -> Array:
    """How far an error of the pose makes fixed points seem to move (... x 3 x 6)."""
    rotation = odom_T_body[..., :3, :3]
    jacobian = np.empty((*points.shape, 6))
    jacobian[..., :3] = skew(points - odom_T_body[..., :3, 3]) @ rotation
    jacobian[..., 3:] = -rotation
    return jacobian


def bias_jacobian(step: gtsam.Pose3, config: OdometryConfig) -> Array:
    """How the true motion differs from a measured step for each unit of bias (6 x BIAS_SIZE)."""
    tangent = gtsam.Pose3.Logmap(step)
    motion = np.array([tangent[:3], step.translation().dot(step.matrix()[:3, :3])])
    distance, jacobian = sizes(tangent)[1], np.zeros((6, BIAS_SIZE))
    for axis, sigma in enumerate(config.rotation_bias_sigma):
        jacobian[axis, axis] = sigma * distance
    jacobian[:3, 3] = config.turn_gain_sigma * motion[0]
    jacobian[3:, SCALE] = config.scale_sigma * motion[1]
    jacobian[:, SCALE + 1 :] = config.alignment_sigma * skew(motion).reshape(6, 3)
    return jacobian


def odometry_factor(
    keys: tuple[int, int, int], step: gtsam.Pose3, covariance: Array, sensitivity: Array
) -> gtsam.NonlinearFactor:
    """The paper's odometry residual less `sensitivity @ bias`, on two poses and the bias."""
    start, end, bias = keys
    noise = gtsam.noiseModel.Gaussian.Covariance(covariance)
    if not sensitivity.any():
        return gtsam.BetweenFactorPose3(start, end, step, noise)
    by_bias = np.asfortranarray(-sensitivity)

    def residual(_: object, values: gtsam.Values, jacobians: list[Array] | None) -> Array:
        end_T_start = values.atPose3(end).between(values.atPose3(start))
        error = -gtsam.Pose3.Logmap(end_T_start.compose(step))
        if jacobians is not None:
            by_end = gtsam.Pose3.LogmapDerivative(error)
            jacobians[0] = -by_end @ end_T_start.AdjointMap()
            jacobians[1] = by_end
            jacobians[2] = by_bias
        return error + by_bias @ values.atVector(bias)

    return gtsam.CustomFactor(noise, list(keys), residual)


class Step(NamedTuple):
    """The odometry between two keyframes, as a row of the table `steps`."""

    start: int
    end: int
    stretch: int
    start_T_end: Transform
    covariance: Array
    sensitivity: Array

    @property
    def is_consecutive(self) -> bool:
        """False for a step that ties one session to another."""
        return self.end == self.start + 1

    def factor(self) -> gtsam.NonlinearFactor:
        keys = pose_key(self.start), pose_key(self.end), bias_key(self.stretch)
        step = gtsam.Pose3(self.start_T_end)
        return odometry_factor(keys, step, self.covariance, self.sensitivity)


@dataclass(frozen=True, eq=False)
class Correction:
    """The newest keyframe's estimate, from which any later odometry pose can be placed."""

    stamp: float
    world_T_odom: Transform
    localized: bool  # False while the world frame is not yet that of the saved map
    _odom_T_keyframe: Transform
    _covariance: Array
    _config: OdometryConfig

    def locate(self, odom_T_body: Transform) -> tuple[Transform, Array]:
        """Return `world_T_body` and its covariance: rotation first, in the body frame."""
        step = gtsam.Pose3(inverse(self._odom_T_keyframe) @ odom_T_body)
        covariance = carried(self._covariance, step) + step_covariance(step, self._config)
        return self.world_T_odom @ odom_T_body, covariance

    def rebased(self, odom_T_other: Transform) -> "Correction":
        """The same correction, for odometry that is given in another frame."""
        return replace(
            self,
            world_T_odom=self.world_T_odom @ odom_T_other,
            _odom_T_keyframe=inverse(odom_T_other) @ self._odom_T_keyframe,
        )

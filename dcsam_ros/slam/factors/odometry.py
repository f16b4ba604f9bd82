"""The odometry's error model: noise that grows with motion, and a steady bias."""

from dataclasses import dataclass
from functools import cached_property
from operator import mul

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.config import OdometryConfig
from dcsam_ros.slam.core.compiled import compiled
from dcsam_ros.slam.core.geometry import sizes
from dcsam_ros.slam.core.keys import BIAS_SIZE, bias_key, pose_key

SCALE = 4
# The part of the bias that shows without a loop: scale and misalignment.
LOCAL_BIAS = slice(SCALE, BIAS_SIZE)
# Keeps a step with no motion from becoming a hard constraint.
MIN_SIGMA = 1e-4
_IN_PLANE, _EVERY_AXIS = (0.0, 0.0, 1.0, 1.0, 1.0, 0.0), (1.0,) * 6


def free_axes(config: OdometryConfig) -> tuple[float, ...]:
    """1 for each axis on which the odometry may err, rotation first."""
    return _IN_PLANE if config.planar else _EVERY_AXIS


def step_covariance(step: gtsam.Pose3, config: OdometryConfig) -> Array:
    """Covariance of a relative motion, rotation first. It adds up over consecutive steps."""
    angle, distance = sizes(gtsam.Pose3.Logmap(step))
    length = distance + config.turn_distance * angle
    sigmas = map(mul, config.rotation_sigma + config.translation_sigma, free_axes(config))
    covariance = np.zeros((6, 6))
    covariance.flat[::7] = [sigma**2 * length + MIN_SIGMA**2 for sigma in sigmas]
    return covariance


def bias_sigmas(config: OdometryConfig) -> tuple[float, ...]:
    """The units in which the bias is counted."""
    others = config.turn_gain_sigma, config.scale_sigma, config.alignment_sigma
    return config.rotation_bias_sigma + others


def bias_jacobian(step: gtsam.Pose3, config: OdometryConfig) -> Array:
    """How the true motion differs from a measured step for each unit of bias (6 x BIAS_SIZE)."""
    tangent = gtsam.Pose3.Logmap(step)
    a, b, c = tangent[:3].tolist()
    x, y, z = step.rotation().unrotate(step.translation()).tolist()
    d = sizes(tangent)[1]
    # Drift, turn gain, scale and misalignment.
    jacobian = np.multiply(
        [
            (d, 0.0, 0.0, a, 0.0, 0.0, -c, b),
            (0.0, d, 0.0, b, 0.0, c, 0.0, -a),
            (0.0, 0.0, d, c, 0.0, -b, a, 0.0),
            (0.0, 0.0, 0.0, 0.0, x, 0.0, -z, y),
            (0.0, 0.0, 0.0, 0.0, y, z, 0.0, -x),
            (0.0, 0.0, 0.0, 0.0, z, -y, x, 0.0),
        ],
        bias_sigmas(config) + 2 * (config.alignment_sigma,),
    )
    return jacobian * np.reshape(_IN_PLANE, (6, 1)) if config.planar else jacobian


@compiled
def step_errors(start: Transform, end: Transform, config: OdometryConfig) -> tuple[Array, Array]:
    """The `step_covariance` and the `bias_jacobian` of the motion between two poses."""
    step = gtsam.Pose3(start).between(gtsam.Pose3(end))
    return step_covariance(step, config), bias_jacobian(step, config)


@compiled
def odometry_residual(
    motion: Transform, bias: Array, step: Transform, by_bias: Array
) -> tuple[Array, Array, Array]:
    """How a motion differs from the measured step, and the Jacobians by its start and its end."""
    error = gtsam.Pose3(step).logmap(gtsam.Pose3(motion))
    by_end = gtsam.Pose3.LogmapDerivative(error)
    return error + by_bias @ bias, -by_end @ gtsam.Pose3(motion).inverse().AdjointMap(), by_end


def odometry_factor(
    keys: tuple[int, int, int], step: gtsam.Pose3, covariance: Array, sensitivity: Array
) -> gtsam.NonlinearFactor:
    """The paper's odometry residual less `sensitivity @ bias`, on two poses and the bias."""
    start, end, bias = keys
    noise = gtsam.noiseModel.Gaussian.Covariance(covariance)
    if not sensitivity.any():
        return gtsam.BetweenFactorPose3(start, end, step, noise)
    measured, by_bias = step.matrix(), np.asfortranarray(-sensitivity)

    def residual(_: object, values: gtsam.Values, jacobians: list[Array] | None) -> Array:
        motion = values.atPose3(start).between(values.atPose3(end)).matrix()
        error, *by_poses = odometry_residual(motion, values.atVector(bias), measured, by_bias)
        if jacobians is not None:
            jacobians[0], jacobians[1], jacobians[2] = *by_poses, by_bias
        return error

    return gtsam.CustomFactor(noise, list(keys), residual)


@dataclass(frozen=True, eq=False)
class OdometryEdge:
    """The odometry between two keyframes."""

    start: int
    end: int
    segment: int
    start_T_end: Transform
    covariance: Array
    sensitivity: Array

    @property
    def is_consecutive(self) -> bool:
        """False for an edge that ties one session to another."""
        return self.end == self.start + 1

    @cached_property
    def factor(self) -> gtsam.NonlinearFactor:
        keys = pose_key(self.start), pose_key(self.end), bias_key(self.segment)
        step = gtsam.Pose3(self.start_T_end)
        return odometry_factor(keys, step, self.covariance, self.sensitivity)

    def row(self) -> tuple[int, int, int, Transform, Array, Array]:
        return (
            self.start,
            self.end,
            self.segment,
            self.start_T_end,
            self.covariance,
            self.sensitivity,
        )

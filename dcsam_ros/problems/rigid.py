"""Stacks of SE(2) or SE(3) matrices. Tangents are in GTSAM's order: (x, y, angle) or (w, v)."""

import math

import gtsam
import numpy as np
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array


def as_pose(matrix: Array) -> gtsam.Pose2 | gtsam.Pose3:
    if len(matrix) == 4:
        return gtsam.Pose3(matrix)
    return gtsam.Pose2(matrix[0, 2], matrix[1, 2], math.atan2(matrix[1, 0], matrix[0, 0]))


def between_factor(
    first: int, second: int, first_T_second: Array, noise: gtsam.noiseModel.Base
) -> gtsam.NonlinearFactor:
    kind = gtsam.BetweenFactorPose2 if len(first_T_second) == 3 else gtsam.BetweenFactorPose3
    return kind(first, second, as_pose(first_T_second), noise)


def prior_factor(key: int, pose: Array, sigma: float) -> gtsam.NonlinearFactor:
    kind, size = (gtsam.PriorFactorPose2, 3) if len(pose) == 3 else (gtsam.PriorFactorPose3, 6)
    return kind(key, as_pose(pose), gtsam.noiseModel.Isotropic.Sigma(size, sigma))


def as_values(poses: Array) -> gtsam.Values:
    values = gtsam.Values()
    for key, matrix in enumerate(poses):
        values.insert(key, as_pose(matrix))
    return values


def as_matrices(values: gtsam.Values, planar: bool) -> Array:
    read = values.atPose2 if planar else values.atPose3
    return np.array([read(key).matrix() for key in values.keys()])  # noqa: SIM118


def planar_poses(rows: Array) -> Array:
    """Turn rows of (x, y, angle) into matrices."""
    x, y, angle = rows.T
    cos, sin, zero = np.cos(angle), np.sin(angle), np.zeros_like(x)
    return np.stack([cos, -sin, x, sin, cos, y, zero, zero, zero + 1], axis=1).reshape(-1, 3, 3)


def coordinates(poses: Array) -> Array:
    """Return rotation vector and translation, which is the logarithm to first order."""
    if poses.shape[-1] == 3:
        return np.column_stack([poses[:, :2, 2], np.arctan2(poses[:, 1, 0], poses[:, 0, 0])])
    return np.hstack([Rotation.from_matrix(poses[:, :3, :3]).as_rotvec(), poses[:, :3, 3]])


def transported(poses: Array, covariances: Array) -> Array:
    """Express covariances of frame b's tangent in frame a, for each `a_T_b`."""
    if poses.shape[-1] == 3:
        adjoints = poses.copy()
        adjoints[:, 0, 2], adjoints[:, 1, 2] = poses[:, 1, 2], -poses[:, 0, 2]
    else:
        adjoints = np.zeros((len(poses), 6, 6))
        adjoints[:, :3, :3] = adjoints[:, 3:, 3:] = poses[:, :3, :3]
        adjoints[:, 3:, :3] = np.cross(poses[:, :3, 3:], poses[:, :3, :3], axis=1)
    return adjoints @ covariances @ adjoints.swapaxes(1, 2)


def mahalanobis(residuals: Array, covariances: Array) -> Array:
    """Return each squared distance."""
    solved = np.linalg.solve(covariances, residuals[..., None])[..., 0]
    return np.einsum("...i,...i->...", residuals, solved)

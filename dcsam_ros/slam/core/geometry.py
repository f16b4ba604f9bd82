"""Small batched helpers for transforms and Gaussians."""

import math

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.core.compiled import compiled

# Squared Mahalanobis distance that holds 99.9% of a 3D Gaussian.
GATE = 16.27
MIN_RANGE = 1e-3  # metres, below which a point has no bearing
IDENTITY = np.eye(3)
IDENTITY.flags.writeable = False
_GENERATORS = np.cross(IDENTITY, IDENTITY[:, None]).reshape(3, 9)


def inverse(a_T_b: Transform) -> Transform:
    """Invert one rigid transform or a stack of them."""
    b_T_a, rotation = a_T_b.copy(), transposed(a_T_b[..., :3, :3])
    b_T_a[..., :3, :3] = rotation
    b_T_a[..., :3, 3:] = -(rotation @ a_T_b[..., :3, 3:])
    return b_T_a


def rigid(a_T_b: Transform) -> Transform:
    """With the rounding taken out of the rotations. Each use of `inverse` may triple that."""
    left, _, right = np.linalg.svd(a_T_b[..., :3, :3])
    exact = a_T_b.copy()
    exact[..., :3, :3] = left @ right
    return exact


def apply(a_T_b: Transform, points: Array) -> Array:
    """Express points of frame b in frame a."""
    return np.dot(points, a_T_b[:3, :3].T) + a_T_b[:3, 3]


def rotated(a_T_b: Transform, covariance: Array) -> Array:
    """Express 3x3 covariances of frame b in frame a."""
    rotation = a_T_b[:3, :3]
    return rotation @ covariance @ rotation.T


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def skew(vectors: Array) -> Array:
    """The matrices that take the cross product with each vector."""
    return vectors.dot(_GENERATORS).reshape(*vectors.shape, 3)


def point_jacobian(points: Array, world_T_body: Transform) -> Array:
    """How far an error of the pose makes fixed points seem to move (... x 3 x 6)."""
    rotation = world_T_body[..., :3, :3]
    jacobian = np.empty((*points.shape, 6))
    jacobian[..., :3] = skew(points - world_T_body[..., :3, 3]) @ rotation
    jacobian[..., 3:] = -rotation
    return jacobian


@compiled
def tangent_between(start: Transform, end: Transform) -> Array:
    """The motion from one pose to another, rotation first."""
    return gtsam.Pose3(start).logmap(gtsam.Pose3(end))


@compiled
def interpolated(start: Transform, end: Transform, fraction: float) -> Transform:
    """The pose after this share of a steady motion from one to another."""
    return gtsam.Pose3(start).slerp(fraction, gtsam.Pose3(end)).matrix()


@compiled
def nearest_rigid(matrix: Array, tolerance: float) -> Transform | None:
    """None if an entry of the rotation would have to change by more than the tolerance."""
    rigid = np.eye(4)
    rigid[:3, :3], rigid[:3, 3] = gtsam.Rot3.ClosestTo(matrix[:3, :3]).matrix(), matrix[:3, 3]
    return rigid if abs(rigid - matrix)[:3].max() <= tolerance else None


def nearest_first(distances: Array, radius: float) -> list[int]:
    """The rows that have a distance within `radius`."""
    least = distances.min(axis=1)
    rows = (least <= radius).nonzero()[0]
    return rows[least[rows].argsort(kind="stable")].tolist()


def sizes(tangent: Array) -> tuple[float, float]:
    """The angle and the distance of a motion."""
    values = tangent.tolist()
    return math.hypot(*values[:3]), math.hypot(*values[3:])


def gaussian(residuals: Array, covariances: Array) -> tuple[Array, Array]:
    """Squared Mahalanobis distances and log densities of 3D residuals."""
    weighted = np.linalg.solve(covariances, residuals[..., None])[..., 0]
    distances = (residuals * weighted).sum(-1)
    return distances, -0.5 * (distances + np.linalg.slogdet(2 * np.pi * covariances)[1])


@compiled
def fused_points(poses: Array, points: Array, covariances: Array) -> tuple[Array, Array]:
    """The weighted mean and its covariance in the world, of one point in each pose's frame."""
    turns = poses[:, :3, :3]
    informations = np.linalg.inv(turns @ covariances @ transposed(turns))
    placed = turns @ points[..., None] + poses[:, :3, 3:]
    covariance = np.linalg.inv(informations.sum(axis=0))
    return covariance @ (informations @ placed).sum(axis=0)[:, 0], covariance


@compiled
def widest_sigma(covariances: Array) -> Array:
    """The standard deviation along each covariance's longest axis, in 2D or 3D."""
    return np.sqrt(np.maximum(np.linalg.eigvalsh(covariances)[..., -1], 0.0))

"""Several hypotheses of the robot's pose in a given map, each a Kalman filter with a score."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, Mask, Rows, Transform
from dcsam_ros.slam.core.compiled import compiled
from dcsam_ros.slam.core.geometry import inverse, point_jacobian, skew, transposed, widest_sigma

# An odometry now and then slips by far more than its noise: so many times its variance, this often.
SLIP_VARIANCE, SLIP_COST = 16.0, -math.log(0.03)


class Sighted(NamedTuple):
    """Where each hypothesis puts a measured point."""

    points: Array
    gain: Array  # from a point's residual to the change of the pose
    covariance: Array  # of the pose after such a change
    precision: Array  # of the residual
    widest_sigmas: Array  # likewise
    log_peak: Array  # of its density

    def distances(self, targets: Array) -> Array:
        """Squared Mahalanobis, to targets for all hypotheses (T x 3) or for each (H x T x 3)."""
        residuals = targets - self.points[:, None]
        return ((residuals @ self.precision) * residuals).sum(axis=-1)


@dataclass(eq=False)
class PoseBeam:
    """Each array has a row for each hypothesis."""

    world_T_body: Array
    covariance: Array
    scores: Array
    parents: Rows  # for the caller, to trace a hypothesis back
    matches: Rows  # likewise

    def __getitem__(self, rows: Rows) -> "PoseBeam":
        return PoseBeam(*[array.take(rows, axis=0) for array in vars(self).values()])

    def __add__(self, other: "PoseBeam") -> "PoseBeam":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return PoseBeam(*map(np.concatenate, pairs))

    def moved(self, step: Transform, covariance: Array) -> "PoseBeam":
        spread = carried(self.covariance, step, covariance)
        return PoseBeam(self.world_T_body @ step, spread, self.scores, self.parents, self.matches)

    def with_slips(self) -> "PoseBeam":
        """These, and then each again after a slip."""
        wide = SLIP_VARIANCE * self.covariance
        return self + replace(self, covariance=wide, scores=self.scores - SLIP_COST)

    def sight(self, point: Array, noise: Array) -> Sighted:
        """Both are in the body frame."""
        return Sighted(*sighted_from(self, point, noise))

    def corrected(self, sighted: Sighted, rows: Rows, targets: Array, used: Mask) -> "PoseBeam":
        """These rows, each told that the point is its target, if that is to be `used`."""
        poses = corrected_poses(self, sighted, rows, targets, used)
        return PoseBeam(*poses, self.scores[rows], self.parents[rows], self.matches[rows])

    def distinct(self, resolution: float, lever: float) -> "PoseBeam":
        """Without those that have the pose of an earlier one, since their futures are alike."""
        return self[distinct_rows(self.world_T_body, resolution, lever)]


@compiled
def carried(covariance: Array, step: Transform, noise: Array) -> Array:
    """The poses' covariances after a step."""
    back, adjoint = inverse(step), np.zeros((6, 6))
    adjoint[:3, :3] = adjoint[3:, 3:] = back[:3, :3]
    adjoint[3:, :3] = skew(back[:3, 3]) @ back[:3, :3]
    return adjoint @ covariance @ adjoint.T + noise


@compiled
def sighted_from(beam: PoseBeam, point: Array, noise: Array) -> tuple[Array, ...]:
    """The fields of `Sighted`."""
    rotation = beam.world_T_body[:, :3, :3]
    points = rotation @ point + beam.world_T_body[:, :3, 3]
    jacobian = -point_jacobian(points, beam.world_T_body)
    cross = beam.covariance @ transposed(jacobian)
    spread = jacobian @ cross + rotation @ noise @ transposed(rotation)
    precision = np.linalg.inv(spread).astype(float)
    gain, log_peak = cross @ precision, -0.5 * np.linalg.slogdet(2 * np.pi * spread)[1]
    after = beam.covariance - gain @ transposed(cross)
    return points, gain, (after + transposed(after)) / 2, precision, widest_sigma(spread), log_peak


@compiled
def corrected_poses(
    beam: PoseBeam, sighted: Sighted, rows: Rows, targets: Array, used: Mask
) -> tuple[Array, Array]:
    residuals = (targets - sighted.points[rows]) * used[:, None]
    tangents = (sighted.gain[rows] @ residuals[..., None])[..., 0]
    change = np.tile(np.eye(4), (len(rows), 1, 1))
    change[:, :3, :3] = Rotation.from_rotvec(tangents[:, :3]).as_matrix()
    change[:, :3, 3] = tangents[:, 3:]
    covariance = np.where(used[:, None, None], sighted.covariance[rows], beam.covariance[rows])
    return beam.world_T_body[rows] @ change, covariance


@compiled
def distinct_rows(poses: Array, resolution: float, lever: float) -> Rows:
    places = (poses[:, :3] * [lever, lever, lever, 1.0]).reshape(-1, 12)
    return np.flatnonzero(~np.tril(cdist(places, places) < resolution, -1).any(axis=1))

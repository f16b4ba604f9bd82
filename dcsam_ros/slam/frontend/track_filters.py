"""Kalman filters for all live tracks at once, in the odometry's frame.

Each track has three. In STATIC the object stands still and in MOVING it keeps its velocity; their
likelihoods tell the two apart. SUMMARY is like STATIC, but forgets the position whenever that has
been handed to the graph for good, so that no sighting is used twice.

Errors that a track's sightings share are part of the state, so they never average out.
"""

from dataclasses import dataclass

import gtsam
import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.geometry import IDENTITY, point_jacobian, transposed
from dcsam_ros.slam.core.keys import BIAS_SIZE
from dcsam_ros.slam.core.scales import Scales
from dcsam_ros.slam.factors.odometry import bias_jacobian
from dcsam_ros.slam.frontend.sensor_model import Sightings

STATIC, MOVING, SUMMARY = range(3)
POSITION, VELOCITY = slice(0, 3), slice(3, 6)
# The shared errors, each in units of its prior sigma:
HEIGHT = 6  # of the object, which scales the ranges of its boxes
DEPTH = 7  # a constant error along the ray, as when the surface is taken for the centre
BIAS = slice(8, 8 + BIAS_SIZE)  # of the odometry
SIZE = BIAS.stop

ACCELERATION = 0.25  # share of the typical speed by which a velocity wanders in a second
MAX_NEIGHBOURS = 16  # tracks that a sighting is compared with, so that a crowd stays affordable

Rows = NDArray[np.intp]
_UNCHANGED = np.tile(np.eye(SIZE), (1, 3, 1, 1))  # the transition of one track


@dataclass(eq=False, slots=True)
class Innovations:
    """How sightings differ from the nearest tracks, indexed by neighbour, sighting and filter."""

    rows: Rows  # of those tracks
    residual: Array
    cross: Array  # covariance of the state with the predicted sighting
    precision: Array  # of the residual
    distances: Array  # squared Mahalanobis
    densities: Array  # log


class TrackFilterBank:
    def __init__(self, config: Config) -> None:
        self.state = np.zeros((0, 3, SIZE))
        self.covariance = np.zeros((0, 3, SIZE, SIZE))
        self.config = config

    def keep(self, rows: list[bool]) -> None:
        self.state, self.covariance = self.state[rows], self.covariance[rows]

    def start(self, sightings: Sightings, columns: list[int] | slice = slice(None)) -> None:
        """Add a track for each sighting, or for those in `columns`."""
        points, from_box = sightings.points[columns], np.array(sightings.from_box)[columns, None]
        by_height, by_depth = self._by_shared_errors(points - sightings.origin, from_box)
        shared = _UNCHANGED[..., HEIGHT:].repeat(len(points), axis=0)
        shared[..., POSITION, 0], shared[..., POSITION, 1] = -by_height[:, None], -by_depth[:, None]
        covariance = shared @ transposed(shared)
        covariance[..., POSITION, POSITION] += sightings.covariances[columns, None]
        covariance[:, MOVING, VELOCITY, VELOCITY] = self.config.tracking.speed_sigma**2 * IDENTITY
        state = np.zeros((len(points), 3, SIZE))
        state[..., POSITION] = points[:, None]
        self.state = np.concatenate([self.state, state])
        self.covariance = np.concatenate([self.covariance, covariance])

    def forget(self, row: int) -> None:
        covariance = self.covariance[row, SUMMARY]
        covariance[POSITION, :] = covariance[:, POSITION] = 0
        covariance[POSITION, POSITION] = Scales(self.config).unknown_sigma ** 2 * IDENTITY

    def predict(
        self, seconds: float, step: gtsam.Pose3, drift: Array, odom_T_body: Transform
    ) -> None:
        """Let the objects move, and let the odometry's errors make them seem to."""
        by_pose = point_jacobian(self.state[..., POSITION], odom_T_body)
        transition = _UNCHANGED.repeat(len(self.state), axis=0)
        transition[..., POSITION, VELOCITY] = seconds * IDENTITY
        transition[..., POSITION, BIAS] = by_pose @ bias_jacobian(step, self.config.odometry)
        self.state = (transition @ self.state[..., None])[..., 0]
        self.covariance = transition @ self.covariance @ transposed(transition)
        self.covariance[..., POSITION, POSITION] += by_pose @ drift @ transposed(by_pose)
        wander = (ACCELERATION * self.config.tracking.speed_sigma) ** 2 * abs(seconds)
        self.covariance[:, MOVING, VELOCITY, VELOCITY] += wander * IDENTITY

    def compare(self, sightings: Sightings) -> Innovations:
        rows = self._neighbours(sightings.points)
        state = self.state.take(rows, axis=0)
        position = state[..., POSITION]
        height, depth = state[..., HEIGHT, None], state[..., DEPTH, None]
        from_box = np.array(sightings.from_box, dtype=float)[:, None, None]
        by_height, by_depth = self._by_shared_errors(position - sightings.origin, from_box)
        residual = sightings.points[:, None] - (position + by_height * height + by_depth * depth)
        stretch = 1 + from_box * self.config.sightings.height_fraction * height
        jacobian = np.zeros((*residual.shape, SIZE))
        jacobian[..., POSITION] = stretch[..., None] * IDENTITY
        jacobian[..., HEIGHT], jacobian[..., DEPTH] = by_height, by_depth
        cross = transposed(jacobian @ self.covariance.take(rows, axis=0))
        spread = jacobian @ cross + sightings.covariances[:, None]
        precision = np.linalg.inv(spread).astype(float, copy=False)
        distances = np.einsum("...i,...ij,...j", residual, precision, residual)
        densities = -0.5 * (distances + np.log((2 * np.pi) ** 3 * np.linalg.det(spread)))
        return Innovations(rows, residual, cross, precision, distances, densities)

    def correct(self, innovations: Innovations, pairs: tuple[Rows, Rows]) -> None:
        """Update tracks with sightings, given as indices into the innovations."""
        rows, cross = innovations.rows[pairs], innovations.cross[pairs]
        gain = cross @ innovations.precision[pairs]
        self.state[rows] += (gain @ innovations.residual[pairs][..., None])[..., 0]
        updated = self.covariance.take(rows, axis=0) - gain @ transposed(cross)
        self.covariance[rows] = (updated + transposed(updated)) / 2

    def _neighbours(self, points: Array) -> Rows:
        """The tracks to compare each point with (neighbour x point)."""
        if len(self.state) <= MAX_NEIGHBOURS:
            return np.arange(len(self.state))[:, None].repeat(len(points), axis=1)
        apart = [cdist(self.state[:, kind, POSITION], points) for kind in (STATIC, MOVING)]
        return np.argpartition(np.minimum(*apart), MAX_NEIGHBOURS - 1, axis=0)[:MAX_NEIGHBOURS]

    def _by_shared_errors(self, ray: Array, from_box: Array) -> tuple[Array, Array]:
        """How far HEIGHT and DEPTH each move a sighting."""
        noise = self.config.sightings
        distance = np.sqrt((ray * ray).sum(-1, keepdims=True) + 1e-12)
        by_depth = (1 - from_box) * noise.shared_sigma / distance * ray
        return from_box * noise.height_fraction * ray, by_depth

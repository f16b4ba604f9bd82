"""Kalman filters for all live tracks at once, in the odometry's frame.

Each track has three. In PARKED the object stands still and in MOVING it keeps its velocity; their
likelihoods tell the two apart. SUMMARY is like PARKED, but forgets the position whenever that has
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
from dcsam_ros.slam.geometry import gaussian, transposed
from dcsam_ros.slam.odometry import BIAS_SIZE, bias_jacobian, point_jacobian
from dcsam_ros.slam.sightings import Sighting

PARKED, MOVING, SUMMARY = range(3)
POSITION, VELOCITY = slice(0, 3), slice(3, 6)
# The shared errors, each in units of its prior sigma:
HEIGHT = 6  # of the object, which scales the ranges of its boxes
DEPTH = 7  # a constant error along the ray, as when the surface is taken for the centre
BIAS = slice(8, 8 + BIAS_SIZE)  # of the odometry
SIZE = BIAS.stop

ACCELERATION = 0.25  # share of the typical speed by which a velocity wanders in a second
MAX_NEIGHBOURS = 16  # tracks that a sighting is compared with, so that a crowd stays affordable
FORGOTTEN_SIGMA = 100.0  # metres

Rows = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Innovations:
    """How sightings differ from the nearest tracks, indexed by neighbour, sighting and filter."""

    rows: Rows  # of those tracks
    residual: Array
    cross: Array  # covariance of the state with the predicted sighting
    spread: Array
    distances: Array  # squared Mahalanobis
    densities: Array  # log


class Filters:
    def __init__(self, config: Config) -> None:
        self.state = np.zeros((0, 3, SIZE))
        self.covariance = np.zeros((0, 3, SIZE, SIZE))
        self._config = config

    def keep(self, rows: list[bool]) -> None:
        self.state, self.covariance = self.state[rows], self.covariance[rows]

    def start(self, sightings: list[Sighting]) -> None:
        """Add a track for each sighting."""
        points = np.array([s.point for s in sightings])
        from_box = np.array([[s.from_box] for s in sightings], dtype=float)
        shared = np.tile(np.eye(SIZE)[:, HEIGHT:], (len(points), 1, 1))
        shared[:, POSITION, :2] = -self._by_shared_errors(points - sightings[0].origin, from_box)
        covariance = shared @ transposed(shared)
        covariance[:, POSITION, POSITION] += np.array([s.covariance for s in sightings])
        covariance = np.repeat(covariance[:, None], 3, axis=1)
        covariance[:, MOVING, VELOCITY, VELOCITY] = self._config.tracking.speed_sigma**2 * np.eye(3)
        state = np.zeros((len(points), 3, SIZE))
        state[..., POSITION] = points[:, None]
        self.state = np.concatenate([self.state, state])
        self.covariance = np.concatenate([self.covariance, covariance])

    def forget(self, row: int) -> None:
        covariance = self.covariance[row, SUMMARY]
        covariance[POSITION, :] = covariance[:, POSITION] = 0
        covariance[POSITION, POSITION] = FORGOTTEN_SIGMA**2 * np.eye(3)

    def predict(
        self, seconds: float, step: gtsam.Pose3, drift: Array, odom_T_body: Transform
    ) -> None:
        """Let the objects move, and let the odometry's errors make them seem to."""
        by_pose = point_jacobian(self.state[..., POSITION], odom_T_body)
        transition = np.tile(np.eye(SIZE), (*self.state.shape[:2], 1, 1))
        transition[..., POSITION, VELOCITY] = seconds * np.eye(3)
        transition[..., POSITION, BIAS] = by_pose @ bias_jacobian(step, self._config.odometry)
        self.state = (transition @ self.state[..., None])[..., 0]
        self.covariance = transition @ self.covariance @ transposed(transition)
        self.covariance[..., POSITION, POSITION] += by_pose @ drift @ transposed(by_pose)
        wander = (ACCELERATION * self._config.tracking.speed_sigma) ** 2 * seconds
        self.covariance[:, MOVING, VELOCITY, VELOCITY] += wander * np.eye(3)

    def compare(self, sightings: list[Sighting]) -> Innovations:
        origin, points = sightings[0].origin, np.array([s.point for s in sightings])
        apart = [cdist(self.state[:, kind, POSITION], points) for kind in (PARKED, MOVING)]
        neighbours = min(len(self.state), MAX_NEIGHBOURS)
        rows = np.argpartition(np.minimum(*apart), neighbours - 1, axis=0)[:neighbours]
        state = self.state[rows]
        from_box = np.array([s.from_box for s in sightings], dtype=float)[:, None, None]
        ray = state[..., POSITION] - origin
        by_shared = self._by_shared_errors(ray, from_box)
        expected = origin + ray + (by_shared @ state[..., HEIGHT : DEPTH + 1, None])[..., 0]
        residual = points[:, None] - expected
        stretch = 1 + from_box * self._config.sightings.height_fraction * state[..., HEIGHT, None]
        jacobian = np.zeros((*residual.shape, SIZE))
        jacobian[..., POSITION] = stretch[..., None] * np.eye(3)
        jacobian[..., HEIGHT : DEPTH + 1] = by_shared
        cross = self.covariance[rows] @ transposed(jacobian)
        spread = jacobian @ cross + np.array([s.covariance for s in sightings])[:, None]
        return Innovations(rows, residual, cross, spread, *gaussian(residual, spread))

    def correct(self, innovations: Innovations, pairs: tuple[Rows, Rows]) -> None:
        """Update tracks with sightings, given as indices into the innovations."""
        rows, cross = innovations.rows[pairs], innovations.cross[pairs]
        gain = cross @ np.linalg.inv(innovations.spread[pairs])
        self.state[rows] += (gain @ innovations.residual[pairs][..., None])[..., 0]
        updated = self.covariance[rows] - gain @ transposed(cross)
        self.covariance[rows] = (updated + transposed(updated)) / 2

    def _by_shared_errors(self, ray: Array, from_box: Array) -> Array:
        """How far HEIGHT and DEPTH each move a sighting (... x 3 x 2)."""
        noise = self._config.sightings
        direction = ray / np.sqrt((ray**2).sum(-1, keepdims=True) + 1e-12)
        by_height = from_box * noise.height_fraction * ray
        return np.stack([by_height, (1 - from_box) * noise.shared_sigma * direction], axis=-1)

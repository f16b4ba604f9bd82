"""Kalman filters for all live tracks at once, in the odometry's frame.

Each track has three. In STATIC the object stands still and in MOVING it keeps its velocity; their
likelihoods tell the two apart. SUMMARY is like STATIC, but forgets the position whenever that has
been handed to the graph for good, so that no sighting is used twice.

Errors that a track's sightings share are part of the state, so they never average out.

A track that begins with a box keeps its apparent position: where the object would be if it had its
class's height. As the camera moves, that slides by as much as the height is wrong. This is linear
in the height's error however large it is, so parallax finds the range from any start.
"""

import math
from dataclasses import dataclass

import gtsam
import numpy as np
from scipy.optimize import linear_sum_assignment

from dcsam_ros.arrays import Array, Mask, Rows, Transform
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.geometry import GATE, IDENTITY, point_jacobian, transposed
from dcsam_ros.slam.core.keys import BIAS_SIZE
from dcsam_ros.slam.core.scales import Scales
from dcsam_ros.slam.factors.odometry import bias_jacobian
from dcsam_ros.slam.frontend.sensor_model import Sightings

STATIC, MOVING, SUMMARY = range(3)
POSITION, VELOCITY = slice(0, 3), slice(5, 8)
# The shared errors, each in units of its prior sigma:
HEIGHT = 3  # of the object, which scales the ranges of its boxes
DEPTH = 4  # a constant error along the ray, as when the surface is taken for the centre
BIAS = slice(8, 8 + BIAS_SIZE)  # of the odometry
SIZE = BIAS.stop
SHOWN = slice(0, DEPTH + 1)  # the states that a sighting depends on

ACCELERATION = 0.25  # share of the typical speed by which a velocity wanders in a second
MAX_NEIGHBOURS = 8  # tracks that a sighting is compared with, so that a crowd stays affordable
FORGOTTEN_SIGMA = 0.3  # share of a range
MIN_STRETCH = 0.05  # beyond which an object is as good as infinitely far

_SHARED = np.r_[HEIGHT, DEPTH, BIAS]
_UNCHANGED = np.tile(np.eye(SIZE), (1, 3, 1, 1))  # the transition of one track


@dataclass(eq=False, slots=True)
class Innovations:
    """How sightings differ from the nearest tracks, indexed by neighbour, sighting and filter."""

    rows: Rows  # of those tracks
    residual: Array
    jacobian: Array  # of the predicted sighting by the SHOWN states
    precision: Array  # of the residual
    distances: Array  # squared Mahalanobis
    densities: Array  # log


class TrackFilterBank:
    def __init__(self, config: Config) -> None:
        self.state = np.zeros((0, 3, SIZE))
        self.covariance = np.zeros((0, 3, SIZE, SIZE))
        #: For each track: the height that it takes its object for, the relative error that a unit
        #: of HEIGHT is, and how far that stretches the range of POSITION. The last is 0 for a
        #: track that began with a 3D position.
        self.priors = np.zeros((0, 3))
        self.config = config

    def keep(self, rows: list[bool]) -> None:
        self.state, self.covariance = self.state[rows], self.covariance[rows]
        self.priors = self.priors[rows]

    def start(self, sightings: Sightings, columns: list[int]) -> None:
        """Add a track for each of these sightings."""
        points, from_box = sightings.points[columns], sightings.from_box[columns]
        shared = _UNCHANGED[..., _SHARED].repeat(len(points), axis=0)
        shared[..., POSITION, 1] = -self._by_depth(points - sightings.origin, from_box)[:, None]
        covariance = shared @ transposed(shared)
        covariance[..., POSITION, POSITION] += sightings.covariances[columns, None]
        covariance[:, MOVING, VELOCITY, VELOCITY] = self.config.tracking.speed_sigma**2 * IDENTITY
        state = np.zeros((len(points), 3, SIZE))
        state[..., POSITION] = points[:, None]
        fractions = np.full(len(points), self.config.sightings.height_fraction)
        priors = np.array([sightings.heights[columns], fractions, fractions * from_box]).T
        self.state = np.concatenate([self.state, state])
        self.covariance = np.concatenate([self.covariance, covariance])
        self.priors = np.concatenate([self.priors, priors])

    def forget(self, row: int) -> None:
        covariance = self.covariance[row, SUMMARY]
        covariance[POSITION, :] = covariance[:, POSITION] = 0
        if fraction := self.priors[row, 2]:  # the parallax so far has been used too
            self.state[row, SUMMARY, :DEPTH] = known = self.state[row, STATIC, :DEPTH]
            covariance[HEIGHT, :] = covariance[:, HEIGHT] = 0
            covariance[HEIGHT, HEIGHT] = (
                FORGOTTEN_SIGMA * _stretch(fraction, known) / fraction
            ) ** 2
        covariance[POSITION, POSITION] = Scales(self.config).unknown_sigma ** 2 * IDENTITY

    def predict(
        self,
        seconds: float,
        step: gtsam.Pose3,
        drift: Array,
        odom_T_body: Transform,
        origins: Array,
    ) -> None:
        """Let the objects move, and let the odometry's errors make them seem to.

        `origins` has the sensor's position at the last frame and at this one.
        """
        by_pose = point_jacobian(self.state[..., POSITION], odom_T_body)
        transition = _UNCHANGED.repeat(len(self.state), axis=0)
        transition[..., POSITION, VELOCITY] = seconds * IDENTITY
        if (fractions := self.priors[:, 2, None]).any():
            by_pose[..., 3:] *= _stretch(fractions, self.state)[..., None, None]
            transition[..., POSITION, HEIGHT] = fractions[..., None] * (origins[0] - origins[1])
            self._change_view(math.hypot(*step.translation()), origins[0])
        transition[..., POSITION, BIAS] = by_pose @ bias_jacobian(step, self.config.odometry)
        self.state = (transition @ self.state[..., None])[..., 0]
        self.covariance = transition @ self.covariance @ transposed(transition)
        self.covariance[..., POSITION, POSITION] += by_pose @ drift @ transposed(by_pose)
        wander = (ACCELERATION * self.config.tracking.speed_sigma) ** 2 * abs(seconds)
        self.covariance[:, MOVING, VELOCITY, VELOCITY] += wander * IDENTITY

    def compare(self, sightings: Sightings) -> Innovations:
        # A box of another class has taken the same object for one of another height.
        ratios = np.where(sightings.from_box, sightings.heights / self.priors[:, :1], 1.0)
        rows = self._neighbours(sightings, ratios)
        ratios = ratios[rows, np.arange(len(sightings)), None]
        state, priors = self.state[..., SHOWN].take(rows, axis=0), self.priors.take(rows, axis=0)
        seen, own = priors[..., 1:2] * sightings.from_box[:, None], priors[..., 2:]
        stretch, rays = _stretch(own, state), state[..., POSITION] - sightings.origin
        gain = (ratios * _stretch(seen, state) / stretch)[..., None]
        by_depth = self._by_depth(rays, sightings.from_box[:, None])
        expected = sightings.origin + gain * rays + by_depth * state[..., DEPTH, None]
        residual = sightings.points[:, None] - expected
        jacobian = np.empty((*residual.shape, SHOWN.stop))
        jacobian[..., POSITION], jacobian[..., DEPTH] = gain[..., None] * IDENTITY, by_depth
        jacobian[..., HEIGHT] = (ratios * (seen - own) / stretch**2)[..., None] * rays
        covariance = self.covariance[..., SHOWN, SHOWN].take(rows, axis=0)
        spread = jacobian @ covariance @ transposed(jacobian) + sightings.covariances[:, None]
        precision = np.linalg.inv(spread).astype(float, copy=False)
        distances = np.einsum("...i,...ij,...j", residual, precision, residual)
        densities = -0.5 * (distances + np.log((2 * np.pi) ** 3 * np.linalg.det(spread)))
        return Innovations(rows, residual, jacobian, precision, distances, densities)

    def overlaps(self, sightings: Sightings) -> dict[int, int]:
        """The row of each box that lies on a static track, by its own noise and with no filter."""
        rays = self.state[:, STATIC, None, POSITION] - sightings.origin
        rays = rays * (sightings.heights / self.priors[:, :1])[..., None]
        offsets = (rays + sightings.origin - sightings.points).swapaxes(0, 1)
        distances = (offsets @ np.linalg.inv(sightings.covariances) * offsets).sum(axis=-1)
        gains = np.maximum(2 * GATE - distances, 0)
        columns, rows = linear_sum_assignment(gains, maximize=True)
        matched = gains[columns, rows] > 0
        return dict(zip(columns[matched].tolist(), rows[matched].tolist(), strict=True))

    def correct(self, innovations: Innovations, pairs: tuple[Rows, Rows]) -> None:
        """Update tracks with sightings, given as indices into the innovations."""
        rows = innovations.rows[pairs]
        covariance = self.covariance.take(rows, axis=0)
        cross = covariance[..., SHOWN] @ transposed(innovations.jacobian[pairs])
        gain = cross @ innovations.precision[pairs]
        self.state[rows] += (gain @ innovations.residual[pairs][..., None])[..., 0]
        covariance -= gain @ transposed(cross)
        self.covariance[rows] = (covariance + transposed(covariance)) / 2

    def _change_view(self, metres: float, origin: Array) -> None:
        """From another side an object shows another height, although it stays where it is."""
        if not (sigma := self.config.sightings.view_fraction):
            return
        fractions, rays = self.priors[:, 2, None], self.state[..., POSITION] - origin
        stretch = _stretch(fractions, self.state)
        by_height = np.divide(stretch, fractions, np.zeros_like(stretch), where=fractions > 0)
        change = np.concatenate([rays * (fractions > 0)[..., None], by_height[..., None]], axis=-1)
        radians = np.minimum(metres * stretch / np.sqrt((rays * rays).sum(-1) + 1e-12), 1)
        change *= sigma * np.sqrt(radians)[..., None]
        self.covariance[..., :DEPTH, :DEPTH] += change[..., None] * change[..., None, :]

    def _neighbours(self, sightings: Sightings, ratios: Array) -> Rows:
        """The tracks to compare each sighting with (neighbour x sighting)."""
        most = MAX_NEIGHBOURS
        if len(self.state) <= most:
            return np.arange(len(self.state))[:, None].repeat(len(sightings), axis=1)
        rays = (sightings.points - sightings.origin) / ratios[..., None]
        offsets = self.state[:, :SUMMARY, None, POSITION] - sightings.origin - rays[:, None]
        apart = np.einsum("tfsi,tfsi->tfs", offsets, offsets).min(axis=1)
        return np.argpartition(apart, most - 1, axis=0)[:most]

    def _by_depth(self, rays: Array, from_box: Mask) -> Array:
        """How far DEPTH moves a sighting."""
        distance = np.sqrt((rays * rays).sum(-1) + 1e-12)
        return (~from_box * self.config.sightings.shared_sigma / distance)[..., None] * rays


def located(
    state: Array, covariance: Array, fractions: Array, origins: Array
) -> tuple[Array, Array]:
    """The objects' own positions and their covariances, from one filter of each track.

    The graph models a shared offset itself, so they are taken given no DEPTH error.
    """
    slope = covariance[:, :DEPTH, DEPTH] / covariance[:, DEPTH, DEPTH, None]
    mean = state[:, :DEPTH] - slope * state[:, DEPTH, None]
    spread = covariance[:, :DEPTH, :DEPTH] - slope[..., None] * covariance[:, None, DEPTH, :DEPTH]
    stretch = _stretch(fractions, mean)[:, None]
    rays = (mean[:, POSITION] - origins) / stretch
    jacobian = np.empty((len(rays), 3, DEPTH))
    jacobian[..., POSITION], jacobian[..., HEIGHT] = IDENTITY, -fractions[:, None] * rays
    jacobian /= stretch[..., None]
    return origins + rays, jacobian @ spread @ transposed(jacobian)


def _stretch(fractions: Array, state: Array) -> Array:
    """The apparent range over the true one."""
    return np.maximum(1 + fractions * state[..., HEIGHT], MIN_STRETCH)

"""The Kalman filters of the live tracks, in the odometry's frame."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.geometry import GATE, IDENTITY, transposed
from dcsam_ros.slam.core.scales import Scales
from dcsam_ros.slam.frontend.filter_steps import (
    DEPTH,
    HEIGHT,
    POSITION,
    SIZE,
    STATIC,
    SUMMARY,
    Innovations,
    Match,
    Motion,
    compared,
    corrected,
    nearest_tracks,
    predicted,
    started,
    stretch,
)
from dcsam_ros.slam.frontend.sensor_model import Sightings

ACCELERATION = 0.25  # share of the typical speed by which a velocity wanders in a second
MAX_NEIGHBOURS = 8  # tracks that a sighting is compared with, so that a crowd stays affordable
FORGOTTEN_SIGMA = 0.3  # share of a range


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
        noise, speed_sigma = self.config.sightings, self.config.tracking.speed_sigma
        state, covariance, priors = started(
            sightings, columns, noise.shared_sigma, speed_sigma, noise.height_fraction
        )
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
                FORGOTTEN_SIGMA * stretch(fraction, known) / fraction
            ) ** 2
        covariance[POSITION, POSITION] = Scales(self.config).unknown_sigma ** 2 * IDENTITY

    def predict(self, motion: Motion) -> None:
        config = self.config
        self.state, self.covariance = predicted(
            self.state,
            self.covariance,
            self.priors,
            motion,
            (ACCELERATION * config.tracking.speed_sigma) ** 2 * abs(motion.seconds),
            config.sightings.view_fraction,
        )

    def compare(self, sightings: Sightings) -> Innovations:
        state, priors, sigma = self.state, self.priors, self.config.sightings.shared_sigma
        rows = nearest_tracks(state, priors, sightings, MAX_NEIGHBOURS)
        return Innovations(rows, *compared(state, self.covariance, priors, sightings, rows, sigma))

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

    def correct(self, innovations: Innovations, matches: list[Match]) -> None:
        self.state, self.covariance = corrected(self.state, self.covariance, innovations, matches)


def located(
    state: Array, covariance: Array, fractions: Array, origins: Array
) -> tuple[Array, Array]:
    """The objects' own positions and their covariances, from one filter of each track.

    The graph models a shared offset itself, so they are taken given no DEPTH error.
    """
    slope = covariance[:, :DEPTH, DEPTH] / covariance[:, DEPTH, DEPTH, None]
    mean = state[:, :DEPTH] - slope * state[:, DEPTH, None]
    spread = covariance[:, :DEPTH, :DEPTH] - slope[..., None] * covariance[:, None, DEPTH, :DEPTH]
    stretched = stretch(fractions, mean)[:, None]
    rays = (mean[:, POSITION] - origins) / stretched
    jacobian = np.empty((len(rays), 3, DEPTH))
    jacobian[..., POSITION], jacobian[..., HEIGHT] = IDENTITY, -fractions[:, None] * rays
    jacobian /= stretched[..., None]
    return origins + rays, jacobian @ spread @ transposed(jacobian)

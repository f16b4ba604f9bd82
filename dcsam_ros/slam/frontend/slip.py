"""Notices when the odometry slips: all static objects then seem to jump at once."""

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.geometry import GATE
from dcsam_ros.slam.factors.odometry import free_axes
from dcsam_ros.slam.frontend.filter_steps import STATIC, SUMMARY, Innovations
from dcsam_ros.slam.frontend.sensor_model import Sightings

MIN_WITNESSES = 3


def slip_covariance(
    innovations: Innovations, witnesses: list[int], sightings: Sightings, config: Config
) -> Array | None:
    """The noise that the last step would need for these static tracks to be seen again."""
    if min(len(witnesses), len(sightings)) < MIN_WITNESSES:
        return None
    nearest = innovations.distances[..., :SUMMARY].min(axis=(0, 2)).tolist()
    if 2 * sum(distance < GATE for distance in nearest) >= len(sightings):
        return None
    distances = innovations.distances[..., :SUMMARY].min(axis=-1)
    own = innovations.rows == np.array(witnesses)[:, None, None]
    if 2 * np.count_nonzero((own & (distances < GATE)).any(axis=(1, 2))) >= len(witnesses):
        return None
    shifts = np.linalg.norm(innovations.residual[..., STATIC, :], axis=-1)
    shift = np.median(np.where(own, shifts, np.inf).min(axis=(1, 2)))
    if shift > config.closure.coverage / 3:  # these are other objects
        return None
    turn = shift / np.median(np.linalg.norm(sightings.points - sightings.origin, axis=1))
    # A slip has the axes of the usual noise, so a robot on a floor stays on it.
    usual = np.array([config.odometry.rotation_sigma, config.odometry.translation_sigma])
    usual = usual * np.reshape(free_axes(config.odometry), (2, 3)) + 1e-12
    return np.diag((usual / usual.max(axis=1, keepdims=True) * [[turn], [shift]]).ravel() ** 2)

"""Which of the fitted steady errors to take out of the input, and how unsure they remain."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.tuning import dead_reckoning as part
from dcsam_ros.slam.tuning.learner import Findings
from dcsam_ros.slam.tuning.pairs import Noise
from dcsam_ros.slam.tuning.scene import Scene

SIGNIFICANT = 2.0  # sigmas, at which half of an estimate is applied
PROVEN = 4.0  # sigmas that a zero offset needs
SHARE_IN_TRAFFIC = 0.2  # of a drive, that counts as experience
MAX_GAIN_SIGMA, MAX_GAIN_SIGMA_IN_TRAFFIC = 0.1, 0.02
ODOMETRY_SCALE_SIGMA = 0.03
# A detector's scale is unsure by this many times its error from one view to another.
DETECTOR_SCALE_SIGMAS = 3.0


@dataclass(frozen=True, eq=False)
class Calibration:
    settings: dict[str, Any]
    remaining: Array  # sigma of each part of the calibration vector, once those are applied


def calibrate(found: Findings) -> Calibration:
    """A doubtful estimate is left out, since a needless correction spoils a good odometry."""
    scene, (fitted, covariance) = found.scene, _without_unproven_offsets(found)
    sigmas = np.hypot(
        (1 + scene.boxes) * np.sqrt(np.abs(covariance.diagonal())), _systematic(scene)
    )
    doubts = np.hypot(sigmas, fitted / _experience(found))
    applied = fitted * fitted**4 / (fitted**4 + (SIGNIFICANT * doubts) ** 4)

    ratio = np.clip(1 + applied[part.SCALE], 0.5, 2.0)
    scale = ratio ** _odometry_share(found)
    distortion = np.clip(applied[part.DISTORTION], -0.4, 2.0)
    on_axis = max(1 - distortion * (1 - scene.mean_cosine), 0.5)
    settings = {
        "calibration.turn_gain": np.clip(1 + applied[part.TURN_GAIN], 0.3, 3.0),
        "calibration.drift": applied[part.DRIFT],
        "calibration.scale": scale,
        "calibration.zero_offset": np.r_[applied[part.TURN_RATE], applied[part.VELOCITY]],
        "calibration.mounting": np.clip(applied[part.MOUNTING], -1.0, 1.0),
        "calibration.range_scale": on_axis * scale / ratio,
        "calibration.range_distortion": distortion / on_axis,
        "calibration.view_axis": scene.view_axis,
        "calibration.time_offset": np.clip(applied[part.TIME_OFFSET], -1.0, 1.0),
    }
    remaining = np.hypot(sigmas, fitted - applied)
    widest = MAX_GAIN_SIGMA_IN_TRAFFIC if found.in_traffic else MAX_GAIN_SIGMA
    remaining[part.TURN_GAIN] = min(remaining[part.TURN_GAIN], widest)
    return Calibration(settings, remaining)


def _without_unproven_offsets(found: Findings) -> tuple[Array, Array]:
    """At a steady speed a zero offset looks like drift or scale, and those are more common."""
    fitted, covariance = found.errors.calibration, found.errors.covariance
    sigmas = np.hypot(np.sqrt(covariance.diagonal()), _systematic(found.scene))
    zero = [i for i in np.r_[part.TURN_RATE, part.VELOCITY] if abs(fitted[i]) < PROVEN * sigmas[i]]
    gain = np.linalg.solve(covariance[np.ix_(zero, zero)], covariance[zero]).T
    return fitted - gain @ fitted[zero], covariance - gain @ covariance[zero]


def _experience(found: Findings) -> Array:
    """In radians and reaches. However well it fits, an error takes a few to be believed."""
    motion = np.full(part.CALIBRATION_SIZE, found.motion)
    motion[part.TURN_GAIN] = found.radians
    return motion * (SHARE_IN_TRAFFIC if found.in_traffic else 1.0) + 1e-9


def _systematic(scene: Scene) -> Array:
    """What a detector's own errors can feign, however long the drive."""
    sigmas, reach = np.empty(part.CALIBRATION_SIZE), scene.reach
    sigmas[[part.TURN_GAIN, part.SCALE, part.TIME_OFFSET, part.DISTORTION]] = 0.01, 0.005, 0.01, 0.1
    sigmas[part.DRIFT], sigmas[part.MOUNTING] = 0.005 / reach, 0.005
    sigmas[part.TURN_RATE], sigmas[part.VELOCITY] = 0.001, 0.0005 * reach
    return sigmas * (1 + scene.boxes)  # a lens that is a little off feigns all of them


def _odometry_share(found: Findings) -> float:
    """Only the ratio of two scales shows, so each sensor takes the blame as it errs otherwise."""
    errors = found.errors
    odometry = ODOMETRY_SCALE_SIGMA**2 + errors.calibration[part.TURN_GAIN] ** 2
    by_view = DETECTOR_SCALE_SIGMAS**2 * errors.variances[Noise.VIEW_RANGE_FRACTION]
    return float(odometry / (odometry + by_view + found.scene.boxes))

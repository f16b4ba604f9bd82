"""The noise settings: the fitted noise with a margin, and never less than a floor."""

import math
from typing import Any

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import SightingConfig
from dcsam_ros.slam.tuning import dead_reckoning as part
from dcsam_ros.slam.tuning.error_model import ErrorModel
from dcsam_ros.slam.tuning.learner import Findings
from dcsam_ros.slam.tuning.pairs import NEW_VIEW, TRANSLATION_NOISES, TURN_SHARE, YAW_NOISES, Noise

# The fit gives the scale of a Student-t, and only over the length of a track.
RANGE_MARGIN, LATERAL_MARGIN = 1.5, 2.0
# The better an odometry turns (radians over a reach and a radian), the more of its error is slow.
TURN_NOISES, ODOMETRY_MARGINS = (0.01, 0.06), (2.5, 1.3)
# A good odometry over one reach of travel: radians, and shares of the reach. Under a noisy detector
# the fit is only an upper bound, and the settings fall back on these.
GOOD_ROTATION, GOOD_TRANSLATION = 0.0063, 0.006
GOOD_TRANSLATION_BY_HAND = 0.0025  # which is visual, and keeps the same things in view for long
GOOD_JITTER, MAX_JITTER = (0.15, 0.4), (1.0, 1.5)
JITTER_UNDER_BOXES = 0.5, 1.5  # which are too coarse to show any
ON_A_FLOOR = 0.001  # the same, for the axes in which a robot on a flat floor cannot move
SKID = 0.05  # radians a root radian: wheels skid in a few turns, which a robust fit passes over
SLIP = 0.1  # where the heading errs, so does the position: by this share of the reach a radian
FEIGNED_TURN = 0.007  # radians of error that any detector adds as its view changes
DOUBT = 1.0  # standard errors that are taken off the fitted odometry noise
POSSIBLE = 2.0  # standard errors that it may be more
DOUBT_IN_TRAFFIC = 40.0  # and so many more, divided by the drive's motion
# Floors of the sightings' noise, as shares of the reach and of the objects' spacing.
LATERAL_FLOOR, SHARED_FLOOR = (0.003, 0.016), (0.005, 0.025)
BEARING_FLOOR, BOX_RANGE_FLOOR = 0.003, 0.05


def odometry_noise(found: Findings, remaining: Array) -> dict[str, Any]:
    """`remaining` has the sigmas of the steady errors after their correction."""
    scene, sigmas = found.scene, np.sqrt(_proven(found))
    reach, root = scene.reach, math.sqrt(scene.reach)
    turn = math.hypot(root * sigmas[Noise.YAW_PER_METRE], sigmas[Noise.YAW_PER_RADIAN])
    sigmas *= np.interp(turn, TURN_NOISES, ODOMETRY_MARGINS)
    per_metre = max(sigmas[Noise.YAW_PER_METRE], GOOD_ROTATION / root)
    per_radian = max(sigmas[Noise.YAW_PER_RADIAN], scene.flat * SKID)
    turn_distance = np.clip((per_radian / per_metre) ** 2, reach / 8, reach)
    # A noisy detector hides the odometry's noise from the fit, but the steps still show some of it.
    moves, turns = _white_noise(found, found.metres + turn_distance * found.radians)
    yaw = max(per_metre, per_radian / math.sqrt(turn_distance), turns)
    tilt = max(sigmas[Noise.TILT], GOOD_ROTATION / root, turns)
    if not scene.upright:
        yaw = tilt = max(yaw, tilt)
    good = GOOD_TRANSLATION if scene.upright else GOOD_TRANSLATION_BY_HAND
    along = climb = max(sigmas[Noise.TRANSLATION], good * root, SLIP * reach * yaw, moves)
    rotation = _by_axis(scene.up, yaw, ON_A_FLOOR / root if scene.flat else tilt)
    drift = np.minimum(remaining[part.DRIFT], rotation / root)
    if scene.flat:
        climb, drift = ON_A_FLOOR * root, drift * abs(scene.up)
    least = scene.upright * np.maximum(GOOD_JITTER, np.multiply(scene.boxes, JITTER_UNDER_BOXES))
    jitter = np.clip(sigmas[[Noise.ROTATION_JITTER, Noise.TRANSLATION_JITTER]], least, MAX_JITTER)
    return {
        "odometry.rotation_sigma": rotation,
        "odometry.translation_sigma": _by_axis(scene.up, climb, along),
        "odometry.turn_distance": turn_distance,
        "odometry.rotation_jitter": jitter[0],
        "odometry.translation_jitter": jitter[1],
        "odometry.rotation_bias_sigma": drift,
        "odometry.turn_gain_sigma": remaining[part.TURN_GAIN],
    }


def sighting_noise(found: Findings) -> dict[str, Any]:
    scene, variances = found.scene, found.errors.variances
    sigmas, sizes = np.sqrt(variances), (scene.reach, scene.spacing)
    fraction = RANGE_MARGIN * math.hypot(*sigmas[[Noise.RANGE_FRACTION, Noise.VIEW_RANGE_FRACTION]])
    lateral = math.sqrt(variances[Noise.LATERAL] + variances[Noise.VIEW_LATERAL] / 2)
    lateral = max(LATERAL_MARGIN * lateral, *np.multiply(LATERAL_FLOOR, sizes))
    # The filters follow how a box's height changes with the view, so that moves no object.
    by_view = sigmas[Noise.VIEW_RANGE_FRACTION]
    shared = (1 - scene.boxes) * by_view * scene.typical_range, sigmas[Noise.VIEW_LATERAL]
    view_fraction = math.sqrt(2 / NEW_VIEW * by_view**2 + variances[Noise.HEIGHT_FRACTION])
    return {
        "sightings.range_sigma": max(RANGE_MARGIN * sigmas[Noise.RANGE], lateral),
        "sightings.range_fraction": fraction,
        "sightings.box_range_fraction": max(fraction, BOX_RANGE_FLOOR),
        "sightings.height_fraction": found.height_spread
        if scene.boxes
        else SightingConfig.height_fraction,
        "sightings.view_fraction": view_fraction if scene.boxes else SightingConfig.view_fraction,
        "sightings.lateral_sigma": lateral,
        "sightings.bearing_sigma": max(sigmas[Noise.BEARING], BEARING_FLOOR),
        "sightings.shared_sigma": max(math.hypot(*shared), *np.multiply(SHARED_FLOOR, sizes)),
    }


def wander(found: Findings) -> float:
    """The variance that the odometry adds to a typical object's position each second."""
    rates = _proven(found) * _exposures(found)
    return float(
        found.scene.typical_range**2 * rates[YAW_NOISES].sum() + rates[TRANSLATION_NOISES].sum()
    )


def _proven(found: Findings) -> Array:
    """The variances, with as much of the odometry's as neither chance nor the detector explains."""
    errors, exposures = found.errors, _exposures(found)
    variances, covariance = errors.variances.copy(), errors.variance_covariance
    doubt = DOUBT + found.in_traffic * DOUBT_IN_TRAFFIC / max(found.motion, 1.0)
    # The parts of a group are hard to tell apart, so it is their sum that has to be significant.
    for group in (YAW_NOISES, [Noise.TILT], TRANSLATION_NOISES):
        weights = exposures[group]
        error = _standard_error(errors, exposures, group)
        variances[group] *= max(1 - doubt * error / float(variances[group] @ weights + 1e-30), 0)
    feigned = max(FEIGNED_TURN**2, variances[Noise.VIEW_RANGE_FRACTION] / 4)
    prior = ErrorModel.prior(found.scene).variances
    for noise, unit in ((Noise.YAW_PER_METRE, found.scene.reach), (Noise.YAW_PER_RADIAN, 1.0)):
        # Wide noise is the safe guess, but in traffic it would let moving objects steer the pose.
        if covariance[noise, noise] > prior[noise] ** 2 and not (
            variances[noise] or found.in_traffic
        ):
            variances[noise] = prior[noise]
        else:
            variances[noise] = max(variances[noise] - feigned / unit, 0)
    return variances


def _white_noise(found: Findings, length: float) -> Array:
    """The sigmas for a root metre of the moves and the turns.

    A trembling hand looks like noise too, so for that they go only as far as the fit allows.
    """
    if found.scene.upright:
        return np.sqrt(found.white_noise / max(length, 1e-9))
    errors, exposures = found.errors, _exposures(found) * found.metres / max(found.rates[0], 1e-9)
    limits = [
        exposures[group] @ errors.variances[group]
        + POSSIBLE * _standard_error(errors, exposures, group)
        for group in (TRANSLATION_NOISES, YAW_NOISES)
    ]
    return np.sqrt(np.minimum(found.white_noise, limits) / max(length, 1e-9))


def _standard_error(errors: ErrorModel, exposures: Array, group: list[Noise]) -> float:
    weights = exposures[group]
    return math.sqrt(abs(weights @ errors.variance_covariance[np.ix_(group, group)] @ weights))


def _exposures(found: Findings) -> Array:
    """How much of what each part of the odometry's noise grows with passes in a second."""
    metres, radians, move_jitter, turn_jitter = found.rates
    motion = metres + TURN_SHARE * found.scene.typical_range * radians
    exposures = np.zeros(len(Noise))
    exposures[YAW_NOISES] = metres, radians, turn_jitter
    exposures[[Noise.TILT, *TRANSLATION_NOISES]] = motion, motion, move_jitter
    return exposures


def _by_axis(up: Array, of_up: float, of_others: float) -> Array:
    return np.sqrt(up**2 * of_up**2 + (1 - up**2) * of_others**2)

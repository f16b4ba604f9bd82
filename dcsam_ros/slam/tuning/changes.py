"""How much newly learnt settings matter to a run that began with others."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import Config

# The graph's estimate of the odometry's bias rests on these, so a change would discard it.
STEADY = (
    "calibration.",
    "odometry.rotation_bias_sigma",
    "odometry.turn_gain_sigma",
    "odometry.slope_sigma",
)
# Each of these is a distance of one:
FACTOR = 2.5  # between two sizes or noises
SIGMAS = 2.0  # of a steady error that the graph estimates too
SECONDS, SCALE, DISTORTION = 0.1, 0.05, 0.4
TURN_RATE, SPEED = 0.002, 0.001  # radians and reaches a second
TOO_WIDE = 0.6  # noise that was too wide does less harm than noise that was too tight


def as_changes(config: Config, base: Config | None = None) -> dict[str, Any]:
    """The settings by dotted name: all of them, or those that differ from `base`."""
    usual = {name: value for name, value, _ in base.parameters()} if base else {}
    return {name: value for name, value, _ in config.parameters() if value != usual.get(name)}


def without_steady(changes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in changes.items() if not name.startswith(STEADY)}


def distance(old: Config, new: Config) -> float:
    """Below 1, a run with the old settings is about as good as one with the new."""
    growths = np.log(_sizes(new) / _sizes(old)) / math.log(FACTOR)
    a, b, allowed = old.calibration, new.calibration, old.odometry
    steady = [
        (abs(a.turn_gain - b.turn_gain), SIGMAS * allowed.turn_gain_sigma),
        (math.dist(a.drift, b.drift), SIGMAS * math.hypot(*allowed.rotation_bias_sigma)),
        (math.dist(a.mounting, b.mounting), SIGMAS * allowed.alignment_sigma),
        (math.dist(a.zero_offset[:3], b.zero_offset[:3]), TURN_RATE),
        (math.dist(a.zero_offset[3:], b.zero_offset[3:]), SPEED * old.objects.max_range),
        (abs(a.time_offset - b.time_offset), SECONDS),
        (abs(a.scale / a.range_scale - b.scale / b.range_scale), SCALE),
        (abs(a.range_distortion - b.range_distortion), DISTORTION),
    ]
    moves = (change / max(unit, 1e-9) for change, unit in steady)
    return float(max(growths.max(), -TOO_WIDE * growths.min(), *moves))


def regret(history: Sequence[tuple[int, Config]], new: Config) -> float:
    """The mean distance over a run's updates. `history` has the update at which each began."""
    spans = np.diff([update for update, _ in history])
    return float(spans @ [distance(old, new) for _, old in history[:-1]] / max(spans.sum(), 1))


def _sizes(config: Config) -> Array:
    odometry = config.odometry
    sizes = (
        config.objects.max_range,
        config.sightings.shared_sigma,
        math.hypot(*odometry.rotation_sigma),
        math.hypot(*odometry.rotation_bias_sigma),
        odometry.turn_gain_sigma,
        1 + odometry.translation_jitter,
    )
    return np.maximum(sizes, 1e-9)

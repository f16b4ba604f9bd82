"""The user's settings against what `auto` would learn from a sample of the input."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dcsam_ros.slam.config import Config
from dcsam_ros.slam.frontend.scale_from_heights import ScaleEvidence
from dcsam_ros.slam.health.advice import Advice
from dcsam_ros.slam.health.survey import InputSurvey
from dcsam_ros.slam.results import Finding
from dcsam_ros.slam.tuning.changes import DISTORTION, FACTOR, SECONDS, as_changes
from dcsam_ros.slam.tuning.learner import Findings, learn
from dcsam_ros.slam.tuning.pausing import at_once
from dcsam_ros.slam.tuning.settings import settings_for

# A setting is far from the data when it is off by this much,
OFFSETS = {
    "calibration.turn_gain": 0.03,
    "calibration.scale": 0.05,
    "calibration.mounting": 0.05,
    "calibration.range_distortion": DISTORTION,
    "calibration.time_offset": SECONDS,
}
# or by this factor.
FACTORS = {
    "odometry.rotation_sigma": FACTOR,
    "odometry.translation_sigma": FACTOR,
    "sightings.range_sigma": FACTOR,
    "sightings.lateral_sigma": FACTOR,
    "sightings.shared_sigma": FACTOR,
    "objects.max_range": 2.0,
    "tracking.min_sightings": FACTOR,
    "tracking.max_gap": FACTOR,
    "tracking.speed_sigma": FACTOR,
    "association.new_density": FACTOR**3,
    "association.tight_sigma": FACTOR,
    "closure.pattern_size": FACTOR,
    "closure.pattern_length": FACTOR,
    "closure.min_loop": FACTOR,
}
# The way in which a setting is too lax. One that is too strict shows in the map's duplicates.
LAX = {name: 1 for name in FACTORS if name.startswith(("odometry.", "sightings."))}
LAX["tracking.min_sightings"] = -1


def check_settings(
    survey: InputSurvey, config: Config, advice: Advice, only_lax: bool = False
) -> Iterator[Finding]:
    """With `only_lax`, those that let in wrong matches."""
    names = [*OFFSETS, *(LAX if only_lax else FACTORS)]
    names = [name for name in names if not advice.is_learnt(name)]
    frames = [frame for sensor in survey.sensors.values() for frame in sensor.frames]
    if not (names and (drive := survey.drive(frames, config))):
        return
    found = at_once(learn(*drive))
    now, suggested = as_changes(config), as_changes(Config()) | settings_for(found)
    fraction = "box_range_fraction" if found.scene.boxes > 0.5 else "range_fraction"
    per_range = {
        "sightings.range_sigma": [f"sightings.{fraction}"],
        "sightings.lateral_sigma": ["sightings.bearing_sigma"],
    }
    # The learner shrinks a gain of which it is unsure, and that says nothing against the user's.
    gain = max(OFFSETS["calibration.turn_gain"], 1.25 * suggested["odometry.turn_gain_sigma"])
    offsets, far = OFFSETS | {"calibration.turn_gain": gain}, []
    for name in names:
        shares = per_range.get(name, [])
        old, new = (
            np.ravel(values[name]) + found.scene.typical_range * sum(values[n] for n in shares)
            for values in (now, suggested)
        )
        if only_lax and name in LAX and LAX[name] * (math.hypot(*old) - math.hypot(*new)) < 0:
            continue
        low, high = sorted([math.hypot(*old), math.hypot(*new)])
        if math.dist(old, new) > offsets[name] if name in offsets else high > FACTORS[name] * low:
            far += [name, *shares]
    if config.odometry.trust_covariance and _reports_too_much(survey, found, suggested):
        far.append("odometry.trust_covariance")
        suggested["odometry.trust_covariance"] = False
    if far:
        changes = (f"{n} {_spelled(suggested[n])} (now {_spelled(now[n])})" for n in far)
        text = f"Settings are far from the data, which suggests {', '.join(changes)}."
        yield Finding("settings", text + advice.auto)


def check_scale(scale: ScaleEvidence | None, config: Config) -> Iterator[Finding]:
    if scale and scale.prior_sigma > config.odometry.scale_sigma:
        text = (
            f"By the boxes of the class '{config.objects.scale_class}', the odometry's distances "
            f"are {abs(scale.error):.1%} too {'short' if scale.error > 0 else 'long'}, and the map "
            f"has been scaled to suit. If that is so, set calibration.scale to "
            f"{config.calibration.scale * (1 + scale.error):.3f}. If their mean height is not "
            f"{config.objects.scale_height:g} m here, correct objects.scale_height."
        )
        yield Finding("odometry_scale", text)


def _reports_too_much(survey: InputSurvey, found: Findings, suggested: dict[str, Any]) -> bool:
    """Whether the odometry's usual covariance exceeds the whole noise of its turns."""
    samples = survey.odometry[:: 1 + len(survey.odometry) // 1000]
    totals = np.diff([(s.stamp, s.cumulative_covariance[:3, :3].trace()) for s in samples], axis=0)
    length = found.rates[0] + suggested["odometry.turn_distance"] * found.rates[1]
    learnt = math.hypot(*suggested["odometry.rotation_sigma"]) ** 2 * length
    return bool(np.median(totals[:, 1] / totals[:, 0]) > learnt)


def _spelled(value: Any) -> str:
    """To three digits of the largest number."""
    if isinstance(value, bool):
        return str(value).lower()
    numbers = np.ravel(value)
    digits = 2 - math.floor(math.log10(np.abs(numbers).max() or 1))
    text = ", ".join(f"{round(number, digits) + 0.0:g}" for number in numbers.tolist())
    return f"[{text}]" if np.ndim(value) else text

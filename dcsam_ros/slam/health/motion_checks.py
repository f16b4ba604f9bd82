"""Faults that show when detections are followed through the odometry: axes, units and settings."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.health.advice import Advice
from dcsam_ros.slam.health.survey import InputSurvey
from dcsam_ros.slam.results import Finding
from dcsam_ros.slam.tuning.changes import DISTORTION, FACTOR, SECONDS, as_changes
from dcsam_ros.slam.tuning.dead_reckoning import CALIBRATION_SIZE, DeadReckoning
from dcsam_ros.slam.tuning.drive import Rays, Steps
from dcsam_ros.slam.tuning.learner import Findings, learn
from dcsam_ros.slam.tuning.scene import survey as survey_scene
from dcsam_ros.slam.tuning.settings import settings_for

FORWARD_R_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])
UNITS = {"millimetres": 1e-3, "centimetres": 1e-2}
MIN_SIGHTINGS = 50
LAG = 3  # frames, over which the robot's motion outgrows the detector's noise
STILLER = 0.6  # another reading of the data must leave this share of the objects' motion
# These are far from the data when they are off by `FACTOR`.
SIZES = (
    "odometry.rotation_sigma",
    "odometry.translation_sigma",
    "sightings.shared_sigma",
    "objects.max_range",
    "tracking.min_sightings",
    "tracking.max_gap",
    "tracking.speed_sigma",
    "association.tight_sigma",
    "closure.pattern_length",
    "closure.min_loop",
)
# Sigmas that count together with a share of the range.
NOISES = {
    "sightings.range_sigma": "sightings.range_fraction",
    "sightings.lateral_sigma": "sightings.bearing_sigma",
}
# These are when they are off by so much.
OFFSETS = {
    "calibration.turn_gain": 0.03,
    "calibration.scale": 0.05,
    "calibration.mounting": 0.05,
    "calibration.range_distortion": DISTORTION,
    "calibration.time_offset": SECONDS,
}


def check_frames(survey: InputSurvey, config: Config) -> Iterator[Finding]:
    """Objects that stand still only if a sensor's axes or unit are taken another usual way."""
    for name, sensor in survey.sensors.items():
        drive = survey.drive(frames := sensor.frames, config)
        if not drive or len(drive[1]) < MIN_SIGHTINGS:
            continue
        steps, rays = drive
        mounting = frames[-1].output.body_T_sensor
        body_R_sensor = np.eye(3) if mounting is None else mounting[:3, :3]
        readings = {"optical": FORWARD_R_OPTICAL, "forward": FORWARD_R_OPTICAL.T}
        readings |= {unit: metres * np.eye(3) for unit, metres in UNITS.items()}
        shifts = {
            reading: _shift(steps, rays, body_R_sensor @ matrix @ body_R_sensor.T)
            for reading, matrix in readings.items()
        }
        best, given = min(shifts, key=shifts.__getitem__), _shift(steps, rays, np.eye(3))
        if given > 1e-6 and shifts[best] < STILLER * given:
            yield _wrong_unit(best, rays) if best in UNITS else _wrong_axes(best, rays, name)


def _shift(steps: Steps, rays: Rays, change: Array) -> float:
    """The median way from a sighting to the nearest of a later frame, as a share of its range."""
    rays = replace(rays, vectors=rays.vectors @ change.T)
    placed = DeadReckoning(steps, rays, survey_scene(steps, rays), np.zeros(CALIBRATION_SIZE))
    reach = rays.ranges.max()  # other frames lie out of it, along a fourth axis
    tree = KDTree(np.c_[placed.points, 2 * reach * rays.frames])
    later = np.c_[placed.points, 2 * reach * (rays.frames + LAG)]
    return float(np.median(tree.query(later, distance_upper_bound=reach)[0] / rays.ranges))


def _wrong_unit(unit: str, rays: Rays) -> Finding:
    near, far = np.quantile(rays.ranges, [0.05, 0.95])
    text = (
        f"The ranges lie between {near:.5g} and {far:.5g} m, but objects stand still only if those "
        f"are {unit}. Give positions and heights in metres."
    )
    return Finding("out_of_range", text, "bad")


def _wrong_axes(reading: str, rays: Rays, sensor: str) -> Finding:
    axes = ["optical axes (z forward, y down)", "x forward and z up"]
    data, frame = axes if reading == "optical" else axes[::-1]
    named = f"their frame '{sensor}'" if sensor else "their frame"
    text = (
        f"The {'boxes' if rays.from_box.any() else 'positions'} move as if given with {data}, "
        f"but {named} is mounted with {frame}. Stamp them with the "
        f"{'optical' if reading == 'optical' else 'right'} frame, or correct the mounting."
    )
    return Finding("sensor_frame", text, "bad")


def check_settings(survey: InputSurvey, config: Config, advice: Advice) -> Iterator[Finding]:
    """The user's settings that are far from what `auto` would learn."""
    names = [name for name in (*OFFSETS, *NOISES, *SIZES) if not advice.is_learnt(name)]
    frames = [frame for sensor in survey.sensors.values() for frame in sensor.frames]
    if not (drive := names and survey.drive(frames, config)) or len(drive[1]) < MIN_SIGHTINGS:
        return
    fit = learn(*drive)
    try:
        while True:
            next(fit)
    except StopIteration as end:
        found: Findings = end.value
    now, suggested, far = as_changes(config), settings_for(found), []
    for name in names:
        group = [name, NOISES[name]] if name in NOISES else [name]
        if found.scene.boxes > 0.5:
            group = [one.replace(".range_fraction", ".box_range_fraction") for one in group]
        old, new = (
            np.ravel(values[name]) + sum(values[n] * found.scene.typical_range for n in group[1:])
            for values in (now, suggested)
        )
        low, high = sorted([math.hypot(*old), math.hypot(*new)])
        if math.dist(old, new) > OFFSETS[name] if name in OFFSETS else high > FACTOR * low:
            far += [f"{n} {_spelled(suggested[n])} (now {_spelled(now[n])})" for n in group]
    if far:
        text = f"Settings are far from the data, which suggests {', '.join(far)}."
        yield Finding("settings", text + advice.auto)


def _spelled(value: Any) -> str:
    text = ", ".join(f"{float(f'{number:.2g}'):g}" for number in np.ravel(value))
    return f"[{text}]" if np.ndim(value) else text

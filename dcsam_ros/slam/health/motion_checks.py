"""Faults that show when detections are followed through the odometry: wrong axes and units."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.health.survey import InputSurvey
from dcsam_ros.slam.results import Finding
from dcsam_ros.slam.tuning.dead_reckoning import CALIBRATION_SIZE, DeadReckoning
from dcsam_ros.slam.tuning.drive import Rays, Steps
from dcsam_ros.slam.tuning.scene import survey as survey_scene

FORWARD_R_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])
UNITS = {"millimetres": 1e-3, "centimetres": 1e-2}
LAG = 3  # frames, over which the robot's motion outgrows the detector's noise
STILLER = 0.6  # another reading of the data must leave this share of the objects' motion


def check_frames(survey: InputSurvey, config: Config) -> Iterator[Finding]:
    """Objects that stand still only if a sensor's axes or unit are taken another usual way."""
    for name, sensor in survey.sensors.items():
        if not (drive := survey.drive(frames := sensor.frames, config)):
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

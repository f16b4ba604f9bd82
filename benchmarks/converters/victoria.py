"""The drive through Victoria Park, in its processed and its raw form."""

from pathlib import Path

import gtsam
import numpy as np
import pymap3d
from scipy.io import loadmat

from dcsam_ros.arrays import Array, symmetric
from dcsam_ros.io.files.trajectories import write_poses

from .common import (
    UNLABELLED,
    Sighting,
    dead_reckoned,
    planar_at,
    planar_poses,
    write_planar,
    write_table,
    write_valid,
)

PERIOD = 0.2  # made up; the processed form has no times
STEPS_BETWEEN_SOLVES = 200  # the odometry drifts too far to start a solve of the whole drive
WHEELBASE, ENCODER_OFFSET = 2.83, 0.76  # the encoder is on the left rear wheel
LASER = 3.78 + 0.5j  # ahead and to the left of the middle of the rear axle
ORIGIN = -33.8862, 151.1925, 0.0  # about the park; the GPS was published in metres
FIX_SECONDS = 0.15


def victoria_park(source: Path, out: Path) -> None:
    """The truth is the least-squares solution with the trees' given numbers."""
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    keys, odometry, sightings = [0], [gtsam.Pose2()], []
    graph.add(gtsam.NonlinearEqualityPose2(0, odometry[0]))
    values.insert(0, odometry[0])
    for kind, origin, target, *fields in map(str.split, source.read_text().splitlines()):
        here, there, numbers = int(origin), int(target), np.array(fields, float)
        if kind == "ODOMETRY":
            if len(keys) % STEPS_BETWEEN_SOLVES == 0:
                values = _solved(graph, values)
            step = gtsam.Pose2(*numbers[:3])
            noise = gtsam.noiseModel.Gaussian.Covariance(symmetric(numbers[3:], 3))
            graph.add(gtsam.BetweenFactorPose2(here, there, step, noise))
            values.insert(there, values.atPose2(here).compose(step))
            keys.append(there)
            odometry.append(odometry[-1].compose(step))
        elif kind == "LANDMARK":
            graph.add(_tree_factor(here, there, numbers[:2], np.sqrt(numbers[2])))
            if not values.exists(there):
                values.insert(there, values.atPose2(here).transformFrom(numbers[:2]))
            sightings.append((len(keys) - 1, "tree", *numbers[:2], there))
    write_planar(out, PERIOD * np.arange(len(keys)), _path(odometry), sightings)
    values = _solved(graph, values)
    write_poses(out / "truth/poses.txt", planar_poses(_path([values.atPose2(k) for k in keys])))


def victoria_raw(source: Path, out: Path, times: Path, fixes: Path) -> None:
    """Each laser scan is a frame, and the poses are the laser's. The GPS is the truth."""
    wheels, trees, gps = (
        loadmat(source / f"{name}.mat", squeeze_me=True)
        for name in ("aa3_dr", "lidar_measurements", "aa3_gpsx")
    )
    ranges, bearings = trees["lidar_ranges"], trees["lidar_bearings"]
    scans = loadmat(times, squeeze_me=True)["laserTime"][: len(ranges)].astype(float)
    stamps, wheel_stamps, gps_stamps = (
        (milliseconds - scans[0]) / 1000 for milliseconds in (scans, wheels["time"], gps["timeGps"])
    )
    curvatures = np.tan(wheels["steering"]) / WHEELBASE
    speeds = wheels["speed"] / (1 - ENCODER_OFFSET * curvatures)
    axle = dead_reckoned(np.diff(wheel_stamps), speeds[:-1], (speeds * curvatures)[:-1])
    path = planar_at(stamps, wheel_stamps, axle)
    lever = LASER * np.exp(1j * path[:, 2])
    path[:, :2] += np.column_stack([lever.real, lever.imag])
    # A scan starts at the right.
    ahead, left = ranges * np.sin(bearings), -ranges * np.cos(bearings)
    sightings: list[Sighting] = [
        (k, "tree", ahead[k, j], left[k, j], UNLABELLED)
        for k, j in np.argwhere(ranges > 0).tolist()
    ]
    write_planar(out, stamps, path, sightings)

    places = np.column_stack([gps["Lo_m"], gps["La_m"], np.zeros(len(gps_stamps))])
    write_poses(out / "truth/poses.txt", planar_poses(planar_at(stamps, gps_stamps, places)))
    write_valid(out, stamps, gps_stamps, FIX_SECONDS)
    rows = np.column_stack([gps_stamps, *pymap3d.enu2geodetic(*places.T, *ORIGIN)[:2]])
    write_table(fixes, "t,latitude,longitude", rows[gps_stamps >= 0].round(8).tolist())


def _tree_factor(pose: int, tree: int, place: Array, sigma: float) -> gtsam.NonlinearFactor:
    distance, bearing = np.hypot(*place), gtsam.Rot2.atan2(place[1], place[0])
    noise = gtsam.noiseModel.Diagonal.Sigmas([sigma / distance, sigma])
    return gtsam.BearingRangeFactor2D(pose, tree, bearing, distance, noise)


def _solved(graph: gtsam.NonlinearFactorGraph, start: gtsam.Values) -> gtsam.Values:
    return gtsam.LevenbergMarquardtOptimizer(graph, start).optimize()


def _path(poses: list[gtsam.Pose2]) -> Array:
    return np.array([(pose.x(), pose.y(), pose.theta()) for pose in poses])

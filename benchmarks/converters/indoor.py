"""Robots on a floor: MRCLAM, Lost in the Woods and DLR."""

import json
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.spatial import KDTree

from dcsam_ros.io.files.trajectories import write_poses

from .common import UNLABELLED, dead_reckoned, planar_at, planar_poses, write_planar, write_survey

MRCLAM_PERIOD, MRCLAM_PAUSE, MRCLAM_ROBOTS = 0.25, 0.15, 5
DLR_PERIOD = 0.5  # made up; the data set has no times


def mrclam(source: Path, out: Path, robot: int) -> None:
    """Commanded speeds give the odometry. Each image is a frame, and others fill the pauses."""
    speeds, seen = (
        np.loadtxt(source / f"Robot{robot}_{x}.dat") for x in ("Odometry", "Measurement")
    )
    start, end = speeds[[0, -1], 0]
    vicon = source / f"Robot{robot}_Groundtruth.dat"
    if (truth := np.loadtxt(vicon) if vicon.exists() else None) is not None:
        end = min(end, truth[-1, 0])
    subjects = {code: name for name, code in np.loadtxt(source / "Barcodes.dat", int).tolist()}
    seen = seen[(seen[:, 0] >= start) & (seen[:, 0] <= end)]
    images, grid = (seen[:, 0] - start).round(3), np.arange(0, end - start, MRCLAM_PERIOD)
    pauses = KDTree(seen[:, :1] - start).query(grid[:, None])[0]
    stamps = np.union1d(images, grid[pauses > MRCLAM_PAUSE])
    sightings = []
    for frame, (_, code, metres, bearing) in zip(
        np.searchsorted(stamps, images), seen, strict=True
    ):
        subject = subjects.get(code, UNLABELLED)  # a misread barcode
        name = "robot" if 0 < subject <= MRCLAM_ROBOTS else "tube"
        sightings.append((frame, name, metres * np.cos(bearing), metres * np.sin(bearing), subject))
    path = dead_reckoned(np.diff(speeds[:, 0]), *speeds[:-1, 1:].T)
    write_planar(out, stamps, planar_at(stamps, speeds[:, 0] - start, path), sightings)
    survey = np.loadtxt(source / "Landmark_Groundtruth.dat")
    write_survey(out, survey[:, 0], survey[:, 1:3])
    (out / "truth/start_time.txt").write_text(f"{start:.3f}\n")
    if truth is not None:
        write_poses(
            out / "truth/poses.txt",
            planar_poses(planar_at(stamps, truth[:, 0] - start, truth[:, 1:])),
        )


def woods(source: Path, out: Path) -> None:
    data = loadmat(source, squeeze_me=True)
    ranges, bearings = data["r"], data["b"]
    x, y = data["d"] + ranges * np.cos(bearings), ranges * np.sin(bearings)  # d: the laser's offset
    sightings = [(k, "tube", x[k, j], y[k, j], j) for k, j in np.argwhere(ranges > 0).tolist()]
    path = dead_reckoned(np.diff(data["t"]), data["v"][1:], data["om"][1:])
    write_planar(out, data["t"], path, sightings)
    truth = np.column_stack([data[f"{name}_true"] for name in ("x", "y", "th")])
    valid = data["true_valid"] > 0
    write_poses(
        out / "truth/poses.txt", planar_poses(planar_at(data["t"], data["t"][valid], truth[valid]))
    )
    write_survey(out, np.arange(len(data["l"])), data["l"])


def dlr(source: Path, out: Path) -> None:
    poses, sightings = [np.eye(4)], []
    for kind, *fields in filter(
        None, map(str.split, (source / "map.circles.txt").read_text().splitlines())
    ):
        if kind == "STEP":
            poses.append(poses[-1] @ planar_poses(np.array([fields[:3]], float))[0])
        elif kind == "LANDMARK_C":
            sightings.append((len(poses) - 1, "disc", *map(float, fields[:2]), int(fields[6])))
    path = [(pose[0, 3], pose[1, 3], np.arctan2(pose[1, 0], pose[0, 0])) for pose in poses]
    write_planar(out, DLR_PERIOD * np.arange(len(poses)), np.array(path), sightings)
    truth = [json.loads(line)[:3] for line in (source / "truth.txt").read_text().splitlines()]
    write_poses(out / "truth/poses.txt", planar_poses(np.array(truth)))

"""Cameras that were carried by hand: Starry Night and TUM's desk."""

import json
from itertools import accumulate
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.spatial.transform import Rotation, Slerp

from dcsam_ros.arrays import Array, rigid_transform
from dcsam_ros.io.files.trajectories import read_poses, write_poses

from .common import (
    write_labels,
    write_odometry,
    write_positions,
    write_survey,
    write_table,
    write_valid,
)

UNSEEN = -1
DESK_CALIBRATION = "P0: 520.9 0 325.1 0 0 521.0 249.7 0 0 0 1 0\nS0: 640 480\n"
CAPTURE_SECONDS = 0.02


def starry(source: Path, out: Path) -> None:
    """The speeds give the odometry, and each stereo measurement is triangulated by itself."""
    data = loadmat(source, squeeze_me=True)
    truth = _poses(data["theta_vk_i"].T, data["r_i_vk_i"].T)
    turns, moves = (
        (data[name][:, :-1] * np.diff(data["t"])).T for name in ("w_vk_vk_i", "v_vk_vk_i")
    )
    odometry = accumulate(_poses(turns, moves), np.matmul, initial=truth[0])
    write_odometry(out, data["t"], np.array(list(odometry)))
    write_poses(out / "truth/poses.txt", truth)

    frames, markers = np.nonzero(data["y_k_j"][0] != UNSEEN)
    left_u, left_v, right_u, right_v = data["y_k_j"][:, frames, markers]
    depths = data["fu"] * data["b"] / (left_u - right_u)
    x, y = (left_u - data["cu"]) / data["fu"], ((left_v + right_v) / 2 - data["cv"]) / data["fv"]
    places = np.column_stack([x * depths, y * depths, depths]) @ data["C_c_v"] + data["rho_v_c_v"]
    write_positions(out, ((k, "marker", 1, at) for k, at in zip(frames, places, strict=True)))
    write_labels(out, ((marker, True) for marker in markers))
    survey = data["rho_i_pj_i"].T
    write_survey(out, np.arange(len(survey)), survey)


def tum_desk(source: Path, out: Path, odometry: Path, truth: Path) -> None:
    """Each image is a frame, to whose time both paths are interpolated."""
    images = json.loads(source.read_text())
    stamps = np.array([float(Path(image["file_name"]).stem) for image in images])
    write_odometry(out, stamps - stamps[0], _interpolated(stamps, *_read_timed(odometry)))
    (out / "calib.txt").write_text(DESK_CALIBRATION)
    rows = (
        [frame, found["category_id"], f"{found['detection_score']:.6g}", *found["bbox"]]
        for frame, image in enumerate(images)
        for found in image["detections"]
    )
    write_table(out / "detections.csv", "frame,class_name,confidence,x1,y1,x2,y2", rows)
    true_stamps, true_poses = _read_timed(truth)
    write_poses(out / "truth/poses.txt", _interpolated(stamps, true_stamps, true_poses))
    write_valid(out, stamps, true_stamps, CAPTURE_SECONDS)


def _poses(turns: Array, places: Array) -> Array:
    return rigid_transform(Rotation.from_rotvec(turns).as_matrix(), places)


def _read_timed(path: Path) -> tuple[Array, Array]:
    stamps, poses = read_poses(path, skip_repeats=True)
    if stamps is None:
        raise SystemExit(f"{path} has no times")
    return stamps, poses


def _interpolated(stamps: Array, given: Array, poses: Array) -> Array:
    turns = Slerp(given, Rotation.from_matrix(poses[:, :3, :3]))(stamps.clip(*given[[0, -1]]))
    places = np.column_stack([np.interp(stamps, given, axis) for axis in poses[:, :3, 3].T])
    return rigid_transform(turns.as_matrix(), places)

"""Trajectories in KITTI's and TUM's text formats, and files of times."""

import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, rigid_transform
from dcsam_ros.io.files.atomic import write_text
from dcsam_ros.io.files.text import format_numbers, line_error, read_numbers, read_text

_TUM_COLUMNS, _KITTI_COLUMNS = 8, 12
ROUNDING = 0.02  # how far a rotation printed with few digits can be from a true one
_MAX_METRES = 1e9
_MAX_USUAL_STEP_SECONDS = 1e4


def read_poses(path: str | Path) -> tuple[Array | None, Array]:
    """Return the stamps (None for KITTI rows) and N x 4 x 4 poses. TUM rows are put in order."""
    rows, lines = read_numbers(path, (_TUM_COLUMNS, _KITTI_COLUMNS))
    stamps = None
    if rows.shape[1] == _KITTI_COLUMNS:
        blocks = rows.reshape(-1, 3, 4)
        poses = rigid_transform(_nearest_rotations(path, lines, blocks[..., :3]), blocks[..., 3])
    else:
        _check_quaternion_order(path, lines[0])
        order = np.argsort(rows[:, 0], kind="stable")
        rows, lines = rows[order], [lines[row] for row in order]
        stamps = check_stamps(path, lines, rows[:, 0])
        length = np.linalg.norm(rows[:, 4:].clip(-2, 2), axis=1)
        _refuse(path, lines, abs(length - 1) > ROUNDING, "the quaternion's length is not 1")
        poses = rigid_transform(Rotation.from_quat(rows[:, 4:]).as_matrix(), rows[:, 1:4])
    too_far = abs(poses[:, :3, 3]).max(axis=1) > _MAX_METRES
    _refuse(path, lines, too_far, f"the position is beyond {_MAX_METRES:g} m")
    return stamps, poses


def read_times(path: str | Path) -> Array:
    """Read increasing times in seconds, one a line."""
    rows, lines = read_numbers(path, (1,))
    return check_stamps(path, lines, rows[:, 0])


def check_stamps(path: str | Path, lines: list[int], stamps: Array) -> Array:
    """Return the stamps if they increase and can be seconds."""
    steps = np.diff(stamps)
    _refuse(path, lines[1:], steps == 0, "this time is repeated")
    _refuse(path, lines[1:], steps < 0, "this time is before the previous one")
    if len(steps) and np.median(steps) > _MAX_USUAL_STEP_SECONDS:
        cause = f"times are {np.median(steps):g} apart; they must be in seconds"
        raise line_error(path, lines[1], cause)
    return stamps


def write_poses(path: str | Path, poses: Array, stamps: Array | None = None) -> None:
    """Write TUM rows, or KITTI rows if there are no stamps."""
    if stamps is None:
        text = format_numbers(poses[:, :3].reshape(-1, _KITTI_COLUMNS), "%.12g")
    elif len(poses):
        quaternions = Rotation.from_matrix(poses[:, :3, :3]).as_quat()
        rows = np.column_stack([stamps, poses[:, :3, 3], quaternions])
        text = format_numbers(rows, ["%.9f"] + ["%.6f"] * 3 + ["%.9f"] * 4)
    else:
        text = ""
    write_text(path, text)


def _check_quaternion_order(path: str | Path, first_row: int) -> None:
    """EuRoC's files have eight columns too, and only their header shows that w comes first."""
    for line, text in enumerate(read_text(path).split("\n", first_row)[: first_row - 1], start=1):
        if re.search(r"(?i)\bq\w*w\b.*\bq\w*x\b", text):
            raise line_error(path, line, "qw must come last: t x y z qx qy qz qw")


def _nearest_rotations(path: str | Path, lines: list[int], matrices: Array) -> Array:
    u, scales, vt = np.linalg.svd(matrices)
    rotations = u @ vt
    bad = (abs(scales - 1).max(axis=1) > ROUNDING) | (np.linalg.det(rotations) < 0)
    _refuse(path, lines, bad, "the left 3x3 part of this 3x4 pose is not a rotation")
    return rotations


def _refuse(path: str | Path, lines: list[int], bad: np.ndarray, cause: str) -> None:
    if bad.any():
        raise line_error(path, lines[int(bad.argmax())], cause)

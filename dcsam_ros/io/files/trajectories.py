"""Trajectories in KITTI's and TUM's text formats, and in tables that name their columns."""

import logging
import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, rigid_transform
from dcsam_ros.io.files.atomic import write_text
from dcsam_ros.io.files.columns import read_columns
from dcsam_ros.io.files.text import format_numbers, line_error, read_text, refuse
from dcsam_ros.io.files.times import check_stamps, in_seconds

ROUNDING = 0.02  # how far a rotation printed with few digits can be from a true one
SAME_SECONDS = 1e-3  # how far a time printed with few digits can be from a true one
_TUM_COLUMNS, _KITTI_COLUMNS = 8, 12
_MAX_METRES = 1e9

_logger = logging.getLogger(__name__)


def read_poses(path: str | Path, skip_repeats: bool = False) -> tuple[Array | None, Array]:
    """Return the stamps (None for KITTI rows) and N x 4 x 4 poses. Timed rows are put in order.

    A repeated time is an error, unless all but its first row may be skipped.
    """
    rows, lines, names = read_columns(path, (_TUM_COLUMNS, _KITTI_COLUMNS))
    stamps = None
    if columns := _tum_columns(names):
        title = names[columns[0]]
        stamps, poses, lines = _timed_poses(path, rows[:, columns], lines, title, skip_repeats)
    elif rows.shape[1] == _TUM_COLUMNS:
        _check_quaternion_order(path, lines[0], rows[0, 4:])
        stamps, poses, lines = _timed_poses(path, rows, lines, "".join(names[:1]), skip_repeats)
    elif rows.shape[1] == _KITTI_COLUMNS:
        blocks = rows.reshape(-1, 3, 4)
        poses = rigid_transform(_nearest_rotations(path, lines, blocks[..., :3]), blocks[..., 3])
    else:
        cause = f"expected 8 or 12 numbers, found {rows.shape[1]}"
        raise line_error(path, lines[0], f"{cause}; any other table needs a header: t x y z qx ...")
    too_far = abs(poses[:, :3, 3]).max(axis=1) > _MAX_METRES
    refuse(path, lines, too_far, f"the position is beyond {_MAX_METRES:g} m")
    return stamps, poses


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


def _tum_columns(titles: list[str]) -> list[int] | None:
    """Where a header has t, x, y, z, qx, qy, qz and qw, under names such as `orientation.w`."""
    names = [re.sub(r"\s*[\[(].*|_m$", "", title) for title in titles]
    times = [i for i, name in enumerate(names) if re.search(r"time|stamp|^ts?(_|$)|^secs?$", name)]
    scalars = [i for i, name in enumerate(names) if re.search(r"(^|q|quat|[\W_])w$", name)]
    if not times or not scalars:
        return None
    w, stem = scalars[0], names[scalars[0]][:-1]
    # Where position and rotation are both a bare x, y, z, the rotation is the later one.
    last = {name: index for index, name in enumerate(names)}
    columns = [times[0], *(last.get(stem + axis, -1) for axis in "xyz"), w]
    others = [index for index in range(len(names)) if index not in columns]
    columns[1:1] = [next((i for i in others if names[i].endswith(axis)), -1) for axis in "xyz"]
    return None if -1 in columns else columns


def _timed_poses(
    path: str | Path, rows: Array, lines: list[int], time_title: str, skip_repeats: bool
) -> tuple[Array, Array, list[int]]:
    order = np.argsort(rows[:, 0], kind="stable")
    if skip_repeats and (repeated := np.diff(rows[order, 0], prepend=-np.inf) == 0).any():
        cause = f"{repeated.sum()} of {len(rows)} poses repeat a time, and are left out"
        _logger.warning("%s", line_error(path, lines[order[repeated][0]], cause))
        order = order[~repeated]
    rows, lines = rows[order], [lines[row] for row in order]
    stamps = check_stamps(path, lines, in_seconds(path, lines, rows[:, 0], time_title))
    length = np.linalg.norm(rows[:, 4:].clip(-2, 2), axis=1)
    refuse(path, lines, abs(length - 1) > ROUNDING, "the quaternion's length is not 1")
    return stamps, rigid_transform(Rotation.from_quat(rows[:, 4:]).as_matrix(), rows[:, 1:4]), lines


def _check_quaternion_order(path: str | Path, first_row: int, quaternion: Array) -> None:
    """Without a header that can be followed, there are only signs that w comes first."""
    remedy = "put the header 't x y z qw qx qy qz' above the rows"
    for line, text in enumerate(read_text(path).split("\n", first_row)[: first_row - 1], start=1):
        if re.search(r"(?i)\bq\w*w\b.*\bq\w*x\b|\bwxyz\b", text):
            raise line_error(path, line, f"qw must come last, or {remedy}")
    if abs(quaternion[0]) == 1:
        cause = f"the first pose is upside down, as when w comes first; if it does, {remedy}"
        _logger.warning("%s", line_error(path, first_row, cause))


def _nearest_rotations(path: str | Path, lines: list[int], matrices: Array) -> Array:
    u, scales, vt = np.linalg.svd(matrices)
    rotations = u @ vt
    bad = (abs(scales - 1).max(axis=1) > ROUNDING) | (np.linalg.det(rotations) < 0)
    refuse(path, lines, bad, "the left 3x3 part of this 3x4 pose is not a rotation")
    return rotations

"""Pose graphs in g2o and TORO files."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, rigid_transform, symmetric
from dcsam_ros.errors import InputError
from dcsam_ros.io.files.atomic import write_text
from dcsam_ros.io.files.text import is_number, line_error, parse_numbers, read_lines, split_fields
from dcsam_ros.problems import PoseGraph, rigid


class _Layout(NamedTuple):
    ids: int
    pose: int  # x y angle (3), x y z roll pitch yaw (6), or x y z qx qy qz qw (7)
    information: tuple[int, ...]  # the counts that may follow


_LAYOUTS = {
    "VERTEX_SE2": _Layout(1, 3, (0,)),
    "VERTEX_SE3:QUAT": _Layout(1, 7, (0,)),
    "EDGE_SE2": _Layout(2, 3, (6,)),
    "EDGE_SE3:QUAT": _Layout(2, 7, (21,)),
    "VERTEX": _Layout(1, 3, (0,)),
    "VERTEX2": _Layout(1, 3, (0,)),
    "VERTEX3": _Layout(1, 6, (0,)),
    "EDGE": _Layout(2, 3, (6,)),
    "EDGE2": _Layout(2, 3, (6,)),
    "EDGE3": _Layout(2, 6, (21, 0)),
}
# TORO lists xx xy yy tt xt yt; this picks the upper triangle from it.
_FROM_TORO = [0, 1, 4, 2, 5, 3]
# Files put translation first, and GTSAM rotation. The exchange is its own inverse.
_EXCHANGE = [3, 4, 5, 0, 1, 2]
# Above this, squares and products of the numbers overflow.
_LARGEST = 1e30


@dataclass
class _Records:
    """Vertices or edges, with each pose as (x, y, angle) or position and quaternion."""

    lines: list[int] = field(default_factory=list)
    ids: list[list[int]] = field(default_factory=list)
    poses: list[list[float]] = field(default_factory=list)
    triangles: list[list[float]] = field(default_factory=list)


def read_g2o(path: str | Path) -> PoseGraph:
    """Read the poses and relative-pose edges of a g2o or TORO file, in SE(2) or SE(3)."""
    vertices, edges, fixed, width = _Records(), _Records(), dict[int, int](), 0
    for line, content in read_lines(path):
        word, *fields = split_fields(content)
        tag = word.upper()
        if tag == "FIX":
            fixed.update((_identifier(text, path, line), line) for text in fields)
        elif tag in _LAYOUTS:
            records = vertices if _LAYOUTS[tag].ids == 1 else edges
            _parse(tag, fields, records, path, line)
            width = width or len(records.poses[-1])
            if len(records.poses[-1]) != width:
                raise line_error(path, line, "the file mixes 2D and 3D records")
        # TORO's EQUIV only marks two poses as the same place; an edge holds the measurement.
        elif tag != "EQUIV" and (width or not _is_title(tag, fields)):
            raise line_error(path, line, f"the record {word[:40]!r} is not supported")
    if not edges.ids:
        raise InputError(f"{path}: there are no edges in this file")

    ids = sorted({vertex for row in vertices.ids + edges.ids for vertex in row})
    position = {vertex: index for index, vertex in enumerate(ids)}
    measurements = _matrices(edges.poses)
    poses = np.full((len(ids), *measurements.shape[1:]), np.nan)
    for line, (vertex,), pose in zip(
        vertices.lines, vertices.ids, _matrices(vertices.poses), strict=True
    ):
        known = poses[position[vertex]]
        if not np.isnan(known[0, 0]) and not np.array_equal(known, pose):
            raise line_error(path, line, f"vertex {vertex} has a different pose further up")
        known[:] = pose
    for vertex, line in fixed.items():
        if vertex not in position or (len(fixed) > 1 and np.isnan(poses[position[vertex], 0, 0])):
            raise line_error(path, line, f"vertex {vertex} is fixed but has no pose")
    return PoseGraph(
        ids=tuple(ids),
        poses=poses,
        ends=np.array([[position[first], position[second]] for first, second in edges.ids]),
        measurements=measurements,
        information=_information(edges, path),
        fixed=tuple(position[vertex] for vertex in fixed),
    )


def write_g2o(graph: PoseGraph, path: str | Path) -> None:
    """Write g2o records. Vertices whose pose is unknown get none."""
    suffix = "SE2" if graph.planar else "SE3:QUAT"
    known = np.flatnonzero(~np.isnan(graph.poses[:, 0, 0]))
    rows = [
        f"VERTEX_{suffix} {graph.ids[vertex]} {_spelled(numbers)}"
        for vertex, numbers in zip(known, _numbers(graph.poses[known]), strict=True)
    ]
    information = graph.information
    if not graph.planar:
        information = information[:, _EXCHANGE][:, :, _EXCHANGE]
    triangles = information[:, *np.triu_indices(information.shape[-1])]
    for (i, j), numbers in zip(
        graph.ends, np.hstack([_numbers(graph.measurements), triangles]), strict=True
    ):
        rows.append(f"EDGE_{suffix} {graph.ids[i]} {graph.ids[j]} {_spelled(numbers)}")
    # Last, because GTSAM's reader stops at a FIX record.
    rows += [f"FIX {graph.ids[vertex]}" for vertex in graph.fixed]
    write_text(path, "\n".join(rows) + "\n")


def _is_title(tag: str, fields: list[str]) -> bool:
    record = tag.startswith(("VERTEX", "EDGE", "PARAMS"))
    return not record and sum(map(is_number, fields)) <= len(fields) / 2


def _identifier(text: str, path: str | Path, line: int) -> int:
    # Never through float, which would merge 64-bit ids.
    if not (text.isascii() and text.isdigit() and len(text) <= 20 and int(text) < 2**64):
        raise line_error(path, line, f"{text[:40]!r} is not a vertex id from 0 to 2^64 - 1")
    return int(text)


def _parse(tag: str, fields: list[str], records: _Records, path: str | Path, line: int) -> None:
    layout = _LAYOUTS[tag]
    counts = [layout.ids + layout.pose + extra for extra in layout.information]
    if len(fields) not in counts:
        raise line_error(path, line, f"{tag} needs {counts[0]} numbers, found {len(fields)}")
    ids = [_identifier(text, path, line) for text in fields[: layout.ids]]
    if len(set(ids)) < len(ids):
        raise line_error(path, line, f"the edge joins vertex {ids[0]} to itself")
    numbers = parse_numbers(fields[layout.ids :], path, line)
    if max(map(abs, numbers)) > _LARGEST:
        raise line_error(path, line, f"a number is larger than {_LARGEST:g}")
    pose, triangle = numbers[: layout.pose], numbers[layout.pose :]
    if layout.pose == 6:
        pose[3:] = Rotation.from_euler("xyz", pose[3:]).as_quat()
        triangle = triangle or np.eye(6)[np.triu_indices(6)].tolist()
    elif layout.pose == 7 and max(map(abs, pose[3:])) < 1e-6:
        raise line_error(path, line, "the quaternion is zero")
    elif tag in ("EDGE", "EDGE2") and (triangle[2] > 0 and triangle[3] > 0):
        # Some writers keep g2o's order under TORO's tag, which shows as an impossible diagonal.
        triangle = [triangle[index] for index in _FROM_TORO]
    records.lines.append(line)
    records.ids.append(ids)
    records.poses.append(pose)
    records.triangles.append(triangle)


def _matrices(rows: list[list[float]]) -> Array:
    numbers = np.array(rows)
    if not rows or numbers.shape[1] == 3:
        return rigid.planar_poses(numbers.reshape(-1, 3))
    return rigid_transform(Rotation.from_quat(numbers[:, 3:]).as_matrix(), numbers[:, :3])


def _numbers(poses: Array) -> Array:
    if poses.shape[-1] == 3:
        return rigid.coordinates(poses)
    if not len(poses):
        return np.zeros((0, 7))
    return np.hstack([poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat(True)])


def _information(edges: _Records, path: str | Path) -> Array:
    size = 3 if len(edges.poses[0]) == 3 else 6
    matrices = symmetric(np.array(edges.triangles), size)
    eigenvalues = np.linalg.eigvalsh(matrices)
    if (bad := eigenvalues[:, 0] <= np.maximum(1e-15 * eigenvalues[:, -1], 1 / _LARGEST)).any():
        line = edges.lines[bad.argmax()]
        raise line_error(path, line, "the information matrix is not positive definite")
    return matrices if size == 3 else matrices[:, _EXCHANGE][:, :, _EXCHANGE]


def _spelled(numbers: Array) -> str:
    return " ".join([f"{number:.12g}" for number in numbers.tolist()])

"""The files of a log and of its truth, and the paths of robots on a floor."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, rigid_transform
from dcsam_ros.io.files.trajectories import write_poses

UNLABELLED = -1
Sighting = tuple[int, str, float, float, int]  # frame, class, x, y, object


def dead_reckoned(seconds: Array, speeds: Array, turn_rates: Array) -> Array:
    """Rows of x, y and heading."""
    headings = np.cumsum(np.r_[0, turn_rates * seconds])
    middles = (headings[:-1] + headings[1:]) / 2
    places = np.cumsum(np.r_[0, speeds * seconds * np.exp(1j * middles)])
    return np.column_stack([places.real, places.imag, headings])


def planar_at(stamps: Array, times: Array, path: Array) -> Array:
    columns = path[:, 0], path[:, 1], np.unwrap(path[:, 2])
    return np.column_stack([np.interp(stamps, times, column) for column in columns])


def planar_poses(path: Array) -> Array:
    rotations = Rotation.from_rotvec(path[:, 2:] * [0, 0, 1]).as_matrix()
    return rigid_transform(rotations, path * [1, 1, 0])


def write_planar(out: Path, stamps: Array, path: Array, sightings: list[Sighting]) -> None:
    write_odometry(out, stamps, planar_poses(path))
    write_positions(out, ((frame, name, 1, (x, y, 0)) for frame, name, x, y, _ in sightings))
    if any(number != UNLABELLED for *_, number in sightings):
        labels = ((n, name != "robot" and n != UNLABELLED) for _, name, _, _, n in sightings)
        write_labels(out, labels)


def write_odometry(out: Path, stamps: Array, poses: Array) -> None:
    write_poses(out / "odometry.txt", poses)
    np.savetxt(out / "times.txt", stamps, "%.6f")


def write_positions(out: Path, found: Iterable[tuple[int, str, float, Iterable[float]]]) -> None:
    """Each detection is a frame, a class, a confidence and a position."""
    rows = ([frame, name, *_rounded([score, *place])] for frame, name, score, place in found)
    write_table(out / "detections.csv", "frame,class_name,confidence,x,y,z", rows)


def write_labels(out: Path, labels: Iterable[tuple[int, bool]]) -> None:
    rows = ([number, int(static)] for number, static in labels)
    write_table(out / "truth/objects.csv", "object,static", rows)


def write_survey(out: Path, numbers: Array, places: Array) -> None:
    """Places without a height are on the floor."""
    rows = ([int(n), *_rounded([*xy, 0][:3])] for n, xy in zip(numbers, places, strict=True))
    write_table(out / "truth/landmarks.csv", "object,x,y,z", rows)


def write_valid(out: Path, stamps: Array, true_stamps: Array, seconds: float) -> None:
    """The frames that count are those within `seconds` of a measurement of the truth."""
    gaps = KDTree(true_stamps[:, None]).query(stamps[:, None])[0]
    np.savetxt(out / "truth/valid.txt", np.flatnonzero(gaps.round(6) <= seconds), "%d")


def write_table(path: Path, header: str, rows: Iterable[Sequence[object]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header.split(","), *rows])


def _rounded(values: Iterable[float]) -> list[str]:
    return [f"{value:.6g}" for value in values]

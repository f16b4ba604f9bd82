"""A log: a folder of odometry and detections as text. docs/formats.md describes it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, symmetric
from dcsam_ros.errors import InputError, about
from dcsam_ros.io.files.atomic import make_folder, write_text
from dcsam_ros.io.files.csv_tables import Table, read_table, write_table
from dcsam_ros.io.files.kitti_calibration import Calibration, write_calibration
from dcsam_ros.io.files.text import format_numbers, line_error, read_numbers
from dcsam_ros.io.files.trajectories import ROUNDING, read_poses, read_times, write_poses
from dcsam_ros.slam.inputs import MAX_DETECTIONS, Camera, Detection

DEFAULT_PERIOD = 0.1  # seconds between frames that have no times
POSITION = ("x", "y", "z")
BOX = ("x1", "y1", "x2", "y2")
COVARIANCE = ("cov_xx", "cov_xy", "cov_xz", "cov_yy", "cov_yz", "cov_zz")
SIZE = ("size_x", "size_y", "size_z")
ORIENTATION = ("qx", "qy", "qz", "qw")


@dataclass(frozen=True, eq=False)
class Log:
    """A drive. Each sequence has one entry for each frame."""

    stamps: Array  # seconds
    odometry: Array  # N x 4 x 4, odom_T_body
    detections: list[list[Detection]]  # `id` is the zero-based data row in detections.csv
    camera: Camera | None = None
    step_covariances: Array | None = None  # N x 6 x 6, rotation first; all zero where unknown
    detector_frames: frozenset[int] | None = None  # where the detector ran; None for everywhere

    @property
    def detection_count(self) -> int:
        return sum(map(len, self.detections))


def find_file(folder: Path, name: str) -> Path | None:
    """The entry of this name in a folder, in any letter case."""
    with about(folder):
        if (folder / name).exists():
            return folder / name
        return next((path for path in sorted(folder.iterdir()) if path.name.lower() == name), None)


def read_log(folder: str | Path) -> Log:
    """Read and check a whole log. Its `truth` folder is never opened."""
    folder = Path(folder)
    stamps, odometry = read_poses(_needed(folder, "odometry.txt", "the poses"))
    if stamps is None:
        stamps = _read_stamps(folder, len(odometry))
    detections = _read_detections(_needed(folder, "detections.csv", "the objects"), len(odometry))
    if any(found.position is None for frame in detections for found in frame):
        calibration: Path | None = _needed(folder, "calib.txt", "detections that are boxes")
    elif any(found.box for frame in detections for found in frame):
        calibration = find_file(folder, "calib.txt")
    else:
        calibration = None
    camera = Calibration(calibration).camera() if calibration else None
    covariances = find_file(folder, "odometry_covariance.txt")
    steps = _read_covariances(covariances, len(odometry)) if covariances else None
    listed = find_file(folder, "detector_frames.txt")
    frames = _read_frames(listed, len(odometry)) if listed else None
    return Log(stamps, odometry, detections, camera, steps, frames)


def write_log(log: Log, folder: str | Path) -> None:
    """Write a log, with the detections in the order of their frames."""
    folder = make_folder(folder)
    write_poses(folder / "odometry.txt", log.odometry)
    write_text(folder / "times.txt", format_numbers(log.stamps[:, None], "%.9f"))
    if log.camera:
        write_calibration(folder / "calib.txt", log.camera)
    if log.step_covariances is None:
        (folder / "odometry_covariance.txt").unlink(missing_ok=True)  # of an earlier log
    else:
        rows = log.step_covariances[:, *np.triu_indices(6)]
        write_text(folder / "odometry_covariance.txt", format_numbers(rows, "%.12g"))
    if log.detector_frames:
        frames = np.array(sorted(log.detector_frames))[:, None]
        write_text(folder / "detector_frames.txt", format_numbers(frames, "%d"))
    else:
        (folder / "detector_frames.txt").unlink(missing_ok=True)
    _write_detections(folder / "detections.csv", log.detections)


def _needed(folder: Path, name: str, purpose: str) -> Path:
    if path := find_file(folder, name):
        return path
    raise InputError(f"{folder / name}: this file is missing; a log needs it for {purpose}")


def _read_stamps(folder: Path, count: int) -> Array:
    """The stamps in a folder's times.txt, or 10 Hz if it has none."""
    path = find_file(folder, "times.txt")
    stamps = read_times(path) if path else np.arange(count, dtype=float) * DEFAULT_PERIOD
    if len(stamps) != count:
        raise InputError(f"{path}: there are {len(stamps)} times for {count} poses")
    return stamps


def _read_frames(path: Path, count: int) -> frozenset[int]:
    rows, lines = read_numbers(path, (1,))
    for row in np.flatnonzero(~np.isin(rows[:, 0], np.arange(count))):
        raise line_error(path, lines[row], _not_a_frame(rows[row, 0], count))
    return frozenset(rows[:, 0].astype(int).tolist())


def _not_a_frame(frame: float, count: int) -> str:
    return f"frame {frame:.12g} is not one of the odometry's, 0 to {count - 1}"


def _read_detections(path: Path, frame_count: int) -> list[list[Detection]]:
    table = read_table(path, ("frame", "class_name", "confidence"))
    if not table.has(*POSITION) and not table.has(*BOX):
        raise InputError(f"{path}: the header needs the columns x, y, z or x1, y1, x2, y2")
    frames: list[list[Detection]] = [[] for _ in range(frame_count)]
    rows = zip(
        table.numbers("frame", "confidence").tolist(),
        table.texts("class_name"),
        _group(table, POSITION),
        _group(table, BOX),
        _group(table, COVARIANCE),
        _group(table, SIZE),
        _orientations(table),
        strict=True,
    )
    for row, ((frame, confidence), name, position, box, spread, size, rotation) in enumerate(rows):
        if not (frame.is_integer() and 0 <= frame < frame_count):
            raise table.error(row, _not_a_frame(frame, frame_count))
        if len(frames[int(frame)]) == MAX_DETECTIONS:
            cause = f"frame {frame:.0f} has too many detections; the limit is {MAX_DETECTIONS}"
            raise table.error(row, cause)
        corners = None if box is None else tuple(box.tolist())
        covariance = None if spread is None else symmetric(spread, 3)
        try:
            detection = Detection(
                name, confidence, position, corners, covariance, row, size, rotation
            )
        except InputError as error:
            raise table.error(row, error) from None
        frames[int(frame)].append(detection)
    return frames


def _group(table: Table, columns: tuple[str, ...]) -> list[Array | None]:
    """Each row's values in columns that are filled together or not at all."""
    if not table.has(*columns):
        return [None] * len(table.rows)
    values = table.numbers(*columns, optional=True)
    empty = np.isnan(values)
    for row in np.flatnonzero(empty.any(axis=1) & ~empty.all(axis=1)).tolist():
        raise table.error(row, f"{columns[empty[row].argmax()]} is empty")
    return [None if absent else value for value, absent in zip(values, empty[:, 0], strict=True)]


def _orientations(table: Table) -> Iterator[Array | None]:
    for row, quaternion in enumerate(_group(table, ORIENTATION)):
        if quaternion is not None and abs(np.linalg.norm(quaternion.clip(-2, 2)) - 1) > ROUNDING:
            raise table.error(row, "the quaternion's length is not 1")
        yield None if quaternion is None else Rotation.from_quat(quaternion).as_matrix()


def _read_covariances(path: Path, count: int) -> Array:
    rows, lines = read_numbers(path, (21,))
    if len(rows) != count:
        raise InputError(f"{path}: there are {len(rows)} covariances for {count} poses")
    matrices = symmetric(rows, 6)
    eigenvalues = np.linalg.eigvalsh(matrices)
    for row in np.flatnonzero(eigenvalues[:, 0] < -1e-9 * abs(eigenvalues[:, -1])):
        raise line_error(path, lines[row], "this covariance is not positive semidefinite")
    return matrices


def _write_detections(path: Path, frames: list[list[Detection]]) -> None:
    def used(field: str) -> bool:
        return any(getattr(found, field) is not None for frame in frames for found in frame)

    groups = {
        "position": POSITION,
        "box": BOX,
        "covariance": COVARIANCE,
        "size": SIZE,
        "orientation": ORIENTATION,
    }
    groups = {field: names for field, names in groups.items() if used(field)}
    groups = groups or {"position": POSITION}

    def cells(detection: Detection) -> Iterator[object]:
        for field, names in groups.items():
            values = getattr(detection, field)
            if values is None:
                yield from [None] * len(names)
            elif field == "orientation":
                yield from Rotation.from_matrix(values).as_quat().tolist()
            else:
                flat = values[np.triu_indices(3)] if field == "covariance" else values
                yield from np.asarray(flat, dtype=float).tolist()

    header = ["frame", "class_name", "confidence", *(n for g in groups.values() for n in g)]
    rows = (
        [index, detection.class_name, float(detection.confidence), *cells(detection)]
        for index, frame in enumerate(frames)
        for detection in frame
    )
    write_table(path, header, rows)

"""detections.csv: one detection a row, in columns that are found by name."""

import logging
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, symmetric
from dcsam_ros.errors import InputError
from dcsam_ros.io.files.csv_tables import CsvTable, read_table, write_table
from dcsam_ros.io.files.text import refuse
from dcsam_ros.io.files.times import in_seconds
from dcsam_ros.io.files.trajectories import ROUNDING, SAME_SECONDS
from dcsam_ros.slam.inputs import MAX_DETECTIONS, Camera, Detection

POSITION = ("x", "y", "z")
BOX = ("x1", "y1", "x2", "y2")
COVARIANCE = ("cov_xx", "cov_xy", "cov_xz", "cov_yy", "cov_yz", "cov_zz")
SIZE = ("size_x", "size_y", "size_z")
ORIENTATION = ("qx", "qy", "qz", "qw")

# What other tools call the columns. The first that a file has is used.
_TIME = tuple(
    name + unit
    for name in ("timestamp", "time", "stamp", "t")
    for unit in ("", *(form % u for u in ("s", "ms", "us", "ns") for form in ("_%s", "_[%s]")))
)
_CLASS = ("class_name", "name", "label", "class", "class_id", "cls")
_CONFIDENCE = ("confidence", "conf", "score")
_CORNERS = (BOX, ("xmin", "ymin", "xmax", "ymax"), ("x_min", "y_min", "x_max", "y_max"))
_CENTRED = (("xcenter", "ycenter", "width", "height"), ("x_center", "y_center", "width", "height"))
_MAX_NORMALISED = 1.1  # a detector's boxes may reach a little beyond the image

_logger = logging.getLogger(__name__)


class DetectionTable:
    def __init__(self, path: Path) -> None:
        self._table = table = read_table(path, [("frame", *_TIME), _CLASS, _CONFIDENCE])
        self._box_columns = next((x for x in _CORNERS + _CENTRED if table.has(*x)), BOX)
        if not table.has(*POSITION) and not table.has(*self._box_columns):
            raise InputError(f"{path}: the header needs the columns x, y, z or x1, y1, x2, y2")
        self._positions, self._boxes = _group(table, POSITION), _group(table, self._box_columns)
        self.has_boxes = bool(np.isfinite(self._boxes).any())
        self.needs_camera = bool(
            (np.isnan(self._positions[:, 0]) & ~np.isnan(self._boxes[:, 0])).any()
        )

    def by_frame(
        self, stamps: Array, camera: Camera | None
    ) -> tuple[list[list[Detection]], Array | None]:
        """The detections nearest to each stamp, and each row's own stamp if any lies between."""
        table = self._table
        frames, own_stamps = self._frames(stamps)
        quaternions = _group(table, ORIENTATION)
        lengths = np.linalg.norm(quaternions.clip(-2, 2), axis=1)
        is_wrong = abs(lengths - 1) > ROUNDING
        refuse(table.path, table.lines, is_wrong, "the quaternion's length is not 1")
        groups = (
            self._positions,
            self._pixels(camera),
            _group(table, COVARIANCE),
            _group(table, SIZE),
            quaternions,
        )
        rows = zip(
            frames.tolist(),
            map(_class_name, table.texts(table.first(_CLASS))),
            table.numbers(table.first(_CONFIDENCE))[:, 0].tolist(),
            zip(*map(_filled, groups), strict=True),
            strict=True,
        )
        found: list[list[Detection]] = [[] for _ in stamps]
        for row, (frame, name, confidence, (position, box, spread, size, turn)) in enumerate(rows):
            if len(found[frame]) == MAX_DETECTIONS and own_stamps is None:
                cause = f"frame {frame} has too many detections; the limit is {MAX_DETECTIONS}"
                raise table.error(row, cause)
            corners = None if box is None else tuple(box.tolist())
            covariance = None if spread is None else symmetric(spread, 3)
            rotation = None if turn is None else Rotation.from_quat(turn).as_matrix()
            try:
                detection = Detection(
                    name, confidence, position, corners, covariance, row, size, rotation
                )
            except InputError as error:
                raise table.error(row, error) from None
            found[frame].append(detection)
        return found, own_stamps

    def _frames(self, stamps: Array) -> tuple[np.ndarray, Array | None]:
        table = self._table
        if table.has("frame"):
            numbers = table.numbers("frame")[:, 0]
            for row in np.flatnonzero(~np.isin(numbers, np.arange(len(stamps)))).tolist():
                raise table.error(row, not_a_frame(numbers[row], len(stamps)))
            return numbers.astype(int), None
        column = table.first(_TIME)
        times = in_seconds(table.path, table.lines, table.numbers(column)[:, 0], column)
        frames = np.searchsorted((stamps[1:] + stamps[:-1]) / 2, times)
        on_frame = abs(times - stamps[frames]) <= SAME_SECONDS
        if (outside := ~on_frame & ((times < stamps[0]) | (times > stamps[-1]))).any():
            cause = (
                f"{outside.sum()} of {len(times)} detections lie outside the odometry's times: "
                f"they span {times.min():.3f} to {times.max():.3f} s, "
                f"and it spans {stamps[0]:.3f} to {stamps[-1]:.3f} s"
            )
            if outside.all():
                raise InputError(f"{table.path}: {cause}")
            _logger.warning("%s: %s", table.path, cause)
        return frames, None if on_frame.all() else np.where(on_frame, stamps[frames], times)

    def _pixels(self, camera: Camera | None) -> Array:
        boxes = self._boxes
        if self._box_columns in _CENTRED:
            boxes = np.hstack([boxes[:, :2] - boxes[:, 2:] / 2, boxes[:, :2] + boxes[:, 2:] / 2])
        if not (camera and self.has_boxes and np.nanmax(boxes) <= _MAX_NORMALISED):
            return boxes
        if not (camera.width and camera.height):
            raise InputError(
                f"{self._table.path}: the boxes run from 0 to 1, so they need the image's size; "
                "add the line 'S0: WIDTH HEIGHT' to calib.txt"
            )
        return boxes * np.tile([camera.width, camera.height], 2)


def not_a_frame(frame: float, count: int) -> str:
    return f"frame {frame:.12g} is not one of the odometry's, 0 to {count - 1}"


@lru_cache(maxsize=1024)
def _class_name(cell: str) -> str:
    """A class number that went through an array of floats comes out as 2.0 or 2.00e+00."""
    if not re.fullmatch(r"\d+[.,]\d*(e\+\d\d)?", cell):
        return cell
    number = float(cell.replace(",", "."))
    return str(int(number)) if number.is_integer() else cell


def _group(table: CsvTable, columns: tuple[str, ...]) -> Array:
    """Columns that are filled together or not at all. The values are NaN where they are not."""
    if absent := [name for name in columns if not table.has(name)]:
        if given := [name for name in columns if table.has(name)]:
            text = "%s: the columns %s are not used without %s"
            _logger.warning(text, table.path, ", ".join(given), ", ".join(absent))
        return np.full((len(table.rows), len(columns)), np.nan)
    values = table.numbers(*columns, optional=True)
    empty = np.isnan(values)
    for row in np.flatnonzero(empty.any(axis=1) & ~empty.all(axis=1)).tolist():
        raise table.error(row, f"{columns[empty[row].argmax()]} is empty")
    return values


def _filled(group: Array) -> list[Array | None]:
    empty = np.isnan(group[:, 0]).tolist()
    return [None if absent else group[row] for row, absent in enumerate(empty)]


def write_detections(
    path: Path, frames: Sequence[Sequence[Detection]], own_stamps: Array | None = None
) -> None:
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

    header = ["frame" if own_stamps is None else "timestamp", "class_name", "confidence"]
    rows = (
        [
            index if own_stamps is None else float(own_stamps[detection.id]),
            detection.class_name,
            float(detection.confidence),
            *cells(detection),
        ]
        for index, frame in enumerate(frames)
        for detection in frame
    )
    write_table(path, [*header, *(name for names in groups.values() for name in names)], rows)

"""The map file: a ZIP archive of a JSON header and NumPy tables. docs/maps.md describes it."""

import io
import json
import logging
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dcsam_ros.arrays import Table
from dcsam_ros.errors import ConfigError, InputError
from dcsam_ros.io.files.atomic import replacing
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.inputs import MAX_MAGNITUDE
from dcsam_ros.slam.map.saved_map import REFERS_TO, REQUIRED, SavedMap, known_tables

MAP_FILE = "map.dcsam"  # in the folder of a run's results
FORMAT = "dcsam map"
VERSION = 1
MAX_UNPACKED_BYTES = 2**31
_HEADER = "map.json"

_logger = logging.getLogger(__name__)


def write_map(saved: SavedMap, path: str | Path) -> None:
    """Write atomically: whatever happens, `path` is the old map or the new one, whole."""
    header = {"format": FORMAT, "version": VERSION, "classes": saved.classes}
    if optional := sorted(saved.tables.keys() - REQUIRED.keys()):
        header["optional_tables"] = optional
    if saved.tuned:
        header["tuned"] = saved.tuned
    with (
        replacing(path) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, json.dumps(header))
        for name, rows in saved.tables.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, rows, allow_pickle=False)


def read_map(path: str | Path) -> SavedMap:
    """Read and check a whole map."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size > MAX_UNPACKED_BYTES:
                raise InputError(f"it unpacks to {size} bytes; the limit is {MAX_UNPACKED_BYTES}")
            classes, names, tuned = _read_header(archive.read(_HEADER))
            tables = {name: _read_table(name, archive.read(f"{name}.npy")) for name in names}
        saved = SavedMap(classes, tables, tuned=tuned)
        _check_numbers(saved)
        _check_structure(saved)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        OSError,
        RuntimeError,
        ValueError,
    ) as error:
        raise InputError(f"{path}: not a map, or a truncated or damaged one ({error})") from None
    if unknown := sorted(tables.keys() - known_tables().keys()):
        _logger.warning("%s: this version keeps, but cannot use: %s", path, ", ".join(unknown))
    return saved


def _read_header(text: bytes) -> tuple[tuple[str, ...], list[str], dict[str, Any]]:
    """The classes, the names of the tables, and the learnt settings."""
    header = json.loads(text)
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError("its header names another format")
    version, classes = header.get("version"), header.get("classes")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"this map has format version {version}, but this dcsam_ros reads up to {VERSION}; "
            "upgrade dcsam_ros"
        )
    if version != VERSION or not isinstance(classes, list) or {type(c) for c in classes} != {str}:
        raise ValueError("its header has no version or no classes")
    if not isinstance(optional := header.get("optional_tables", []), list):
        raise ValueError("its header has no list of optional tables")
    return tuple(classes), [*REQUIRED, *map(str, optional)], _checked(header.get("tuned", {}))


def _checked(tuned: object) -> dict[str, Any]:
    """The learnt settings that this version has."""
    if not isinstance(tuned, dict):
        raise ValueError("its header has no table of learnt settings")
    known = {name: tuned[name] for name, _, _ in Config().parameters() if name in tuned}
    try:
        Config().updated(known)
    except ConfigError as error:
        raise ValueError(f"its learnt {error}") from None
    return known


def _read_table(name: str, content: bytes) -> Table:
    # np.load would first reserve as much memory as the table's header claims.
    file = io.BytesIO(content)
    np.lib.format.read_magic(file)
    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype != np.dtype(known_tables().get(name, dtype)) or dtype.hasobject:
        raise ValueError(f"the table {name} has other columns")
    return np.frombuffer(content, dtype, offset=file.tell()).reshape(shape).ravel().copy()


def _check_numbers(saved: SavedMap) -> None:
    sizes = {column: len(saved[name]) for column, name in REFERS_TO.items()}
    sizes["class"] = len(saved.classes)
    for name, columns in known_tables().items():
        for column, *_ in columns:
            values = saved[name][column]
            good = bool((np.abs(values.astype(float)) < MAX_MAGNITUDE).all())
            if good and column in sizes:
                good = bool(((values >= 0) & (values < sizes[column])).all())
            elif good and column.endswith("covariance"):
                good = bool((np.linalg.eigvalsh(values) > 0).all())
            elif good and name == "existence":
                good = bool(((values >= 0) & (values <= 1)).all())
            elif good and "_T_" in column:
                rotations = values[:, :3, :3]
                good = np.allclose(rotations @ rotations.swapaxes(1, 2), np.eye(3), atol=1e-3)
            if not good:
                raise ValueError(f"{name}.{column} has impossible values")


def _check_structure(saved: SavedMap) -> None:
    """Refuse a graph in which anything floats free: the solver could not take it."""
    steps, count = saved["steps"], len(saved["keyframes"])
    if not count or not len(saved["stretches"]):
        raise ValueError("it has no keyframes")
    ties = coo_array((np.ones(len(steps)), (steps["start"], steps["end"])), shape=(count, count))
    if connected_components(ties, directed=False)[0] != 1:
        raise ValueError("its keyframes are not all connected")
    for name, used in (
        ("tracks", saved["measurements"]["track"]),
        ("landmarks", saved["tracks"]["landmark"]),
    ):
        if len(np.unique(used)) != len(saved[name]):
            raise ValueError(f"some of its {name} were never seen")
    if (np.diff(saved["landmarks"]["id"], prepend=-1) <= 0).any():
        raise ValueError("its landmark ids do not rise")
    if len(saved["datum"]) > 1 or (len(saved["gnss"]) and not saved.datum):
        raise ValueError("its GNSS fixes need one datum")
    if any((saved["gnss"][column] <= 0).any() for column in ("sigmas", "weight", "gate")):
        raise ValueError("its GNSS fixes have impossible values")

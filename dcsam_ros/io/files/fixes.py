"""GNSS fixes as a CSV file. docs/gnss.md has the columns."""

import logging
from collections.abc import Sequence
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np

from dcsam_ros.errors import InputError
from dcsam_ros.io.events import GnssEvent
from dcsam_ros.io.files.csv_tables import read_table, write_table
from dcsam_ros.io.files.times import in_seconds
from dcsam_ros.slam import GnssFix

_REQUIRED = (("t", "time", "stamp", "timestamp"), ("latitude", "lat"), ("longitude", "lon", "lng"))
_OPTIONAL = (("altitude", "alt"), ("sigma_horizontal",), ("sigma_vertical",))
_ANTENNA = ("antenna_x", "antenna_y", "antenna_z")
_MISSING = {"nan", "na", "n/a", "null", "none"}

_logger = logging.getLogger(__name__)


def read_fixes(path: str | Path) -> list[GnssEvent]:
    """In the order of their stamps, without the rows in which the receiver had no fix."""
    table = read_table(path, _REQUIRED)
    cells = [["" if cell.strip().lower() in _MISSING else cell for cell in r] for r in table.rows]
    table = replace(table, rows=cells)
    if not cells:
        raise InputError(f"{path}: there are no fixes in it")
    known = {name for names in (*_REQUIRED, *_OPTIONAL, _ANTENNA) for name in names}
    if unknown := [name for name in table.header if name and name not in known]:
        _logger.warning("%s: these columns are not used: %s", path, ", ".join(unknown))

    def column(*names: str) -> list[float | None]:
        if not any(map(table.has, names)):
            return [None] * len(cells)
        values = table.numbers(table.first(names), optional=True)[:, 0]
        return [None if np.isnan(value) else value for value in values.tolist()]

    stamps = in_seconds(path, table.lines, table.numbers(table.first(_REQUIRED[0]))[:, 0], "t [s]")
    columns = [column(*names) for names in (*_REQUIRED[1:], *_OPTIONAL)] + [*map(column, _ANTENNA)]
    events = []
    for row, (north, east, altitude, across, up, *arm) in enumerate(zip(*columns, strict=True)):
        if north is None or east is None or north == east == 0:
            continue
        try:
            antenna = tuple(x or 0.0 for x in arm)
            fix = GnssFix(north, east, altitude, across or None, up or None, antenna)
        except InputError as error:
            raise table.error(row, error) from None
        events.append(GnssEvent(float(stamps[row]), fix))
    if empty := len(cells) - len(events):
        _logger.warning("%s: %d of its %d rows have no position", path, empty, len(cells))
    return sorted(events, key=lambda event: event.stamp)


def write_fixes(path: Path, events: Sequence[GnssEvent]) -> None:
    header = [*(names[0] for names in (*_REQUIRED, *_OPTIONAL)), *_ANTENNA]
    write_table(path, header, ([e.stamp, *astuple(e.fix)[:-1], *e.fix.antenna] for e in events))

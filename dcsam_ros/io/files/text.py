"""The one place that decodes text files, as editors and spreadsheets save them."""

import codecs
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dcsam_ros.arrays import Array
from dcsam_ros.errors import InputError, about

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
COMMENTS = ("#", "//", "%", "```")
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")  # looks like a comment, but is a cell
UNDECODABLE = "\N{REPLACEMENT CHARACTER}"


def line_error(path: str | Path, line: int, cause: object) -> InputError:
    """The error for a fault on one line of a file; lines count from 1."""
    return InputError(f"{path}, line {line}: {cause}")


def refuse(path: str | Path, lines: list[int], bad: np.ndarray, cause: str) -> None:
    """Raise the error for the first row that is `bad`, if any is."""
    if bad.any():
        raise line_error(path, lines[int(bad.argmax())], cause)


def read_text(path: str | Path) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with every kind of line end as a newline.

    Bytes of a legacy code page become `UNDECODABLE`, which does no harm in a comment or title.
    """
    with about(path):
        data = Path(path).read_bytes()
    text = data.decode(_encoding(data), errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file")
    text = text.replace("\ufeff", "").replace("\xa0", " ").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark shows in the zero half of each ASCII character.
    head = data[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def read_lines(path: str | Path) -> Iterator[tuple[int, str]]:
    """Yield the number and trimmed text of each line that is neither blank nor a comment."""
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if SPREADSHEET_ERROR.match(line):
            raise line_error(path, number, f"{line[:20]!r} begins with a spreadsheet's error")
        content = line.partition("#")[0].strip()
        if content.strip(',;" \t') and not content.startswith(COMMENTS):
            yield number, content


def split_fields(line: str) -> list[str]:
    """Split a row of numbers at spaces, tabs, commas or semicolons.

    Decimal commas, and the minus sign of word processors, come back as `float` takes them.
    """
    line = line.replace("\N{MINUS SIGN}", "-").replace('"', "").rstrip(",; \t")
    if ";" in line:
        return [field.strip().replace(",", ".") for field in line.split(";")]
    words = line.split()
    if "," not in line:
        return words
    if len(words) > 1 and not re.search(r"\s,|,\s|,\S*[,.]|\.\S*,", line):
        return [word.replace(",", ".") for word in words]
    return re.split(r"\s*,\s*|\s+", line.strip())


def is_number(field: str) -> bool:
    try:
        float(field)
    except ValueError:
        return False
    return "_" not in field


def parse_numbers(fields: Sequence[str], path: str | Path, line: int) -> list[float]:
    """Turn the fields of one line into finite numbers."""
    try:
        values = list(map(float, fields))
        if all(map(math.isfinite, values)) and "_" not in "".join(fields):
            return values
    except ValueError:
        pass
    bad = next(f for f in fields if not is_number(f) or not math.isfinite(float(f)))
    raise line_error(path, line, f"{bad[:40]!r} is not a finite number")


def read_numbers(path: str | Path, widths: Sequence[int] = ()) -> tuple[Array, list[int]]:
    """Read rows of equal length, below any title or header. Also return each row's line number.

    `widths` are the row lengths to accept; any length will do if it is empty.
    """
    rows: list[list[float]] = []
    lines: list[int] = []
    for line, content in read_lines(path):
        if tuple(widths) == (1,) and content.count(",") == 1:
            content = content.rstrip(",").replace(",", ".")  # one column has no separator
        fields = split_fields(content)
        if not rows and is_title(fields):
            continue
        expected = [len(rows[0])] if rows else widths
        if expected and len(fields) not in expected:
            wanted = " or ".join(map(str, expected))
            raise line_error(path, line, f"expected {wanted} numbers, found {len(fields)}")
        rows.append(parse_numbers(fields, path, line))
        lines.append(line)
    if not rows:
        raise InputError(f"{path}: there are no rows of numbers in this file")
    return np.array(rows), lines


def is_title(fields: Iterable[str]) -> bool:
    """A row that is mostly numbers is damaged data, and must not be skipped in silence."""
    numeric = [is_number(field) for field in fields]
    return sum(numeric) <= len(numeric) / 2


def format_numbers(rows: ArrayLike, formats: str | Sequence[str] = "%.9g") -> str:
    """Lay out a 2D array with one format, or one for each column."""
    table = np.asarray(rows, dtype=float)
    columns = [formats] * table.shape[1] if isinstance(formats, str) else formats
    pattern = " ".join(columns) + "\n"
    return "".join(pattern % tuple(row) for row in table.tolist())

"""Tables on a terminal."""

from collections.abc import Collection, Iterator


def aligned(rows: list[dict[str, str]], right: Collection[str] = ()) -> Iterator[str]:
    """The lines of a table under its columns' names. Those in `right` are flush right."""
    rows = [{name: name for name in row} for row in rows[:1]] + rows
    for row in rows:
        cells = []
        for name, cell in row.items():
            width = max(len(other[name]) for other in rows)
            cells.append(cell.rjust(width) if name in right else cell.ljust(width))
        yield "  ".join(cells).rstrip()

"""Telling a bag's storage format by its first bytes."""

from pathlib import Path

_SIGNATURES = {b"\x89MCAP0\r\n": "mcap", b"SQLite format 3\0": "sqlite3", b"#ROSBAG V": "ros1"}


def storage_format(path: Path) -> str | None:
    """One of mcap, sqlite3 and ros1, or None for any other file."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        head = file.read(16)
    return next((name for mark, name in _SIGNATURES.items() if head.startswith(mark)), None)

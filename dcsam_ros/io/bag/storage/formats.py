"""Telling a bag's storage format by its first bytes, and what all formats have in common."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

ZSTD_MARK = b"\x28\xb5\x2f\xfd"
MCAP_MARK = b"\x89MCAP0\r\n"
_MARKS = {MCAP_MARK: "mcap", b"SQLite format 3\0": "sqlite3", b"#ROSBAG V": "ros1"}


@dataclass(frozen=True)
class Channel:
    """The messages of one topic and type in one file."""

    id: int
    topic: str
    type: str
    count: int
    definition: str = ""  # empty if the file has none that can be parsed
    ros1: bool = False


class Storage(Protocol):
    channels: list[Channel]
    span: tuple[int, int]  # the first and last time of recording, in nanoseconds
    unread_bytes: int  # at the end of a file that was cut short

    def read(self, ids: Collection[int]) -> Iterator[tuple[int, int, bytes]]:
        """Yield channel id, time and message, in order of time. Several reads may be under way."""

    def close(self) -> None: ...


def storage_format(path: Path) -> str | None:
    """One of mcap, sqlite3, ros1 and zstd (a compressed part), or None for any other file."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        head = file.read(16)
    if head.startswith(ZSTD_MARK) and path.suffix == ".zstd":
        return "zstd"
    return next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)


def parsable(encoding: str, definition: str) -> str:
    """rosbag2 writes the encoding `unknown`, or none, for a type that it could not find."""
    return definition if encoding in ("ros2msg", "ros2idl") else ""

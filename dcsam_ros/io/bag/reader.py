"""Reading the messages of MCAP, sqlite3 and ROS 1 bags, one at a time."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Connection, MessageDefinitionFormat
from rosbags.rosbag2.storage_mcap import McapReader
from rosbags.rosbag2.storage_sqlite3 import Sqlite3Reader

from dcsam_ros.errors import InputError
from dcsam_ros.io.bag.storage_format import storage_format
from dcsam_ros.io.bag.typestores import jazzy_types, recorded_types
from dcsam_ros.io.files.text import read_text

_READERS: dict[str, Callable[[Path], Any]] = {
    "mcap": McapReader,
    "sqlite3": Sqlite3Reader,
    "ros1": rosbag1.Reader,
}
_REPAIRS = {"mcap": "mcap recover", "sqlite3": "sqlite3's .recover", "ros1": "rosbag reindex"}


class Bag:
    """A bag's file or folder. `types` and `counts` are by topic, for those that have messages."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._readers: list[Any] = []
        with ExitStack() as stack:
            for part, reader in _parts(path):
                with _reading(part):
                    self._readers.append(reader(part))
                    self._readers[-1].open()
                stack.callback(self._readers[-1].close)
            self.close = stack.pop_all().close
        self.types: dict[str, str] = {}
        self.counts: Counter[str] = Counter()
        for connection in (c for reader in self._readers for c in reader.connections if c.msgcount):
            self.types[connection.topic] = connection.msgtype
            self.counts[connection.topic] += connection.msgcount

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, float, Any]]:
        """Yield topic, time of recording and message; for a damaged message, None."""
        for reader in self._readers:
            connections = [
                connection
                for connection in reader.connections
                if connection.topic in topics
                and connection.msgtype == self.types.get(connection.topic)
            ]
            if connections:
                with _reading(self.path):
                    decoders = {
                        c.id: _decoder(c, isinstance(reader, rosbag1.Reader)) for c in connections
                    }
                    for connection, time, data in reader.messages(connections):
                        yield connection.topic, time / 1e9, decoders[connection.id](data)

    def first(self, topic: str) -> Any:
        """The first readable message of a topic."""
        for _, _, message in self.messages([topic]):
            if message is not None:
                return message
        raise InputError(f"{self.path}: no message on {topic} can be read as {self.types[topic]}")


def _parts(path: Path) -> list[tuple[Path, Callable[[Path], Any]]]:
    """The storage files themselves, because a folder's metadata may be missing or out of step."""
    if not path.is_dir():
        return [(path, _READERS[storage_format(path) or "mcap"])]
    metadata = path / "metadata.yaml"
    compressed = r"(?i)compression_mode:\W*(file|message)"
    if metadata.is_file() and re.search(compressed, read_text(metadata)):
        return [(path, rosbag2.Reader)]
    # Shorter names first puts part 2 before part 10.
    files = sorted(path.iterdir(), key=lambda file: (len(file.name), file.name))
    parts = [file for file in files if file.suffix in (".mcap", ".db3") and file.name[0] != "."]
    if not parts:
        raise InputError(f"{path}: there is no .mcap or .db3 file in this folder")
    return [(part, _READERS[storage_format(part) or "mcap"]) for part in parts]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a damaged file can fail anywhere in rosbags or its codecs
        repair = _REPAIRS.get(storage_format(path) or "")
        advice = f"; if the recording was cut short, try {repair}" if repair else ""
        cause = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
        raise InputError(f"{path}: cannot read this bag: {cause}{advice}") from None


def _decoder(connection: Connection, ros1: bool) -> Callable[[bytes], Any]:
    definition = connection.msgdef
    # Of the ROS 2 types that are read, only those of vision_msgs have changed between releases.
    varies = ros1 or connection.msgtype.startswith("vision_msgs/")
    if varies and definition.format == MessageDefinitionFormat.MSG and definition.data:
        store = recorded_types(definition.data, connection.msgtype)
    else:
        store = jazzy_types()
    deserialize = store.deserialize_ros1 if ros1 else store.deserialize_cdr

    def decode(data: bytes) -> Any:
        try:
            return deserialize(data, connection.msgtype)
        except Exception:  # generated code meets damaged bytes with errors of many kinds
            return None

    return decode

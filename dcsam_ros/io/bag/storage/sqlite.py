"""A sqlite3 file of rosbag2, with whatever a killed recorder has left in its journal."""

import shutil
import sqlite3
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

from dcsam_ros.io.bag.storage.formats import Channel, parsable

_JOURNALS = "-wal", "-journal"


class SqliteStorage:
    unread_bytes = 0

    def __init__(self, path: Path) -> None:
        with ExitStack() as stack:
            self._database = database = _connect(path.resolve(), stack)
            definitions = {}
            if database.execute("PRAGMA table_info(message_definitions)").fetchall():
                rows = database.execute(
                    "SELECT topic_type, encoding, encoded_message_definition "
                    "FROM message_definitions"
                )
                definitions = {kind: parsable(encoding, text) for kind, encoding, text in rows}
            counts = dict(database.execute("SELECT topic_id, count(*) FROM messages GROUP BY 1"))
            self.channels = [
                Channel(id_, topic, kind, counts[id_], definitions.get(kind, ""))
                for id_, topic, kind in database.execute("SELECT id, name, type FROM topics")
                if id_ in counts
            ]
            first, last = (
                database.execute(f"SELECT {end}(timestamp) FROM messages").fetchone()[0] or 0
                for end in ("min", "max")
            )
            self.span: tuple[int, int] = first, last
            self.close = stack.pop_all().close

    def read(self, ids: Collection[int]) -> Iterator[tuple[int, int, bytes]]:
        return self._database.execute(
            "SELECT topic_id, timestamp, data FROM messages "
            f"WHERE topic_id IN ({','.join('?' * len(ids))}) ORDER BY timestamp",
            list(ids),
        )


def _connect(path: Path, stack: ExitStack) -> sqlite3.Connection:
    def connect(file: Path, options: str) -> sqlite3.Connection:
        uri = f"{file.as_uri()}?{options}"
        database = stack.enter_context(closing(sqlite3.connect(uri, uri=True)))
        database.execute("SELECT count(*) FROM topics").fetchall()
        return database

    journals = [file for end in _JOURNALS if (file := Path(f"{path}{end}")).is_file()]
    if not any(file.stat().st_size for file in journals):
        return connect(path, "immutable=1")
    try:
        return connect(path, "mode=ro")
    except sqlite3.OperationalError:
        # Replaying the journal takes a write, and the recording must stay as it is.
        folder = Path(stack.enter_context(TemporaryDirectory()))
        for file in path, *journals:
            shutil.copyfile(file, folder / file.name)
        return connect(folder / path.name, "mode=rw")

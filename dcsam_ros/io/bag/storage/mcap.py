"""An MCAP file, by its index if it has one, and otherwise as far as its records are whole.

rosbags' reader refuses a file for one unknown definition, one message out of order or a missing
end, all of which recorders leave behind. The format is at https://mcap.dev/spec.
"""

import heapq
import struct
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from io import SEEK_END, BytesIO
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from dcsam_ros.io.bag.storage.compression import decompress
from dcsam_ros.io.bag.storage.formats import MCAP_MARK, Channel, parsable

_SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _CHUNK_INDEX, _STATISTICS, _DATA_END = 3, 4, 5, 6, 8, 11, 15
_PREFIX = struct.Struct("<BQ")  # of a record: its opcode and its length
_MESSAGE_HEAD = struct.Struct("<H4xQ8x")  # channel and log time
_FOOTER = struct.Struct("<9xQ12x8s")  # where the summary starts, and the closing mark
_BLOCK_BYTES = 2**20


class _Block(NamedTuple):
    """A chunk, or a run of messages outside any chunk."""

    first_time: int
    start: int
    end: int
    channels: Collection[int]  # empty if they are not known


class McapStorage:
    def __init__(self, path: Path) -> None:
        self._file = path.open("rb")
        self.close = self._file.close
        self.span, self.unread_bytes = (0, 0), 0
        self._schemas: dict[int, tuple[str, str]] = {0: ("", "")}
        self._topics: dict[int, tuple[str, int]] = {}
        self._counts: Counter[int] = Counter()
        self._blocks: list[_Block] = []
        try:
            size = self._file.seek(0, SEEK_END)
            if not self._read_summary(size):
                self._scan(size)
            self.channels = [self._channel(id_) for id_ in self._counts]
        except BaseException:
            self.close()
            raise

    def read(self, ids: Collection[int]) -> Iterator[tuple[int, int, bytes]]:
        waiting: list[tuple[int, int, int, int, bytes]] = []  # blocks may overlap in time
        blocks = [b for b in self._blocks if not b.channels or any(i in b.channels for i in ids)]
        for block in [*sorted(blocks, key=lambda block: block.first_time), None]:
            while waiting and (block is None or waiting[0][0] < block.first_time):
                time, _, _, channel, data = heapq.heappop(waiting)
                yield channel, time, data
            if block:
                for row, (opcode, body) in enumerate(self._content(block.start, block.end)):
                    if opcode == _MESSAGE and (head := _MESSAGE_HEAD.unpack_from(body))[0] in ids:
                        data = body[_MESSAGE_HEAD.size :]
                        heapq.heappush(waiting, (head[1], block.start, row, head[0], data))

    def _channel(self, id_: int) -> Channel:
        topic, schema = self._topics[id_]
        kind, definition = self._schemas[schema]
        return Channel(id_, topic, kind, self._counts[id_], definition)

    def _content(self, start: int, end: int) -> list[tuple[int, bytes]]:
        records = []
        for opcode, body, _ in _records(self._file, start, end):
            records += _unpacked(body) if opcode == _CHUNK else [(opcode, body)]
        return records

    def _read_summary(self, size: int) -> bool:
        """Whether the summary tells all that a scan would."""
        if size < _FOOTER.size:
            return False
        self._file.seek(size - _FOOTER.size)
        start, mark = _FOOTER.unpack(self._file.read())
        if mark != MCAP_MARK or not start:
            return False
        for opcode, body, _ in _records(self._file, start, size - _FOOTER.size):
            self._define(opcode, body)
            fields = BytesIO(body)
            if opcode == _CHUNK_INDEX:
                first_time, offset, length = _take(fields, "<Q8xQQ")
                channels = dict(struct.iter_unpack("<HQ", _prefixed(fields)))
                self._blocks.append(_Block(first_time, offset, offset + length, channels))
            elif opcode == _STATISTICS:
                self.span = _take(fields, "<26xQQ")
                self._counts = +Counter(dict(struct.iter_unpack("<HQ", _prefixed(fields))))
        described = (
            i in self._topics and self._topics[i][1] in self._schemas for i in self._counts
        )
        return bool(self._blocks and self._counts) and all(described)

    def _scan(self, size: int) -> None:
        self._counts, self._blocks = Counter(), []
        start = end = len(MCAP_MARK)
        times: list[int] = []
        channels: Counter[int] = Counter()
        self.unread_bytes = size - end
        for opcode, body, end in _records(self._file, start, size):
            for inner, content in _unpacked(body) if opcode == _CHUNK else [(opcode, body)]:
                self._define(inner, content)
                if inner == _MESSAGE:
                    channel, time = _MESSAGE_HEAD.unpack_from(content)
                    channels[channel] += 1
                    times.append(time)
            if opcode == _CHUNK or end - start > _BLOCK_BYTES:
                self._add_block(start, end, times, channels)
                start, times, channels = end, [], Counter()
            self.unread_bytes = 0 if opcode == _DATA_END else size - end
            if opcode == _DATA_END:
                break
        self._add_block(start, end, times, channels)

    def _add_block(self, start: int, end: int, times: list[int], channels: Counter[int]) -> None:
        if times:
            first, last = self.span if self._blocks else (times[0], times[0])
            self.span = min(first, *times), max(last, *times)
            self._blocks.append(_Block(min(times), start, end, channels))
            self._counts += channels

    def _define(self, opcode: int, body: bytes) -> None:
        fields = BytesIO(body)
        if opcode == _SCHEMA:
            (id_,) = _take(fields, "<H")
            name, encoding, text = (_prefixed(fields).decode(errors="replace") for _ in range(3))
            self._schemas[id_] = name, parsable(encoding, text)
        elif opcode == _CHANNEL:
            id_, schema = _take(fields, "<HH")
            self._topics[id_] = _prefixed(fields).decode(), schema


def _records(file: BinaryIO, start: int, end: int) -> Iterator[tuple[int, bytes, int]]:
    """The opcode, body and end of each whole record. A power cut can leave zeros after them."""
    while start + _PREFIX.size <= end:
        file.seek(start)
        opcode, length = _PREFIX.unpack(file.read(_PREFIX.size))
        start += _PREFIX.size + length
        if not opcode or start > end:
            return
        yield opcode, file.read(length), start


def _unpacked(chunk: bytes) -> list[tuple[int, bytes]]:
    fields = BytesIO(chunk)
    size, checksum = _take(fields, "<16xQI")
    data = decompress(_prefixed(fields).decode(), fields.read(*_take(fields, "<Q")))
    if len(data) != size or (checksum and checksum != zlib.crc32(data)):
        raise ValueError("a chunk is damaged")
    return [(opcode, body) for opcode, body, _ in _records(BytesIO(data), 0, size)]


def _take(fields: BinaryIO, layout: str) -> Any:
    return struct.unpack(layout, fields.read(struct.calcsize(layout)))


def _prefixed(fields: BinaryIO) -> bytes:
    return fields.read(*_take(fields, "<I"))

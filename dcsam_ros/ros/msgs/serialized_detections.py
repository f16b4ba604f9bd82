"""Detections before they are unpacked, which takes rclpy long enough to hold up poses."""

import struct
from types import SimpleNamespace
from typing import Any

from rclpy.serialization import deserialize_message

from dcsam_ros.errors import InputError
from dcsam_ros.io.msgs.detectors import check_detection_count

MAX_BYTES = 2**23  # about 20,000 class hypotheses


class SerializedDetections:
    """A Detection2DArray or Detection3DArray in CDR, of which only the stamp and count are read."""

    def __init__(self, kind: type, data: bytes) -> None:
        self._kind, self._data = kind, data
        order = "<" if data[1] & 1 else ">"
        sec, nanosec, frame_length = struct.unpack_from(f"{order}iII", data, 4)
        (self.count,) = struct.unpack_from(f"{order}I", data, 16 + frame_length + -frame_length % 4)
        self.header = SimpleNamespace(stamp=SimpleNamespace(sec=sec, nanosec=nanosec))

    def unpack(self) -> Any:
        check_detection_count(self.count)
        if len(self._data) > MAX_BYTES:
            raise InputError(f"a message has {len(self._data)} bytes; the limit is {MAX_BYTES}")
        return deserialize_message(self._data, self._kind)

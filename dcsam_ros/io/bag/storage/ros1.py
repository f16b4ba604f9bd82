"""A ROS 1 bag."""

from collections.abc import Collection, Iterator
from pathlib import Path

from rosbags import rosbag1

from dcsam_ros.io.bag.storage.formats import Channel


class Ros1Storage:
    unread_bytes = 0

    def __init__(self, path: Path) -> None:
        self._reader = reader = rosbag1.Reader(path)
        reader.open()
        self.close = reader.close
        self.span = reader.start_time, reader.end_time
        self.channels = [
            Channel(c.id, c.topic, c.msgtype, c.msgcount, c.msgdef.data, ros1=True)
            for c in reader.connections
            if c.msgcount
        ]

    def read(self, ids: Collection[int]) -> Iterator[tuple[int, int, bytes]]:
        connections = [one for one in self._reader.connections if one.id in ids]
        return ((one.id, time, data) for one, time, data in self._reader.messages(connections))

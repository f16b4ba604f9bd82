"""Pairing two topics by stamp: with message_filters, or as bags are where it is not installed."""

from importlib.util import find_spec
from typing import Any

from dcsam_ros.io.msgs.time_sync import QUEUE_SIZE, SLOP_SECONDS, RewindingSynchronizer


class FilterSynchronizer:
    """message_filters' ApproximateTimeSynchronizer, as a `Synchronizer`."""

    def __init__(self, queue_size: int = QUEUE_SIZE, slop: float = SLOP_SECONDS) -> None:
        from message_filters import ApproximateTimeSynchronizer, SimpleFilter

        self._streams = SimpleFilter(), SimpleFilter()
        self._pairs: list[tuple[Any, Any]] = []
        synchronizer = ApproximateTimeSynchronizer(self._streams, queue_size, slop)
        synchronizer.registerCallback(lambda *pair: self._pairs.append(pair))

    def add(self, stream: int, message: Any) -> tuple[Any, Any] | None:
        self._streams[stream].signalMessage(message)
        return self._pairs.pop() if self._pairs else None


def make_synchronizer() -> RewindingSynchronizer:
    if find_spec("message_filters"):
        return RewindingSynchronizer(FilterSynchronizer)
    return RewindingSynchronizer()

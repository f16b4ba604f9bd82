"""Pairing two topics by stamp: with message_filters, or as bags are where it is not installed."""

from importlib.util import find_spec
from typing import Any

from dcsam_ros.io.msgs.time_sync import (
    QUEUE_SIZE,
    SLOP_SECONDS,
    ApproximateSynchronizer,
    Synchronizer,
)


class FilterSynchronizer:
    """message_filters' ApproximateTimeSynchronizer, as a `Synchronizer`."""

    def __init__(self, queue_size: int, slop: float) -> None:
        self._queue_size, self._slop = queue_size, slop
        self.clear()

    def add(self, stream: int, message: Any) -> tuple[Any, Any] | None:
        self._streams[stream].signalMessage(message)
        return self._pairs.pop() if self._pairs else None

    def clear(self) -> None:
        from message_filters import ApproximateTimeSynchronizer, SimpleFilter

        self._streams = SimpleFilter(), SimpleFilter()
        self._pairs: list[tuple[Any, Any]] = []
        synchronizer = ApproximateTimeSynchronizer(self._streams, self._queue_size, self._slop)
        synchronizer.registerCallback(lambda *pair: self._pairs.append(pair))


def make_synchronizer() -> Synchronizer:
    return (FilterSynchronizer if find_spec("message_filters") else ApproximateSynchronizer)(
        QUEUE_SIZE, SLOP_SECONDS
    )

"""Pairing two streams by stamp, as message_filters' ApproximateTimeSynchronizer does."""

from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

from dcsam_ros.io.msgs.decode import nanoseconds, seconds
from dcsam_ros.io.msgs.stamp_order import JUMP_SECONDS

QUEUE_SIZE = 30
SLOP_SECONDS = 0.02
_RECENT = 10  # messages by which one stream may lead the other at a jump


class Synchronizer(Protocol):
    def add(self, stream: int, message: Any) -> tuple[Any, Any] | None: ...


class ApproximateSynchronizer:
    """Pairs each message with the nearest one waiting in the other stream, less than `slop` away.

    A message is used once. Each stream keeps its `queue_size` newest unpaired messages.
    """

    def __init__(self, queue_size: int = QUEUE_SIZE, slop: float = SLOP_SECONDS) -> None:
        self._queue_size = queue_size
        self._slop = int(slop * 1e9)
        self._waiting: tuple[dict[int, Any], dict[int, Any]] = ({}, {})

    def add(self, stream: int, message: Any) -> tuple[Any, Any] | None:
        """Take a message of stream 0 or 1. Return the pair that it completes, in stream order."""
        own, other = self._waiting[stream], self._waiting[1 - stream]
        stamp = nanoseconds(message)
        own[stamp] = message
        if len(own) > self._queue_size:
            del own[min(own)]
        nearest = min(other, key=lambda candidate: abs(candidate - stamp), default=None)
        if nearest is None or abs(nearest - stamp) >= self._slop or stamp not in own:
            return None
        mine, partner = own.pop(stamp), other.pop(nearest)
        return (partner, mine) if stream else (mine, partner)


class RewindingSynchronizer:
    """Starts afresh when a stream's stamps jump back: what waits would crowd out all new ones."""

    def __init__(self, make: Callable[[], Synchronizer] = ApproximateSynchronizer) -> None:
        self._make = make
        self._restart()

    def _restart(self) -> None:
        self._sync = self._make()
        self._recent: list[deque[Any]] = [deque(maxlen=_RECENT) for _ in range(2)]

    def add(self, stream: int, message: Any) -> tuple[Any, Any] | None:
        stamp, own = seconds(message), self._recent[stream]
        if own and 0 < stamp < seconds(own[-1]) - JUMP_SECONDS:
            # After one wrong stamp, the other stream may already have sent the next partners.
            others = self._recent[1 - stream]
            self._restart()
            for other in others:
                if -SLOP_SECONDS < seconds(other) - stamp < JUMP_SECONDS:
                    self.add(1 - stream, other)
        self._recent[stream].append(message)
        return self._sync.add(stream, message)

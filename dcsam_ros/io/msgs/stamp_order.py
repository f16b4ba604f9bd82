"""Telling a stray old message from a clock that has gone back, as when a bag loops."""

from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")

JUMP_SECONDS = 1.0  # a message less far behind is merely out of order
JUMP_MESSAGES = 3  # in a row, to make a jump certain
START_SECONDS = 10.0  # a first stamp of zero is real if the next is below this


class StampOrder(Generic[T]):
    """Passes on the messages of one stream whose stamps increase, and reports the others."""

    def __init__(
        self,
        accept: Callable[[float, T], None],
        drop: Callable[[str], None],
        restart: Callable[[float, float], None],
    ) -> None:
        """`restart` gets the stamps before and after a jump, ahead of the messages after it."""
        self._accept, self._drop, self._restart = accept, drop, restart
        self._last: float | None = None
        self._behind: list[tuple[float, T]] = []

    def add(self, stamp: float, message: T) -> None:
        last = self._last
        if last is None or stamp > last:
            self._drop_strays()
            if last == 0 and stamp > START_SECONDS:
                self._drop("zero stamp")
                self._restart(last, stamp)
            self._last = stamp
            self._accept(stamp, message)
        elif stamp == 0:
            self._drop("zero stamp")
        elif stamp >= last - JUMP_SECONDS:
            self._drop("repeated stamp" if stamp == last else "stamp out of order")
        else:
            if self._behind and stamp <= self._behind[-1][0]:
                self._drop_strays()
            self._behind.append((stamp, message))
            if len(self._behind) == JUMP_MESSAGES:
                behind, self._behind, self._last = self._behind, [], stamp
                self._restart(last, behind[0][0])
                for item in behind:
                    self._accept(*item)

    def _drop_strays(self) -> None:
        while self._behind:
            self._behind.pop()
            self._drop("stamp out of order")

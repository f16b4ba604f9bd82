"""What keeps the map's messages cheap however large the map is."""

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam import Landmark

MAX_LINE_POINTS = 4000

T = TypeVar("T")


def thinned(rows: Array) -> Array:
    """All rows of a short line. Of a long one, the newest in full and a selection of the others."""
    if len(rows) <= MAX_LINE_POINTS:
        return rows
    recent = MAX_LINE_POINTS // 8
    stride = -(-(len(rows) - recent) // (MAX_LINE_POINTS - recent))
    return np.concatenate([rows[:-recent:stride], rows[-recent:]])


class PerLandmark(Generic[T]):
    """Makes a message once. The estimator hands out the same `Landmark` until that has changed."""

    def __init__(self, make: Callable[[Landmark], T]) -> None:
        self._make = make
        self._made: dict[Landmark, T] = {}

    def __call__(self, landmarks: Iterable[Landmark]) -> list[T]:
        known = self._made
        self._made = {one: known[one] if one in known else self._make(one) for one in landmarks}
        return list(self._made.values())

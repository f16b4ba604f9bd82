"""Long work as a generator, which yields wherever it can wait for a map update."""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

T = TypeVar("T")
Pausing: TypeAlias = Generator[None, None, T]


def at_once(work: Pausing[T]) -> T:
    while True:
        try:
            next(work)
        except StopIteration as end:
            result: T = end.value
            return result

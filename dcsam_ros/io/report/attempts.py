"""Steps that must all be tried, whichever of them fail."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


class Attempts:
    """Calls each step that it is given, and keeps the first error for `check` to raise."""

    def __init__(self) -> None:
        self.error: Exception | None = None

    def __call__(self, step: Callable[..., T], *arguments: object) -> T | None:
        try:
            return step(*arguments)
        except Exception as error:
            self.error = self.error or error
            return None

    def check(self) -> None:
        if self.error:
            raise self.error

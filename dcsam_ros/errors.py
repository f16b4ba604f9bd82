"""The exceptions that this package raises on purpose."""

from collections.abc import Iterator
from contextlib import contextmanager


class DcsamError(Exception):
    """Base class. The message is one line that names the cause."""


class InputError(DcsamError, ValueError):
    """A file, message or argument cannot be used."""


class ConfigError(InputError):
    """A setting is unknown, of the wrong type or out of range."""


def one_line(error: Exception) -> str:
    """An error's message for a user. An unforeseen error is also named by its type."""
    text = " ".join(str(error).splitlines())
    return text if isinstance(error, DcsamError | OSError) else f"{type(error).__name__}: {text}"


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Put the name of a file or topic before an input's or the operating system's error."""
    try:
        yield
    except (InputError, OSError) as error:
        raise InputError(f"{subject}: {getattr(error, 'strerror', None) or error}") from None

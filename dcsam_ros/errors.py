"""The exceptions that this package raises on purpose."""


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

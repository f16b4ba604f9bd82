"""The exceptions that this package raises on purpose."""


class DcsamError(Exception):
    """Base class. The message is one line that names the cause."""


class InputError(DcsamError, ValueError):
    """A file, message or argument cannot be used."""


class ConfigError(InputError):
    """A setting is unknown, of the wrong type or out of range."""

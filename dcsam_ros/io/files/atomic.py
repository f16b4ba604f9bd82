"""Writing files so that a crash or a full disk leaves the old one whole."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dcsam_ros.errors import InputError, about


def make_folder(folder: str | Path) -> Path:
    """Create a folder for output, with its parents."""
    with about(f"{folder}: cannot create this folder"):
        Path(folder).mkdir(parents=True, exist_ok=True)
    return Path(folder)


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block has succeeded."""
    path = Path(path)
    try:
        if path.is_fifo() or path.is_char_device():  # such as /dev/null, which must stay
            yield path
            return
        target = path.resolve()
        scratch = make_folder(target.parent) / f".{os.getpid()}.{target.name}"
        try:
            yield scratch
            with scratch.open("rb") as file:
                os.fsync(file.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror or error}") from None


def write_text(path: str | Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")

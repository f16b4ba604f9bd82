"""Replaces an inner loop by its twin in `_kernels.pyx`, if that was built."""

import logging
import zlib
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


def _load() -> ModuleType | None:
    try:
        kernels = import_module("dcsam_ros.slam.core._kernels")
    except ImportError:  # there was no Cython or no compiler
        return None
    sources = sorted(Path(__file__).parent.rglob("*.p[xy][ix]"))
    if getattr(kernels, "BUILT_FROM", None) == zlib.crc32(b"".join(map(Path.read_bytes, sources))):
        return kernels
    logging.getLogger(__name__).warning(
        "the compiled kernels are out of date, so slower code runs; build dcsam_ros again"
    )
    return None


_kernels = _load()

#: The numpy code of each function that has been replaced. It is the tests' reference.
REPLACED: dict[Callable[..., Any], Callable[..., Any]] = {}


def compiled(function: F) -> F:
    """The function must leave its arguments as they are."""
    if _kernels is None:
        return function
    twin: F = getattr(_kernels, function.__name__)
    REPLACED[twin] = function
    return twin

"""The solver's exception, and the checks that name the variable at fault."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import gtsam

from dcsam_ros.errors import DcsamError


class SolverError(DcsamError):
    """A factor graph is ill-formed or cannot be solved. The message names the variable."""


def names(keys: Iterable[int]) -> str:
    """Spell continuous variables as GTSAM does, such as `x1, l7`."""
    return ", ".join(gtsam.DefaultKeyFormatter(key) for key in keys)


def unconstrained(key: int) -> SolverError:
    return SolverError(f"variable {names([key])} is not fully constrained by the active factors")


def translated(error: RuntimeError) -> SolverError:
    """Turn one of GTSAM's page-long exceptions into a line."""
    if singular := re.search(r"near variable\s+(\d+)", str(error)):
        return unconstrained(int(singular[1]))
    return SolverError(f"GTSAM failed: {' '.join(str(error).split())[:200]}")


def finite_error(factor: gtsam.NonlinearFactor, values: gtsam.Values) -> float:
    """Return the factor's error, which must be a number."""
    try:
        error: float = factor.error(values)
    except RuntimeError as cause:
        raise SolverError(f"the factor on {names(factor.keys())}: {translated(cause)}") from cause
    if not math.isfinite(error):
        raise SolverError(
            f"the factor on {names(factor.keys())} has the error {error}; "
            "look for NaN in its measurement, its noise and the initial values"
        )
    return error


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise translated(error) from error

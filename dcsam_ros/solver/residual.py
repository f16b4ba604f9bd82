"""Continuous factors from plain Python functions."""

from collections.abc import Callable, Mapping
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from dcsam_ros.arrays import Array

_STEP = 1e-6


def residual_factor(
    function: Callable[..., ArrayLike],
    variables: Mapping[int, type],
    noise: gtsam.noiseModel.Base,
    jacobians: Callable[..., list[Array]] | None = None,
) -> gtsam.CustomFactor:
    """Return a factor whose residual is `function(*values)`.

    `variables` gives the type of each key in the order of the arguments: `float`, `np.ndarray` or
    a GTSAM class such as `gtsam.Pose3`. `jacobians(*values)` returns one matrix for each, in its
    tangent space; without it, central differences take their place.
    """
    readers = {
        key: "at" + {float: "Double", np.ndarray: "Vector"}.get(kind, kind.__name__)
        for key, kind in variables.items()
    }

    def residual(*arguments: Any) -> Array:
        return np.atleast_1d(np.asarray(function(*arguments), dtype=float))

    def evaluate(_: gtsam.CustomFactor, values: gtsam.Values, out: list[Array] | None) -> Array:
        arguments = [getattr(values, reader)(key) for key, reader in readers.items()]
        if out is not None:
            found = jacobians(*arguments) if jacobians else _differences(residual, arguments)
            for index, matrix in enumerate(found):
                out[index] = np.atleast_2d(matrix)
        return residual(*arguments)

    return gtsam.CustomFactor(noise, list(variables), evaluate)


def _differences(residual: Callable[..., Array], arguments: list[Any]) -> list[Array]:
    def moved(index: int, step: Array) -> Array:
        point = arguments[index]
        if isinstance(point, float | np.ndarray):
            point = point + step.reshape(np.shape(point))
        else:
            point = point.retract(step)
        return residual(*arguments[:index], point, *arguments[index + 1 :])

    matrices = []
    for index, point in enumerate(arguments):
        tangent = point if isinstance(point, float | np.ndarray) else point.localCoordinates(point)
        steps = _STEP * np.eye(np.size(tangent))
        columns = [moved(index, step) - moved(index, -step) for step in steps]
        matrices.append(np.column_stack(columns) / (2 * _STEP))
    return matrices

"""The arrays that cross module borders."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[np.float64]
Rows: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Table: TypeAlias = NDArray[Any]  # a structured array

# A 4x4 rigid transform; `a_T_b` maps points from frame b to frame a.
Transform: TypeAlias = Array


def rigid_transform(rotation: Array, translation: ArrayLike) -> Transform:
    """Put a 3x3 rotation and a translation together, or a stack of each."""
    matrix = np.zeros((*rotation.shape[:-2], 4, 4))
    matrix[..., :3, :3], matrix[..., :3, 3], matrix[..., 3, 3] = rotation, translation, 1
    return matrix


def symmetric(upper: Array, size: int) -> Array:
    """The matrix that has this upper triangle, row by row, or a stack of them."""
    rows, columns = np.triu_indices(size)
    matrix = np.empty((*upper.shape[:-1], size, size))
    matrix[..., rows, columns] = matrix[..., columns, rows] = upper
    return matrix

"""What is measured of an object's shape: how far apart two planes are that touch it."""

from typing import Any

import numpy as np

from dcsam_ros.arrays import Table, Transform

# The two planes' outward normals, the sum of their distances from the object's centre, and whether
# they touch its top and bottom, in that order.
EXTENTS: list[tuple[Any, ...]] = [("normals", "<f4", (2, 3)), ("extent", "<f4"), ("upright", "?")]
NO_EXTENTS = np.zeros(0, EXTENTS)


def rotated_extents(new_T_old: Transform, extents: Table) -> Table:
    rotated = extents.copy()
    rotated["normals"] = extents["normals"] @ new_T_old[:3, :3].T
    return rotated

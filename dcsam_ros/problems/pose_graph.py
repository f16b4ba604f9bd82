"""A pose graph as arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import gtsam
import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import DisjointSet

from dcsam_ros.arrays import Array
from dcsam_ros.errors import InputError
from dcsam_ros.problems import rigid

Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class PoseGraph:
    """Poses in SE(2) or SE(3), as 3x3 or 4x4 matrices, and measurements between them."""

    #: The vertices' ids, ascending. Everything else refers to a vertex by its position here.
    ids: tuple[int, ...]
    #: `world_T_vertex`; NaN where unknown.
    poses: Array
    #: The two vertices of each edge.
    ends: Indices
    #: `first_T_second` of each edge.
    measurements: Array
    #: The information matrix of each edge, in GTSAM's order: (x, y, angle), or rotation first.
    information: Array
    #: Vertices that must not move.
    fixed: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        count, (side, size) = len(self.ends), (3, 3) if self.planar else (4, 6)
        shapes = {
            "poses": (len(self.ids), side, side),
            "ends": (count, 2),
            "measurements": (count, side, side),
            "information": (count, size, size),
        }
        for name, shape in shapes.items():
            if (found := getattr(self, name).shape) != shape:
                raise InputError(f"the graph's {name} has the shape {found}, not {shape}")
        if not count or self.ends.min() < 0 or self.ends.max() >= len(self.ids):
            raise InputError("a graph needs edges, whose ends are positions in ids")

    @property
    def planar(self) -> bool:
        return self.poses.shape[-1] == 3

    @cached_property
    def is_odometry(self) -> Mask:
        """Mark the edges between successive vertices. An id's top byte names its robot."""
        robots = np.array([vertex >> 56 for vertex in self.ids])[self.ends]
        return (np.ptp(self.ends, axis=1) == 1) & (robots[:, 0] == robots[:, 1])

    @cached_property
    def factors(self) -> list[gtsam.NonlinearFactor]:
        """One factor for each edge, whose keys are the vertices' positions."""
        noises = map(gtsam.noiseModel.Gaussian.Information, self.information)
        edges = zip(self.ends.tolist(), self.measurements, noises, strict=True)
        return [rigid.between_factor(i, j, measured, noise) for (i, j), measured, noise in edges]

    def with_edges(self, edges: Mask | Indices) -> Self:
        return replace(
            self,
            ends=self.ends[edges],
            measurements=self.measurements[edges],
            information=self.information[edges],
        )

    def error(self) -> float:
        """Return half the sum of squared whitened residuals."""
        values = rigid.as_values(self.poses)
        return float(sum(factor.error(values) for factor in self.factors))

    def connected(self, active: Mask, preferred: Mask | bool = False) -> Mask:
        """Add the fewest further edges that join whatever the whole graph joins."""
        parts, active = DisjointSet(range(len(self.ids))), active.copy()
        for edge in np.argsort(-2 * active - preferred, kind="stable").tolist():
            if parts.n_subsets == 1:
                break
            active[edge] |= parts.merge(*self.ends[edge].tolist())
        return active

    @cached_property
    def anchors(self) -> dict[int, Array]:
        """The fixed vertices, and the first of each connected part that has none, with poses."""
        parts = DisjointSet(range(len(self.ids)))
        for first, second in self.ends.tolist():
            parts.merge(first, second)
        held = [
            *self.fixed,
            *(min(part) for part in parts.subsets() if part.isdisjoint(self.fixed)),
        ]
        origin = np.eye(self.poses.shape[-1])
        return {v: origin if np.isnan(self.poses[v]).any() else self.poses[v] for v in held}

    def anchor_factors(self) -> list[gtsam.NonlinearFactor]:
        sigma = 1e-3 / np.sqrt(self.information.max())
        return [rigid.prior_factor(vertex, pose, sigma) for vertex, pose in self.anchors.items()]

"""The landmarks that no graph holds. Each lies on a spot, and moves with that spot's node."""

import math
from collections import defaultdict

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.atlas import Atlas
from dcsam_ros.slam.geometry import apply, rotated
from dcsam_ros.slam.graph import pose_key
from dcsam_ros.slam.grid import Grid
from dcsam_ros.slam.odometry import point_jacobian
from dcsam_ros.slam.spots import Spot


class Sleepers:
    def __init__(self, atlas: Atlas, cell_size: float, resolution: float) -> None:
        self.spots: dict[int, Spot] = {}
        self._atlas = atlas
        self._resolution = resolution
        self._grid = Grid(cell_size)  # where the atlas had them at the last `follow`
        self._on_node: defaultdict[int, set[int]] = defaultdict(set)
        self._unfiled: set[int] = set()
        self._shown: dict[int, Array] = {}  # each node's position, when it last counted as changed
        self._node_covariances: dict[int, Array] = {}

    def add(self, id_: int, spot: Spot) -> None:
        self.spots[id_] = spot
        self._on_node[spot.node].add(id_)
        self._unfiled.add(id_)
        self._shown.pop(spot.node, None)

    def pop(self, id_: int) -> Spot:
        spot = self.spots.pop(id_)
        self._on_node[spot.node].remove(id_)
        self._unfiled.discard(id_)
        self._grid.discard(id_)
        return spot

    def around(self, points: Array, radius: float) -> tuple[list[int], Array]:
        """Ids and rough positions of all within `radius` of any of the points, and of some more."""
        found = self._grid.around(points, radius)
        return list(found), np.reshape(list(found.values()), (-1, 3))

    def nodes(self, ids: list[int]) -> set[int]:
        """Of those among these landmarks that sleep."""
        return {self.spots[id_].node for id_ in ids if id_ in self.spots}

    def follow(self) -> None:
        """Bring the grid up to date with the new ones, and with the nodes that have moved."""
        for node in self._atlas.graph.take_moved():
            self._unfiled.update(self._on_node.get(node, ()))
        if ids := sorted(self._unfiled):
            positions = self._atlas.place([self.spots[id_] for id_ in ids])
            for id_, position in zip(ids, positions, strict=True):
                self._grid.put(id_, position)
            self._unfiled = set()

    def take_changed(self) -> set[int]:
        """Those whose node has moved, or has gained one, since the last call."""
        changed = set()
        used = (node for node, ids in self._on_node.items() if ids)
        for node, world_T_node in self._atlas.node_poses(used).items():
            position, shown = world_T_node[:3, 3], self._shown.get(node)
            if shown is None or math.dist(position, shown) > self._resolution:
                self._shown[node] = position
                self._node_covariances.pop(node, None)
                changed |= self._on_node[node]
        return changed

    def estimate(self, spot: Spot) -> tuple[Array, Array]:
        """Position and covariance in the atlas. A node's part is kept until it has changed."""
        world_T_node = self._atlas.node_poses([spot.node])[spot.node]
        if spot.node not in self._node_covariances:
            self._node_covariances[spot.node] = self._atlas.graph.covariance(pose_key(spot.node))
        position = apply(world_T_node, spot.point)
        jacobian = point_jacobian(position, world_T_node)
        of_node = jacobian @ self._node_covariances[spot.node] @ jacobian.T
        return position, of_node + rotated(world_T_node, spot.covariance)

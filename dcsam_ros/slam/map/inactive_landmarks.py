"""An index of the landmarks that no graph holds. Each moves with the node of its anchor."""

from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.core.spatial_hash import SpatialHash
from dcsam_ros.slam.factors.anchored_point import AnchoredPoint


class InactiveLandmarks:
    def __init__(self, cell_size: float) -> None:
        self.on_node: defaultdict[int, dict[int, AnchoredPoint]] = defaultdict(dict)
        self._nodes: dict[int, int] = {}
        self._places = SpatialHash(cell_size)  # as of the last `refile`
        self._unfiled: dict[int, AnchoredPoint] = {}

    def add(self, id_: int, anchor: AnchoredPoint) -> None:
        self._nodes[id_] = anchor.node
        self.on_node[anchor.node][id_] = self._unfiled[id_] = anchor

    def discard(self, id_: int) -> None:
        if id_ in self._nodes:
            del self.on_node[self._nodes.pop(id_)][id_]
            self._unfiled.pop(id_, None)
            self._places.discard(id_)

    def around(self, points: Array, radius: float) -> tuple[list[int], Array]:
        """Ids and rough positions of all within `radius` of any of the points, and of some more."""
        found = self._places.around(points, radius)
        return list(found), np.array(list(found.values())).reshape(-1, 3)

    def refile(
        self, moved_nodes: Iterable[int], place: Callable[[Iterable[AnchoredPoint]], Array]
    ) -> None:
        """Look up the positions of the new ones, and of those on nodes that have moved."""
        for node in moved_nodes:
            self._unfiled.update(self.on_node.get(node, ()))
        if ids := sorted(self._unfiled):
            for id_, position in zip(ids, place(map(self._unfiled.pop, ids)), strict=True):
                self._places.put(id_, position)

"""Finds the landmarks near a point."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dcsam_ros.arrays import Array
from dcsam_ros.slam.graph import Graph

MAX_UNINDEXED = 32


class LandmarkIndex:
    """A k-d tree over a snapshot of the map, and a short list of the landmarks added since."""

    def __init__(self, graph: Graph, landmarks: dict[int, Any]) -> None:
        self._graph = graph
        self._landmarks = landmarks  # by id, in rising order
        self._ids: list[int] = []
        self._tree = KDTree(np.zeros((0, 3)))

    def invalidate(self) -> None:
        """Call when the map has moved."""
        self._ids, self._tree = [], KDTree(np.zeros((0, 3)))

    def near(self, points: Array, radius: float) -> list[int]:
        """The landmarks within `radius` of any of the points, the nearest first."""
        added = []
        for landmark in reversed(self._landmarks):
            if self._ids and landmark <= self._ids[-1]:
                break
            added.append(landmark)
        if len(added) > MAX_UNINDEXED:
            self._ids, added = list(self._landmarks), []
            self._tree = KDTree(self._graph.positions(self._ids))
        # Landmarks creep between snapshots, so look wider and then measure afresh.
        rows = set().union(*self._tree.query_ball_point(points, 1.5 * radius))
        ids = [self._ids[row] for row in sorted(rows) if self._ids[row] in self._landmarks] + added
        offsets = self._graph.positions(ids)[:, None] - points
        distances = np.linalg.norm(offsets, axis=2).min(axis=1)
        return [ids[i] for i in np.argsort(distances, kind="stable") if distances[i] <= radius]

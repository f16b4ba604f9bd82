"""Where the landmarks are. One is awake, as a variable of the live graph, or asleep on a spot."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dcsam_ros.arrays import Array
from dcsam_ros.slam.atlas import Atlas
from dcsam_ros.slam.geometry import rotated
from dcsam_ros.slam.graph import Graph, landmark_key, pose_key
from dcsam_ros.slam.matching import Marginal
from dcsam_ros.slam.odometry import point_jacobian
from dcsam_ros.slam.sleepers import Sleepers
from dcsam_ros.slam.spots import Fusion, Spot


class _Survey(NamedTuple):
    """What `near` needs of one version of the live graph."""

    version: int
    ids: list[int]  # the landmarks that are awake
    positions: Array
    lag: tuple[Array, float]


class Landmarks:
    def __init__(self, graph: Graph, atlas: Atlas, reach: float) -> None:
        """`reach` is that of the sensor."""
        self._graph = graph
        self._atlas = atlas
        self._reach = reach
        self._awake: dict[int, dict[Spot, Any]] = {}  # each with its spots' factors
        self._asleep = Sleepers(atlas, 2 * reach, graph.resolution)
        self._fixed: dict[int, Spot] = {}
        self._survey = _Survey(-1, [], np.zeros((0, 3)), atlas.lag())

    def __contains__(self, id_: int) -> bool:
        """Whether the landmark has an estimate."""
        has_spot = id_ in self._asleep.spots or bool(self._awake.get(id_))
        return has_spot or landmark_key(id_) in self._graph.solver

    def add(self, id_: int, position: Array) -> None:
        self._graph.insert(landmark_key(id_), position)
        self._awake[id_] = {}

    def add_fixed(self, id_: int, spot: Spot) -> None:
        self._fixed[id_] = spot
        self._asleep.add(id_, spot)

    def remove(self, id_: int) -> list[Spot]:
        """Take a landmark away, and return its spots."""
        if id_ in self._asleep.spots:
            return [self._asleep.pop(id_)]
        factors = self._awake.pop(id_)
        self._graph.remove(*factors.values())
        self._graph.retract(landmark_key(id_))
        return list(factors)

    def wake(self, id_: int) -> None:
        if id_ in self._asleep.spots:
            (position,), spots = self.positions([id_]), self.remove(id_)
            self.add(id_, position)
            self.tie(id_, spots)

    def tie(self, id_: int, spots: list[Spot]) -> None:
        """Say that a landmark lies on these spots too."""
        if spots:
            self.wake(id_)
            self._atlas.recall({spot.node for spot in spots})
        for spot in spots:
            self._awake[id_][spot] = spot.factor(landmark_key(id_))
            self._graph.add(self._awake[id_][spot])

    def positions(self, ids: list[int]) -> Array:
        solver = self._graph.solver
        solved = [landmark_key(id_) in solver for id_ in ids]
        if all(solved):
            return self._graph.points([landmark_key(id_) for id_ in ids])
        positions = np.empty((len(ids), 3))
        positions[solved] = self.positions([i for i, s in zip(ids, solved, strict=True) if s])
        spots = [self._home(id_) for id_, s in zip(ids, solved, strict=True) if not s]
        positions[np.logical_not(solved)] = self._atlas.place(spots, live_first=True)
        return positions

    def around(self, points: Array, radius: float) -> tuple[list[int], Array]:
        """The landmarks that may be within `radius` of any of the points, the nearest first.

        With them comes the least distance that each can have to each point.
        """
        awake = self._surveyed()
        shift, slack = awake.lag
        slack += self._atlas.graph.resolution  # the atlas reports only longer moves
        sleeping, rough = self._asleep.around(points - shift, radius + slack)
        distances = np.concatenate(
            [cdist(awake.positions, points), cdist(rough + shift, points) - slack]
        )
        least, ids = distances.min(axis=1), awake.ids + sleeping
        rows = np.flatnonzero(least <= radius)
        rows = rows[np.argsort(least[rows], kind="stable")]
        return [ids[row] for row in rows.tolist()], distances[rows]

    def near(self, points: Array, radius: float) -> list[int]:
        """The landmarks within `radius` of any of the points, the nearest first."""
        ids = self.around(points, radius)[0]
        self._recall(ids)
        distances = cdist(self.positions(ids), points).min(axis=1)
        return [
            ids[row] for row in np.argsort(distances, kind="stable") if distances[row] <= radius
        ]

    def marginal(self, ids: list[int]) -> Marginal:
        """The joint Gaussian. A sleeping landmark moves with its node, which the graph knows."""
        asleep = self._asleep.spots
        spots = {row: asleep[id_] for row, id_ in enumerate(ids) if id_ in asleep}
        awake = [row for row in range(len(ids)) if row not in spots]
        nodes = list({spot.node for spot in spots.values()})
        self._recall(ids)
        keys = [*(landmark_key(ids[row]) for row in awake), *map(pose_key, nodes)]
        means, covariance = self.positions(ids), self._graph.solver.covariance(*keys)
        jacobian = np.zeros((len(ids), 3, len(covariance)))
        jacobian[awake, :, : 3 * len(awake)] = np.eye(3 * len(awake)).reshape(-1, 3, 3 * len(awake))
        own = np.zeros((len(ids), 3, 3))
        for number, world_T_node in enumerate(self._graph.poses(nodes)):
            rows = [row for row, spot in spots.items() if spot.node == nodes[number]]
            column = 3 * len(awake) + 6 * number
            jacobian[rows, :, column : column + 6] = -point_jacobian(means[rows], world_T_node)
            own[rows] = rotated(world_T_node, np.array([spots[row].covariance for row in rows]))
        flat = jacobian.reshape(3 * len(ids), -1)
        blocks = (flat @ covariance @ flat.T).reshape(len(ids), 3, len(ids), 3).swapaxes(1, 2)
        blocks[np.diag_indices(len(ids))] += own
        return Marginal(means, blocks)

    def estimate(self, id_: int) -> tuple[Array, Array]:
        """Position and covariance."""
        if (key := landmark_key(id_)) in self._graph.solver:
            return self._graph.points([key])[0], self._graph.covariance(key)
        return self._asleep.estimate(self._home(id_))

    def take_changed(self) -> set[int]:
        """The landmarks that are awake, or have fallen asleep or moved since the last call."""
        return self._asleep.take_changed().union(self._awake)

    def settle(self, new: dict[int, list[Spot]], busy: set[int]) -> set[int]:
        """Leave each landmark one spot, and tell the atlas what the others say of their nodes.

        Landmarks that are not `busy` go to sleep. Returns the nodes of those that stay awake.
        """
        spots = {id_: [*factors, *new.get(id_, ())] for id_, factors in self._awake.items()}
        nodes = (spot.node for own in spots.values() for spot in own)
        fusion = Fusion(self._atlas.node_poses(nodes, live_first=True))
        homes = {id_: fusion.fuse(own, id_ in self._fixed) for id_, own in spots.items() if own}
        self._atlas.add(fusion.alignments())
        for id_, home in homes.items():
            if id_ not in busy:
                self.remove(id_)
                self._asleep.add(id_, home if id_ in self._fixed else fusion.on_oldest(home))
            elif list(self._awake[id_]) != [home]:
                self._graph.remove(*self._awake[id_].values())
                self._awake[id_] = {}
                self.tie(id_, [home])
        return {spot.node for factors in self._awake.values() for spot in factors}

    @contextmanager
    def unfolding(self, ids: list[int]) -> Iterator[None]:
        """Wake these landmarks, and drop all spots but those of a fixed map."""
        sleeping = [id_ for id_ in ids if id_ in self._asleep.spots]
        positions = self._atlas.place([self._asleep.spots[id_] for id_ in sleeping])
        for id_, position in zip(sleeping, positions, strict=True):
            self._graph.insert(landmark_key(id_), position)
        awake: dict[int, dict[Spot, Any]] = {id_: {} for id_ in [*self._awake, *sleeping]}
        for id_, factors in awake.items():
            self._graph.remove(*self._awake.get(id_, {}).values())
            if spot := self._fixed.get(id_):
                factors[spot] = spot.factor(landmark_key(id_))
                self._graph.add(factors[spot])
        yield
        for id_ in sleeping:
            self.remove(id_)
        self._awake = awake

    def follow(self) -> None:
        """Solve the live graph, and let the sleeping landmarks follow the atlas."""
        self._graph.solve()
        self._asleep.follow()

    def _recall(self, ids: list[int]) -> None:
        """Solve the live graph with the nodes of these landmarks in it."""
        nodes = self._asleep.nodes(ids)
        if self._atlas.lacks(nodes):
            # Recalling costs a solve, so it also takes the nodes that will be wanted soon.
            spots = (self._asleep.spots[id_] for id_ in ids if id_ in self._asleep.spots)
            points = self._atlas.place([spot for spot in spots if self._atlas.lacks([spot.node])])
            others, rough = self._asleep.around(points, self._reach)
            close = cdist(rough, points).min(axis=1) <= self._reach
            nodes |= self._asleep.nodes(list(compress(others, close)))
        self._atlas.recall(nodes)
        self._graph.solve()

    def _surveyed(self) -> _Survey:
        self.follow()
        if self._survey.version != self._graph.version:
            ids = list(self._awake)
            self._survey = _Survey(self._graph.version, ids, self.positions(ids), self._atlas.lag())
        return self._survey

    def _home(self, id_: int) -> Spot:
        return self._asleep.spots.get(id_) or next(iter(self._awake[id_]))

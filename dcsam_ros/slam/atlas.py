"""The past of the drive as a coarse pose graph, which lends the live graph what that needs.

Every few keyframes one is a node, and the others hang on it. The atlas sums up the factors that
have left the live graph, so its marginal on the variables that both share stands in for them.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.geometry import apply, inverse
from dcsam_ros.slam.graph import Graph, pose_key
from dcsam_ros.slam.prior import joint_prior
from dcsam_ros.slam.spots import Spot

# Poses alone bear a longer way from where they were linearised, so far nodes are left in peace.
COARSENESS = 6


class Atlas:
    def __init__(self, live: Graph) -> None:
        self._live = live
        self._reset()

    def _reset(self) -> None:
        self.graph = Graph(COARSENESS * self._live.resolution)
        #: The node of each keyframe that has left the live graph, and `node_T_body`.
        self.hung: dict[int, tuple[int, Transform]] = {}
        self._priors: dict[Any, None] = {}
        self._shared: list[int] = []  # besides the nodes
        self._nodes: dict[int, Array] = {}  # the shared ones, and where the atlas has them
        self._wanted: set[int] = set()
        self._lent: list[Any] = []

    def add(self, factors: Iterable[Any]) -> None:
        self.graph.adopt(self._live, factors)

    def hang(self, keyframes: range) -> None:
        """Hang keyframes on the first of them, as the live graph has them."""
        world_T_body = self._live.poses(keyframes)
        node = keyframes[0]
        for index, node_T_body in enumerate(inverse(world_T_body[0]) @ world_T_body, start=node):
            self.hung[index] = node, node_T_body

    def hold(self, priors: list[Any]) -> None:
        """Hold exactly these priors, in place of the live graph."""
        new = [prior for prior in priors if prior not in self._priors]
        self.graph.remove(*(prior for prior in self._priors if prior not in priors))
        self._priors = dict.fromkeys(priors)
        self.add(new)
        self._live.shelve(*new)

    def share(self, nodes: Iterable[int], others: Iterable[int]) -> None:
        """Lend these nodes and other variables, and the nodes recalled since the last call."""
        self._shared = list(others)
        self._lend({*nodes, *self._wanted})
        self._wanted = set()

    def refresh(self, priors: list[Any], others: Iterable[int]) -> None:
        """Hold these priors instead, and lend these variables besides the same nodes."""
        self.hold(priors)
        self._shared = list(others)
        self._lend(set(self._nodes))

    def lacks(self, nodes: Iterable[int]) -> bool:
        """Whether the live graph is without any of these nodes."""
        return any(n not in self._nodes and pose_key(n) in self.graph.solver for n in nodes)

    def recall(self, nodes: set[int]) -> None:
        """Have these nodes in the live graph from its next solve on."""
        self._wanted.update(node for node in nodes if pose_key(node) in self.graph.solver)
        if self.lacks(nodes):
            self._lend(self._wanted | self._nodes.keys())

    def lag(self) -> tuple[Array, float]:
        """How the live graph has moved the nodes, while the atlas has yet to follow.

        That is their mean shift, and the metres by which one of them departs from it at most.
        """
        nodes = [node for node in self._nodes if pose_key(node) in self._live.solver]
        if not nodes:
            return np.zeros(3), 0.0
        offsets = self._live.poses(nodes)[:, :3, 3] - [self._nodes[node] for node in nodes]
        shift = offsets.mean(axis=0)
        return shift, float(np.linalg.norm(offsets - shift, axis=1).max())

    def node_poses(self, nodes: Iterable[int], live_first: bool = False) -> dict[int, Transform]:
        """`world_T_node`, from whichever graph has the node."""
        first, second = (self._live, self.graph) if live_first else (self.graph, self._live)
        distinct = set(nodes)
        here = [node for node in distinct if pose_key(node) in first.solver]
        there = list(distinct.difference(here))
        return dict(zip(here + there, [*first.poses(here), *second.poses(there)], strict=True))

    def place(self, spots: list[Spot], live_first: bool = False) -> Array:
        """The spots' points in the world frame."""
        world_T_node = self.node_poses((spot.node for spot in spots), live_first)
        return np.reshape([apply(world_T_node[spot.node], spot.point) for spot in spots], (-1, 3))

    def poses(self, keyframes: Iterable[int]) -> Array:
        """`world_T_body` of keyframes that have left the live graph."""
        hung = [self.hung[keyframe] for keyframe in keyframes]
        world_T_node = self.node_poses(node for node, _ in hung)
        nodes = np.reshape([world_T_node[node] for node, _ in hung], (-1, 4, 4))
        return nodes @ np.reshape([node_T_body for _, node_T_body in hung], (-1, 4, 4))

    @contextmanager
    def unfolding(self) -> Iterator[None]:
        """Give every keyframe and every other variable back to the live graph."""
        for keyframe, world_T_body in zip(self.hung, self.poses(self.hung), strict=True):
            if pose_key(keyframe) not in self._live.solver:
                self._live.insert(pose_key(keyframe), gtsam.Pose3(world_T_body))
        for prior in self._priors:
            self._live.copy_values(self.graph, prior.keys())
        self._live.remove(*self._lent)
        yield
        self._reset()

    def _lend(self, nodes: set[int]) -> None:
        """Replace the live graph's prior with one that covers these nodes."""
        ordered = sorted(nodes, reverse=True)
        poses = [pose_key(node) for node in ordered]
        keys = [*poses, *self._shared]
        self.graph.solve(focus=keys)
        self._nodes = dict(zip(ordered, self.graph.poses(ordered)[:, :3, 3], strict=True))
        self._live.remove(*self._lent)
        self._lent = [joint_prior(poses, self._shared, *self.graph.solver.linearized(*keys))]
        self._live.copy_values(self.graph, keys)
        self._live.add(*self._lent)

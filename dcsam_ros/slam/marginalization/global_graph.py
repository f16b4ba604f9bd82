"""The past of the drive as a sparse pose graph, whose marginal stands in for it in the window.

Every few keyframes one is a node, and the others are anchored to it. The variables that both
graphs have are the separator, and a marginal prior on them carries all that the window needs.
"""

import math
from collections.abc import Iterable

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.core.estimate import Estimate
from dcsam_ros.slam.core.keys import pose_key
from dcsam_ros.slam.factors.anchored_point import AnchoredPoint
from dcsam_ros.slam.factors.marginal_prior import marginal_prior


class GlobalGraph:
    def __init__(self, estimate: Estimate, window: Estimate) -> None:
        self.estimate = estimate
        #: The node of each keyframe that has left the window, and `node_T_body`.
        self.anchored: dict[int, tuple[int, Transform]] = {}
        self.priors: dict[gtsam.NonlinearFactor, None] = {}  # that it has taken from the window
        self.marginal_priors: list[gtsam.NonlinearFactor] = []  # one, unless it is empty
        self.separator_nodes: dict[int, Array] = {}  # and where it has them
        self.separator_parameters: list[int] = []
        self._window = window

    def set_separator(self, nodes: list[int], parameters: list[int]) -> None:
        self.separator_nodes = dict(zip(nodes, self.estimate.poses(nodes)[:, :3, 3], strict=True))
        self.separator_parameters = parameters
        poses = [pose_key(node) for node in nodes]
        linear = self.estimate.linearized(*poses, *parameters)
        self.marginal_priors = [marginal_prior(poses, parameters, *linear)]

    def own_nodes(self, nodes: Iterable[int]) -> set[int]:
        return {node for node in nodes if pose_key(node) in self.estimate}

    def pending_correction(self) -> tuple[Array, float]:
        """How the window has moved the separator, while the global graph has yet to follow.

        That is its nodes' mean shift, and the metres by which one of them departs from it at most.
        """
        known = self.separator_nodes
        if not (nodes := [node for node in known if pose_key(node) in self._window]):
            return np.zeros(3), 0.0
        offsets = self._window.poses(nodes)[:, :3, 3] - [known[node] for node in nodes]
        shift = offsets.sum(axis=0) / len(nodes)
        return shift, max(math.hypot(*rest) for rest in (offsets - shift).tolist())

    def node_poses(self, nodes: Iterable[int], window_first: bool = False) -> dict[int, Transform]:
        """`world_T_node`, from whichever graph has the node."""
        first, second = (self.estimate, self._window)[:: -1 if window_first else 1]
        distinct = set(nodes)
        here = [node for node in distinct if pose_key(node) in first]
        there = list(distinct.difference(here))
        return dict(zip(here + there, [*first.poses(here), *second.poses(there)], strict=True))

    def place(self, anchors: Iterable[AnchoredPoint], window_first: bool = False) -> Array:
        """The points in the world frame."""
        anchors = list(anchors)
        world_T_node = self.node_poses((anchor.node for anchor in anchors), window_first)
        poses = np.array([world_T_node[anchor.node] for anchor in anchors]).reshape(-1, 4, 4)
        points = np.array([anchor.point for anchor in anchors]).reshape(-1, 3, 1)
        return (poses[:, :3, :3] @ points)[..., 0] + poses[:, :3, 3]

    def poses(self, keyframes: Iterable[int]) -> Array:
        """`world_T_body` of keyframes that have left the window."""
        anchored = [self.anchored[keyframe] for keyframe in keyframes]
        world_T_node = self.node_poses(node for node, _ in anchored)
        nodes = np.reshape([world_T_node[node] for node, _ in anchored], (-1, 4, 4))
        return nodes @ np.reshape([node_T_body for _, node_T_body in anchored], (-1, 4, 4))

"""The drive from one node to the next, summed up for the atlas from its own factors alone."""

from collections.abc import Iterable
from typing import Any

import gtsam
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.backbone import anchor
from dcsam_ros.slam.geometry import IDENTITY, inverse
from dcsam_ros.slam.graph import BIAS_SIZE, Graph, bias_key, landmark_key, pose_key
from dcsam_ros.slam.odometry import Step, point_jacobian
from dcsam_ros.slam.spots import Spot
from dcsam_ros.slam.stretch import vector_prior

MIN_INFORMATION = 1e-4  # on the bias, whose prior has 1


class Section:
    def __init__(self, live: Graph, nodes: list[int], stretch: int, factors: Iterable[Any]) -> None:
        """Solve the factors with the first node held, and the bias as the live graph knows it.

        There are two nodes, or one if no odometry leads on from it.
        """
        self._nodes, self._stretch, bias = nodes, stretch, bias_key(stretch)
        self._known = live.vector(bias), live.covariance(bias)
        known = vector_prior(bias, *self._known)
        self._graph = Graph(live.resolution)
        self._graph.adopt(live, [anchor(nodes[0], live.pose(nodes[0]).matrix()), known, *factors])
        self._graph.solve()
        self._world_T_nodes = self._graph.poses(nodes)
        self._nodes_T_world = inverse(self._world_T_nodes)

    def step(self) -> Step:
        """The motion from node to node, given the bias."""
        (start, end), bias = self._nodes, bias_key(self._stretch)
        joint = self._graph.solver.covariance(pose_key(end), bias)
        sensitivity, covariance = _conditional(joint, len(joint) - BIAS_SIZE)
        unbiased = self._graph.pose(end).expmap(-sensitivity @ self._graph.vector(bias))
        start_T_end = self._nodes_T_world[0] @ unbiased.matrix()
        return Step(start, end, self._stretch, start_T_end, covariance, sensitivity)

    def bias_factors(self) -> list[gtsam.NonlinearFactor]:
        """What the section says of the bias by itself, as a track seen twice does."""
        key, (mean, covariance) = bias_key(self._stretch), self._known
        information = np.linalg.inv(self._graph.covariance(key))
        gains, axes = np.linalg.eigh(information - np.linalg.inv(covariance))
        if not (kept := gains > MIN_INFORMATION).any():
            return []
        root = (axes[:, kept] * np.sqrt(gains[kept])).T
        pull = root @ information @ (self._graph.vector(key) - mean) / gains[kept]
        linear = gtsam.JacobianFactor(key, root, pull, gtsam.noiseModel.Unit.Create(len(pull)))
        at = gtsam.Values()
        at.insert(key, mean)
        return [gtsam.LinearContainerFactor(linear, at)]

    def spots(self, landmarks: list[int]) -> dict[int, Spot]:
        """Each landmark on the node that is surer of it, less the noise that the atlas models."""
        keys, spots = [landmark_key(landmark) for landmark in landmarks], {}
        given = [*map(pose_key, self._nodes[1:]), bias_key(self._stretch)]
        joint = self._graph.solver.covariance(*keys, *given)
        for row, point in enumerate(self._graph.points(keys)):
            rows = np.r_[3 * row : 3 * row + 3, 3 * len(keys) : len(joint)]
            own = joint[rows[:, None], rows]
            side = int(len(self._nodes) > 1 and self._from_end(point, own) < own[:3, :3].trace())
            node, in_world = self._nodes[side], (point, _conditional(own, 3)[1])
            spots[landmarks[row]] = Spot(node, *in_world).moved(node, self._nodes_T_world[side])
        return spots

    def _from_end(self, point: Array, joint: Array) -> float:
        """Total variance of a point as seen from the last node, from the joint of the two."""
        jacobian = np.hstack([IDENTITY, point_jacobian(point, self._world_T_nodes[-1])])
        return float((jacobian @ joint[:9, :9] @ jacobian.T).trace())


def _conditional(joint: Array, size: int) -> tuple[Array, Array]:
    """Slope and covariance of a Gaussian's first `size` coordinates, given the others."""
    slope = np.linalg.solve(joint[size:, size:], joint[size:, :size]).T.astype(float)
    return slope, joint[:size, :size] - slope @ joint[size:, :size]

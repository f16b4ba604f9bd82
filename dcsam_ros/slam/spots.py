"""What the atlas keeps of an object: a point in the frame of a node."""

from collections import defaultdict
from dataclasses import dataclass

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.geometry import apply, inverse, rotated, skew
from dcsam_ros.slam.graph import pose_key

# One or two shared objects leave a turn open, and a noise model must not.
OPEN_INFORMATION = 1e-4 * np.eye(6)
FIRM_TIE = 2  # shared objects


@dataclass(frozen=True, eq=False)
class Spot:
    node: int
    point: Array
    covariance: Array

    def moved(self, node: int, node_T_own: Transform) -> "Spot":
        return Spot(node, apply(node_T_own, self.point), rotated(node_T_own, self.covariance))

    def fused(self, other: "Spot") -> "Spot":
        """The weighted mean with a spot on the same node."""
        gain = self.covariance @ np.linalg.inv(self.covariance + other.covariance)
        covariance = gain @ other.covariance
        point = self.point + gain @ (other.point - self.point)
        return Spot(self.node, point, (covariance + covariance.T) / 2)

    def factor(self, landmark: int) -> gtsam.CustomFactor:
        """Ties a variable to the spot. GTSAM's own factors on points take no full covariance."""
        node = pose_key(self.node)

        def residual(_: object, values: gtsam.Values, jacobians: list[Array] | None) -> Array:
            pose, point = values.atPose3(node), values.atPoint3(landmark)
            if jacobians is None:
                return pose.transformTo(point) - self.point
            by_pose, by_point = np.empty((3, 6), order="F"), np.empty((3, 3), order="F")
            local = pose.transformTo(point, by_pose, by_point)
            jacobians[0], jacobians[1] = by_pose, by_point
            return local - self.point

        noise = gtsam.noiseModel.Gaussian.Covariance(self.covariance)
        return gtsam.CustomFactor(noise, [node, landmark], residual)


class Fusion:
    """Brings the spots of each landmark together, and gathers what that says of their nodes."""

    def __init__(self, world_T_node: dict[int, Transform]) -> None:
        self._world_T_node = world_T_node
        self._shared: defaultdict[tuple[int, int], list[tuple[Spot, Spot]]] = defaultdict(list)

    def fuse(self, spots: list[Spot], fixed: bool) -> Spot:
        """The first spot, refined by the others unless it is `fixed`."""
        home, *others = spots
        for other in others:
            if other.node != home.node:
                self._shared[home.node, other.node].append((home, other))
            if not fixed:
                home = home.fused(self._carried(other, home.node))
        return home

    def alignments(self) -> list[gtsam.BetweenFactorPose3]:
        return [alignment(pairs, self._between(*nodes)) for nodes, pairs in self._shared.items()]

    def on_oldest(self, spot: Spot) -> Spot:
        """Move a spot to an earlier node that its own is firmly tied to, if there is one.

        A street then needs the nodes of one pass only, however often it is driven.
        """
        firm = (nodes for nodes, pairs in self._shared.items() if len(pairs) >= FIRM_TIE)
        oldest = min((home for home, other in firm if other == spot.node), default=spot.node)
        return self._carried(spot, oldest) if oldest < spot.node else spot

    def _carried(self, spot: Spot, node: int) -> Spot:
        """The pose between the nodes rests on spots like this one, so its noise counts twice."""
        return Spot(spot.node, spot.point, 2 * spot.covariance).moved(
            node, self._between(node, spot.node)
        )

    def _between(self, a: int, b: int) -> Transform:
        return inverse(self._world_T_node[a]) @ self._world_T_node[b]


def alignment(pairs: list[tuple[Spot, Spot]], home_T_other: Transform) -> gtsam.BetweenFactorPose3:
    """What the objects that two nodes share say of the pose between them, near `home_T_other`."""
    information, gradient = OPEN_INFORMATION.copy(), np.zeros(6)
    for home, other in pairs:
        placed = other.moved(home.node, home_T_other)
        jacobian = home_T_other[:3, :3] @ np.hstack([-skew(other.point), np.eye(3)])
        weighted = np.linalg.solve(home.covariance + placed.covariance, jacobian).T
        information += weighted @ jacobian
        gradient += weighted @ (home.point - placed.point)
    return gtsam.BetweenFactorPose3(
        pose_key(home.node),
        pose_key(other.node),
        gtsam.Pose3(home_T_other).expmap(np.linalg.solve(information, gradient)),
        gtsam.noiseModel.Gaussian.Information(information),
    )

"""Leaves each object one anchor, and finds what its others say of the poses between their nodes."""

from collections import defaultdict
from collections.abc import Container, Mapping

import gtsam
import numpy as np

from dcsam_ros.arrays import Transform
from dcsam_ros.slam.core.geometry import inverse, skew
from dcsam_ros.slam.core.keys import pose_key
from dcsam_ros.slam.factors.anchored_point import AnchoredPoint
from dcsam_ros.slam.map.map_object import MapObject

# One or two shared objects leave a turn open, and a noise model must not.
OPEN_INFORMATION = 1e-4 * np.eye(6)
FIRM_TIE = 2  # shared objects

Shared = list[tuple[AnchoredPoint, AnchoredPoint]]


def fuse_anchors(
    anchors: Mapping[MapObject, list[AnchoredPoint]],
    world_T_node: Mapping[int, Transform],
    observed: Container[MapObject],
) -> tuple[dict[MapObject, AnchoredPoint], list[gtsam.BetweenFactorPose3]]:
    """An object's first anchor is refined by its others, unless the object is fixed."""

    def between(a: int, b: int) -> Transform:
        return inverse(world_T_node[a]) @ world_T_node[b]

    def carried(anchor: AnchoredPoint, node: int) -> AnchoredPoint:
        """The pose between the nodes rests on anchors like this one, so its noise counts twice."""
        wider = AnchoredPoint(anchor.node, anchor.point, 2 * anchor.covariance)
        return wider.moved(node, between(node, anchor.node))

    shared: defaultdict[tuple[int, int], Shared] = defaultdict(list)
    fused = {}
    for obj, (anchor, *others) in anchors.items():
        for other in others:
            if other.node != anchor.node:
                shared[anchor.node, other.node].append((anchor, other))
            if not obj.fixed:
                anchor = anchor.fused(carried(other, anchor.node))
        fused[obj] = anchor
    # With objects on the oldest node that will do, a street needs the nodes of one pass only.
    firm = [nodes for nodes, pairs in shared.items() if len(pairs) >= FIRM_TIE]
    for obj, anchor in fused.items():
        oldest = min((first for first, other in firm if other == anchor.node), default=anchor.node)
        if oldest < anchor.node and not obj.fixed and obj not in observed:
            fused[obj] = carried(anchor, oldest)
    return fused, [alignment(pairs, between(*nodes)) for nodes, pairs in shared.items()]


def alignment(pairs: Shared, first_T_other: Transform) -> gtsam.BetweenFactorPose3:
    """What the objects that two nodes share say of the pose between them, near `first_T_other`."""
    information, gradient = OPEN_INFORMATION.copy(), np.zeros(6)
    for first, other in pairs:
        placed = other.moved(first.node, first_T_other)
        jacobian = first_T_other[:3, :3] @ np.hstack([-skew(other.point), np.eye(3)])
        weighted = np.linalg.solve(first.covariance + placed.covariance, jacobian).T
        information += weighted @ jacobian
        gradient += weighted @ (first.point - placed.point)
    return gtsam.BetweenFactorPose3(
        pose_key(first.node),
        pose_key(other.node),
        gtsam.Pose3(first_T_other).expmap(np.linalg.solve(information, gradient)),
        gtsam.noiseModel.Gaussian.Information(information),
    )

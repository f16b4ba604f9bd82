"""The drive from one node to the next, summed up for the global graph from its own factors."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.core.estimate import Estimate
from dcsam_ros.slam.core.geometry import IDENTITY, inverse, point_jacobian
from dcsam_ros.slam.core.keys import BIAS_SIZE, bias_key, pose_key
from dcsam_ros.slam.factors.anchored_point import AnchoredPoint
from dcsam_ros.slam.factors.null_hypothesis import INLIER, NULL, Hypothesis, RobustFactor
from dcsam_ros.slam.factors.odometry import OdometryEdge
from dcsam_ros.slam.factors.priors import pose_prior, vector_prior
from dcsam_ros.slam.map.map_object import MapObject, MappedTrack
from dcsam_ros.slam.map.object_map import ObjectMap
from dcsam_ros.slam.map.pose_graph import PoseGraph

MIN_INFORMATION = 1e-4  # on the bias, whose prior has 1


@dataclass(frozen=True, eq=False)
class Summary:
    factors: list[gtsam.NonlinearFactor]  # on the nodes and the bias
    keyframes: dict[int, tuple[int, Transform]]  # each one's node, and `node_T_body`
    anchors: dict[MapObject, AnchoredPoint]
    tracks: list[MappedTrack]


class Submap:
    """Its `factors` hold the first node still, and the bias as the window knows it."""

    def __init__(
        self, keyframes: range, edges: list[OdometryEdge], segment: int, window: Estimate
    ) -> None:
        # Where no odometry leads on from a session's last keyframe, there is one node only.
        self._nodes = [keyframes.start, keyframes.stop][: 1 + bool(edges)]
        self._keyframes, self._segment, self._bias = keyframes, segment, bias_key(segment)
        self._world_T_body = window.poses(keyframes)
        self._known = window.vector(self._bias), window.covariance(self._bias)
        self._tracks: list[MappedTrack] = []
        self.factors = [
            pose_prior(keyframes.start, self._world_T_body[0]),
            vector_prior(self._bias, *self._known),
            *(edge.factor for edge in edges),
        ]

    def add_track(self, track: MappedTrack, window: Estimate) -> None:
        """A measurement from the next node counts too, for it ties that node to the others."""
        start, end = self._keyframes.start, self._keyframes.stop
        within = {m: factor for m, factor in track.factors.items() if start <= m.keyframe <= end}
        if any(measurement.keyframe < end for measurement in within):
            self._tracks.append(track)
            self.factors += [_chosen(f, window) for f in (track.association, *within.values())]

    def summarize(self, solved: Estimate) -> Summary:
        node, node_T_body = self._nodes[0], inverse(self._world_T_body[0]) @ self._world_T_body
        keyframes = {k: (node, pose) for k, pose in zip(self._keyframes, node_T_body, strict=True)}
        factors = (
            [self._edge(solved).factor, *self._bias_factors(solved)] if self._nodes[1:] else []
        )
        objects = list(dict.fromkeys(track.owner for track in self._tracks))
        anchors = dict(zip(objects, self._anchors(objects, solved), strict=True))
        return Summary(factors, keyframes, anchors, self._tracks)

    def _edge(self, solved: Estimate) -> OdometryEdge:
        """The motion from node to node, given the bias."""
        start, end = self._nodes
        joint = solved.covariance(pose_key(end), self._bias)
        sensitivity, covariance = _conditional(joint, len(joint) - BIAS_SIZE)
        unbiased = solved.pose(end).expmap(-sensitivity @ solved.vector(self._bias))
        start_T_end = solved.pose(start).between(unbiased).matrix()
        return OdometryEdge(start, end, self._segment, start_T_end, covariance, sensitivity)

    def _bias_factors(self, solved: Estimate) -> list[gtsam.NonlinearFactor]:
        """What the submap says of the bias by itself, as a track seen twice does."""
        key, (mean, covariance) = self._bias, self._known
        information = np.linalg.inv(solved.covariance(key))
        gains, axes = np.linalg.eigh(information - np.linalg.inv(covariance))
        if not (kept := gains > MIN_INFORMATION).any():
            return []
        root = (axes[:, kept] * np.sqrt(gains[kept])).T
        pull = root @ information @ (solved.vector(key) - mean) / gains[kept]
        linear = gtsam.JacobianFactor(key, root, pull, gtsam.noiseModel.Unit.Create(len(pull)))
        at = gtsam.Values()
        at.insert(key, mean)
        return [gtsam.LinearContainerFactor(linear, at)]

    def _anchors(self, objects: list[MapObject], solved: Estimate) -> Iterator[AnchoredPoint]:
        """Each object on the node that is surer of it, less the noise that the edge models."""
        keys, world_T_nodes = [obj.key for obj in objects], solved.poses(self._nodes)
        joint = solved.covariance(*keys, *map(pose_key, self._nodes[1:]), self._bias)
        for row, point in enumerate(solved.points(keys)):
            rows = np.r_[3 * row : 3 * row + 3, 3 * len(keys) : len(joint)]
            own = joint[rows[:, None], rows]
            from_end = np.hstack([IDENTITY, point_jacobian(point, world_T_nodes[-1])])
            is_surer = (from_end @ own[:9, :9] @ from_end.T).trace() < own[:3, :3].trace()
            side = -1 if is_surer else 0
            in_world = AnchoredPoint(self._nodes[side], point, _conditional(own, 3)[1])
            yield in_world.moved(self._nodes[side], inverse(world_T_nodes[side]))


def submaps(
    nodes: list[int], poses: PoseGraph, objects: ObjectMap, window: Estimate
) -> Iterator[Submap]:
    onward = {edge.start: edge for edge in poses.window_edges if edge.is_consecutive}
    for node, following in pairwise(nodes):
        edges = [onward[index] for index in range(node, following) if index in onward]
        segment = edges[0].segment if edges else poses.segment.number
        submap = Submap(range(node, following), edges, segment, window)
        for track in objects.window_tracks:
            submap.add_track(track, window)
        yield submap


def _chosen(factor: RobustFactor, window: Estimate) -> gtsam.NonlinearFactor:
    if isinstance(factor, Hypothesis):
        return factor.components[NULL if window.mode(factor.switch) == NULL else INLIER].factors[0]
    return factor


def _conditional(joint: Array, size: int) -> tuple[Array, Array]:
    """Slope and covariance of a Gaussian's first `size` coordinates, given the others."""
    slope = np.linalg.solve(joint[size:, size:], joint[size:, :size]).T.astype(float)
    return slope, joint[:size, :size] - slope @ joint[size:, :size]

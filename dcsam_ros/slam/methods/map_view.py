"""The objects as landmarks for a user. Covariances are costly, so they are kept while they hold."""

import math
from dataclasses import dataclass, replace

from scipy.spatial.distance import pdist

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.backend.map_estimate import MapEstimate
from dcsam_ros.slam.core.geometry import apply, point_jacobian, rotated
from dcsam_ros.slam.core.keys import pose_key
from dcsam_ros.slam.core.scales import Scales
from dcsam_ros.slam.factors.anchored_point import AnchoredPoint
from dcsam_ros.slam.map.map_object import MapObject
from dcsam_ros.slam.map.pose_graph import PoseGraph
from dcsam_ros.slam.map.serialization import as_loaded
from dcsam_ros.slam.map.shapes import Shapes
from dcsam_ros.slam.results import Landmark

# An object is published once its range is known to this share, or views cross at this angle.
MAX_RANGE_SIGMA, MIN_PARALLAX = 0.15, 0.2


@dataclass(eq=False)
class _Node:
    """A node of the global graph, as it was when its landmarks were last described."""

    world_T_node: Transform
    covariance: Array
    landmarks: dict[AnchoredPoint, Landmark]

    def has_moved(self, world_T_node: Transform, scales: Scales) -> bool:
        levers = (scales.node_spacing,) * 3 + (1.0,)
        return bool(abs((world_T_node - self.world_T_node) * levers).max() > scales.resolution)


class MapView:
    def __init__(self, poses: PoseGraph) -> None:
        self._fixed: dict[int, Landmark] | None = None
        if poses.fixed:
            self._fixed = {one.id: one for one in as_loaded(poses.base, with_gone=True).landmarks}
        self._nodes: dict[int, _Node] = {}
        self._shapes = Shapes()

    def published(self, estimate: MapEstimate) -> list[MapObject]:
        objects = estimate.objects.objects.values()
        if self._fixed is not None:
            return [obj for obj in objects if obj.fixed]
        # Before `auto` knew the detector, it may have let in objects with fewer sightings.
        least, first = estimate.objects.config.tracking.min_sightings, estimate.poses.first
        placed = (
            obj for obj in objects if estimate.has_position(obj) and _has_range(obj, estimate)
        )
        return [obj for obj in placed if obj.sightings >= least or obj.first_seen.index < first]

    def landmarks(self, estimate: MapEstimate, cached: bool) -> list[Landmark]:
        objects = self.published(estimate)
        if (saved := self._fixed) is not None:
            return [
                replace(
                    saved[obj.id], probabilities=_classes(obj, estimate), sightings=obj.sightings
                )
                for obj in objects
            ]
        anchors = {obj: obj.anchor for obj in objects if obj.key not in estimate.window}
        world_T_node = self._follow(anchors, estimate)
        kept = ((obj, self._nodes[a.node].landmarks.get(a)) for obj, a in anchors.items())
        landmarks = {obj: landmark for obj, landmark in kept if landmark and cached}
        due = [obj for obj in objects if obj not in landmarks]
        shapes = self._shapes.of(due, estimate.objects.tracks.values(), estimate.solved_poses)
        covariances = estimate.window.point_covariances([o.key for o in due if o not in anchors])
        for obj in due:
            if anchor := anchors.get(obj):
                node = self._nodes[anchor.node]
                position = apply(world_T_node[anchor.node], anchor.point)
                jacobian = point_jacobian(position, node.world_T_node)
                covariance = jacobian @ node.covariance @ jacobian.T
                covariance += rotated(node.world_T_node, anchor.covariance)
            else:
                position = estimate.window.points([obj.key])[0]
                covariance = covariances[obj.key]
            covariance += estimate.scale_covariance(position)
            classes, shape = _classes(obj, estimate), shapes.get(obj, ())
            landmarks[obj] = Landmark(obj.id, position, covariance, classes, obj.sightings, *shape)
            if anchor:
                node.landmarks.setdefault(anchor, landmarks[obj])
        return [landmarks[obj] for obj in objects]

    def _follow(
        self, anchors: dict[MapObject, AnchoredPoint], estimate: MapEstimate
    ) -> dict[int, Transform]:
        """Forget the nodes that have moved or gained a landmark, and return where all are."""
        past, scales = estimate.global_graph, Scales(estimate.objects.config)
        world_T_node = past.node_poses(anchor.node for anchor in anchors.values())
        known = self._nodes = {
            index: node
            for index, node in self._nodes.items()
            if index in world_T_node and not node.has_moved(world_T_node[index], scales)
        }
        new = {
            a.node
            for a in anchors.values()
            if a.node not in known or a not in known[a.node].landmarks
        }
        for index in new:
            known[index] = _Node(world_T_node[index], past.estimate.covariance(pose_key(index)), {})
        return world_T_node


def _has_range(obj: MapObject, estimate: MapEstimate) -> bool:
    """Whether a track has shown it, or else the views of several passes cross."""
    if any(track.summary.range_sigma < MAX_RANGE_SIGMA for track in obj.tracks):
        return True
    if len(obj.tracks) < 2:
        return False
    keyframes = (m.keyframe for track in obj.tracks for m in track.summary.measurements)
    rays = estimate.solved_poses(keyframes)[:, :3, 3] - estimate.positions([obj])
    return bool(pdist(rays, "cosine").max() > 1 - math.cos(MIN_PARALLAX))


def _classes(obj: MapObject, estimate: MapEstimate) -> dict[str, float]:
    names = estimate.poses.base.classes
    return dict(zip(names, obj.attributes.probabilities.tolist(), strict=True))

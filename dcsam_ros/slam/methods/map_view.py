"""The objects as landmarks for a user. Covariances are costly, so they are kept while they hold."""

from dataclasses import dataclass

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.backend.map_estimate import MapEstimate
from dcsam_ros.slam.core.geometry import apply, point_jacobian, rotated
from dcsam_ros.slam.core.keys import pose_key
from dcsam_ros.slam.core.scales import Scales
from dcsam_ros.slam.factors.anchored_point import AnchoredPoint
from dcsam_ros.slam.map.map_object import MapObject
from dcsam_ros.slam.map.pose_graph import PoseGraph
from dcsam_ros.slam.map.serialization import as_loaded
from dcsam_ros.slam.results import Landmark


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
            self._fixed = {saved.id: saved for saved in as_loaded(poses.base).landmarks}
        self._nodes: dict[int, _Node] = {}

    def published(self, estimate: MapEstimate) -> list[MapObject]:
        objects = estimate.objects.objects.values()
        if self._fixed is not None:
            return [obj for obj in objects if obj.fixed]
        return list(filter(estimate.has_position, objects))

    def landmarks(self, estimate: MapEstimate, cached: bool) -> list[Landmark]:
        objects, window = self.published(estimate), estimate.window
        if (saved := self._fixed) is not None:
            return [
                _described(obj, saved[obj.id].position, saved[obj.id].covariance, estimate)
                for obj in objects
            ]
        anchors = {obj: obj.anchor for obj in objects if obj.key not in window}
        world_T_node = self._follow(anchors, estimate)
        landmarks = []
        for obj in objects:
            if anchor := anchors.get(obj):
                node = self._nodes[anchor.node]
                if cached and anchor in node.landmarks:
                    landmarks.append(node.landmarks[anchor])
                    continue
                position = apply(world_T_node[anchor.node], anchor.point)
                jacobian = point_jacobian(position, node.world_T_node)
                covariance = jacobian @ node.covariance @ jacobian.T
                covariance += rotated(node.world_T_node, anchor.covariance)
            else:
                position, covariance = window.points([obj.key])[0], window.covariance(obj.key)
            covariance += estimate.scale_covariance(position)
            landmarks.append(_described(obj, position, covariance, estimate))
            if anchor:
                node.landmarks.setdefault(anchor, landmarks[-1])
        return landmarks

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


def _described(
    obj: MapObject, position: Array, covariance: Array, estimate: MapEstimate
) -> Landmark:
    classes = dict(
        zip(estimate.poses.base.classes, obj.attributes.probabilities.tolist(), strict=True)
    )
    return Landmark(obj.id, position, covariance, classes, obj.sightings)

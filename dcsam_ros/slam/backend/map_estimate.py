"""Where the keyframes and objects are, whichever graph has them. No query here solves."""

from collections.abc import Iterable
from itertools import compress

import gtsam
import numpy as np
from scipy.spatial.distance import cdist

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.core.estimate import Estimate
from dcsam_ros.slam.core.geometry import nearest_first, point_jacobian, rotated
from dcsam_ros.slam.core.keys import pose_key, track_key
from dcsam_ros.slam.core.marginal import Marginal
from dcsam_ros.slam.map.map_object import MapObject, MappedTrack
from dcsam_ros.slam.map.object_map import ObjectMap
from dcsam_ros.slam.map.pose_graph import PoseGraph
from dcsam_ros.slam.marginalization.global_graph import GlobalGraph


class MapEstimate:
    def __init__(
        self,
        poses: PoseGraph,
        objects: ObjectMap,
        window: Estimate,
        past: GlobalGraph,
        slack: float,
    ) -> None:
        """A node can move by `slack` metres before the index of inactive landmarks knows."""
        self.poses, self.objects, self.window, self.global_graph = poses, objects, window, past
        self._slack = slack
        self._version = -1  # of the window, when `around` last looked at it

    def values(self, keys: Iterable[int]) -> gtsam.Values:
        """The window's estimates, else the map's initial values, else the global graph's."""
        solved = {key: key in self.window for key in keys}
        values = self.window.values(compress(solved, solved.values()))
        initial = self.poses.initial | self.objects.initial
        for key in (key for key, is_solved in solved.items() if not is_solved):
            if key in initial:
                values.insert(key, initial[key])
            else:
                values.insert(self.global_graph.estimate.values([key]))
        return values

    def pose(self, keyframe: int) -> Transform:
        """`world_T_body` in the window. For the newest keyframe that may be a prediction."""
        if (key := pose_key(keyframe)) in self.window:
            return self.window.poses([keyframe])[0]
        return self.values([key]).atPose3(key).matrix()

    def keyframe_poses(self, keyframes: Iterable[int]) -> Array:
        """`world_T_body` of any that have been solved for."""
        indices, poses = np.fromiter(keyframes, int), self.poses
        if (live := indices >= poses.oldest).all():
            return self.window.poses(indices.tolist())
        saved = indices < (poses.first if poses.fixed else 0)
        world_T_body = np.empty((len(indices), 4, 4))
        world_T_body[saved] = poses.base["keyframes"]["world_T_body"][indices[saved]]
        world_T_body[~saved & ~live] = self.global_graph.poses(indices[~saved & ~live].tolist())
        world_T_body[live] = self.window.poses(indices[live].tolist())
        return world_T_body

    def all_poses(self) -> Array:
        """`world_T_body` of each keyframe, but for the newest ones if no solve has taken them."""
        return self.keyframe_poses(range(self._last_solved() + 1))

    def solved_poses(self, keyframes: Iterable[int]) -> Array:
        """The last keyframe that a solve has taken stands in for any after it."""
        last = self._last_solved()
        indices, rows = np.unique([min(index, last) for index in keyframes], return_inverse=True)
        return self.keyframe_poses(indices.tolist())[rows]

    def pose_covariance(self) -> Array:
        """Of the newest keyframe: rotation first, in its body frame."""
        return self.window.covariance(pose_key(self.poses.newest.index))

    def scale_covariance(self, position: Array) -> Array:
        """The part of a position's covariance that comes from the uncertain scale."""
        offset = position - self.poses.origin
        return self.poses.scale_variance * np.outer(offset, offset)

    def has_position(self, obj: MapObject) -> bool:
        return bool(obj.anchors) or obj.key in self.window

    def positions(self, objects: list[MapObject]) -> Array:
        solved = [obj.key in self.window for obj in objects]
        points = self.window.points([obj.key for obj in compress(objects, solved)])
        if len(points) == len(objects):
            return points
        anchors = (
            obj.anchor for obj, is_solved in zip(objects, solved, strict=True) if not is_solved
        )
        positions = np.empty((len(objects), 3))
        positions[solved] = points
        positions[np.logical_not(solved)] = self.global_graph.place(anchors, window_first=True)
        return positions

    def track_position(self, track: MappedTrack) -> Array | None:
        """Where a track's object appeared to be, if there is an estimate yet."""
        if (key := track_key(track.id)) in self.window:
            return self.window.points([key])[0]
        return self.global_graph.place([track.anchor])[0] if track.anchor else None

    def around(self, points: Array, radius: float) -> tuple[list[MapObject], Array]:
        """The objects that may be within `radius` of any of the points, the nearest first.

        With them comes the least distance that each can have to each point.
        """
        if self._version != self.window.version:
            self._version, self._active = self.window.version, list(self.objects.active)
            self._active_positions = self.positions(self._active)
            self._pending = self.global_graph.pending_correction()
        shift, slack = self._pending[0], self._pending[1] + self._slack
        ids, rough = self.objects.inactive.around(points - shift, radius + slack)
        objects = self._active + [self.objects.objects[id_] for id_ in ids]
        distances = cdist(points, np.concatenate([self._active_positions, rough + shift])).T
        distances[len(self._active) :] -= slack
        rows = nearest_first(distances, radius)
        return [objects[row] for row in rows], distances[rows]

    def near(self, points: Array, radius: float) -> list[MapObject]:
        """The objects within `radius` of any of the points, the nearest first."""
        objects = self.around(points, radius)[0]
        return [objects[i] for i in nearest_first(cdist(self.positions(objects), points), radius)]

    def nodes_near(self, points: Array, radius: float) -> set[int]:
        """Those of the inactive objects around points of the global graph."""
        ids, rough = self.objects.inactive.around(points, radius)
        rows = nearest_first(cdist(rough, points), radius)
        return {self.objects.objects[ids[row]].anchor.node for row in rows}

    def marginal(self, objects: list[MapObject]) -> Marginal:
        """The joint Gaussian. An inactive object moves with its node, which must be activated."""
        active = [row for row, obj in enumerate(objects) if obj.key in self.window]
        anchors = {row: obj.anchor for row, obj in enumerate(objects) if row not in active}
        nodes, size = list({anchor.node for anchor in anchors.values()}), 3 * len(active)
        keys = [*(objects[row].key for row in active), *map(pose_key, nodes)]
        means, covariance = self.positions(objects), self.window.covariance(*keys)
        jacobian = np.zeros((len(objects), 3, len(covariance)))
        jacobian[active, :, :size] = np.eye(size).reshape(len(active), 3, size)
        own = np.zeros((len(objects), 3, 3))
        for number, world_T_node in enumerate(self.window.poses(nodes)):
            rows = [row for row, anchor in anchors.items() if anchor.node == nodes[number]]
            column = size + 6 * number
            jacobian[rows, :, column : column + 6] = -point_jacobian(means[rows], world_T_node)
            own[rows] = rotated(world_T_node, np.array([anchors[row].covariance for row in rows]))
        flat, count = jacobian.reshape(3 * len(objects), -1), len(objects)
        blocks = (flat @ covariance @ flat.T).reshape(count, 3, count, 3).swapaxes(1, 2)
        blocks[np.diag_indices(count)] += own
        return Marginal(means, blocks)

    def _last_solved(self) -> int:
        last = len(self.poses.keyframes) - 1
        while pose_key(last) not in self.window:
            last -= 1
        return last

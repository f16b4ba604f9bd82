"""Brings the solver up to date with the map: the sliding window, and the global graph behind it."""

from collections import Counter
from collections.abc import Callable, Iterable
from itertools import chain

import gtsam

from dcsam_ros.arrays import Array
from dcsam_ros.slam.backend.graph import Graph
from dcsam_ros.slam.backend.map_estimate import MapEstimate
from dcsam_ros.slam.core.keys import keyframe_of, pose_key, track_key
from dcsam_ros.slam.core.scales import Scales
from dcsam_ros.slam.map.map_object import MapObject
from dcsam_ros.slam.map.object_map import ObjectMap
from dcsam_ros.slam.map.pose_graph import PoseGraph
from dcsam_ros.slam.marginalization.anchor_fusion import fuse_anchors
from dcsam_ros.slam.marginalization.global_graph import GlobalGraph
from dcsam_ros.slam.marginalization.sliding_window import window_parameters
from dcsam_ros.slam.marginalization.submap import Submap, Summary, submaps
from dcsam_ros.solver import Factor

# Poses alone bear a longer way from where they were linearised, so far nodes are left in peace.
COARSENESS = 6


class Backend:
    """The map changes only after the solve that a change needs, so a failed one loses nothing."""

    estimate: MapEstimate
    _in_use: set[int]  # nodes asked for since the window last slid

    def __init__(
        self,
        poses: PoseGraph,
        objects: ObjectMap,
        method_factors: Callable[[], Iterable[Factor]],
        counts: Counter[str],
    ) -> None:
        self._poses, self._objects, self._method_factors = poses, objects, method_factors
        self._counts = counts
        self._scales = Scales(objects.config)
        self._window = Graph(self._scales.resolution, counts)
        self._start_global_graph()

    def solve(self) -> None:
        """Give the window the factors that the map now has for it."""
        poses, objects, past = self._poses, self._objects, self.estimate.global_graph
        if waking := [obj for obj in objects.active if obj.anchors and obj.key not in self._window]:
            places = self.estimate.positions(waking)
            objects.initial.update(zip((obj.key for obj in waking), places, strict=True))
        nodes = past.own_nodes({anchor.node for obj in objects.active for anchor in obj.anchors})
        if past.priors.keys() - poses.priors:  # the global graph has a prior that was replaced
            self._update_global([], {*past.separator_nodes, *nodes}, poses.oldest)
        elif nodes - past.separator_nodes.keys():
            self._widen_separator(nodes)
        self._solve_window(
            (prior for prior in poses.priors if prior not in past.priors),
            past.marginal_priors,
            poses.window_factors(),
            objects.window_factors(poses.oldest),
        )
        objects.inactive.refile((), past.place)

    def converge(self) -> None:
        self.solve()
        self._window.converge()

    def activate(self, objects: list[MapObject]) -> None:
        """Bring the nodes of these objects into the window, so that they have a joint marginal."""
        past = self.estimate.global_graph
        anchors = [obj.anchor for obj in objects if obj not in self._objects.active]
        nodes = past.own_nodes({anchor.node for anchor in anchors})
        self._in_use |= nodes
        if missing := nodes - past.separator_nodes.keys():
            # This costs a solve, so it also takes the nodes that will be wanted soon.
            points = past.place(anchor for anchor in anchors if anchor.node in missing)
            self._widen_separator(self.estimate.nodes_near(points, self._scales.node_spacing))
            self.solve()

    def activate_near(self, points: Array, radius: float) -> list[MapObject]:
        """Activate and return the objects that may be within `radius` of any of the points."""
        self.activate(objects := self.estimate.around(points, radius)[0])
        return objects

    def marginalize(self, nodes: list[int]) -> None:
        """Move everything before the last of these nodes from the window to the global graph."""
        poses, objects, past = self._poses, self._objects, self.estimate.global_graph
        summaries = list(map(self._summarize, submaps(nodes, poses, objects, self._window)))
        end, anchors = nodes[-1], {obj: list(obj.anchors) for obj in objects.active}
        factors = [e.factor for e in poses.window_edges if e.end <= end and not e.is_consecutive]
        for summary in summaries:
            factors += summary.factors
            past.anchored |= summary.keyframes
            for obj, anchor in summary.anchors.items():
                anchors[obj].append(anchor)
        leaving = (m for m in poses.window_measurements if m.keyframe < end)
        factors += [m.moved(*past.anchored[m.keyframe]).factor for m in leaving]
        observed = objects.observed_from(end)
        world_T_node = past.node_poses((a.node for a in chain(*anchors.values())), True)
        anchors = {obj: own for obj, own in anchors.items() if own}
        fused, alignments = fuse_anchors(anchors, world_T_node, observed)
        separator = {end, *self._in_use, *(fused[obj].node for obj in observed & fused.keys())}
        self._update_global(factors + alignments, separator, end)

        for summary in summaries:
            for track in summary.tracks:
                track.anchor = summary.anchors[track.owner]
        poses.leave_window(end)
        objects.leave_window(end, fused)
        self._in_use = set()
        self.solve()

    def restore_full_graph(self) -> None:
        """Put the whole drive back into the window, in full detail."""
        poses, objects, past = self._poses, self._objects, self.estimate.global_graph
        objects.settle(objects.window_tracks)
        for keyframe, world_T_body in zip(past.anchored, past.poses(past.anchored), strict=True):
            poses.initial[pose_key(keyframe)] = gtsam.Pose3(world_T_body)
        anchors = {track_key(t.id): t.anchor for t in objects.measured_tracks() if t.anchor}
        anchors |= {obj.key: obj.anchor for obj in objects.objects.values() if obj.anchors}
        objects.initial.update(zip(anchors, past.place(anchors.values()), strict=True))
        self._solve_window(poses.all_factors(), objects.all_factors())
        poses.restore_window()
        objects.restore_window()
        self._start_global_graph()

    def _start_global_graph(self) -> None:
        self._global = Graph(COARSENESS * self._scales.resolution, self._counts)
        self._in_use = set()
        past, slack = GlobalGraph(self._global, self._window), COARSENESS * self._scales.resolution
        self.estimate = MapEstimate(self._poses, self._objects, self._window, past, slack)

    def _solve_window(self, *factors: Iterable[Factor]) -> None:
        self._window.solve(chain(*factors, self._method_factors()), self.estimate.values)
        self._poses.initial.clear()
        self._objects.initial.clear()

    def _summarize(self, submap: Submap) -> Summary:
        graph = Graph(self._scales.resolution, self._counts)
        graph.solve(submap.factors, self._window.values)
        return submap.summarize(graph)

    def _update_global(self, factors: list[Factor], nodes: set[int], oldest: int) -> None:
        """Add factors and take all priors over, for a window that begins at keyframe `oldest`."""
        past, priors = self.estimate.global_graph, dict.fromkeys(self._poses.priors)
        added = factors + [prior for prior in priors if prior not in past.priors]
        removed = [prior for prior in past.priors if prior not in priors]
        self._solve_global(added, removed, nodes, window_parameters(self._poses, oldest))
        past.priors = priors

    def _widen_separator(self, nodes: set[int]) -> None:
        past = self.estimate.global_graph
        self._in_use |= past.own_nodes(nodes)
        self._solve_global(
            [], [], {*past.separator_nodes, *self._in_use}, past.separator_parameters
        )

    def _solve_global(
        self, added: list[Factor], removed: list[Factor], nodes: set[int], parameters: list[int]
    ) -> None:
        past, separator = self.estimate.global_graph, sorted(nodes, reverse=True)
        focus = [*map(pose_key, separator), *parameters]
        moved = map(keyframe_of, self._global.update(added, removed, self.estimate.values, focus))
        past.set_separator(separator, parameters)
        self._objects.inactive.refile((node for node in moved if node is not None), past.place)

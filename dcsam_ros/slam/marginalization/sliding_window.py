"""Decides which keyframes leave the sliding window, and which of them remain as nodes."""

from bisect import bisect_left

from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.keys import bias_key, keyframe_of, tilt_key
from dcsam_ros.slam.core.scales import Scales
from dcsam_ros.slam.map.pose_graph import PoseGraph
from dcsam_ros.solver.graph import keys_of

SUBMAPS_AT_ONCE = 3
# A robot that turns on the spot makes keyframes without travel, so these are limited too.
MAX_SUBMAP_KEYFRAMES, MAX_WINDOW_KEYFRAMES = 25, 300


def due_nodes(poses: PoseGraph, config: Config, urgent: bool) -> list[int]:
    """The ends of the submaps that should leave now. If it is `urgent`, that is nearly all."""
    if not config.keyframes.window:
        return []
    spacing, oldest, newest = Scales(config).node_spacing, poses.oldest, poses.newest
    kept, least = config.keyframes.window * config.closure.pattern_length, SUBMAPS_AT_ONCE
    if urgent:
        kept, least = spacing, 1
    limit = bisect_left(poses.keyframes, newest.travelled - kept, oldest, key=lambda k: k.travelled)
    limit = min(max(limit, newest.index - MAX_WINDOW_KEYFRAMES), poses.previous.index)
    if oldest < poses.first:
        # Earlier sessions go at once and together, for a part of one may be tied to nothing.
        limit, least = max(limit, poses.first), 1
    nodes = _nodes(poses, limit, spacing)
    return nodes if len(nodes) > least else []


def window_parameters(poses: PoseGraph, start: int) -> list[int]:
    """The variables besides poses that the window has from keyframe `start` on."""
    segments = {poses.segment.number, *(e.segment for e in poses.window_edges if e.end > start)}
    keys = {key(number) for number in segments for key in (bias_key, tilt_key)}
    keys.update(*(keys_of(m.factor) for m in poses.window_measurements if m.keyframe >= start))
    return sorted(key for key in keys if keyframe_of(key) is None)


def _nodes(poses: PoseGraph, limit: int, spacing: float) -> list[int]:
    keyframes, oldest, edges = poses.keyframes, poses.oldest, poses.window_edges
    segment = {edge.start: edge.segment for edge in edges if edge.is_consecutive}
    # An edge between sessions needs nodes, and a submap has one unbroken segment.
    needed = {poses.first, *(m.keyframe for m in poses.window_measurements if m.KEEPS_KEYFRAME)}
    needed.update(end for e in edges if not e.is_consecutive for end in (e.start, e.end))
    needed.update(i for i in range(oldest, limit + 1) if segment.get(i - 1) != segment.get(i, -1))
    nodes, marks = [oldest], sorted(needed)
    for index in range(oldest + 1, limit + 1):
        here, following = keyframes[index].travelled, bisect_left(marks, index)
        soon = following < len(marks) and keyframes[marks[following]].travelled < here + spacing / 2
        far = here - keyframes[nodes[-1]].travelled >= spacing and not soon
        if index in needed or far or index - nodes[-1] >= MAX_SUBMAP_KEYFRAMES:
            nodes.append(index)
    return nodes

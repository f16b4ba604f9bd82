"""Keeps the live graph small, by thinning what lies behind the robot into the atlas."""

from bisect import bisect_left
from collections import defaultdict
from itertools import chain, pairwise
from typing import Any

from dcsam_ros.slam.atlas import Atlas
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.graph import Graph, bias_key, tilt_key
from dcsam_ros.slam.keyframes import Keyframes
from dcsam_ros.slam.objects import ObjectMap
from dcsam_ros.slam.odometry import Step
from dcsam_ros.slam.section import Section
from dcsam_ros.slam.spots import Spot

# Nodes are the sensor's reach apart, and go to the atlas so many at a time.
BATCH = 3
# A robot that turns on the spot makes keyframes without travel, so these are limited too.
MAX_ON_NODE, MAX_LIVE = 25, 300


class Window:
    def __init__(
        self, config: Config, graph: Graph, atlas: Atlas, keyframes: Keyframes, objects: ObjectMap
    ) -> None:
        self._config = config
        self._graph = graph
        self._atlas = atlas
        self._keyframes = keyframes
        self._objects = objects

    def advance(self, after_closure: bool) -> None:
        """Thin the oldest keyframes if enough are due, and nearly all if the atlas lags far."""
        config, keyframes = self._config, self._keyframes
        if not config.keyframes.window:
            return
        kept, batch = config.keyframes.window * config.closure.pattern_length, BATCH
        if after_closure and self._atlas.lag()[1] > config.association.tight_sigma:
            kept, batch = config.objects.max_range, 1
        oldest, newest = keyframes.backbone.oldest, keyframes.newest
        limit = bisect_left(
            keyframes.all, newest.travelled - kept, oldest, key=lambda k: k.travelled
        )
        limit = min(max(limit, newest.index - MAX_LIVE), keyframes.previous.index)
        if oldest < keyframes.first:
            # Earlier sessions go at once and together, for a part of one may be tied to nothing.
            limit, batch = max(limit, keyframes.first), 1
        if len(nodes := self._nodes(oldest, limit)) > batch:
            self._slide(nodes)

    def pass_on_priors(self) -> None:
        """Call when a prior has been replaced, for the atlas may hold the old one."""
        if self._atlas.hung:
            self._graph.solve()
            self._atlas.refresh(self._keyframes.priors, self._parameters())

    def unfold(self) -> None:
        """Put the whole drive back into the live graph, in full detail.

        Nothing of the atlas is forgotten until that is solved, so a failure loses nothing.
        """
        with self._objects.unfolding(), self._atlas.unfolding():
            self._graph.unshelve()
            self._graph.solve()
        self._keyframes.backbone.unfold()

    def _nodes(self, oldest: int, limit: int) -> list[int]:
        """The keyframes from `oldest` to `limit` that would be nodes."""
        keyframes, reach = self._keyframes.all, self._config.objects.max_range
        backbone = self._keyframes.backbone
        steps = backbone.live_steps.values()
        stretch = {step.start: step.stretch for step in steps if step.is_consecutive}
        # A factor of the atlas needs nodes, and a section has one unbroken stretch.
        needed = {self._keyframes.first, *(s.keyframe for s in backbone.live_slopes.values())}
        needed.update(end for s in steps if not s.is_consecutive for end in (s.start, s.end))
        needed.update(
            i for i in range(oldest, limit + 1) if stretch.get(i - 1) != stretch.get(i, -1)
        )
        nodes, marks = [oldest], sorted(needed)
        for index in range(oldest + 1, limit + 1):
            here, following = keyframes[index].travelled, bisect_left(marks, index)
            soon = (
                following < len(marks) and keyframes[marks[following]].travelled < here + reach / 2
            )
            far = here - keyframes[nodes[-1]].travelled >= reach and not soon
            if index in needed or far or index - nodes[-1] >= MAX_ON_NODE:
                nodes.append(index)
        return nodes

    def _slide(self, nodes: list[int]) -> None:
        """Move everything before the last of these nodes out of the live graph."""
        atlas, backbone, objects = self._atlas, self._keyframes.backbone, self._objects
        steps, slopes = backbone.release(end := nodes[-1])
        atlas.hold(self._keyframes.priors)
        atlas.add(factor for factor, step in steps.items() if not step.is_consecutive)
        onward = {step.start: factor for factor, step in steps.items() if step.is_consecutive}
        spots = defaultdict(list)
        for node, following in pairwise(nodes):
            odometry = [onward[index] for index in range(node, following) if index in onward]
            for id_, spot in self._sum_up(node, following, {f: steps[f] for f in odometry}).items():
                spots[id_].append(spot)
        atlas.add(slope.moved(*atlas.hung[slope.keyframe]).factor() for slope in slopes)
        objects.release(end)
        homes = objects.landmarks.settle(spots, objects.busy())
        atlas.share({end, *homes}, self._parameters())
        objects.landmarks.follow()
        backbone.oldest = end

    def _parameters(self) -> list[int]:
        """The bias and tilts of each stretch that reaches into the live graph."""
        numbers = {self._keyframes.stretch.number, *self._keyframes.backbone.live_stretches()}
        return [key(number) for number in sorted(numbers) for key in (bias_key, tilt_key)]

    def _sum_up(self, node: int, following: int, steps: dict[Any, Step]) -> dict[int, Spot]:
        """Give the atlas one section, and return a spot for each landmark that was seen in it."""
        tracks = self._objects.evidence(node, following)
        stretch = next((step.stretch for step in steps.values()), self._keyframes.stretch.number)
        nodes = [node, following] if steps else [node]
        section = Section(self._graph, nodes, stretch, chain(steps, *tracks.values()))
        if steps:
            self._atlas.add([section.step().factor(), *section.bias_factors()])
        self._atlas.hang(range(node, following))
        owners = {visit: self._objects.owners[visit.track.id].id for visit in tracks}
        spots = section.spots(list(dict.fromkeys(owners.values())))
        for visit, id_ in owners.items():
            visit.spot = spots[id_]
        return spots

"""The default method: track objects, match them jointly, and close loops by their constellation."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice, takewhile

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.association import loop_detection
from dcsam_ros.slam.association.local import (
    MAX_QUERIES,
    Match,
    gate_radius,
    live_radius,
    match_nearby,
)
from dcsam_ros.slam.association.loop_detection import LoopMatch
from dcsam_ros.slam.association.loop_verification import LoopVerifier
from dcsam_ros.slam.association.relocalization import match_beyond_gate
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.geometry import apply, inverse
from dcsam_ros.slam.core.keys import track_key
from dcsam_ros.slam.factors.anchored_point import AnchoredPoint
from dcsam_ros.slam.factors.null_hypothesis import INLIER, Hypothesis
from dcsam_ros.slam.frontend.sensor_model import DetectionFrame
from dcsam_ros.slam.frontend.tracker import Tracker
from dcsam_ros.slam.hindsight.odometry_noise import loosened
from dcsam_ros.slam.hindsight.revision import correct_closures, reassociate, remove_duplicates
from dcsam_ros.slam.map.map_object import MapObject, MappedTrack
from dcsam_ros.slam.map.object_map import PlacedTrack
from dcsam_ros.slam.map.pose_graph import PoseGraph
from dcsam_ros.slam.map.serialization import restored_tracks
from dcsam_ros.slam.marginalization.sliding_window import due_nodes
from dcsam_ros.slam.methods.map_view import MapView
from dcsam_ros.slam.methods.mapper import Mapper
from dcsam_ros.slam.results import Landmark, LoopClosure
from dcsam_ros.solver import Factor

# So many objects that may be older ones are matched again, until they have so many passes.
MAX_DOUBTFUL, FEW_PASSES = 8, 3
SETTLED = 0.04  # share of the tracks; a pass of hindsight that changes no more is the last


class TrackingMapper(Mapper):
    def __init__(self, config: Config, poses: PoseGraph, counts: Counter[str]) -> None:
        super().__init__(config, poses, counts)
        self._tracker = Tracker(config, first_id=len(poses.base["tracks"]))
        self._loops = LoopVerifier(self.objects)
        self._view = MapView(poses)
        self._searched: set[MapObject] = set()  # the last constellation
        self._searched_widely: set[MapObject] = set()
        self._lead = loop_detection.RunningLead()
        self._doubtful: list[MapObject] = []
        self._restore()

    def configure(self, config: Config) -> None:
        super().configure(config)
        self._tracker.configure(config)
        if config.objects.classes != self.poses.base.classes:
            self.poses.base = replace(self.poses.base, classes=config.objects.classes)
            self.objects.widen_classes()
            self._view = MapView(self.poses)

    def factors(self) -> Iterable[Factor]:
        return self._loops.factors()

    def observe(self, frame: DetectionFrame) -> Array | None:
        return self._tracker.observe(frame)

    def update(self, stamp: float) -> None:
        """The method's steps, as docs/design.md describes them."""
        seen = self._measure()
        self._calibrate(stamp)
        self.backend.solve()
        has_closed = self._review(self.poses.newest.travelled)
        if seen:  # what they show may settle earlier doubts too
            self._doubtful = self._associate(seen + self._doubtful)[:MAX_DOUBTFUL]
        self._count_misses(stamp)
        self._close_loop()
        self._marginalize(has_closed)

    def finish(self) -> None:
        """Solve the whole drive in full detail, and decide its matches again in hindsight."""
        self._close_loop(last_chance=True)
        self._review(math.inf)
        self.poses.update_priors()
        self.backend.restore_full_graph()
        self.backend.converge()
        self._associate(self.objects.latest(), final=True)
        self._review(math.inf)
        rule = self.config.association
        if not rule.hindsight or not rule.tight_sigma:
            return
        self._converge_after(correct_closures(self.estimate, self._loops.decided))
        for edges in loosened(self.poses.own_edges(), self.estimate.window):
            self.poses.replace_edges(edges)
            self.backend.converge()
        for _ in range(rule.hindsight):
            if self._revise() <= SETTLED * len(self.objects.tracks):
                break

    def landmarks(self, cached: bool = False) -> list[Landmark]:
        return self._view.landmarks(self.estimate, cached)

    def associations(self) -> dict[int, int]:
        tracks = (track for obj in self._view.published(self.estimate) for track in obj.tracks)
        return {id_: track.owner.id for track in tracks for id_ in track.summary.detections}

    def placed_tracks(self) -> Iterator[PlacedTrack]:
        partners = self._loops.partners(self.estimate.window)
        for track in self.objects.tracks.values():
            if (position := self.estimate.track_position(track)) is not None:
                yield track, partners.get(track.owner, track.owner).id, position

    def closures(self) -> list[LoopClosure]:
        return self._loops.closures(self.estimate.window)

    def _measure(self) -> list[MapObject]:
        """Put static tracks into the map, take moving ones out, and return the objects seen."""
        seen, poses = [], self.poses
        tracks = self._tracker.measure(poses.previous, poses.newest)
        keyframes = {track.measurements[-1].keyframe for track in tracks}
        world_T_body = {keyframe: self.estimate.pose(keyframe) for keyframe in keyframes}
        for track in tracks:
            if self._tracker.is_static(track):
                latest = track.measurements[-1]
                position = apply(world_T_body[latest.keyframe], latest.point)
                seen.append(self.objects.insert_track(track, poses.newest, position))
            elif track.id in self.objects.tracks:
                self.objects.remove_track(self.objects.tracks[track.id])
                self.counts["landmarks withdrawn as moving"] += 1
        return seen

    def _calibrate(self, stamp: float) -> None:
        for track in self._tracker.take_ended(stamp):
            self.poses.calibration.learn(track, self.config)
        if self.poses.segment.lags(self.poses.calibration):
            self.poses.update_priors()

    def _review(self, travelled: float) -> bool:
        """Act on what the solver has decided about matches. Say whether a candidate has ended."""
        window = self.estimate.window
        modes = (
            (track, window.mode(track.association.switch))
            for track in self.objects.window_tracks
            if isinstance(track.association, Hypothesis)
        )
        chosen = {track: track.owner_in(mode) for track, mode in modes if mode != INLIER}
        for track, owner in chosen.items():
            if owner is None:
                self.objects.split(track, window.points([track_key(track.id)])[0])
                self.counts["matches undone"] += 1
            elif owner in track.alternatives and self.objects.switch(track, owner):
                self.counts["matches switched"] += 1
        if chosen:
            self.backend.solve()
        if has_ended := self._loops.review(window, travelled):
            self.backend.solve()
        return has_ended

    def _associate(self, seen: Iterable[MapObject], final: bool = False) -> list[MapObject]:
        """Match these objects with their neighbours, and return those that remain in doubt."""
        if not self.config.association.tight_sigma:
            return []
        taken, estimate, config = self._loops.duplicates(), self.estimate, self.config
        # A fixed object cannot turn out to be another, so it is only ever a candidate.
        free = (o for o in dict.fromkeys(obj.current() for obj in seen) if o not in taken)
        queries = [obj for obj in free if self.objects.in_window(obj) and not obj.fixed]
        matches: list[Match] = []
        doubtful: list[MapObject] = []
        for start in range(0, len(queries), MAX_QUERIES):
            batch = queries[start : start + MAX_QUERIES]
            radius = gate_radius(config) if final else live_radius(batch, estimate, config)
            around = self.backend.activate_near(estimate.positions(batch), radius)
            around = [obj for obj in around if obj not in taken]
            found, unsure = match_nearby(batch, around, radius, estimate, config)
            matches, doubtful = matches + found, doubtful + unsure
            taken.update(match.new for match in found)
        for new, old, alternatives in matches:
            self._join(new.current(), old.current(), [] if final else alternatives)
        if matches:
            self.backend.solve()
        return [obj for obj in doubtful if obj in self.objects and len(obj.tracks) <= FEW_PASSES]

    def _join(self, new: MapObject, old: MapObject, alternatives: list[MapObject]) -> None:
        if new is old or new.fixed:  # through the pairs before this one
            return
        if self._loops.candidates and loop_detection.is_revisit(new, old, self.config.closure):
            self._loops.add_match((new, old))
        # An object with a past has anchors, which could not follow a later change of mind.
        elif alternatives and new.id > old.id and not new.anchors and len(new.tracks) == 1:
            self.objects.merge(new, old, alternatives)
            self.counts["ambiguous matches"] += 1
        else:
            self.objects.merge(new, old)

    def _count_misses(self, stamp: float) -> None:
        """Hold against the newest candidate each object that has passed by without a partner."""
        if not self._loops.candidates:
            return
        candidate, config = self._loops.candidates[-1], self.config
        settled, start = candidate.checked | self._loops.duplicates(), candidate.keyframe.index
        for obj in takewhile(lambda obj: obj.last_seen.index > start, self.objects.latest()):
            if stamp - obj.last_seen.stamp > config.tracking.max_gap and obj not in settled:
                candidate.checked.add(obj)
                self.backend.activate_near(self.estimate.positions([obj]), config.closure.coverage)
                if loop_detection.is_missed(obj, self.estimate, config):
                    self._loops.add_miss(obj)
        self.backend.solve()

    def _close_loop(self, last_chance: bool = False) -> None:
        taken, rule = self._loops.duplicates(), self.config.closure
        # At the end no more objects will come to tell a place from its rivals, so older ones must.
        size = rule.pattern_size * (2 if last_chance else 1)
        recent = loop_detection.recent_constellation(size, taken, self.estimate, rule)
        if len(constellation := recent[: rule.pattern_size]) < rule.min_matches:
            return
        match = self._match_in_gate(constellation, taken)
        # A few objects fit somewhere in a wide gate by chance, so a whole pattern overrules them.
        is_weak = match is None or match.margin < rule.confirm_odds
        if is_weak and not self._loops.candidates:
            # That is seldom needed, so it waits for several new objects.
            new = len(set(constellation) - self._searched_widely)
            if last_chance or new >= (1 if match else rule.min_matches):
                self._searched_widely = set(constellation)
                match = match_beyond_gate(recent, self.estimate, self.config) or match
        if match and self._loops.propose(match):
            self.backend.solve()
            self._associate(islice(self.objects.latest(), 2 * MAX_QUERIES))

    def _match_in_gate(
        self, constellation: list[MapObject], taken: set[MapObject]
    ) -> LoopMatch | None:
        """Search again whenever the constellation has grown."""
        if self._searched.issuperset(constellation):
            return None
        self._searched, estimate, rule = set(constellation), self.estimate, self.config.closure
        radius = loop_detection.search_radius(estimate.pose_covariance()[3:, 3:], rule)
        ranked = loop_detection.earlier_objects(constellation, taken, radius, estimate, rule)
        earlier = list(ranked)
        if len(earlier) > loop_detection.NEIGHBOURS:
            self.backend.activate(earlier[: loop_detection.NEIGHBOURS])
            earlier = loop_detection.within_drift(constellation[0], ranked, estimate, rule)
        if len(earlier) < rule.min_matches:
            return None
        self.backend.activate(earlier)
        return loop_detection.match_constellation(
            constellation, earlier, self._lead, estimate, self.config
        )

    def _marginalize(self, has_closed: bool) -> None:
        """Nothing leaves under an undecided closure. After a large one, the past must follow."""
        if not self._loops.candidates:
            lag = self.estimate.global_graph.pending_correction()[1] if has_closed else 0.0
            urgent = lag > self.config.association.tight_sigma
            if nodes := due_nodes(self.poses, self.config, urgent):
                self.backend.marginalize(nodes)

    def _revise(self) -> int:
        """One pass of hindsight. Return the number of tracks that it has changed."""
        moved = reassociate(self.estimate, self._loops.rejected)
        self.backend.solve()
        self._associate((t.owner for t in moved if len(t.owner.tracks) == 1), final=True)
        moved += remove_duplicates(self.estimate)
        self._converge_after(moved)
        return len(moved)

    def _converge_after(self, revised: list[MappedTrack]) -> None:
        if revised:
            self.counts["matches revised in hindsight"] += len(revised)
            self.backend.converge()

    def _restore(self) -> None:
        saved = self.poses.base
        places = {id_: position for id_, position, _ in saved["landmarks"].tolist()}
        if self.poses.fixed:
            origin_T_world = inverse(saved["keyframes"]["world_T_body"][0])
            noise = self.config.sightings.shared_sigma**2 * np.eye(3)
            for id_, position in places.items():
                places[id_] = AnchoredPoint(0, apply(origin_T_world, position), noise)
        self.objects.restore(places, restored_tracks(saved, self.poses.keyframes))
        self._loops.decided = [LoopClosure(*row) for row in saved["closures"].tolist()]

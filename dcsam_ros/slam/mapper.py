"""The default method: track objects, match them jointly, and close loops by their pattern."""

from collections import Counter
from dataclasses import replace
from itertools import islice, takewhile

from dcsam_ros.arrays import Array
from dcsam_ros.slam.association import MAX_QUERIES, assign
from dcsam_ros.slam.classes import ClassModel
from dcsam_ros.slam.closures import Closures
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.filters import PARKED
from dcsam_ros.slam.graph import Graph, landmark_key, track_key
from dcsam_ros.slam.keyframes import Keyframes
from dcsam_ros.slam.objects import MapObject, ObjectMap, Visit
from dcsam_ros.slam.patterns import Pattern, PatternMatcher
from dcsam_ros.slam.results import Landmark, LoopClosure
from dcsam_ros.slam.saved import SavedMap
from dcsam_ros.slam.sequencer import View
from dcsam_ros.slam.storage import Placed, restored_tracks
from dcsam_ros.slam.tracking import Tracker


class TrackingMapper:
    def __init__(
        self,
        config: Config,
        classes: ClassModel,
        graph: Graph,
        keyframes: Keyframes,
        counts: Counter[str],
    ) -> None:
        self._config = config
        self._classes = classes
        self._graph = graph
        self._keyframes = keyframes
        self._counts = counts
        self._tracker = Tracker(config)
        self._map = ObjectMap(config.sightings, graph, keyframes)
        self._patterns = PatternMatcher(config, keyframes, self._map)
        self._closures = Closures(config, graph, keyframes, self._map)
        self._fixed: dict[int, tuple[Array, Array]] | None = None  # a map to localise in

    def observe(self, view: View) -> None:
        self._tracker.observe(view)

    def update(self, stamp: float) -> None:
        """The method's steps, as docs/design.md describes them."""
        seen = self._measure()
        self._calibrate(stamp)
        self._graph.solve()
        self._review()
        self._assign(seen)
        self._count_misses(stamp)
        self._close_loop()

    def finish(self) -> None:
        """Decide the open closure, then merge the duplicates that only hindsight reveals."""
        self._review(final=True)
        self._keyframes.stretch.publish()
        self._graph.converge()
        self._map.index.invalidate()
        self._assign(list(self._map.latest()))
        self._review()

    def pattern(self) -> Pattern:
        return self._patterns.shape()

    def landmarks(self) -> list[Landmark]:
        landmarks = []
        for thing in self._published():
            position, covariance = self._estimate(thing)
            classes = self._classes.named(thing.probabilities)
            sightings = sum(visit.track.sightings for visit in thing.visits)
            landmarks.append(Landmark(thing.id, position, covariance, classes, sightings))
        return landmarks

    def associations(self) -> dict[int, int]:
        return {
            detection: thing.id
            for thing in self._published()
            for visit in thing.visits
            for detection in visit.track.detections
        }

    def restore(self, saved: SavedMap, fixed: bool) -> None:
        landmarks = saved["landmarks"].tolist()
        positions = {id_: position for id_, position, _ in landmarks}
        self._map.restore(positions, restored_tracks(saved, self._keyframes), fixed)
        self._closures.decided = [LoopClosure(*row) for row in saved["closures"].tolist()]
        self._tracker = Tracker(self._config, first_id=len(saved["tracks"]))
        if fixed:
            self._fixed = {id_: (position, covariance) for id_, position, covariance in landmarks}

    def placed(self, keyframes: int) -> list[Placed]:
        """The tracks that the solver knows, as seen from the first so many keyframes."""
        partners, solver, placed = self._closures.partners(), self._graph.solver, []
        for visit, thing in self._map.visits():
            measurements = [m for m in visit.track.measurements if m.keyframe < keyframes]
            owner, key = partners.get(thing.id, thing.id), track_key(visit.track.id)
            if measurements and key in solver and landmark_key(owner) in solver:
                record = replace(visit.track, measurements=measurements)
                last = self._keyframes.all[min(visit.last_seen.index, keyframes - 1)]
                first = min(visit.first_seen, last, key=lambda keyframe: keyframe.index)
                placed.append((Visit(record, first, last), owner, self._graph.points([key])[0]))
        return placed

    def closures(self) -> list[LoopClosure]:
        return self._closures.all()

    def _published(self) -> list[MapObject]:
        things = self._map.objects.values()
        if self._fixed is not None:
            return [thing for thing in things if thing.fixed]
        return [thing for thing in things if landmark_key(thing.id) in self._graph.solver]

    def _estimate(self, thing: MapObject) -> tuple[Array, Array]:
        if self._fixed is not None:
            return self._fixed[thing.id]
        (position,) = self._map.positions([thing])
        covariance = self._graph.solver.covariance(landmark_key(thing.id))
        return position, covariance + self._keyframes.scale_covariance(position)

    def _measure(self) -> list[MapObject]:
        """Put parked tracks into the graph, take moving ones out, and return the objects seen."""
        parked = []
        for track in self._tracker.measure(self._keyframes.previous, self._keyframes.newest):
            if self._tracker.is_parked(track):
                self._map.place(track)
                parked.append(track)
            elif thing := self._map.owner(track.id):
                self._closures.release(thing)
                self._map.withdraw(track)
                self._counts["landmarks withdrawn as moving"] += 1
        return list(dict.fromkeys(filter(None, (self._map.owner(track.id) for track in parked))))

    def _calibrate(self, stamp: float) -> None:
        for track in self._tracker.take_ended(stamp):
            # Boxes take their scale from the odometry, so they cannot check it.
            if not track.boxes:
                # Objects in view together share the odometry's noise, and so share one vote.
                weight = track.sightings / track.company
                self._keyframes.stretch.calibration.learn(
                    track.state[PARKED], track.covariance[PARKED], weight
                )
        self._keyframes.stretch.refresh()

    def _review(self, final: bool = False) -> None:
        """Act on what the solver has decided about earlier matches."""
        if undone := self._map.split_outliers(self._graph.take_switched()):
            self._counts["matches undone"] += undone
            self._graph.solve()
        if self._closures.review(final):
            self._graph.solve()
            self._map.index.invalidate()

    def _assign(self, things: list[MapObject]) -> None:
        for start in range(0, len(things), MAX_QUERIES):
            batch = dict.fromkeys(thing.current() for thing in things[start : start + MAX_QUERIES])
            # A fixed object cannot turn out to be another, so it is only ever a candidate.
            queries = [thing for thing in batch if thing.visits and not thing.fixed]
            taken = self._closures.duplicates()
            for new, old in assign(queries, self._map, taken, self._config):
                if self._closures.trials and self._patterns.is_revisit(new, old):
                    self._closures.support((new, old))
                else:
                    self._closures.merge(new, old)
            self._graph.solve()

    def _close_loop(self) -> None:
        match = self._patterns.match(self._closures.duplicates())
        if match and self._closures.propose(match):
            self._graph.solve()
            self._map.index.invalidate()
            self._assign(list(islice(self._map.latest(), 2 * MAX_QUERIES)))

    def _count_misses(self, stamp: float) -> None:
        """Hold against the newest closure each object that has passed by without a partner."""
        if not self._closures.trials:
            return
        trial = self._closures.trials[-1]
        settled = trial.judged | self._closures.duplicates()
        since = takewhile(lambda t: t.last_seen.index > trial.keyframe.index, self._map.latest())
        for thing in since:
            passed = stamp - thing.last_seen.stamp > self._config.tracking.max_gap
            if passed and thing.id not in settled:
                trial.judged.add(thing.id)
                if self._patterns.is_missed(thing):
                    self._closures.doubt(thing)
        self._graph.solve()

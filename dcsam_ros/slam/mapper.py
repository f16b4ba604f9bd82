"""The default method: track objects, match them jointly, and close loops by their pattern."""

from collections import Counter
from collections.abc import Iterable
from itertools import islice, takewhile

from dcsam_ros.slam.association import MAX_QUERIES, assign
from dcsam_ros.slam.atlas import Atlas
from dcsam_ros.slam.catalogue import Catalogue
from dcsam_ros.slam.classes import ClassModel
from dcsam_ros.slam.closures import Closures
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.filters import PARKED
from dcsam_ros.slam.graph import Graph
from dcsam_ros.slam.keyframes import Keyframes
from dcsam_ros.slam.objects import ObjectMap
from dcsam_ros.slam.patterns import Pattern, PatternMatcher
from dcsam_ros.slam.results import LoopClosure
from dcsam_ros.slam.saved import SavedMap
from dcsam_ros.slam.sequencer import View
from dcsam_ros.slam.storage import restored_tracks
from dcsam_ros.slam.tracking import Tracker
from dcsam_ros.slam.visits import MapObject
from dcsam_ros.slam.window import Window


class TrackingMapper:
    def __init__(
        self,
        config: Config,
        classes: ClassModel,
        graph: Graph,
        atlas: Atlas,
        keyframes: Keyframes,
        counts: Counter[str],
    ) -> None:
        self._config = config
        self._graph = graph
        self._keyframes = keyframes
        self._counts = counts
        self._tracker = Tracker(config)
        self._map = ObjectMap(config, graph, atlas, keyframes)
        self._window = Window(config, graph, atlas, keyframes, self._map)
        self._patterns = PatternMatcher(config, keyframes, self._map)
        self._closures = Closures(config, graph, keyframes, self._map)
        self.catalogue = Catalogue(classes, keyframes, self._map, self._closures)

    def observe(self, view: View) -> None:
        self._tracker.observe(view)

    def update(self, stamp: float) -> None:
        """The method's steps, as docs/design.md describes them."""
        seen = self._measure()
        self._calibrate(stamp)
        self._graph.solve()
        closed = self._review()
        self._assign(seen)
        self._count_misses(stamp)
        self._close_loop()
        if not self._closures.trials:
            self._window.advance(after_closure=closed)

    def finish(self) -> None:
        """Solve the whole drive in full detail, and merge the duplicates that hindsight reveals."""
        self._review(final=True)
        self._window.unfold()
        self._keyframes.stretch.publish()
        self._graph.converge()
        self._assign(self._map.latest())
        self._review()

    def pattern(self) -> Pattern:
        return self._patterns.shape()

    def restore(self, saved: SavedMap, fixed: bool) -> None:
        landmarks = saved["landmarks"].tolist()
        positions = {id_: position for id_, position, _ in landmarks}
        self._map.restore(positions, restored_tracks(saved, self._keyframes), fixed)
        self._closures.decided = [LoopClosure(*row) for row in saved["closures"].tolist()]
        self._tracker = Tracker(self._config, first_id=len(saved["tracks"]))
        if fixed:
            self.catalogue.fixed = {
                id_: (position, covariance) for id_, position, covariance in landmarks
            }

    def _measure(self) -> list[MapObject]:
        """Put parked tracks into the graph, take moving ones out, and return the objects seen."""
        parked = []
        for track in self._tracker.measure(self._keyframes.previous, self._keyframes.newest):
            if self._tracker.is_parked(track):
                self._map.place(track)
                parked.append(track)
            elif thing := self._map.owners.get(track.id):
                self._closures.release(thing)
                self._map.withdraw(track)
                self._counts["landmarks withdrawn as moving"] += 1
        return [self._map.owners[track.id] for track in parked]

    def _calibrate(self, stamp: float) -> None:
        for track in self._tracker.take_ended(stamp):
            # Boxes take their scale from the odometry, so they cannot check it.
            if not track.boxes:
                # Objects in view together share the odometry's noise, and so share one vote.
                weight = track.sightings / track.company
                self._keyframes.stretch.calibration.learn(
                    track.state[PARKED], track.covariance[PARKED], weight
                )
        if self._keyframes.stretch.is_stale:
            self._keyframes.stretch.publish()
            self._window.pass_on_priors()

    def _review(self, final: bool = False) -> bool:
        """Act on what the solver has decided about matches. Return whether a trial has ended."""
        if undone := self._map.split_outliers(self._graph.take_switched()):
            self._counts["matches undone"] += undone
            self._graph.solve()
        if ended := self._closures.review(final):
            self._graph.solve()
        return ended

    def _assign(self, things: Iterable[MapObject]) -> None:
        distinct = dict.fromkeys(thing.current() for thing in things)
        # A fixed object cannot turn out to be another, so it is only ever a candidate.
        queries = [thing for thing in distinct if self._map.live_visits(thing) and not thing.fixed]
        for new, old in assign(queries, self._map, self._closures.duplicates(), self._config):
            if self._closures.trials and self._patterns.is_revisit(new, old):
                self._closures.support((new, old))
            else:
                self._closures.merge(new, old)
        self._graph.solve()

    def _close_loop(self) -> None:
        match = self._patterns.match(self._closures.duplicates())
        if match and self._closures.propose(match):
            self._graph.solve()
            self._assign(islice(self._map.latest(), 2 * MAX_QUERIES))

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

"""The objects in the map, and the factors that tie them to tracks and keyframes.

A track's sightings share an error, so they measure a point of the track's own: where the object
appeared to be during that pass. One factor, with the shared error as its noise, ties that point to
the object. Associating a track is then a matter of where that one factor leads.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import gtsam
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.atlas import Atlas
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.geometry import apply, inverse
from dcsam_ros.slam.graph import Graph, landmark_key, track_key
from dcsam_ros.slam.keyframes import Keyframes
from dcsam_ros.slam.landmarks import Landmarks
from dcsam_ros.slam.matching import Marginal
from dcsam_ros.slam.measurements import INLIER, NULL, with_null
from dcsam_ros.slam.spots import Spot
from dcsam_ros.slam.tracking import Record
from dcsam_ros.slam.visits import MapObject, Visit
from dcsam_ros.solver import Discrete, MaxMixture

# Probability and width of a link's null hypothesis. The solver spreads a misfit over both tracks'
# links and measurements, so each link sees a fraction of it and must give way early.
LINK_NULL = (0.5, 3.0)
RIVAL_VISITS = (
    16  # so many passes show all of an object's neighbours, and more would only cost time
)


class ObjectMap:
    def __init__(self, config: Config, graph: Graph, atlas: Atlas, keyframes: Keyframes) -> None:
        self.objects: dict[int, MapObject] = {}
        self.owners: dict[int, MapObject] = {}  # by track
        self.landmarks = Landmarks(graph, atlas, config.objects.max_range)
        self._config = config.sightings
        self._graph = graph
        self._atlas = atlas
        self._keyframes = keyframes
        self._ids = count()
        self._visits: dict[int, Visit] = {}  # by track, the most recently seen last
        self._live: dict[Visit, None] = {}  # those in the live graph
        self._doubtful: dict[Discrete, Visit] = {}  # links that have a null hypothesis

    def live_visits(self, thing: MapObject) -> list[Visit]:
        return [visit for visit in thing.visits if visit in self._live]

    def busy(self) -> set[int]:
        """The objects that have a track in the live graph."""
        return {self.owners[visit.track.id].id for visit in self._live}

    def latest(self) -> Iterator[MapObject]:
        """Each object once, the most recently seen first."""
        seen = set()
        for track in reversed(self._visits):
            owner = self.owners[track]
            if owner.id not in seen:
                seen.add(owner.id)
                yield owner

    def positions(self, things: Iterable[MapObject]) -> Array:
        return self.landmarks.positions([thing.id for thing in things])

    def point(self, visit: Visit) -> Array | None:
        """Where a track's object appeared to be, if there is an estimate yet."""
        if (key := track_key(visit.track.id)) in self._graph.solver:
            return self._graph.points([key])[0]
        return self._atlas.place([visit.spot])[0] if visit.spot else None

    def near(self, points: Array, radius: float) -> list[MapObject]:
        """The objects within `radius` of any of the points, the nearest first."""
        return [self.objects[i] for i in self.landmarks.near(points, radius)]

    def marginal(self, things: list[MapObject]) -> Marginal:
        return self.landmarks.marginal([thing.id for thing in things])

    def exclusions(self, thing: MapObject) -> set[int]:
        """The objects that this one cannot be: itself, and all that shared a frame with it."""
        recent = thing.visits[-RIVAL_VISITS:]
        tracks = thing.refused.union(*(visit.track.rivals for visit in recent))
        return {self.owners[track].id for track in tracks if track in self.owners}

    def place(self, track: Record) -> None:
        """Bring the graph up to date with a parked track, as a new object if it has none."""
        newest = self._keyframes.newest
        visit = self._visits.pop(track.id, None) or Visit(track, newest, newest)
        if visit not in self._live:
            latest = track.measurements[-1]
            position = apply(self._keyframes.pose(latest.keyframe), latest.point)
            self._graph.insert(track_key(track.id), position)
            self._live[visit] = None
            if visit.link is None:
                self._found(visit, position)
            else:
                self.landmarks.wake(self.owners[track.id].id)
                self._graph.unshelve(visit.link)
        self._visits[track.id] = visit
        visit.last_seen = newest
        self.owners[track.id].changed()
        self._measure(visit)

    def restore(
        self, positions: dict[int, Array], visits: Iterable[tuple[Visit, int, Array]], fixed: bool
    ) -> None:
        """Take over saved objects by id, and each track with its object's id and its own point."""
        self._ids = count(max(positions, default=-1) + 1)
        origin_T_world = inverse(self._keyframes.base["keyframes"]["world_T_body"][0])
        noise = self._config.shared_sigma**2 * np.eye(3)
        for id_, position in positions.items():
            self.objects[id_] = MapObject(id_, fixed=fixed)
            if fixed:
                spot = Spot(0, apply(origin_T_world, position), noise)
                self.landmarks.add_fixed(id_, spot)
            else:
                self.landmarks.add(id_, position)
        for visit, id_, point in visits:
            thing = self.owners[visit.track.id] = self.objects[id_]
            self._visits[visit.track.id] = visit
            if fixed:
                thing.visits.append(visit)
            else:
                self._graph.insert(track_key(visit.track.id), point)
                self._live[visit] = None
                self._attach(visit, thing, doubtful=bool(thing.visits))
                self._measure(visit)

    def visits(self) -> Iterator[tuple[Visit, MapObject]]:
        """Each track with its object, the most recently seen last."""
        return ((visit, self.owners[track]) for track, visit in self._visits.items())

    def evidence(self, start: int, end: int) -> dict[Visit, list[Any]]:
        """The active factors of each track that was measured from `start` until before `end`.

        They include a measurement at `end`, which ties that keyframe to the others.
        """
        evidence = {}
        for visit in self._live:
            within = {m: f for m, f in visit.factors.items() if start <= m.keyframe <= end}
            if any(measurement.keyframe < end for measurement in within):
                evidence[visit] = list(map(self._graph.active, [visit.link, *within.values()]))
        return evidence

    def release(self, end: int) -> None:
        """Shelve the measurements from before keyframe `end`, and the tracks that have no other."""
        for visit in list(self._live):
            old = [factor for m, factor in visit.factors.items() if m.keyframe < end]
            self._graph.shelve(*old)
            if len(old) == len(visit.factors):
                self._graph.shelve(visit.link)
                del self._live[visit]

    @contextmanager
    def unfolding(self) -> Iterator[None]:
        """Give the live graph the variables of all tracks and their objects again."""
        spots = {v: v.spot for v in self._visits.values() if v.spot and v not in self._live}
        for visit, point in zip(spots, self._atlas.place(list(spots.values())), strict=True):
            self._graph.insert(track_key(visit.track.id), point)
            self._live[visit] = None
        with self.landmarks.unfolding(sorted(self.busy())):
            yield

    def withdraw(self, track: Record) -> None:
        """Take a track that has turned out to move out of the graph."""
        visit = self._visits.pop(track.id)
        self._graph.remove(*visit.factors.values())
        self._live.pop(visit, None)
        self._detach(visit)

    def merge(self, one: MapObject, other: MapObject) -> None:
        """Make two objects one, under the older id, unless earlier merges rule that out."""
        kept, duplicate = sorted((one.current(), other.current()), key=lambda thing: thing.id)
        if duplicate.fixed or kept.id in self.exclusions(duplicate):
            return
        duplicate.merged_into = kept
        kept.refused |= duplicate.refused
        del self.objects[duplicate.id]
        self.landmarks.tie(kept.id, self.landmarks.remove(duplicate.id))
        for visit in list(duplicate.visits):
            self._detach(visit)
            self._attach(visit, kept, doubtful=True)

    def split_outliers(self, switched: dict[Discrete, int]) -> int:
        """Give each track whose link the solver has rejected an object of its own again."""
        visits = [
            self._doubtful[variable]
            for variable, mode in switched.items()
            if mode == NULL and self._doubtful.get(variable) in self._live
        ]
        for visit in visits:
            former = self._detach(visit)
            former.refused.add(visit.track.id)
            (position,) = self._graph.points([track_key(visit.track.id)])
            self._found(visit, position).refused = {other.track.id for other in former.visits}
        return len(visits)

    def link(self, visit: Visit, thing: MapObject, doubtful: bool = False) -> Any:
        """The factor that says that a track shows this object."""
        if visit in self._live:
            self.landmarks.wake(thing.id)
        keys = track_key(visit.track.id), landmark_key(thing.id)
        return with_null(
            lambda noise: gtsam.BetweenFactorPoint3(*keys, np.zeros(3), noise),
            np.full(3, self._config.shared_sigma),
            *(LINK_NULL if doubtful and self._config.outlier_probability else ()),
        )

    def _measure(self, visit: Visit) -> None:
        track = visit.track
        for measurement in visit.factors.keys() - track.measurements:
            self._graph.remove(visit.factors.pop(measurement))
        for measurement in track.measurements:
            if measurement not in visit.factors:
                factor = measurement.factor(track_key(track.id), self._config.outlier_probability)
                visit.factors[measurement] = factor
                self._add(factor, live=measurement.keyframe >= self._keyframes.backbone.oldest)

    def _add(self, factor: Any, live: bool) -> None:
        self._graph.add(factor)
        if not live:
            self._graph.shelve(factor)
        elif isinstance(factor, MaxMixture):
            self._graph.guess(factor.variable, INLIER)

    def _found(self, visit: Visit, position: Array) -> MapObject:
        thing = MapObject(next(self._ids))
        self.objects[thing.id] = thing
        self.landmarks.add(thing.id, position)
        self._attach(visit, thing, doubtful=False)
        return thing

    def _attach(self, visit: Visit, thing: MapObject, doubtful: bool) -> None:
        visit.link = self.link(visit, thing, doubtful)
        self._add(visit.link, live=visit in self._live)
        thing.visits.append(visit)
        thing.changed()
        self.owners[visit.track.id] = thing
        if isinstance(visit.link, MaxMixture):
            self._doubtful[visit.link.variable] = visit

    def _detach(self, visit: Visit) -> MapObject:
        thing = self.owners.pop(visit.track.id)
        thing.visits.remove(visit)
        thing.changed()
        self._graph.remove(visit.link)
        if isinstance(visit.link, MaxMixture):
            del self._doubtful[visit.link.variable]
        if not thing.visits and not thing.merged_into:
            del self.objects[thing.id]
            self.landmarks.remove(thing.id)
        return thing

"""The objects in the map, and the factors that tie them to tracks and keyframes.

A track's sightings share an error, so they measure a point of the track's own: where the object
appeared to be during that pass. One factor, with the shared error as its noise, ties that point to
the object. Associating a track is then a matter of where that one factor leads.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import gtsam
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.classes import posterior
from dcsam_ros.slam.config import SightingConfig
from dcsam_ros.slam.geometry import apply
from dcsam_ros.slam.graph import Graph, landmark_key, track_key
from dcsam_ros.slam.index import LandmarkIndex
from dcsam_ros.slam.keyframes import Keyframe, Keyframes
from dcsam_ros.slam.matching import Marginal
from dcsam_ros.slam.measurements import INLIER, NULL, Measurement, with_null
from dcsam_ros.slam.tracking import Record
from dcsam_ros.solver import Discrete, MaxMixture

# Probability and width of a link's null hypothesis. The solver spreads a misfit over both tracks'
# links and measurements, so each link sees a fraction of it and must give way early.
LINK_NULL = (0.5, 3.0)


@dataclass(eq=False)
class Visit:
    """A track in the graph."""

    track: Record
    first_seen: Keyframe
    last_seen: Keyframe
    factors: dict[Measurement, Any] = field(default_factory=dict)
    link: Any = None


@dataclass(eq=False)
class MapObject:
    id: int
    visits: list[Visit] = field(default_factory=list)
    refused: set[int] = field(default_factory=set)  # tracks that turned out not to be this object
    fixed: bool = False  # part of a map that must not change
    merged_into: "MapObject | None" = None

    def current(self) -> "MapObject":
        return self.merged_into.current() if self.merged_into else self

    @property
    def first_seen(self) -> Keyframe:
        return min((visit.first_seen for visit in self.visits), key=lambda k: k.index)

    @property
    def last_seen(self) -> Keyframe:
        return max((visit.last_seen for visit in self.visits), key=lambda k: k.index)

    @property
    def probabilities(self) -> Array:
        return posterior(np.sum([visit.track.class_evidence for visit in self.visits], axis=0))


Pair = tuple[MapObject, MapObject]


class ObjectMap:
    def __init__(self, config: SightingConfig, graph: Graph, keyframes: Keyframes) -> None:
        self.objects: dict[int, MapObject] = {}
        self.index = LandmarkIndex(graph, self.objects)
        self._config = config
        self._graph = graph
        self._keyframes = keyframes
        self._ids = count()
        self._visits: dict[int, Visit] = {}  # by track, the most recently seen last
        self._owners: dict[int, MapObject] = {}  # by track
        self._doubtful: dict[Discrete, Visit] = {}  # links that have a null hypothesis

    def owner(self, track: int) -> MapObject | None:
        return self._owners.get(track)

    def latest(self) -> Iterator[MapObject]:
        """Each object once, the most recently seen first."""
        seen = set()
        for track in reversed(self._visits):
            owner = self._owners[track]
            if owner.id not in seen:
                seen.add(owner.id)
                yield owner

    def positions(self, things: Iterable[MapObject]) -> Array:
        return self._graph.positions(thing.id for thing in things)

    def near(self, points: Array, radius: float) -> list[MapObject]:
        """The objects within `radius` of any of the points, the nearest first."""
        return [self.objects[i] for i in self.index.near(points, radius)]

    def marginal(self, things: list[MapObject]) -> Marginal:
        keys = [landmark_key(thing.id) for thing in things]
        blocks = self._graph.solver.covariance(*keys).reshape(len(keys), 3, len(keys), 3)
        return Marginal(self._graph.points(keys), blocks.swapaxes(1, 2))

    def exclusions(self, thing: MapObject) -> set[int]:
        """The objects that this one cannot be: itself, and all that shared a frame with it."""
        tracks = thing.refused.union(*(visit.track.rivals for visit in thing.visits))
        return {self._owners[track].id for track in tracks if track in self._owners}

    def place(self, track: Record) -> None:
        """Bring the graph up to date with a parked track, as a new object if it has none."""
        newest = self._keyframes.newest
        visit = self._visits.pop(track.id, None)
        if visit is None:
            visit = Visit(track, newest, newest)
            latest = track.measurements[-1]
            position = apply(self._keyframes.pose(latest.keyframe), latest.point)
            self._graph.insert(track_key(track.id), position)
            self._found(visit, position)
        self._visits[track.id] = visit
        visit.last_seen = newest
        self._measure(visit)

    def restore(
        self, positions: dict[int, Array], visits: Iterable[tuple[Visit, int, Array]], fixed: bool
    ) -> None:
        """Take over saved objects by id, and each track with its object's id and its own point."""
        self._ids = count(max(positions, default=-1) + 1)
        for id_, position in positions.items():
            self.objects[id_] = MapObject(id_, fixed=fixed)
            self._graph.insert(landmark_key(id_), position)
            if fixed:
                noise = gtsam.noiseModel.Isotropic.Sigma(3, self._config.shared_sigma)
                self._graph.add(gtsam.PriorFactorPoint3(landmark_key(id_), position, noise))
        for visit, id_, point in visits:
            thing = self._owners[visit.track.id] = self.objects[id_]
            self._visits[visit.track.id] = visit
            if fixed:
                thing.visits.append(visit)
            else:
                self._graph.insert(track_key(visit.track.id), point)
                self._attach(visit, thing, doubtful=bool(thing.visits))
                self._measure(visit)

    def visits(self) -> Iterator[tuple[Visit, MapObject]]:
        """Each track with its object, the most recently seen last."""
        return ((visit, self._owners[track]) for track, visit in self._visits.items())

    def withdraw(self, track: Record) -> None:
        """Take a track that has turned out to move out of the graph."""
        visit = self._visits.pop(track.id)
        self._graph.remove(*visit.factors.values())
        self._detach(visit)

    def merge(self, one: MapObject, other: MapObject) -> None:
        """Make two objects one, under the older id, unless earlier merges rule that out."""
        kept, duplicate = sorted((one.current(), other.current()), key=lambda thing: thing.id)
        if duplicate.fixed or kept.id in self.exclusions(duplicate):
            return
        duplicate.merged_into = kept
        kept.refused |= duplicate.refused
        for visit in list(duplicate.visits):
            self._detach(visit)
            self._attach(visit, kept, doubtful=True)

    def split_outliers(self, switched: dict[Discrete, int]) -> int:
        """Give each track whose link the solver has rejected an object of its own again."""
        visits = [
            self._doubtful[variable]
            for variable, mode in switched.items()
            if mode == NULL and variable in self._doubtful
        ]
        for visit in visits:
            former = self._detach(visit)
            former.refused.add(visit.track.id)
            (position,) = self._graph.points([track_key(visit.track.id)])
            self._found(visit, position).refused = {other.track.id for other in former.visits}
        return len(visits)

    def link(self, visit: Visit, thing: MapObject, doubtful: bool = False) -> Any:
        """The factor that says that a track shows this object."""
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
                self._add(factor)

    def _add(self, factor: Any) -> None:
        self._graph.add(factor)
        if isinstance(factor, MaxMixture):
            self._graph.guess(factor.variable, INLIER)

    def _found(self, visit: Visit, position: Array) -> MapObject:
        thing = MapObject(next(self._ids))
        self.objects[thing.id] = thing
        self._graph.insert(landmark_key(thing.id), position)
        self._attach(visit, thing, doubtful=False)
        return thing

    def _attach(self, visit: Visit, thing: MapObject, doubtful: bool) -> None:
        visit.link = self.link(visit, thing, doubtful)
        self._add(visit.link)
        thing.visits.append(visit)
        self._owners[visit.track.id] = thing
        if isinstance(visit.link, MaxMixture):
            self._doubtful[visit.link.variable] = visit

    def _detach(self, visit: Visit) -> MapObject:
        thing = self._owners.pop(visit.track.id)
        thing.visits.remove(visit)
        self._graph.remove(visit.link)
        if isinstance(visit.link, MaxMixture):
            del self._doubtful[visit.link.variable]
        if not thing.visits:
            del self.objects[thing.id]
        return thing

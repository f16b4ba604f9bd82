"""The objects in the map, and the factors that tie them to tracks and keyframes.

A track's sightings share an error, so they measure a point of the track's own: where the object
appeared to be during that pass. One factor, with the shared error as its noise, ties that point to
the object. Associating a track is then a matter of where that one factor leads.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import gtsam
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.classes import posterior
from dcsam_ros.slam.config import SightingConfig
from dcsam_ros.slam.geometry import inverse
from dcsam_ros.slam.graph import Graph, landmark_key, pose_key, track_key
from dcsam_ros.slam.keyframes import Keyframe, Keyframes
from dcsam_ros.slam.measurements import NULL, Measurement, with_null
from dcsam_ros.slam.tracking import Track
from dcsam_ros.solver import Discrete, MaxMixture

# A track that follows a vehicle for miles keeps only its latest keyframes.
MAX_UNMAPPED_MEASUREMENTS = 30


@dataclass(eq=False)
class Visit:
    """A track in the graph."""

    track: Track
    first_seen: Keyframe
    last_seen: Keyframe
    factors: dict[int, tuple[Measurement, Any]] = field(default_factory=dict)  # by keyframe
    link: Any = None


@dataclass(eq=False)
class MapObject:
    id: int
    visits: list[Visit] = field(default_factory=list)
    refused: set[int] = field(default_factory=set)  # tracks that turned out not to be this object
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


class ObjectMap:
    def __init__(self, config: SightingConfig, graph: Graph, keyframes: Keyframes) -> None:
        self.objects: dict[int, MapObject] = {}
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

    def exclusions(self, thing: MapObject) -> set[int]:
        """The objects that this one cannot be: itself, and all that shared a frame with it."""
        tracks = thing.refused.union(*(visit.track.rivals for visit in thing.visits))
        return {self._owners[track].id for track in tracks if track in self._owners}

    def record(self, track: Track) -> None:
        """Turn a track's new sightings into a measurement from the newest keyframe."""
        keyframe = self._keyframes.newest
        body_T_odom = inverse(keyframe.odom_T_body)
        positions = [sighting for sighting in track.unused if not sighting.from_box]
        track.unused = []
        if positions:
            if not track.has_depth:
                track.measurements, track.has_depth = {}, True
            earlier = track.measurements.get(keyframe.index)
            track.measurements[keyframe.index] = Measurement.fused(positions, body_T_odom, earlier)
        elif not track.has_depth:
            # Boxes get their scale from the odometry, so they cannot also correct it: the whole
            # track is one measurement.
            track.measurements = {keyframe.index: Measurement.of(*track.parked_at(), body_T_odom)}
        if track.id not in self._visits and len(track.measurements) > MAX_UNMAPPED_MEASUREMENTS:
            del track.measurements[min(track.measurements)]

    def place(self, track: Track) -> None:
        """Bring the graph up to date with a parked track, as a new object if it has none."""
        newest = self._keyframes.newest
        visit = self._visits.pop(track.id, None)
        if visit is None:
            visit = Visit(track, newest, newest)
            body_T_odom = inverse(newest.odom_T_body)
            point = Measurement.of(*track.parked_at(), body_T_odom).point
            position = self._keyframes.world_T_newest.transformFrom(point)
            self._graph.insert(track_key(track.id), position)
            self._found(visit, position)
        self._visits[track.id] = visit
        visit.last_seen = newest
        for keyframe, (measurement, factor) in list(visit.factors.items()):
            if track.measurements.get(keyframe) is not measurement:
                self._graph.remove(factor)
                del visit.factors[keyframe]
        for keyframe, measurement in track.measurements.items():
            if keyframe not in visit.factors:
                keys = pose_key(keyframe), track_key(track.id)
                factor = measurement.factor(*keys, self._config.outlier_probability)
                visit.factors[keyframe] = measurement, factor
                self._graph.add(factor)

    def withdraw(self, track: Track) -> None:
        """Take a track that has turned out to move out of the graph."""
        visit = self._visits.pop(track.id)
        self._graph.remove(*(factor for _, factor in visit.factors.values()))
        self._detach(visit)

    def merge(self, one: MapObject, other: MapObject) -> None:
        """Make two objects one, under the older id, unless earlier merges rule that out."""
        kept, duplicate = sorted((one.current(), other.current()), key=lambda thing: thing.id)
        if kept.id in self.exclusions(duplicate):
            return
        duplicate.merged_into = kept
        kept.refused |= duplicate.refused
        for visit in list(duplicate.visits):
            self._detach(visit)
            self._attach(visit, kept, self._config.outlier_probability)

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

    def link(self, visit: Visit, thing: MapObject, outlier_probability: float = 0.0) -> Any:
        """The factor that says that a track shows this object."""
        keys = track_key(visit.track.id), landmark_key(thing.id)
        return with_null(
            lambda noise: gtsam.BetweenFactorPoint3(*keys, np.zeros(3), noise),
            np.full(3, self._config.shared_sigma),
            outlier_probability,
        )

    def _found(self, visit: Visit, position: Array) -> MapObject:
        thing = MapObject(next(self._ids))
        self.objects[thing.id] = thing
        self._graph.insert(landmark_key(thing.id), position)
        self._attach(visit, thing, 0.0)
        return thing

    def _attach(self, visit: Visit, thing: MapObject, outlier_probability: float) -> None:
        visit.link = self.link(visit, thing, outlier_probability)
        self._graph.add(visit.link)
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

"""An object of the map, and the visits that have shown it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.classes import posterior
from dcsam_ros.slam.keyframes import Keyframe
from dcsam_ros.slam.measurements import Measurement
from dcsam_ros.slam.results import Landmark
from dcsam_ros.slam.spots import Spot
from dcsam_ros.slam.tracking import Record


@dataclass(eq=False)
class Visit:
    """A track in the graph."""

    track: Record
    first_seen: Keyframe
    last_seen: Keyframe
    factors: dict[Measurement, Any] = field(default_factory=dict)
    link: Any = None
    spot: Spot | None = None  # of its own point, once that has left the live graph


@dataclass(eq=False)
class MapObject:
    id: int
    visits: list[Visit] = field(default_factory=list)
    refused: set[int] = field(default_factory=set)  # tracks that turned out not to be this object
    fixed: bool = False  # part of a map that must not change
    merged_into: "MapObject | None" = None
    described: Landmark | None = None  # as it was last published

    def current(self) -> "MapObject":
        return self.merged_into.current() if self.merged_into else self

    def changed(self) -> None:
        """Call when a visit has come, gone or grown."""
        self.described = None
        for name in ("first_seen", "last_seen", "probabilities"):
            self.__dict__.pop(name, None)

    @cached_property
    def first_seen(self) -> Keyframe:
        return min((visit.first_seen for visit in self.visits), key=lambda k: k.index)

    @cached_property
    def last_seen(self) -> Keyframe:
        return max((visit.last_seen for visit in self.visits), key=lambda k: k.index)

    @cached_property
    def probabilities(self) -> Array:
        return posterior(np.sum([visit.track.class_evidence for visit in self.visits], axis=0))


Pair = tuple[MapObject, MapObject]

"""An object of the map, and the tracks that have shown it."""

from dataclasses import dataclass, field
from functools import cached_property, reduce

import gtsam

from dcsam_ros.slam.core.attributes import Attributes
from dcsam_ros.slam.core.keys import landmark_key
from dcsam_ros.slam.factors.anchored_point import AnchoredPoint
from dcsam_ros.slam.factors.bearing_range import Measurement
from dcsam_ros.slam.factors.null_hypothesis import RobustFactor
from dcsam_ros.slam.frontend.keyframe_selection import Keyframe
from dcsam_ros.slam.frontend.tracker import TrackSummary


@dataclass(eq=False)
class MappedTrack:
    """One pass of one object."""

    summary: TrackSummary
    first_seen: Keyframe
    last_seen: Keyframe
    factors: dict[Measurement, RobustFactor] = field(default_factory=dict)
    anchor: AnchoredPoint | None = None  # of its own point, once that has left the sliding window
    owner: "MapObject" = field(init=False)
    association: RobustFactor = field(init=False)  # ties it to its owner

    @property
    def id(self) -> int:
        return self.summary.id


@dataclass(eq=False)
class MapObject:
    id: int
    fixed: bool = False  # part of a map that must not change
    tracks: list[MappedTrack] = field(default_factory=list)
    rejected_tracks: set[int] = field(default_factory=set)  # turned out not to be this object
    merged_into: "MapObject | None" = None
    #: What the global graph knows of its position. An inactive object has exactly one.
    anchors: dict[AnchoredPoint, gtsam.NonlinearFactor] = field(default_factory=dict)

    @property
    def key(self) -> int:
        return landmark_key(self.id)

    @property
    def anchor(self) -> AnchoredPoint:
        return next(iter(self.anchors))

    def anchor_at(self, *points: AnchoredPoint) -> None:
        self.anchors = {p: self.anchors.get(p) or p.factor(self.key) for p in points}

    def current(self) -> "MapObject":
        """Itself, or what it has since been merged into."""
        return self.merged_into.current() if self.merged_into else self

    def changed(self) -> None:
        """Call when a track has come, gone or grown."""
        for name in ("first_seen", "last_seen", "attributes"):
            self.__dict__.pop(name, None)

    @cached_property
    def first_seen(self) -> Keyframe:
        return min((track.first_seen for track in self.tracks), key=lambda k: k.index)

    @cached_property
    def last_seen(self) -> Keyframe:
        return max((track.last_seen for track in self.tracks), key=lambda k: k.index)

    @cached_property
    def attributes(self) -> Attributes:
        return reduce(Attributes.fuse, (track.summary.attributes for track in self.tracks))


Pair = tuple[MapObject, MapObject]  # the newer first

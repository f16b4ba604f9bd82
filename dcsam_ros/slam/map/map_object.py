"""An object of the map, and the tracks that have shown it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import attrgetter

import gtsam
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.core.attributes import Attributes
from dcsam_ros.slam.core.geometry import fused_points
from dcsam_ros.slam.core.keys import landmark_key
from dcsam_ros.slam.factors.ambiguous_association import class_prior
from dcsam_ros.slam.factors.anchored_point import AnchoredPoint
from dcsam_ros.slam.factors.bearing_range import Measurement
from dcsam_ros.slam.factors.null_hypothesis import RobustFactor
from dcsam_ros.slam.frontend.keyframe_selection import Keyframe
from dcsam_ros.slam.frontend.track import TrackSummary
from dcsam_ros.solver import DiscreteFactor

MAX_MEASUREMENTS = 16
CLASS_RESOLUTION = 0.05  # of a probability


@dataclass(eq=False)
class MappedTrack:
    """One pass of one object."""

    summary: TrackSummary
    first_seen: Keyframe
    last_seen: Keyframe
    factors: dict[Measurement, RobustFactor] = field(default_factory=dict)
    anchor: AnchoredPoint | None = None  # of its own point, once that has left the sliding window
    existence: float = 1.0  # of its object, by the misses of earlier drives since this pass
    owner: "MapObject" = field(init=False)
    association: RobustFactor = field(init=False)  # ties it to its owner
    #: Other objects that it may show. The solver chooses, for as long as it is in the window.
    alternatives: "list[MapObject]" = field(default_factory=list)
    tied_as: Attributes = field(init=False)  # what the max-mixture over those takes it for

    @property
    def id(self) -> int:
        return self.summary.id

    def owner_in(self, mode: int) -> "MapObject | None":
        """The object that this mode of its association stands for, if any."""
        return [self.owner, None, *self.alternatives][mode]

    def measured(self, keyframe_poses: Callable[[list[int]], Array]) -> tuple[Array, Array]:
        """Where its measurements together put it in the world, and the covariance of that."""
        measurements = self.summary.measurements[-MAX_MEASUREMENTS:]
        poses = keyframe_poses([m.keyframe for m in measurements])
        points = np.array([m.point for m in measurements])
        return fused_points(poses, points, np.array([m.covariance for m in measurements]))

    def has_new_class(self) -> bool:
        """Whether its labels since have made the max-mixture out of date."""
        change = self.summary.attributes.probabilities - self.tied_as.probabilities
        return bool(abs(change).max() > CLASS_RESOLUTION)

    def is_seen_with(self, obj: "MapObject") -> bool:
        """Whether it has shared a frame with that object, and so must be another."""
        return any(t is not self and t.id in self.summary.covisible for t in obj.tracks)


@dataclass(eq=False)
class MapObject:
    id: int
    fixed: bool = False  # part of a map that must not change
    tracks: list[MappedTrack] = field(default_factory=list)
    rejected_tracks: set[int] = field(default_factory=set)  # turned out not to be this object
    merged_into: "MapObject | None" = None
    #: What the global graph knows of its position. An inactive object has exactly one.
    anchors: dict[AnchoredPoint, gtsam.NonlinearFactor] = field(default_factory=dict)

    @cached_property
    def key(self) -> int:
        return landmark_key(self.id)

    @property
    def anchor(self) -> AnchoredPoint:
        return next(iter(self.anchors))

    @property
    def sightings(self) -> int:
        return sum(track.summary.sightings for track in self.tracks)

    @property
    def existence(self) -> float:
        """As the saved map had it, unless it has been seen since."""
        return max(self.tracks, key=lambda track: (track.last_seen.index, track.id)).existence

    def anchor_at(self, *points: AnchoredPoint) -> None:
        self.anchors = {p: self.anchors.get(p) or p.factor(self.key) for p in points}

    def current(self) -> "MapObject":
        """Itself, or what it has since been merged into."""
        return self.merged_into.current() if self.merged_into else self

    def changed(self) -> None:
        """Call when a track has come, gone or grown."""
        for name in ("first_seen", "last_seen", "attributes", "class_prior"):
            self.__dict__.pop(name, None)

    @cached_property
    def first_seen(self) -> Keyframe:
        return min([track.first_seen for track in self.tracks], key=attrgetter("index"))

    @cached_property
    def last_seen(self) -> Keyframe:
        return max([track.last_seen for track in self.tracks], key=attrgetter("index"))

    @cached_property
    def attributes(self) -> Attributes:
        return reduce(Attributes.fuse, (track.summary.attributes for track in self.tracks))

    @cached_property
    def class_prior(self) -> list[DiscreteFactor]:
        """What its certain tracks say. The ambiguous ones speak through their own factors."""
        certain = [track.summary.attributes for track in self.tracks if not track.alternatives]
        return [class_prior(self.id, reduce(Attributes.fuse, certain))] if certain else []


Pair = tuple[MapObject, MapObject]  # the newer first

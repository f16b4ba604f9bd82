"""The objects in the map and their tracks: adding, merging, splitting and removing them."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import count

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.keys import track_key
from dcsam_ros.slam.core.scales import Scales
from dcsam_ros.slam.factors.ambiguous_association import ambiguous_association
from dcsam_ros.slam.factors.anchored_point import AnchoredPoint
from dcsam_ros.slam.factors.bearing_range import association_factor
from dcsam_ros.slam.factors.null_hypothesis import RobustFactor
from dcsam_ros.slam.frontend.keyframe_selection import Keyframe
from dcsam_ros.slam.frontend.track import TrackSummary
from dcsam_ros.slam.map.inactive_landmarks import InactiveLandmarks
from dcsam_ros.slam.map.map_object import MapObject, MappedTrack
from dcsam_ros.solver import Factor

# So many passes show all of an object's neighbours, and more would only cost time.
COVISIBLE_TRACKS = 16

# A track, the id of its object, and where it appeared to be.
PlacedTrack = tuple[MappedTrack, int, Array]


class ObjectMap:
    """An object is active, as a variable of the sliding window, or inactive on its anchor."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.objects: dict[int, MapObject] = {}
        self.tracks: dict[int, MappedTrack] = {}  # the most recently seen last
        self.window_tracks: dict[MappedTrack, None] = {}
        self.active: dict[MapObject, None] = {}
        self.inactive = InactiveLandmarks(2 * Scales(config).node_spacing)
        #: Where the variables start that have not been solved for yet.
        self.initial: dict[int, Array] = {}
        self._ids = count()

    def __contains__(self, obj: MapObject) -> bool:
        return self.objects.get(obj.id) is obj

    def widen_classes(self) -> None:
        """Call when the settings have gained classes."""
        count = len(self.config.objects.classes)
        for track in self.tracks.values():
            track.summary.attributes = track.summary.attributes.with_classes(count)
            track.owner.changed()
        for track in self.window_tracks:
            if track.alternatives:
                self._tie(track, may_be_wrong=True)

    def in_window(self, obj: MapObject) -> list[MappedTrack]:
        return [track for track in obj.tracks if track in self.window_tracks]

    def latest(self) -> Iterator[MapObject]:
        """Each object once, the most recently seen first."""
        seen = set()
        for track in reversed(self.tracks.values()):
            if track.owner not in seen:
                seen.add(track.owner)
                yield track.owner

    def exclusions(self, obj: MapObject) -> set[int]:
        """The objects that this one cannot be: itself, and all that shared a frame with it."""
        recent = [track.summary.covisible for track in obj.tracks[-COVISIBLE_TRACKS:]]
        others = map(self.tracks.get, obj.rejected_tracks.union(*recent))
        return {track.owner.id for track in others if track}

    def window_factors(self, oldest: int) -> list[Factor]:
        """Those of the active objects, and of their tracks from keyframe `oldest` on."""
        factors: list[Factor] = [factor for obj in self.active for factor in obj.anchors.values()]
        for track in self.window_tracks:
            factors.append(track.association)
            if track.alternatives:
                factors += [
                    f for obj in (track.owner, *track.alternatives) for f in obj.class_prior
                ]
            for measurement, factor in track.factors.items():
                if measurement.keyframe >= oldest:
                    factors.append(factor)
        return factors

    def all_factors(self) -> list[RobustFactor]:
        """Those of the whole drive in full detail, for which anchors would count twice."""
        tracks = self.measured_tracks()
        owners = dict.fromkeys(track.owner for track in tracks)
        factors = [obj.anchors[obj.anchor] for obj in owners if obj.fixed]
        return factors + [f for t in tracks for f in (t.association, *t.factors.values())]

    def measured_tracks(self) -> list[MappedTrack]:
        """All but those of a fixed map."""
        return [track for track in self.tracks.values() if track.factors]

    def insert_track(self, summary: TrackSummary, seen: Keyframe, position: Array) -> MapObject:
        """Take the newest state of a static track, as a new object if it has none."""
        known = self.tracks.pop(summary.id, None)
        track = self.tracks[summary.id] = known or MappedTrack(summary, seen, seen)
        if track not in self.window_tracks:
            self._enter_window(track, position)
        if not known:
            self._attach(track, self._create(position))
        elif track.alternatives and track.has_new_class():
            self._tie(track, may_be_wrong=True)
        track.last_seen = seen
        track.owner.changed()
        self.activate(track.owner)
        self._measure(track)
        return track.owner

    def remove_track(self, track: MappedTrack) -> None:
        del self.tracks[track.id]
        self.window_tracks.pop(track, None)
        self._detach(track)

    def remove(self, obj: MapObject) -> None:
        """Take an object out of the map, with all that was measured of it."""
        for track in list(obj.tracks):
            self.remove_track(track)

    def merge(
        self, one: MapObject, other: MapObject, alternatives: Iterable[MapObject] = ()
    ) -> None:
        """Make two objects one, under the older id, unless earlier merges rule that out.

        The newer one's tracks may instead show one of the `alternatives`.
        """
        kept, duplicate = sorted((one.current(), other.current()), key=lambda obj: obj.id)
        if duplicate.fixed or kept.id in self.exclusions(duplicate):
            return
        duplicate.merged_into = kept
        kept.rejected_tracks |= duplicate.rejected_tracks
        self.activate(kept)
        kept.anchor_at(*kept.anchors, *duplicate.anchors)
        for track in list(duplicate.tracks):
            track.alternatives += alternatives
            self._detach(track)
            self._attach(track, kept, may_be_wrong=True)

    def switch(self, track: MappedTrack, chosen: MapObject) -> bool:
        """Move a track to one of its alternatives, unless a covisible track has taken that."""
        former = track.owner
        track.alternatives.remove(chosen)
        if track.is_seen_with(chosen):
            self._tie(track, may_be_wrong=True)
            return False
        track.alternatives.append(former)
        self._detach(track)
        self._attach(track, chosen, may_be_wrong=True)
        return True

    def move(self, track: MappedTrack, to: MapObject) -> None:
        """Give a track to another object, which also stands for the former one if that is gone."""
        former = track.owner
        if (to := to.current()) is former or to not in self:
            return
        self.activate(to)
        self._detach(track)
        self._attach(track, to, may_be_wrong=True)
        if not former.tracks:
            former.merged_into = to

    def settle(self, tracks: Iterable[MappedTrack]) -> None:
        """Leave each of these tracks with the object that it has."""
        for track in tracks:
            if track.alternatives:
                track.alternatives = []
                self._tie(track, may_be_wrong=True)

    def split(self, track: MappedTrack, position: Array) -> None:
        """Give a track an object of its own again, which cannot be the one that it had."""
        former = track.owner
        former.rejected_tracks.add(track.id)
        track.alternatives = []
        self._detach(track)
        self._attach(track, self._create(position))
        track.owner.rejected_tracks = {other.id for other in former.tracks}

    def activate(self, obj: MapObject) -> None:
        self.inactive.discard(obj.id)
        self.active[obj] = None

    def leave_window(self, end: int, anchors: Mapping[MapObject, AnchoredPoint]) -> None:
        """Note that these anchors now stand for all that was measured before keyframe `end`."""
        observed, staying = self.observed_from(end), self._measured_from(end)
        self.settle(track for track in self.window_tracks if track not in staying)
        self.window_tracks = staying
        for obj, anchor in anchors.items():
            obj.anchor_at(anchor)
            if obj not in observed:
                del self.active[obj]
                self.inactive.add(obj.id, anchor)

    def observed_from(self, keyframe: int) -> set[MapObject]:
        """The objects that the tracks from this keyframe on show, or may show."""
        return {obj for t in self._measured_from(keyframe) for obj in (t.owner, *t.alternatives)}

    def _measured_from(self, keyframe: int) -> dict[MappedTrack, None]:
        return {
            t: None for t in self.window_tracks if any(m.keyframe >= keyframe for m in t.factors)
        }

    def restore_window(self) -> None:
        """Note that the sliding window has `all_factors`."""
        self.window_tracks, self.active = dict.fromkeys(self.measured_tracks()), {}
        for obj in self.objects.values():
            obj.anchor_at(*list(obj.anchors)[: obj.fixed])
            if self.in_window(obj):
                self.activate(obj)
            else:
                self.inactive.add(obj.id, obj.anchor)

    def restore(
        self, places: Mapping[int, Array | AnchoredPoint], tracks: Iterable[PlacedTrack]
    ) -> None:
        """Take over saved objects by id. Those that come on an anchor are fixed."""
        for id_, place in places.items():
            self._ids = count(id_)
            if isinstance(place, AnchoredPoint):
                self.objects[id_] = obj = MapObject(next(self._ids), fixed=True)
                obj.anchor_at(place)
                self.inactive.add(id_, place)
            else:
                self._create(place)
        for track, id_, position in tracks:
            self.tracks[track.id], obj = track, self.objects[id_]
            self._attach(track, obj, may_be_wrong=bool(obj.tracks) and not obj.fixed)
            if not obj.fixed:
                self._enter_window(track, position)
                self._measure(track)

    def _enter_window(self, track: MappedTrack, position: Array) -> None:
        self.window_tracks[track] = None
        self.initial[track_key(track.id)] = position

    def _measure(self, track: MappedTrack) -> None:
        known, noise = track.factors, self.config.sightings
        measurements = track.summary.measurements
        track.factors = {m: known.get(m) or m.factor(track.id, noise) for m in measurements}

    def _create(self, position: Array) -> MapObject:
        obj = MapObject(next(self._ids))
        self.objects[obj.id], self.initial[obj.key] = obj, position
        self.activate(obj)
        return obj

    def _attach(self, track: MappedTrack, obj: MapObject, may_be_wrong: bool = False) -> None:
        track.owner = obj
        obj.tracks.append(track)
        self._tie(track, may_be_wrong)

    def _tie(self, track: MappedTrack, may_be_wrong: bool) -> None:
        owner, noise = track.owner, self.config.sightings
        others = dict.fromkeys(obj.current() for obj in track.alternatives)
        track.alternatives = [obj for obj in others if obj is not owner and obj in self]
        if not noise.outlier_probability:
            track.alternatives, may_be_wrong = [], False
        sigma = track.summary.shared_sigma(noise)
        if ids := [obj.id for obj in track.alternatives]:
            attributes = track.tied_as = track.summary.attributes
            track.association = ambiguous_association(track.id, attributes, owner.id, ids, sigma)
        else:
            track.association = association_factor(track.id, owner.id, sigma, may_be_wrong)
        for obj in track.alternatives:
            self.activate(obj)
        owner.changed()

    def _detach(self, track: MappedTrack) -> None:
        obj = track.owner
        obj.tracks.remove(track)
        obj.changed()
        if not obj.tracks:
            del self.objects[obj.id]
            self.active.pop(obj, None)
            self.inactive.discard(obj.id)
            for other in self.window_tracks:
                if obj in other.alternatives and other is not track:
                    self._tie(other, may_be_wrong=True)

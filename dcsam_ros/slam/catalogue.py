"""What the map of objects looks like from outside: to a user, and to a map file."""

from dataclasses import replace

from dcsam_ros.arrays import Array
from dcsam_ros.slam.classes import ClassModel
from dcsam_ros.slam.closures import Closures
from dcsam_ros.slam.keyframes import Keyframes
from dcsam_ros.slam.objects import ObjectMap
from dcsam_ros.slam.results import Landmark, LoopClosure
from dcsam_ros.slam.storage import Placed
from dcsam_ros.slam.visits import MapObject, Visit


class Catalogue:
    def __init__(
        self, classes: ClassModel, keyframes: Keyframes, objects: ObjectMap, closures: Closures
    ) -> None:
        #: Position and covariance by id, of a map that is only localised in.
        self.fixed: dict[int, tuple[Array, Array]] | None = None
        self._classes = classes
        self._keyframes = keyframes
        self._objects = objects
        self._closures = closures

    def landmarks(self) -> list[Landmark]:
        self._forget_changed()
        return [self._described(thing) for thing in self._published()]

    def overview(self) -> list[Landmark]:
        """The landmarks, of which one that sleeps is described anew only when it has moved."""
        self._forget_changed()
        landmarks = []
        for thing in self._published():
            thing.described = thing.described or self._described(thing)
            landmarks.append(thing.described)
        return landmarks

    def associations(self) -> dict[int, int]:
        return {
            detection: thing.id
            for thing in self._published()
            for visit in thing.visits
            for detection in visit.track.detections
        }

    def closures(self) -> list[LoopClosure]:
        return self._closures.all()

    def placed(self, keyframes: int) -> list[Placed]:
        """The tracks that have an estimate, as seen from the first so many keyframes."""
        partners, placed = self._closures.partners(), []
        for visit, thing in self._objects.visits():
            measurements = [m for m in visit.track.measurements if m.keyframe < keyframes]
            owner, point = partners.get(thing.id, thing.id), self._objects.point(visit)
            if measurements and point is not None and owner in self._objects.landmarks:
                record = replace(visit.track, measurements=measurements)
                last = self._keyframes.all[min(visit.last_seen.index, keyframes - 1)]
                first = min(visit.first_seen, last, key=lambda keyframe: keyframe.index)
                placed.append((Visit(record, first, last), owner, point))
        return placed

    def _forget_changed(self) -> None:
        for id_ in self._objects.landmarks.take_changed() & self._objects.objects.keys():
            self._objects.objects[id_].described = None

    def _published(self) -> list[MapObject]:
        things = self._objects.objects.values()
        if self.fixed is not None:
            return [thing for thing in things if thing.fixed]
        return [thing for thing in things if thing.id in self._objects.landmarks]

    def _described(self, thing: MapObject) -> Landmark:
        if self.fixed is not None:
            position, covariance = self.fixed[thing.id]
        else:
            position, covariance = self._objects.landmarks.estimate(thing.id)
            covariance += self._keyframes.scale_covariance(position)
        classes = self._classes.named(thing.probabilities)
        sightings = sum(visit.track.sightings for visit in thing.visits)
        return Landmark(thing.id, position, covariance, classes, sightings)

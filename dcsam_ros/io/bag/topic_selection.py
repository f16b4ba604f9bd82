"""Choosing a bag's topics by their types."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile

from dcsam_ros.errors import InputError
from dcsam_ros.io.msgs.types import CAMERA_INFO, IMAGES
from dcsam_ros.settings import Settings, setting

# How drivers and data sets name the two sides of a stereo camera.
_SIDES = (("left", "right"), ("infra1", "infra2"), ("cam0", "cam1"), ("fisheye1", "fisheye2"))


@dataclass(frozen=True)
class Topics(Settings):
    """A bag's topics. One that is left empty is found by its type."""

    odom_topic: str = setting("", "The odometry.")
    detections_topic: str = setting("", "The detections, 2D or 3D.")
    depth_topic: str = setting("", "A depth image that is registered to the boxes' camera.")
    left_topic: str = setting("", "The left images of a stereo camera.")
    right_topic: str = setting("", "The right images.")
    camera_info_topic: str = setting("", "The calibration of the boxes' or the left camera.")
    right_info_topic: str = setting("", "The calibration of the right camera.")


class TopicChooser:
    """Picks topics from `types`, a map from each topic with messages to its type."""

    def __init__(self, bag: object, types: Mapping[str, str], wanted: Topics) -> None:
        self._bag, self._types, self._wanted = bag, types, wanted

    def of_type(self, types: Sequence[str]) -> list[str]:
        return sorted(topic for topic, kind in self._types.items() if kind in types)

    def named(self, role: str, types: Sequence[str]) -> str | None:
        """The topic that the user gave for a role, which must be in the bag."""
        name = getattr(self._wanted, role)
        options = self.of_type(types)
        found = [topic for topic in options if topic.lstrip("/") == name.lstrip("/")]
        if name and not found:
            there = f"there are: {', '.join(options)}" if options else "there is none"
            kind = types[0].rpartition("/")[2]
            raise self.error(f"{_option(role)} {name}: no such {kind} topic; {there}")
        return found[0] if name else None

    def choose(
        self, role: str, types: Sequence[str], *preferences: Callable[[str], object]
    ) -> str | None:
        """The topic for a role, or None. Each preference narrows the choice, if any meets it."""
        if name := self.named(role, types):
            return name
        options = self.of_type(types)
        for preferred in preferences:
            options = list(filter(preferred, options)) or options
        return self.only(role, options)

    def only(self, role: str, options: Sequence[str]) -> str | None:
        if len(options) > 1:
            listed = ", ".join(options)
            raise self.error(f"several topics fit: {listed}; choose one with {_option(role)}")
        return options[0] if options else None

    def stereo_pair(self, pictures: Sequence[str]) -> tuple[str, str] | None:
        """The left and the right topic among these image topics, by their names."""
        left, right = self.named("left_topic", IMAGES), self.named("right_topic", IMAGES)
        if left and right:
            return left, right
        pairs = {
            topic: topic.replace(one, other)
            for topic in pictures
            for one, other in _SIDES
            if one in topic and topic.replace(one, other) in pictures
        }
        fitting = [
            one for one, other in pairs.items() if left in (None, one) and right in (None, other)
        ]
        if chosen := self.only("left_topic", fitting):
            return chosen, pairs[chosen]
        if left or right:
            missing = "right_topic" if left else "left_topic"
            raise self.error(f"name the other camera too, with {_option(missing)}")
        return None

    def calibration(self, role: str, image: str, *preferences: Callable[[str], object]) -> str:
        """The CameraInfo topic that is in the namespace nearest to this one."""

        def closeness(topic: str) -> int:
            levels = zip(topic.split("/")[:-1], image.split("/"), strict=False)
            return len(list(takewhile(lambda names: names[0] == names[1], levels)))

        best = max(map(closeness, self.of_type(CAMERA_INFO)), default=0)
        found = self.choose(role, CAMERA_INFO, *preferences, lambda t: closeness(t) == best)
        if found is None:
            raise self.error(f"{image} needs a CameraInfo topic, and there is none")
        return found

    def error(self, cause: str) -> InputError:
        return InputError(f"{self._bag}: {cause}")


def _option(role: str) -> str:
    return f"--{role.replace('_', '-')}"

"""A bag's stereo camera."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dcsam_ros.errors import InputError, about
from dcsam_ros.io.bag.base_source import BagSource
from dcsam_ros.io.bag.reader import Bag
from dcsam_ros.io.bag.sensors import calibrations
from dcsam_ros.io.bag.topic_selection import TopicChooser
from dcsam_ros.io.events import Event, StereoEvent
from dcsam_ros.io.msgs.calibration import Calibration
from dcsam_ros.io.msgs.decode import seconds
from dcsam_ros.io.msgs.images import decode_image
from dcsam_ros.io.msgs.time_sync import SLOP_SECONDS, RewindingSynchronizer
from dcsam_ros.perception import StereoCamera


class StereoBag(BagSource):
    has_images = optical_axes = True

    def __init__(
        self, bag: Bag, chooser: TopicChooser, left: str, right: str, undistort: str
    ) -> None:
        super().__init__(bag, chooser)
        self._body = bag.first(left).header.frame_id
        self.up = self._tree.up(self._body)
        self._topics = left, right
        self.length = min(bag.counts[left], bag.counts[right])
        names = (
            chooser.calibration("camera_info_topic", left),
            chooser.calibration("right_info_topic", right),
        )
        self.uses |= dict.fromkeys(names, "calibration") | {left: "left", right: "right"}
        sides = [Calibration(next(iter(calibrations(bag, name).values()))) for name in names]
        self._raw = [
            side if side.is_raw([topic], undistort, self.warn_once) else None
            for side, topic in zip(sides, self._topics, strict=True)
        ]
        camera = sides[0].camera
        with about(f"{self.path}: {names[0]} and {names[1]}"):
            self._stereo = StereoCamera.from_projections(
                sides[0].projection, sides[1].projection, camera.width, camera.height
            )

    def __iter__(self) -> Iterator[Event]:
        sync, unpaired = RewindingSynchronizer(), 0
        for topic, _, message in self._messages(*self._topics, *self._fix_topics):
            if topic in self._fix_topics:
                yield from self._fixes(message, self._body)
                continue
            side, stamp = self._topics.index(topic), seconds(message)
            unpaired += 1
            if pair := sync.add(side, message):
                unpaired -= 2
                try:
                    left, right = map(_rectified, pair, self._raw)
                except InputError as error:
                    self.drop("unreadable image", f"{topic} at {stamp:.3f} s: {error}")
                    continue
                yield StereoEvent(seconds(pair[0]), left, right, self._stereo)
        for _ in range(unpaired):
            cause = f"{unpaired} images have no partner within {1000 * SLOP_SECONDS:g} ms"
            self.drop("image without a partner", f"{' and '.join(self._topics)}: {cause}")


def _rectified(message: Any, raw: Calibration | None) -> np.ndarray:
    pixels = decode_image(message)
    return raw.rectify(pixels) if raw else pixels

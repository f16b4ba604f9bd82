"""A bag as an input: stereo images, or odometry with detections."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from dcsam_ros.arrays import Transform
from dcsam_ros.errors import InputError, about
from dcsam_ros.io.bag.reader import Bag
from dcsam_ros.io.bag.topic_selection import TopicChooser, Topics
from dcsam_ros.io.events import DetectionEvent, Event, Source, StereoEvent
from dcsam_ros.io.msgs.decode import (
    decode_camera,
    decode_odometry,
    decode_pose,
    decode_projection,
    oversize_warning,
    seconds,
)
from dcsam_ros.io.msgs.detectors import decode_detections, detection_frame
from dcsam_ros.io.msgs.images import decode_depth, decode_image, is_depth
from dcsam_ros.io.msgs.stamp_order import Predecessors
from dcsam_ros.io.msgs.tf_tree import TfTree, frame_name, unjoined_warning
from dcsam_ros.io.msgs.time_sync import SLOP_SECONDS, RewindingSynchronizer
from dcsam_ros.io.msgs.types import BOXES, DETECTIONS, IMAGES, ODOMETRY, TRANSFORMS
from dcsam_ros.perception import StereoCamera
from dcsam_ros.slam.inputs import Camera

_DEPTH_WAIT_SECONDS = 0.3  # boxes go on without depth after this long
_TF_LOOKAHEAD = 200  # messages in which a mounting on /tf is expected to show


def open_bag(path: Path, topics: Topics, mounting: Transform | None, prefer_images: bool) -> Source:
    bag = Bag(path)
    try:
        chooser = TopicChooser(path, bag.types, topics)
        pictures = [topic for topic in chooser.of_type(IMAGES) if not is_depth(bag.first(topic))]
        has_odometry = bool(chooser.of_type(ODOMETRY) or topics.odom_topic)
        told_odometry = topics.odom_topic or topics.detections_topic
        use_odometry = told_odometry or (
            has_odometry and _detection_topics(chooser) and not prefer_images
        )
        if topics.left_topic or topics.right_topic or not use_odometry:
            if pair := chooser.stereo_pair(pictures):
                return StereoBag(bag, chooser, *pair)
            if len(pictures) > 1 and (prefer_images or not has_odometry):
                raise chooser.error(
                    f"cannot tell left from right among {', '.join(pictures)}; "
                    "choose with --left-topic and --right-topic"
                )
        if has_odometry:
            return OdometryBag(bag, chooser, mounting)
        listed = ", ".join(
            f"{t} ({bag.counts[t]} {k.split('/')[-1]})" for t, k in bag.types.items()
        )
        raise chooser.error(
            f"there is neither odometry nor a stereo pair in its {bag.counts.total()} messages"
            + (f": {listed}" if listed else "")
        )
    except BaseException:
        bag.close()
        raise


def _detection_topics(chooser: TopicChooser) -> list[str]:
    """A recording of a live run also holds the map, which has the type of 3D detections."""
    return [topic for topic in chooser.of_type(DETECTIONS) if not topic.endswith("/landmarks")]


def _is_static(topic: str) -> bool:
    return topic.endswith("tf_static")


class _BagSource(Source):
    kind = "bag"

    def __init__(self, bag: Bag, chooser: TopicChooser) -> None:
        super().__init__(bag.path)
        self._bag, self._frames = bag, TfTree()
        for _, _, message in self._messages(*filter(_is_static, chooser.of_type(TRANSFORMS))):
            self._frames.add(message, static=True)

    def close(self) -> None:
        self._bag.close()

    def _messages(self, *topics: str | None) -> Iterator[tuple[str, float, Any]]:
        for topic, time, message in self._bag.messages({topic for topic in topics if topic}):
            if message is None:
                self.drop("damaged message", f"{topic}: the message at {time:.3f} s is damaged")
            else:
                yield topic, time, message

    def _calibration(self, topic: str) -> Any:
        """The first CameraInfo that holds a calibration; drivers may start without one."""
        fault: object = "no message can be read"
        for _, _, info in self._messages(topic):
            try:
                decode_camera(info)
                return info
            except InputError as error:
                fault = error
        raise InputError(f"{self.path}: {topic}: {fault}")


class StereoBag(_BagSource):
    has_images = optical_axes = True

    def __init__(self, bag: Bag, chooser: TopicChooser, left: str, right: str) -> None:
        super().__init__(bag, chooser)
        self.up = self._frames.up(bag.first(left).header.frame_id)
        self._topics = left, right
        self.length = min(bag.counts[left], bag.counts[right])
        names = (
            chooser.calibration("camera_info_topic", left),
            chooser.calibration("right_info_topic", right),
        )
        infos = [self._calibration(name) for name in names]
        camera = decode_camera(infos[0])
        left_p, right_p = map(decode_projection, infos)
        with about(f"{self.path}: {names[0]} and {names[1]}"):
            self._stereo = StereoCamera.from_projections(
                left_p, right_p, camera.width, camera.height
            )

    def __iter__(self) -> Iterator[StereoEvent]:
        sync, unpaired = RewindingSynchronizer(), 0
        for topic, _, message in self._messages(*self._topics):
            side, stamp = self._topics.index(topic), seconds(message)
            unpaired += 1
            if pair := sync.add(side, message):
                unpaired -= 2
                try:
                    left, right = map(decode_image, pair)
                except InputError as error:
                    self.drop("unreadable image", f"{topic} at {stamp:.3f} s: {error}")
                    continue
                yield StereoEvent(seconds(pair[0]), left, right, self._stereo)
        for _ in range(unpaired):
            cause = f"{unpaired} images have no partner within {1000 * SLOP_SECONDS:g} ms"
            self.drop("image without a partner", f"{' and '.join(self._topics)}: {cause}")


class OdometryBag(_BagSource):
    def __init__(self, bag: Bag, chooser: TopicChooser, mounting: Transform | None) -> None:
        super().__init__(bag, chooser)
        self._odometry = chooser.choose("odom_topic", ODOMETRY) or ""
        self.length = bag.counts[self._odometry]
        self._body = frame_name(bag.first(self._odometry).child_frame_id)
        self.optical_axes = "optical" in self._body or self._body.startswith("camera_gray")
        self.up = self._frames.up(self._body)
        self._detections = chooser.named("detections_topic", DETECTIONS) or chooser.only(
            "detections_topic", _detection_topics(chooser)
        )
        self._camera: Camera | None = None
        self._depth: str | None = None
        self._sensor = ""
        self._mounting = mounting
        self._moving_frames: list[str] = []
        if self._detections is None:
            self.warn_once("detections", f"{self.path} has no detections; the map will be empty")
            return
        self._sensor = frame_name(detection_frame(bag.first(self._detections)))
        if bag.types[self._detections] == BOXES:
            self._find_camera(chooser, self._detections)
        self._read_mounting(chooser.of_type(TRANSFORMS))

    def _find_camera(self, chooser: TopicChooser, boxes: str) -> None:
        def in_sensor_frame(topic: str) -> bool:
            return frame_name(self._bag.first(topic).header.frame_id) == self._sensor

        info = self._calibration(chooser.calibration("camera_info_topic", boxes, in_sensor_frame))
        self._camera = decode_camera(info)
        self._sensor = self._sensor or frame_name(info.header.frame_id)
        # Depth in another frame is not registered to the boxes.
        depths = [t for t in chooser.of_type(IMAGES) if is_depth(self._bag.first(t))]
        self._depth = chooser.named("depth_topic", IMAGES) or chooser.only(
            "depth_topic", list(filter(in_sensor_frame, depths))
        )

    def _read_mounting(self, topics: list[str]) -> None:
        if self._mounting is None and self._frames.lookup(self._body, self._sensor) is None:
            self._moving_frames = [topic for topic in topics if not _is_static(topic)]
            for _, _, message in islice(self._messages(*self._moving_frames), _TF_LOOKAHEAD):
                self._frames.add(message)
                if self._frames.lookup(self._body, self._sensor) is not None:
                    break

    def __iter__(self) -> Iterator[Event]:
        sync, previous, is_lost = RewindingSynchronizer(), Predecessors[float](), False
        waiting: deque[tuple[float, Any]] = deque()  # detections whose depth may yet come
        self.detection_count = 0
        topics = self._odometry, self._detections, self._depth, *self._moving_frames
        for topic, time, message in self._messages(*topics):
            while waiting and waiting[0][0] < time - _DEPTH_WAIT_SECONDS:
                yield from self._detected(waiting.popleft()[1])
            if topic == self._odometry:
                try:
                    decode_pose(message.pose.pose)  # the stamp of a lost odometry must not count
                except InputError as error:
                    self.drop("unusable odometry", f"{topic} at {time:.3f} s: {error}")
                    is_lost = True
                    continue
                stamp = seconds(message)
                event = decode_odometry(message, previous.add(stamp, stamp))
                yield replace(event, after_loss=True) if is_lost else event
                is_lost = False
            elif topic in self._moving_frames:
                self._frames.add(message)
            elif self._depth is None:
                yield from self._detected(message)
            else:
                if topic == self._detections:
                    waiting.append((time, message))
                pair = sync.add(int(topic == self._depth), message)
                while pair and any(boxes is pair[0] for _, boxes in waiting):
                    _, boxes = waiting.popleft()
                    yield from self._detected(boxes, pair[1] if boxes is pair[0] else None)
        for _, boxes in waiting:
            yield from self._detected(boxes)

    def _detected(self, message: Any, depth: Any = None) -> Iterator[DetectionEvent]:
        stamp, first_id = seconds(message), self.detection_count
        self.detection_count += len(message.detections)
        try:
            detections, dropped = decode_detections(message, first_id)
        except InputError as error:
            self.drop("oversized message", f"{self._detections} at {stamp:.3f} s: {error}")
            return
        self.counts.update(dropped)
        if self._camera and (warning := oversize_warning(detections, self._camera)):
            self.warn_once("oversize", warning)
        try:
            metres = None if depth is None else decode_depth(depth)
        except InputError as error:
            metres = None
            self.drop("unreadable depth", f"{self._depth} at {stamp:.3f} s: {error}")
        sensor = frame_name(detection_frame(message)) or self._sensor
        body_T_sensor = self._body_T(sensor, stamp)
        yield DetectionEvent(stamp, detections, self._camera, body_T_sensor, metres, sensor)

    def _body_T(self, sensor: str, stamp: float) -> Transform | None:
        if self._mounting is not None or not sensor or not self._body:
            return self._mounting
        found = self._frames.lookup(self._body, sensor, stamp)
        if found is None:
            self.warn_once("mounting", unjoined_warning(self._body, sensor))
        return found

"""A bag's odometry, with any number of detectors and cameras."""

import math
import re
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

from dcsam_ros import perception
from dcsam_ros.arrays import Transform
from dcsam_ros.errors import InputError
from dcsam_ros.io.bag.base_source import BagSource
from dcsam_ros.io.bag.odometry_reader import TF_SAMPLE, OdometryReader, OdometryTopic
from dcsam_ros.io.bag.reader import Bag
from dcsam_ros.io.bag.sensors import Sensor
from dcsam_ros.io.bag.topic_selection import TopicChooser
from dcsam_ros.io.bag.writer import new_message
from dcsam_ros.io.events import Event
from dcsam_ros.io.msgs import encode
from dcsam_ros.io.msgs.decode import seconds
from dcsam_ros.io.msgs.detection_stream import PATIENCE_SECONDS, DetectionStream
from dcsam_ros.io.msgs.detectors import ADAPTERS, detection_frame, entries
from dcsam_ros.io.msgs.images import decode_image
from dcsam_ros.io.msgs.robot_frames import RobotFrames
from dcsam_ros.io.msgs.tf_tree import frame_name
from dcsam_ros.io.msgs.types import CAMERA_INFO, TRANSFORMS


class OdometryBag(BagSource):
    def __init__(
        self,
        bag: Bag,
        chooser: TopicChooser,
        odometry: OdometryTopic,
        sensors: list[Sensor],
        mounting: Transform | None,
        undistort: str,
    ) -> None:
        super().__init__(bag, chooser)
        self._odometry, body = odometry, odometry.body
        self.length = bag.counts[odometry.name]
        self.optical_axes = "optical" in body or body.startswith("camera_gray")
        self.up = self._tree.up(body)
        self.cameras = [sensor.topic for sensor in sensors if sensor.is_camera]
        self._sensors, self._mounting, self._undistort = sensors, mounting, undistort
        if mounting is not None and len(sensors) > 1:
            raise chooser.error(
                f"the parameter 'mounting' places one sensor, but there are "
                f"{', '.join(sensor.topic for sensor in sensors)}; choose one, or leave it to TF"
            )
        if not sensors:
            text = f"{self.path} has no detections; the map will be empty"
            for topic, kind in bag.types.items():
                if kind not in ADAPTERS and re.search("Detect|Object|BoundingBox", kind):
                    text += f". {topic} has the type {kind}, for which there is no adapter"
            self.warn_once("detections", text)

        self._moving = [t for t in chooser.of_type(TRANSFORMS) if sensors and t not in self.uses]
        self._info_topics = chooser.of_type(CAMERA_INFO) if any(s.infos for s in sensors) else []
        self.uses |= dict.fromkeys(self._moving, "frames") | {odometry.name: "odometry"}
        for sensor in sensors:
            self.uses |= dict.fromkeys(sensor.infos, "calibration")
            self.uses |= dict.fromkeys(sensor.depth_topics, "depth")
            self.uses[sensor.topic] = "images" if sensor.is_camera else "detections"
        unjoined = {frame for sensor in sensors for frame in sensor.frames if frame}
        for _, _, message in islice(bag.messages(self._moving), TF_SAMPLE):
            unjoined = {frame for frame in unjoined if self._tree.lookup(body, frame) is None}
            if not unjoined or mounting is not None:
                break
            if message is not None:
                self._tree.add(message)

    def __iter__(self) -> Iterator[Event]:
        frames, order = RobotFrames(self._tree, self.warn_once), _RecordedOrder()
        inputs = {
            sensor.topic: _Input(sensor, self._stream(sensor, frames), self.detector)
            for sensor in self._sensors
            if self.detector or not sensor.is_camera
        }
        depths = {topic for one in inputs.values() for topic in one.sensor.depth_topics}
        extras = [*depths, *self._moving, *self._info_topics] if inputs else []
        odometry = OdometryReader(self._odometry, frames, self)
        self.detection_count = 0

        def release(now: float) -> Iterator[Event]:
            for topic, one in inputs.items():
                for event in one.stream.ready(now):
                    order.fill(topic, event)
            return order.ready(now)

        for topic, time, message in self._messages(self._odometry.name, *inputs, *extras):
            if topic in self._moving:
                self._tree.add(message)
            if topic == self._odometry.name:
                for event in odometry.read(message, time):
                    order.reserve(topic, event.stamp, time)
                    order.fill(topic, event)
            elif topic in inputs:
                if self._add_detections(inputs[topic], message, time):
                    order.reserve(topic, seconds(message), time)
            elif topic not in self._moving:
                for one in inputs.values():
                    one.offer(topic, message, is_depth=topic in depths)
            yield from release(time)
        yield from release(math.inf)

    def _stream(self, sensor: Sensor, frames: RobotFrames) -> DetectionStream:
        stream = DetectionStream(
            frames,
            lambda reason, text: self.drop(reason, f"{sensor.topic}: {text}"),
            self.warn_once,
            name=sensor.topic.lstrip("/") if len(self._sensors) > 1 else "",
            mounting=self._mounting,
            undistort=self._undistort,
        )
        stream.info_topic = ", ".join(sensor.infos) or "any topic"
        stream.expects_depth, stream.image_topics = bool(sensor.depth_topics), sensor.image_topics
        return stream

    def _add_detections(self, source: "_Input", message: Any, time: float) -> bool:
        place, reason = f"{source.sensor.topic} at {seconds(message):.3f} s", "unreadable image"
        try:
            if source.sensor.is_camera and (message := source.detect(message)) is None:
                return False
            first_id, reason = self.detection_count, "oversized message"
            self.detection_count += len(entries(message))
            source.add(message, first_id, time)
        except InputError as error:
            self.drop(reason, f"{place}: {error}")
            return False
        return True


class _Input:
    """One sensor while the bag is read."""

    def __init__(
        self, sensor: Sensor, stream: DetectionStream, detector: "perception.Detector | None"
    ) -> None:
        self.sensor, self.stream, self._detector = sensor, stream, detector
        self._schedule = perception.DetectionSchedule(detector.settings.rate) if detector else None
        self._frames = set(sensor.frames)
        self._latecomers: set[str] = set()  # cameras that began after the sample, and lack an info
        for infos in sensor.infos.values():
            for info in infos:
                stream.cameras.add_info(info)

    def detect(self, image: Any) -> Any:
        """The message that a detector's node would publish, or None if it would skip the image."""
        if not (self._detector and self._schedule and self._schedule.due(seconds(image))):
            return None
        kind, fields = encode.boxes(image.header, self._detector.detect(decode_image(image)))
        return new_message(kind, **fields)

    def add(self, message: Any, first_id: int, time: float) -> None:
        if (frame := detection_frame(message)) not in self._frames:
            self._frames.add(frame)
            self._latecomers.add(frame)
        self.stream.add(message, first_id, time)

    def offer(self, topic: str, message: Any, is_depth: bool) -> None:
        """Take a depth image or a CameraInfo, if it is wanted."""
        with suppress(InputError):  # the boxes that needed it are reported
            if topic in self.sensor.depth_topics:
                self.stream.cameras.add_depth(message)
            elif (
                not is_depth and (frame := frame_name(message.header.frame_id)) in self._latecomers
            ):
                self.stream.cameras.add_info(message)
                self._latecomers.remove(frame)


@dataclass
class _Slot:
    stamp: float
    arrival: float
    event: Event | None = None


class _RecordedOrder:
    """Holds events back behind detections that wait for TF or depth, which would else be late."""

    def __init__(self) -> None:
        self._line: deque[_Slot] = deque()
        self._unfilled: dict[str, deque[_Slot]] = defaultdict(deque)

    def reserve(self, topic: str, stamp: float, arrival: float) -> None:
        self._line.append(slot := _Slot(stamp, arrival))
        self._unfilled[topic].append(slot)

    def fill(self, topic: str, event: Event) -> None:
        """A topic's events come in order, so the slots before this one's were dropped."""
        while (slot := self._unfilled[topic].popleft()).stamp != event.stamp:
            slot.arrival = -math.inf
        slot.event = event

    def ready(self, now: float) -> Iterator[Event]:
        line = self._line
        while line and (line[0].event or now - line[0].arrival > PATIENCE_SECONDS):
            if event := line.popleft().event:
                yield event

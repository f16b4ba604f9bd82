"""A bag's odometry, with any number of detectors and cameras."""

import math
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

from dcsam_ros.arrays import Transform
from dcsam_ros.errors import InputError
from dcsam_ros.io.bag.base_source import BagSource
from dcsam_ros.io.bag.odometry_reader import TF_SAMPLE, OdometryReader, OdometryTopic
from dcsam_ros.io.bag.reader import Bag
from dcsam_ros.io.bag.recorded_order import RecordedOrder
from dcsam_ros.io.bag.sensor_reader import SensorReader
from dcsam_ros.io.bag.sensors import Sensor
from dcsam_ros.io.bag.topic_selection import TopicChooser
from dcsam_ros.io.events import Event
from dcsam_ros.io.msgs.decode import seconds
from dcsam_ros.io.msgs.detection_stream import DetectionStream
from dcsam_ros.io.msgs.detectors import ADAPTERS, entries
from dcsam_ros.io.msgs.robot_frames import RobotFrames
from dcsam_ros.io.msgs.tf_tree import unjoined_warning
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
        if mounting is None:
            self._read_mountings(body)

    def _read_mountings(self, body: str) -> None:
        """A mounting on /tf may be recorded after the first detections that need it."""

        def unjoined(sensor: Sensor) -> list[str]:
            return [x for x in sensor.frames if x and self._tree.lookup(body, x) is None]

        for _, _, message in islice(self._bag.messages(self._moving), TF_SAMPLE):
            if not any(map(unjoined, self._sensors)):
                return
            if message is not None:
                self._tree.add(message)
        for camera in (one for one in self._sensors if one.is_camera and unjoined(one)):
            self.warn_once("mounting", unjoined_warning(body, camera.frames[0]))

    def __iter__(self) -> Iterator[Event]:
        frames, order = RobotFrames(self._tree, self.warn_once), RecordedOrder()
        inputs = {
            sensor.topic: SensorReader(sensor, self._stream(sensor, frames), self.detector)
            for sensor in self._sensors
            if self.detector or not sensor.is_camera
        }
        depths = {topic for one in inputs.values() for topic in one.sensor.depth_topics}
        extras = [*depths, *self._moving, *self._info_topics] if inputs else []
        extras += self._fix_topics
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
            elif topic in self._fix_topics:
                for fix in self._fixes(message, self._odometry.body):
                    order.reserve(topic, fix.stamp, time)
                    order.fill(topic, fix)
            elif topic in depths:
                for one in inputs.values():
                    one.offer_depth(topic, message)
            elif topic in self._info_topics:
                for one in inputs.values():
                    one.offer_info(message)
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
        stream.depth_topic = ", ".join(sensor.depth_topics)
        stream.expects_depth, stream.image_topics = bool(sensor.depth_topics), sensor.image_topics
        return stream

    def _add_detections(self, source: SensorReader, message: Any, time: float) -> bool:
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

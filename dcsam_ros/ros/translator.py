"""An input's events as the topics and messages that a robot would publish."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dcsam_ros.arrays import Transform
from dcsam_ros.errors import InputError
from dcsam_ros.io.calibration import projection_matrix
from dcsam_ros.io.events import DetectionEvent, Event, OdometryEvent, StereoEvent
from dcsam_ros.ros import conversion, sensor_messages

_MAX_STAMP = 2**31


class Translator:
    def __init__(self, optical_axes: bool) -> None:
        self._body = "camera_gray_left" if optical_axes else "base_link"
        self._previous: OdometryEvent | None = None
        self._mounting: Transform | None = None

    def messages(self, event: Event) -> Iterator[tuple[str, Any]]:
        if not 0 <= event.stamp < _MAX_STAMP:
            raise InputError(f"ROS cannot carry the time {event.stamp:g} s; it must be 0 to 2^31")
        if isinstance(event, OdometryEvent):
            yield "odom", sensor_messages.odometry(event, self._previous, "odom", self._body)
            self._previous = event
        elif isinstance(event, StereoEvent):
            yield from self._images(event)
        else:
            yield from self._detections(event)

    def _images(self, event: StereoEvent) -> Iterator[tuple[str, Any]]:
        camera = event.stereo.left
        left, right = projection_matrix(camera), projection_matrix(camera, event.stereo.baseline)
        right[0, 2] -= event.stereo.disparity_offset
        for side, pixels, projection in (("left", event.left, left), ("right", event.right, right)):
            header = conversion.header(event.stamp, f"camera_gray_{side}")
            yield f"{side}/camera_info", sensor_messages.camera_info(header, camera, projection)
            yield f"{side}/image_rect", sensor_messages.image(header, pixels)

    def _detections(self, event: DetectionEvent) -> Iterator[tuple[str, Any]]:
        header = conversion.header(event.stamp, self._body)
        if (mounting := event.body_T_sensor) is not None:
            if self._mounting is None or not np.array_equal(mounting, self._mounting):
                # One that moves needs its history, which only /tf keeps.
                topic = "/tf_static" if self._mounting is None else "/tf"
                yield topic, conversion.transform(header, "sensor", mounting)
                self._mounting = mounting
            header = conversion.header(event.stamp, "sensor")
        if event.camera is None:
            yield "detections_3d", sensor_messages.detections_3d(header, event.detections)
            return
        projection = projection_matrix(event.camera)
        yield "camera_info", sensor_messages.camera_info(header, event.camera, projection)
        if event.depth is not None:
            yield "depth", sensor_messages.image(header, event.depth)
        yield "detections", sensor_messages.detections_2d(header, event.detections)

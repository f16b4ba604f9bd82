"""An input's events as the topics and messages that a robot would publish."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dcsam_ros.arrays import Transform
from dcsam_ros.io.events import DetectionEvent, Event, OdometryEvent, StereoEvent
from dcsam_ros.io.files.kitti_calibration import projection_matrix
from dcsam_ros.io.msgs.encode import LEFT_FRAME, check_stamp, stereo_views
from dcsam_ros.ros.msgs import conversion, sensors


class EventEncoder:
    def __init__(self, optical_axes: bool) -> None:
        self._body = LEFT_FRAME if optical_axes else "base_link"
        self._previous: OdometryEvent | None = None
        self._mounting: Transform | None = None

    def messages(self, event: Event) -> Iterator[tuple[str, Any]]:
        check_stamp(event.stamp)
        if isinstance(event, OdometryEvent):
            yield "odom", sensors.odometry(event, self._previous, "odom", self._body)
            self._previous = event
        elif isinstance(event, StereoEvent):
            yield from self._images(event)
        else:
            yield from self._detections(event)

    def _images(self, event: StereoEvent) -> Iterator[tuple[str, Any]]:
        camera = event.stereo.left
        views = zip(("left", "right"), stereo_views(event), strict=True)
        for side, (frame, pixels, projection) in views:
            header = conversion.header(event.stamp, frame)
            yield f"{side}/camera_info", sensors.camera_info(header, camera, projection)
            yield f"{side}/image_rect", sensors.image(header, pixels)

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
            yield "detections_3d", sensors.detections_3d(header, event.detections)
            return
        projection = projection_matrix(event.camera)
        yield "camera_info", sensors.camera_info(header, event.camera, projection)
        if event.depth is not None:
            yield "depth", sensors.image(header, event.depth)
        yield "detections", sensors.detections_2d(header, event.detections)

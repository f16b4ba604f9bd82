"""The object detector as a node."""

import time
from dataclasses import replace

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import Image
from vision_msgs.msg import Detection2DArray

from dcsam_ros.io.msgs import encode
from dcsam_ros.io.params.node_settings import DetectorNodeSettings
from dcsam_ros.io.params.presets import DETECTOR_NODE
from dcsam_ros.perception import (
    DetectionSchedule,
    Detector,
    DetectorSettings,
    ObjectLocator,
    annotate,
)
from dcsam_ros.ros.common.diagnostics import Monitor
from dcsam_ros.ros.common.flow_control import NEVER
from dcsam_ros.ros.common.parameters import NODE_OPTIONS, declare_from_file
from dcsam_ros.ros.common.runtime import allow_large_images, running
from dcsam_ros.ros.msgs.drafts import build
from dcsam_ros.ros.perception.stereo_input import StereoFrame, StereoInput
from dcsam_ros.slam import Detection


class DetectorNode(Node):
    def __init__(self) -> None:
        super().__init__(DETECTOR_NODE, **NODE_OPTIONS)
        model, settings = declare_from_file(
            self, DETECTOR_NODE, DetectorSettings(), DetectorNodeSettings()
        )
        self._detector = Detector(model)
        self._schedule = DetectionSchedule(model.rate)
        self._locator = ObjectLocator(settings.depth)
        self._monitor = monitor = Monitor(self)
        self._publisher = self.create_publisher(Detection2DArray, "detections", 100)
        self._annotated = self.create_publisher(Image, "~/annotated", 1)
        monitor.progress.outputs[self._publisher] = NEVER
        # With a queue of one, whatever came during a detection is replaced by the newest frame.
        StereoInput(self, monitor, self._detect, settings, depth=1, stereo=settings.stereo)
        self.get_logger().info(f"detecting with {model.model}")

    def _detect(self, frame: StereoFrame) -> None:
        if not self._schedule.due(frame.stamp):
            return
        started = time.perf_counter()
        images = frame.pixels()
        detections = self._detector.detect(images[0])
        if frame.stereo:
            detections = self._located(detections, frame, frame.rectified(images))
        self._publisher.publish(build(encode.boxes(frame.header, detections)))
        if self._annotated.get_subscription_count():
            picture = annotate(images[0], detections)
            self._annotated.publish(build(encode.image(frame.header, picture)))

        self._monitor.progress.outputs[self._publisher] = frame.stamp
        self._monitor.counts["frames"] += 1
        self._monitor.metrics = {
            "objects": len(detections),
            "frame time (ms)": round(1000 * (time.perf_counter() - started), 1),
        }

    def _located(
        self, found: list[Detection], frame: StereoFrame, rectified: list[np.ndarray]
    ) -> list[Detection]:
        """The boxes keep the pixels of the image as it came, as those of any detector do."""
        assert frame.stereo
        numbered = [replace(detection, id=index) for index, detection in enumerate(found)]
        boxes = lens.rectify_boxes(numbered) if (lens := frame.lenses[0]) else numbered
        located = self._locator.from_stereo(boxes, frame.stereo, *rectified)
        return [replace(one, box=found[one.id or 0].box, id=None) for one in located]


def main() -> None:
    allow_large_images()
    with running() as spinner:
        spinner.spin(DetectorNode())

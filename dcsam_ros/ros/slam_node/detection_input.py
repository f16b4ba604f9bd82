"""The SLAM node's detections, each joined with its calibration, mounting and depth image."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from sensor_msgs.msg import CameraInfo, Image
from vision_msgs.msg import Detection2DArray, Detection3DArray

from dcsam_ros.arrays import Transform
from dcsam_ros.errors import InputError
from dcsam_ros.io.events import DetectionEvent
from dcsam_ros.io.msgs.decode import decode_camera, oversize_warning, seconds
from dcsam_ros.io.msgs.detectors import decode_detections, detection_frame
from dcsam_ros.io.msgs.images import decode_depth
from dcsam_ros.io.msgs.tf_tree import TfTree, frame_name, unjoined_warning
from dcsam_ros.io.params.node_settings import SlamNodeSettings
from dcsam_ros.perception import ObjectLocator
from dcsam_ros.ros.common.diagnostics import Monitor
from dcsam_ros.ros.common.time_sync import make_synchronizer
from dcsam_ros.ros.msgs.serialized_detections import SerializedDetections
from dcsam_ros.slam import Camera, Detection

# Topics do not arrive in step, so detections wait this long for what belongs to them.
PATIENCE_SECONDS = 2.0
DEPTH_SECONDS = 0.5  # of data; any longer, and they would come too late for their update
MAX_WAITING = 200
_TOPICS = {"detections": Detection2DArray, "detections_3d": Detection3DArray}


@dataclass(eq=False)
class _Waiting:
    message: Detection2DArray | Detection3DArray
    detections: list[Detection]
    depth: Image | None = None
    depth_expected: bool = False
    arrival: float = field(default_factory=time.monotonic)

    @property
    def stamp(self) -> float:
        return seconds(self.message)

    @property
    def needs_camera(self) -> bool:
        return any(detection.position is None for detection in self.detections)


class DetectionInput:
    """Passes detections on in the order of arrival. Call `release` whenever time or TF moves."""

    def __init__(
        self,
        monitor: Monitor,
        frames: TfTree,
        settings: SlamNodeSettings,
        accept: Callable[[DetectionEvent], object],
    ) -> None:
        self.paused = False
        self.body_frame: str | None = None  # unknown until there is odometry
        self._monitor, self._frames, self._accept = monitor, frames, accept
        self._mounting = settings.body_T_sensor()
        self._locator = ObjectLocator(settings.depth)
        self._camera: Camera | None = None
        self._camera_frame = ""
        self._unjoined: set[str] = set()  # frames for which TF is no longer waited for
        self.restart()

    def listen(self) -> None:
        subscribe = self._monitor.subscribe
        self._sources = [
            subscribe(
                kind, topic, partial(self._on_detections, index), wrapper=SerializedDetections
            )
            for index, (topic, kind) in enumerate(_TOPICS.items())
        ]
        self._monitor.expect(*self._sources)
        self._info = subscribe(CameraInfo, "camera_info", self._on_camera, 10, transient_local=True)
        self._depth = subscribe(Image, "depth", lambda image: self._pair(1, image), 10)

    def release(self, flush: bool = False) -> None:
        while self._waiting:
            item = self._waiting[0]
            overdue = time.monotonic() - item.arrival > PATIENCE_SECONDS
            if not (flush or overdue or len(self._waiting) > MAX_WAITING or self._complete(item)):
                return
            with self._monitor.guard("detections"):
                self._pass_on(self._waiting.popleft())

    def restart(self) -> None:
        self.count = 0  # detections of this run, which number them in associations.csv
        self._waiting: deque[_Waiting] = deque()
        self._sync = make_synchronizer()

    def _on_camera(self, info: CameraInfo) -> None:
        self._camera, self._camera_frame = decode_camera(info), info.header.frame_id
        self.release()

    def _on_detections(self, source: int, packed: SerializedDetections) -> None:
        first, self.count = self.count, self.count + packed.count
        if self.paused:
            self._monitor.counts["dropped: detections while paused"] += 1
            return
        if self._sources[source].lagging:
            text = "detections, because they come faster than they can be read"
            self._monitor.drop("detections shed in overload", text)
            return
        message = packed.unpack()
        detections, dropped = decode_detections(message, first)
        for name, count in dropped.items():
            self._monitor.drop(name.removeprefix("dropped: "), count=count)
        item = _Waiting(message, detections)
        item.depth_expected = item.needs_camera and self._depth.connected
        self._waiting.append(item)
        if item.depth_expected:
            self._pair(0, message)
        self.release()

    def _pair(self, stream: int, message: Detection2DArray | Image) -> None:
        pair = self._sync.add(stream, message)
        if pair and any(item.message is pair[0] for item in self._waiting):
            for item in self._waiting:
                item.depth_expected = False  # that of earlier boxes will not come any more
                if item.message is pair[0]:
                    item.depth = pair[1]
                    break
            self.release()

    def _complete(self, item: _Waiting) -> bool:
        if self.body_frame is None:
            return False
        if item.depth_expected and self._monitor.stamp - item.stamp < DEPTH_SECONDS:
            return False
        if item.needs_camera and self._camera is None:
            return False
        return self._sensor_frame(item) in self._unjoined or self._body_T_sensor(item) is not None

    def _sensor_frame(self, item: _Waiting) -> str:
        default = self._camera_frame if isinstance(item.message, Detection2DArray) else ""
        return frame_name(detection_frame(item.message) or default)

    def _body_T_sensor(self, item: _Waiting) -> Transform | None:
        sensor = self._sensor_frame(item)
        if self._mounting is not None:
            return self._mounting
        if not sensor or not self.body_frame:
            return np.eye(4)
        return self._frames.lookup(self.body_frame, sensor, item.stamp)

    def _pass_on(self, item: _Waiting) -> None:
        camera = self._camera if isinstance(item.message, Detection2DArray) else None
        if self.body_frame is None:
            self._monitor.drop("detections before any odometry")
            return
        if item.needs_camera and camera is None:
            text = f"boxes need a calibration, and there is none on {self._info.name}"
            self._monitor.drop("boxes without camera_info", text)
            return
        if camera and (warning := oversize_warning(item.detections, camera)):
            self._monitor.warn("oversize", warning)
        sensor, body_T_sensor = self._sensor_frame(item), self._body_T_sensor(item)
        if body_T_sensor is None:
            self._unjoined.add(sensor)
            self._monitor.warn("mounting", unjoined_warning(self.body_frame, sensor))
        detections = item.detections
        if item.depth is not None and camera:
            try:
                detections = self._locator.from_depth(detections, camera, decode_depth(item.depth))
            except InputError as error:
                self._monitor.drop("unusable depth", f"{self._depth.name}: {error}")
        self._accept(DetectionEvent(item.stamp, detections, camera, body_T_sensor, sensor=sensor))

"""Stereo frames in, the estimator's inputs out."""

from dataclasses import dataclass

from dcsam_ros.perception.config import PerceptionConfig
from dcsam_ros.perception.detector import DetectionSchedule, Detector
from dcsam_ros.perception.images import Image
from dcsam_ros.perception.locator import ObjectLocator
from dcsam_ros.perception.odometry import OdometryStep, StereoOdometry
from dcsam_ros.perception.stereo import StereoCamera
from dcsam_ros.slam.inputs import Detection


@dataclass(frozen=True, eq=False)
class Percept:
    """What one stereo frame gave."""

    odometry: OdometryStep
    detections: list[Detection] | None  # None if the detector was not due on this frame


class StereoPipeline:
    """Odometry on every frame, and located objects at the detector's rate. Deterministic."""

    def __init__(self, stereo: StereoCamera, config: PerceptionConfig | None = None) -> None:
        config = config or PerceptionConfig()
        self.stereo = stereo
        self._odometry = StereoOdometry(stereo, config.odometry)
        self._schedule = DetectionSchedule(config.detector.rate)
        self._detector = Detector(config.detector)
        self._locator = ObjectLocator(config.depth)

    def process(self, stamp: float, left: Image, right: Image) -> Percept:
        """Raises InputError for an unusable frame, which then changes nothing."""
        step = self._odometry.track(stamp, left, right)
        if not self._schedule.due(stamp):
            return Percept(step, None)
        boxes = self._detector.detect(left)
        return Percept(step, self._locator.from_stereo(boxes, self.stereo, left, right))

"""Semantic SLAM: odometry and detections in, poses and a map of objects out."""

import math
import time
from collections import Counter
from collections.abc import Sequence

import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.errors import InputError
from dcsam_ros.slam.classes import ClassModel
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.graph import Graph
from dcsam_ros.slam.inputs import Camera, Detection, checked_covariance, checked_transform
from dcsam_ros.slam.keyframes import Keyframes
from dcsam_ros.slam.mapper import TrackingMapper
from dcsam_ros.slam.odometry import Correction
from dcsam_ros.slam.paper import PaperMapper
from dcsam_ros.slam.results import Result, SemanticMap
from dcsam_ros.slam.sequencer import Frame, Sequencer, View
from dcsam_ros.slam.sightings import SensorModel

# Stamps jitter, so an update that is this many seconds early is on time.
EARLY = 1e-3


class SemanticSlam:
    """The estimator. Its result depends on the inputs' stamps, not on when they arrive.

    Unusable input raises `InputError` and changes nothing.
    """

    def __init__(self, config: Config | None = None) -> None:
        self.config = config = config or Config()
        #: The newest keyframe's estimate; None until the first update.
        self.correction: Correction | None = None
        #: Inputs used, and inputs dropped by reason.
        self.counts: Counter[str] = Counter()
        #: Wall time of each map update.
        self.update_seconds: list[float] = []

        classes = ClassModel(config.objects)
        self._sensor = SensorModel(config, classes, self.counts)
        self._sequencer = Sequencer(config.max_detection_delay, self.counts)
        graph = Graph(config.objects.max_range / 60)
        self._keyframes = Keyframes(config, graph)
        self._mapper = (
            PaperMapper(config, classes, graph, self._keyframes)
            if config.association.method == "paper"
            else TrackingMapper(config, classes, graph, self._keyframes, self.counts)
        )
        self._frames: list[Frame] = []
        self._online: list[Transform] = []
        self._updated = -math.inf

    def add_odometry(
        self, stamp: float, odom_T_body: Transform, step_covariance: Array | None = None
    ) -> None:
        """Take a pose. `step_covariance` (6x6, rotation first) is noise of the motion since the
        previous pose, beyond the configured noise."""
        if step_covariance is not None:
            step_covariance = checked_covariance(step_covariance, 6, "the odometry step")
        pose = checked_transform(odom_T_body, "the odometry pose")
        self._sequencer.add_frame(Frame(float(stamp), pose, step_covariance))
        self.counts["odometry"] += 1
        self._process()

    def add_detections(
        self,
        stamp: float,
        detections: Sequence[Detection],
        camera: Camera | None = None,
        body_T_sensor: Transform | None = None,
    ) -> None:
        """Take all that the detector found in one frame, even if that is nothing."""
        mounting = (
            np.eye(4) if body_T_sensor is None else checked_transform(body_T_sensor, "the mounting")
        )
        self._sequencer.check_view(stamp)
        self._sequencer.add_view(float(stamp), mounting, self._sensor.sightings(detections, camera))
        self._process()

    def map(self) -> SemanticMap:
        """The current keyframes, landmarks and closures. This visits the whole map."""
        keyframes, mapper = self._keyframes, self._mapper
        return SemanticMap(
            keyframes.stamps(), keyframes.poses(), mapper.landmarks(), mapper.closures()
        )

    def finish(self) -> Result:
        """Use all input that is still waiting, solve to convergence, and return the run."""
        self._process(flush=True)
        if not self._frames:
            raise InputError("there is no result without odometry")
        self._update(self._frames[-1])
        self._mapper.finish()
        self.correction = self._keyframes.correction()
        stamps = np.array([frame.stamp for frame in self._frames])
        odometry = np.array([frame.odom_T_body for frame in self._frames])
        return Result(
            stamps=stamps,
            odometry=odometry,
            trajectory=self._keyframes.trajectory(stamps, odometry),
            online=np.array(self._online),
            map=self.map(),
            associations=self._mapper.associations(),
            counts=dict(self.counts),
            update_seconds=np.array(self.update_seconds),
        )

    def _process(self, flush: bool = False) -> None:
        for event in self._sequencer.ready(flush):
            if isinstance(event, View):
                self._mapper.observe(event)
                continue
            self._keyframes.note(event)
            if event.stamp - self._updated >= self.config.keyframes.interval - EARLY:
                self._update(event)
            assert self.correction is not None
            self._frames.append(event)
            self._online.append(self.correction.world_T_odom @ event.odom_T_body)

    def _update(self, frame: Frame) -> None:
        started = time.perf_counter()
        self._keyframes.advance(frame)
        self._mapper.update(frame.stamp)
        self.correction = self._keyframes.correction()
        self._updated = frame.stamp
        self.counts["keyframes"] = len(self._keyframes.all)
        self.update_seconds.append(time.perf_counter() - started)

"""The estimator behind the jump filter: it orders the inputs, runs updates and survives faults."""

import logging
import math
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any

import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.errors import ConfigError, InputError
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.geometry import inverse
from dcsam_ros.slam.correction import Correction, first_correction
from dcsam_ros.slam.factors.pose_measurement import PoseMeasurement
from dcsam_ros.slam.frontend.calibrator import Calibrator, Input
from dcsam_ros.slam.frontend.odometry_calibration import OdometryCalibration
from dcsam_ros.slam.frontend.sensor_model import DetectionFrame, DetectorOutput, SensorModel
from dcsam_ros.slam.frontend.synchronizer import InputSynchronizer, OdometrySample, Reading
from dcsam_ros.slam.inputs import Camera, Detection, checked_covariance, checked_transform
from dcsam_ros.slam.map.pose_graph import PoseGraph, SessionStart
from dcsam_ros.slam.map.saved_map import SavedMap
from dcsam_ros.slam.results import Result, SemanticMap
from dcsam_ros.slam.session import Session
from dcsam_ros.slam.session_manager import SessionManager
from dcsam_ros.slam.trajectory import corrected, resampled

EARLY = 1e-3  # seconds; stamps jitter, so an update that is this early is on time
# Keyframes whose data is given up after a fault, in each attempt to go on.
RECOVERY_LOSSES = (0, 2)
_FIXED_SETTINGS = ("objects.classes", "association.method")

logger = logging.getLogger(__name__)


class Estimator:
    def __init__(
        self, config: Config | None = None, saved: SavedMap | None = None, localize: bool = False
    ) -> None:
        self.config = config = config or Config()
        #: The newest keyframe's estimate; None until the first update.
        self.correction: Correction | None = None
        #: Inputs used, inputs dropped by reason, and faults survived.
        self.counts: Counter[str] = Counter()
        #: Wall time of each map update.
        self.update_seconds: list[float] = []

        self._sensor_model = SensorModel(config, self.counts)
        self._inputs = InputSynchronizer[Any](config.max_detection_delay, self.counts)
        self._calibrator = Calibrator(config, self.counts)
        self._calibration = OdometryCalibration()
        self._sessions = SessionManager(config, saved, localize)
        self._session: Session | None = None
        self._latest: Correction | None = None
        self._raw: list[OdometrySample] = []
        self._samples: list[OdometrySample] = []  # the same, calibrated
        self._online: list[Transform] = []
        self._updated = -math.inf

    @property
    def localized(self) -> bool:
        """False while poses are not yet in the frame of the saved map."""
        return not self._sessions.searching

    def configure(self, changes: Mapping[str, Any]) -> None:
        """Change settings by their dotted names, for all that is measured from now on."""
        config = self.config.updated(changes)
        for (name, new, _), (_, old, _) in zip(
            config.parameters(), self.config.parameters(), strict=True
        ):
            if name in _FIXED_SETTINGS and new != old:
                raise ConfigError(f"{name} cannot change during a run")
        self.config = self._sessions.config = config
        self._calibrator.configure(config)
        self._sensor_model = SensorModel(config, self.counts)
        self._inputs.max_delay = config.max_detection_delay
        if self._session:
            self._session.mapper.configure(config)

    def add_sample(self, sample: OdometrySample) -> None:
        """Take odometry that has been through the jump filter."""
        self._inputs.add_sample(sample)
        self.counts["odometry"] += 1
        self._process()

    def add_detections(
        self,
        stamp: float,
        detections: Sequence[Detection],
        camera: Camera | None = None,
        body_T_sensor: Transform | None = None,
        sensor: str = "",
    ) -> None:
        """Take all that one sensor found in one frame, even if that is nothing."""
        if body_T_sensor is not None:
            body_T_sensor = checked_transform(body_T_sensor, "the mounting")
        self._inputs.check_stamp(sensor, stamp)
        content = self._read(DetectorOutput(detections, camera, body_T_sensor))
        self._inputs.add_reading(Reading(float(stamp), sensor, content, len(content)))
        self._process()

    def add_measurement(self, stamp: float, measurement: PoseMeasurement) -> None:
        """Take a measurement of the body. Its `keyframe` is filled in when it has one."""
        self._inputs.check_stamp(measurement.TABLE, stamp)
        self._inputs.add_reading(Reading(float(stamp), measurement.TABLE, measurement, 1))
        self._process()

    def set_pose(self, world_T_body: Transform, covariance: Array | None = None) -> None:
        """Say where in the saved map the robot is at its newest odometry pose, or at its first."""
        if covariance is not None:
            covariance = checked_covariance(covariance, 6, "the initial pose")
        pose = checked_transform(world_T_body, "the initial pose")
        self._sessions.hint(pose, covariance, self._inputs.newest)
        self._updated = -math.inf

    def map(self) -> SemanticMap:
        """The current keyframes, landmarks and closures. This visits the whole map."""
        if self._session is None:
            return SemanticMap(np.zeros(0), np.zeros((0, 4, 4)), [], [])
        mapper = self._session.mapper
        poses = mapper.estimate.all_poses()
        stamps = np.array([keyframe.stamp for keyframe in mapper.poses.keyframes[: len(poses)]])
        landmarks = mapper.landmarks(cached=True)
        return SemanticMap(stamps, poses, landmarks, mapper.closures(), self._sessions.first)

    def snapshot(self) -> SavedMap:
        """The map to save. Until the robot has found itself, that is the map that it was given."""
        if unchanged := self._sessions.unchanged:
            return unchanged
        if self._session is None:
            raise InputError("there is no map without odometry")
        return self._session.stored()

    def finish(self) -> Result:
        """Use all input that is still waiting, solve to convergence, and return the run."""
        self._process(flush=True)
        if self._session is None:
            raise InputError("there is no result without odometry")
        self._update(self._session, self._samples[-1], final=True)
        world, first = self.map(), self._sessions.first
        keyframes = self._session.poses.keyframes[first : len(world.stamps)]
        world_T_odom = world.keyframes[first:] @ inverse(
            np.array([k.odom_T_body for k in keyframes])
        )
        stamps = np.array([sample.stamp for sample in self._samples])
        odometry = np.array([sample.odom_T_body for sample in self._samples])
        trajectory = corrected(stamps, odometry, world.stamps[first:], world_T_odom)
        return Result(
            stamps=stamps,
            odometry=np.array([sample.odom_T_body for sample in self._raw]),
            trajectory=resampled(stamps, trajectory, self.config.calibration.time_offset),
            online=np.array(self._online),
            map=world,
            associations=self._session.mapper.associations(),
            counts=dict(self.counts),
            update_seconds=np.array(self.update_seconds),
            localized_at=self._sessions.found_at,
        )

    def _read(self, output: DetectorOutput) -> Sized:
        """What waits in the synchroniser for a detector's frame."""
        return self._sensor_model.in_body_frame(output)

    def _process(self, flush: bool = False) -> None:
        for sample, reading in self._inputs.ready(flush):
            self._take(sample, reading)
        if flush:
            self._use(self._calibrator.flush())

    def _take(self, sample: OdometrySample, reading: Reading[Any] | None) -> None:
        """Take the next input in stamp order."""
        if reading is None:
            self._raw.append(sample)
        self._use(self._calibrator.apply(sample, reading))

    def _use(self, inputs: Iterable[Input]) -> None:
        for sample, reading in inputs:
            session = self._session or self._begin(sample)
            if reading is None:
                self._advance(session, sample)
            elif isinstance(reading.content, PoseMeasurement):
                session.measure(sample, reading.content)
            else:
                pose = sample.stamp, sample.odom_T_body, sample.cumulative_covariance
                sightings = reading.content.moved(sample.odom_T_body)
                try:
                    session.mapper.observe(DetectionFrame(*pose, reading.sensor, sightings))
                except Exception as error:
                    self._recover(session, sample, error)

    def _advance(self, session: Session, sample: OdometrySample) -> None:
        if sample.stamp - self._updated >= self.config.keyframes.interval - EARLY:
            self._update(session, sample)
        assert self._latest
        self._samples.append(sample)
        self._online.append(self._latest.world_T_odom @ sample.odom_T_body)

    def _update(self, session: Session, sample: OdometrySample, final: bool = False) -> None:
        started = time.perf_counter()
        try:
            session.update(sample)
            if final:
                session.mapper.finish()
            self._latest = session.correction(sample)
            if start := self._sessions.find(session, sample, self._latest.world_T_odom):
                self._begin(sample, start)
        except Exception as error:
            self._recover(session, sample, error)
        self._publish()
        self._updated = sample.stamp
        keyframes = (self._session or session).poses.keyframes
        self.counts["keyframes"] = len(keyframes) - self._sessions.first
        if not final:
            self.update_seconds.append(time.perf_counter() - started)

    def _begin(self, sample: OdometrySample, start: SessionStart | None = None) -> Session:
        """The old session stays until the new one has been solved."""
        poses = PoseGraph(self.config, self._calibration, sample, start)
        session = Session(self.config, poses, self.counts)
        latest = (
            session.correction(sample) if start else first_correction(sample, self.config.odometry)
        )
        self._session, self._latest = session, latest
        self._sessions.began(start, sample)
        return session

    def _recover(self, session: Session, sample: OdometrySample, error: Exception) -> None:
        """Go on from what was last solved. If even that fails, the next update tries again."""
        cause = f"{type(error).__name__}: {error}"
        logger.warning("the map update at %.3f s was undone: %s", sample.stamp, cause)
        logger.debug("its traceback", exc_info=error)
        self.counts["updates undone"] += 1
        for lost in RECOVERY_LOSSES:
            try:
                self._begin(sample, self._sessions.resume(session, lost))
                return
            except Exception as again:
                logger.warning("the graph could not be built again: %s", again)

    def _publish(self) -> None:
        if latest := self._latest:
            if self._calibrator.is_active and self._raw:
                row = bisect_left(
                    self._raw, latest.stamp, hi=len(self._raw) - 1, key=lambda s: s.stamp
                )
                latest = latest.for_raw(self._raw[row].odom_T_body, self.config.calibration)
            self.correction = replace(latest, localized=self.localized)

"""The estimator behind the jump filter: it checks and orders the inputs, and publishes a run."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.errors import ConfigError, InputError
from dcsam_ros.slam.config import EVERY_CLASS, Config
from dcsam_ros.slam.core.garbage import CollectionLimit
from dcsam_ros.slam.core.gnss_fix import GnssFix
from dcsam_ros.slam.correction import Correction
from dcsam_ros.slam.factors.pose_measurement import PoseMeasurement
from dcsam_ros.slam.frontend.sensor_model import DetectorOutput
from dcsam_ros.slam.frontend.synchronizer import InputSynchronizer, OdometrySample, Reading
from dcsam_ros.slam.health.gnss_checks import check_fixes
from dcsam_ros.slam.health.monitor import HealthMonitor
from dcsam_ros.slam.inputs import Camera, Detection, checked_covariance, checked_transform
from dcsam_ros.slam.lifelong.folding import folded
from dcsam_ros.slam.map.saved_map import SavedMap
from dcsam_ros.slam.results import Health, Result, SemanticMap
from dcsam_ros.slam.run import Run
from dcsam_ros.slam.tuning.tuner import Tuner

_RECEIVER = "GNSS receiver"  # no frame has this name, so no detector has


class Estimator:
    def __init__(
        self, config: Config | None = None, saved: SavedMap | None = None, localize: bool = False
    ) -> None:
        config = config or Config()
        if EVERY_CLASS in config.objects.classes and not config.learn:
            raise ConfigError(f"the class '{EVERY_CLASS}' needs `learn`, as in the preset auto")
        #: The newest keyframe's estimate; None until the first update.
        self.correction: Correction | None = None
        #: Wall time of each map update, or of a step of learning after it if that took longer.
        self.update_seconds: list[float] = []

        self._counts: Counter[str] = Counter()  # those that outlast a run that is repeated
        self._inputs = InputSynchronizer[Any](config.max_detection_delay, self._counts)
        self._given = saved
        if saved and not localize:
            saved = folded(saved, config.updated(saved.tuned) if config.learn else config)
        self._tuner = Tuner(config, saved, localize, self._counts) if config.learn else None
        self._run = self._tuner.run if self._tuner else Run(config, saved, localize)
        self._saved_settings = saved.tuned if saved else {}  # a run that learns none keeps them
        self._monitor = HealthMonitor()
        self._online: list[Transform] = []
        self._collections = CollectionLimit()
        self._update_stamps: list[float] = []

    @property
    def config(self) -> Config:
        """The settings in force."""
        return self._run.config

    @property
    def counts(self) -> Counter[str]:
        """Inputs used, inputs dropped by reason, and faults survived."""
        counts = self._counts.copy()
        counts.update(self._run.counts)
        return counts

    @property
    def localized(self) -> bool:
        """False while poses are not yet in the frame of the saved map."""
        return not self._run.sessions.searching

    def configure(self, changes: Mapping[str, Any]) -> None:
        """Change settings by their dotted names, for all that is measured from now on.

        What is set here is no longer learnt.
        """
        self._run.configure(changes)
        self._inputs.max_delay = self.config.max_detection_delay
        if self._tuner:
            self._tuner.keep(changes)

    def add_sample(self, sample: OdometrySample) -> None:
        """Take odometry that has been through the jump filter."""
        self._inputs.add_sample(sample)
        self._monitor.survey.add_sample(sample)
        self._counts["odometry"] += 1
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
        output = DetectorOutput(tuple(detections), camera, body_T_sensor)
        # Learnt settings may change while a frame waits, so it then waits as it came.
        content = output if self._tuner else self._run.sensor_model.in_body_frame(output)
        self._monitor.survey.add_frame(float(stamp), output, sensor)
        self._inputs.add_reading(Reading(float(stamp), sensor, content, len(content)))
        self._process()

    def add_gnss(self, stamp: float, fix: GnssFix) -> None:
        """Take a fix of the robot's one receiver, stamped on the odometry's clock."""
        self._inputs.check_stamp(_RECEIVER, stamp, "GNSS")
        self._inputs.add_reading(Reading(float(stamp), _RECEIVER, fix, 1))
        self._counts["GNSS fixes"] += 1
        self._process()

    def add_measurement(self, stamp: float, measurement: PoseMeasurement) -> None:
        """Take a measurement of the body. Its `keyframe` is filled in when it has one."""
        for column, value in zip(measurement.COLUMNS, measurement.row(), strict=True):
            if np.asarray(value).dtype.kind == "f" and not np.isfinite(value).all():
                raise InputError(f"the {column[0]} of a {type(measurement).__name__} is not finite")
        self._inputs.check_stamp(measurement.TABLE, stamp)
        self._inputs.add_reading(Reading(float(stamp), measurement.TABLE, measurement, 1))
        self._process()

    def set_pose(self, world_T_body: Transform, covariance: Array | None = None) -> None:
        """Say where in the saved map the robot is at its newest odometry pose, or at its first."""
        if covariance is not None:
            covariance = checked_covariance(covariance, 6, "the initial pose")
        pose = checked_transform(world_T_body, "the initial pose")
        self._run.hint(pose, covariance, self._inputs.newest)
        if self._tuner:
            self._tuner.stop_repeating()

    def map(self) -> SemanticMap:
        """The current keyframes, landmarks and closures. This visits the whole map."""
        return self._run.output.map()

    def health(self) -> Health:
        """How the run has gone so far. This visits the whole map."""
        return self._judge(self.map(), final=False)

    def snapshot(self) -> SavedMap:
        """The map to save. Until the robot has found itself, that is the map that it was given."""
        if self._given and self._run.sessions.unchanged:
            return self._given
        if self._run.session is None:
            raise InputError("there is no map without odometry")
        return replace(self._run.output.stored(), tuned=self._learnt() or self._saved_settings)

    def finish(self) -> Result:
        """Use all input that is still waiting, solve to convergence, and return the run."""
        self._process(flush=True)
        if self._tuner:
            self._tuner.finish()
            self._run = self._tuner.run
        run, updates = self._run, len(self._run.update_seconds)
        run.finish()
        self._record(updates)
        self._publish()
        world = run.output.map()
        stamps, trajectory = run.output.trajectory(world, run.config.calibration.time_offset)
        return Result(
            stamps=stamps,
            odometry=np.array([sample.odom_T_body for sample in run.odometry]),
            trajectory=trajectory,
            online=np.array(self._online),
            map=world,
            associations=run.output.associations(world),
            counts=dict(self.counts),
            update_seconds=np.array(self.update_seconds),
            localized_at=run.sessions.found_at,
            tuned=self._learnt(),
            health=self._judge(world, final=True),
            update_stamps=np.array(self._update_stamps),
        )

    def _process(self, flush: bool = False) -> None:
        for sample, reading in self._inputs.ready(flush):
            updates = len(self._run.update_seconds)
            if self._tuner:
                self._tuner.record(sample, reading)
            self._run.take(sample, reading)
            self._record(updates)
            if (has_updated := len(self._run.update_seconds) > updates) or reading is None:
                self._follow_up(sample.stamp, has_updated)

    def _follow_up(self, stamp: float, has_updated: bool) -> None:
        started = time.perf_counter()
        if has_updated:
            self._publish()
            self._collections.note_update(self._run.session)
        if self._tuner:
            self._tuner.step(stamp, has_updated)
            if self._tuner.run is not self._run:
                self._run = self._tuner.run
                self._publish()
        if times := self.update_seconds:
            # Learning between two updates holds up the input as well, so the longer wait counts.
            seconds = time.perf_counter() - started
            times[-1] = times[-1] + seconds if has_updated else max(times[-1], seconds)

    def _record(self, updates: int) -> None:
        """Keep the live poses and the times after so many updates, which no repeat may rewrite."""
        run = self._run
        self._online += run.online[len(self._online) :]
        self.update_seconds += run.update_seconds[updates:]
        self._update_stamps += run.update_stamps[updates:]

    def _publish(self) -> None:
        self.correction = self._run.correction()

    def _learnt(self) -> dict[str, Any]:
        return self._tuner.learnt() if self._tuner else {}

    def _judge(self, world: SemanticMap, final: bool) -> Health:
        chosen = self._tuner.chosen() if self._tuner else None
        health = self._monitor.judge(self._run, world, chosen, final)
        if not final:
            return health
        is_fixed = self._run.sessions.unchanged is not None
        fixes = check_fixes(self.counts, world, is_fixed)
        return replace(health, findings=(*health.findings, *fixes))

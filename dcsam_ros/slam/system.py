"""Semantic SLAM: odometry and detections in, poses and a map of objects out."""

import logging
import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.errors import InputError
from dcsam_ros.slam.classes import ClassModel
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.geometry import inverse
from dcsam_ros.slam.guard import OdometryGuard
from dcsam_ros.slam.inputs import Camera, Detection, checked_covariance, checked_transform
from dcsam_ros.slam.odometry import Correction
from dcsam_ros.slam.placement import Placement
from dcsam_ros.slam.results import Result, SemanticMap
from dcsam_ros.slam.saved import SavedMap
from dcsam_ros.slam.sequencer import Frame, Sequencer, View
from dcsam_ros.slam.session import Session
from dcsam_ros.slam.sightings import SensorModel
from dcsam_ros.slam.trajectory import corrected
from dcsam_ros.solver import SolverError

# Stamps jitter, so an update that is this many seconds early is on time.
EARLY = 1e-3

logger = logging.getLogger(__name__)


class SemanticSlam:
    """The estimator. Its result depends on the inputs' stamps, not on when they arrive.

    Given a `saved` map, it looks for itself in that map and then extends it or, with `localize`,
    leaves it as it is. Unusable input raises `InputError` and the estimator goes on.
    """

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

        self._classes = ClassModel(config.objects)
        self._sensor = SensorModel(config, self._classes, self.counts)
        self._guard = OdometryGuard(config.odometry)
        self._sequencer = Sequencer(config.max_detection_delay, self.counts)
        self._placement = Placement(config, saved, localize)
        self._session: Session | None = None
        self._early: list[View] = []  # seen at the first frame's stamp, before there is a graph
        self._latest: Correction | None = None  # in the odometry frame that has no jumps
        self._frames: list[Frame] = []
        self._online: list[Transform] = []
        self._updated = -math.inf

    @property
    def localized(self) -> bool:
        """False while poses are not yet in the frame of the saved map."""
        return not self._placement.searching

    def add_odometry(
        self, stamp: float, odom_T_body: Transform, step_covariance: Array | None = None
    ) -> None:
        """Take a pose, and any further noise of the step to it (6x6, rotation first)."""
        guard, jumps = self._guard, self._guard.jumps
        self._sequencer.add_frame(guard.follow(stamp, odom_T_body, step_covariance))
        self.counts["odometry"] += 1
        if guard.gaps:
            self.counts["odometry gaps"] = guard.gaps
        if guard.jumps > jumps:
            self.counts["odometry jumps"] = guard.jumps
            self._publish()
        self._process()

    def add_detections(
        self,
        stamp: float,
        detections: Sequence[Detection],
        camera: Camera | None = None,
        body_T_sensor: Transform | None = None,
    ) -> None:
        """Take all that the detector found in one frame, even if that is nothing."""
        if body_T_sensor is not None:
            body_T_sensor = checked_transform(body_T_sensor, "the mounting")
        self._sequencer.check_view(stamp)
        sightings = self._sensor.sightings(detections, camera)
        self._sequencer.add_view(float(stamp), body_T_sensor, sightings)
        self._process()

    def set_pose(self, world_T_body: Transform, covariance: Array | None = None) -> None:
        """Say where in the saved map the robot is at its newest odometry pose, or at its first."""
        if covariance is not None:
            covariance = checked_covariance(covariance, 6, "the initial pose")
        pose = checked_transform(world_T_body, "the initial pose")
        self._placement.hint(pose, covariance, self._sequencer.newest)
        self._updated = -math.inf

    def map(self) -> SemanticMap:
        """The current keyframes, landmarks and closures. This visits the whole map."""
        if self._session is None:
            return SemanticMap(np.zeros(0), np.zeros((0, 4, 4)), [], [])
        keyframes, catalogue = self._session.keyframes, self._session.catalogue
        stamps = np.array([keyframe.stamp for keyframe in keyframes.all])
        return SemanticMap(
            stamps,
            keyframes.poses(),
            catalogue.overview(),
            catalogue.closures(),
            self._placement.first,
        )

    def snapshot(self) -> SavedMap:
        """The map to save. Until the robot has found itself, that is the map that it was given."""
        if unchanged := self._placement.unchanged:
            return unchanged
        if self._session is None:
            raise InputError("there is no map without odometry")
        return self._session.stored()

    def finish(self) -> Result:
        """Use all input that is still waiting, solve to convergence, and return the run."""
        self._process(flush=True)
        if self._session is None:
            raise InputError("there is no result without odometry")
        self._update(self._session, self._frames[-1], final=True)
        world, first = self.map(), self._placement.first
        odom_T_keyframes = np.array([k.odom_T_body for k in self._session.keyframes.all[first:]])
        world_T_odom = world.keyframes[first:] @ inverse(odom_T_keyframes)
        stamps = np.array([frame.stamp for frame in self._frames])
        odometry = np.array([frame.odom_T_body for frame in self._frames])
        return Result(
            stamps=stamps,
            odometry=odometry,
            trajectory=corrected(stamps, odometry, world.stamps[first:], world_T_odom),
            online=np.array(self._online),
            map=world,
            associations=self._session.catalogue.associations(),
            counts=dict(self.counts),
            update_seconds=np.array(self.update_seconds),
            localized_at=self._placement.found_at,
        )

    def _process(self, flush: bool = False) -> None:
        for event in self._sequencer.ready(flush):
            if isinstance(event, Frame):
                self._move(event)
            elif self._session:
                self._session.mapper.observe(event)
            else:
                self._early.append(event)

    def _move(self, frame: Frame) -> None:
        if self._session is None:
            self._session = Session(self.config, self._classes, self.counts, frame)
            for view in self._early:
                self._session.mapper.observe(view)
        if frame.stamp - self._updated >= self.config.keyframes.interval - EARLY:
            self._update(self._session, frame)
        assert self._latest is not None
        self._frames.append(frame)
        self._online.append(self._latest.world_T_odom @ frame.odom_T_body)

    def _update(self, session: Session, frame: Frame, final: bool = False) -> None:
        started = time.perf_counter()
        try:
            session.keyframes.advance(frame)
            session.mapper.update(frame.stamp)
            if final:
                session.mapper.finish()
            self._latest = session.keyframes.correction()
            start = self._placement.find(session, frame)
        except SolverError as error:
            logger.warning("the map update at %.3f s was undone: %s", frame.stamp, error)
            self.counts["updates undone"] += 1
            start = self._placement.resume(session)
        if start:
            self._session = session = Session(self.config, self._classes, self.counts, frame, start)
            self._latest = session.keyframes.correction()
        self._publish()
        self._updated = frame.stamp
        self.counts["keyframes"] = len(session.keyframes.all) - self._placement.first
        if not final:
            self.update_seconds.append(time.perf_counter() - started)

    def _publish(self) -> None:
        if self._latest:
            correction = self._latest.rebased(self._guard.smooth_T_odom)
            self.correction = replace(correction, localized=self.localized)

"""The keyframes, and the factors on them alone: odometry, pose measurements and priors."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.datum import Datum
from dcsam_ros.slam.core.estimate import Estimate
from dcsam_ros.slam.core.geometry import inverse, rigid
from dcsam_ros.slam.core.keys import BIAS_SIZE, bias_key, pose_key, tilt_key
from dcsam_ros.slam.core.scales import Scales
from dcsam_ros.slam.factors.gnss import GnssMeasurement, loose_anchor
from dcsam_ros.slam.factors.ground_plane import GroundPlanePrior
from dcsam_ros.slam.factors.null_hypothesis import RobustFactor
from dcsam_ros.slam.factors.odometry import OdometryEdge, step_errors
from dcsam_ros.slam.factors.pose_measurement import KINDS, PoseMeasurement
from dcsam_ros.slam.factors.priors import pose_prior, vector_prior
from dcsam_ros.slam.frontend.ground import GroundPlane
from dcsam_ros.slam.frontend.keyframe_selection import Keyframe
from dcsam_ros.slam.frontend.odometry_calibration import OdometryCalibration
from dcsam_ros.slam.frontend.synchronizer import OdometrySample
from dcsam_ros.slam.map.bias_segment import BiasSegment
from dcsam_ros.slam.map.saved_map import SavedMap

MAX_SEGMENT_KEYFRAMES = 1200


@dataclass(frozen=True, eq=False)
class SessionStart:
    """Where a session begins on an existing map."""

    map: SavedMap
    fixed: bool  # whether the map must stay as it is
    world_T_odom: Transform
    covariance: Array  # of the first pose, relative to the keyframe `parent`
    parent: int


class PoseGraph:
    oldest: int  # keyframe of the sliding window
    window_edges: list[OdometryEdge]

    def __init__(
        self,
        config: Config,
        calibration: OdometryCalibration,
        sample: OdometrySample,
        start: SessionStart | None,
    ) -> None:
        self.calibration = calibration
        self.base = base = start.map if start else SavedMap.empty(config.objects.classes)
        self.fixed = bool(start and start.fixed)
        self.datum = base.datum
        self.first = first = len(base["keyframes"])  # keyframe of this session
        self.keyframes = [
            Keyframe(stamp, odom_T_body, sample.cumulative_covariance, index, travelled)
            for index, (stamp, travelled, odom_T_body, _) in enumerate(base["keyframes"].tolist())
        ]
        self.keyframes.append(Keyframe.at(sample, first, self.newest.travelled if first else 0.0))
        self.edges: list[OdometryEdge] = []
        self.measurements: list[PoseMeasurement] = []
        self.window_measurements: list[PoseMeasurement] = []
        self.segments: list[BiasSegment] = []
        #: Where the variables start that have not been solved for yet.
        self.initial: dict[int, gtsam.Pose3 | Array] = {}
        self._hold_scale = not self.fixed
        self._priors: list[gtsam.NonlinearFactor] = []

        world_T_body = sample.odom_T_body
        if start:
            world_T_body = rigid(start.world_T_odom @ world_T_body)
        self.initial[pose_key(first)] = gtsam.Pose3(world_T_body)
        self.ground = GroundPlane(calibration.up_axis, self.newest, world_T_body)
        self._world_T_anchor = base["keyframes"]["world_T_body"][0] if first else world_T_body
        self.origin = self._world_T_anchor[:3, 3]
        self._add_segment(BiasSegment(len(base["stretches"]), self.newest, config.odometry))
        if start:
            self._restore(start, world_T_body)
        else:
            self._priors.append(pose_prior(first, world_T_body))
        self.restore_window()

    @property
    def newest(self) -> Keyframe:
        return self.keyframes[-1]

    @property
    def previous(self) -> Keyframe:
        """The keyframe before the newest, if this session has one."""
        return self.keyframes[max(len(self.keyframes) - 2, self.first)]

    @property
    def segment(self) -> BiasSegment:
        return self.segments[-1]

    @property
    def priors(self) -> list[gtsam.NonlinearFactor]:
        return self._priors + [prior for segment in self.segments for prior in segment.priors]

    @property
    def scale_variance(self) -> float:
        """Relative variance of the map's scale, which the graph does not know."""
        earlier = self.base["stretches"]["scale_variance"]
        return float(earlier.min(initial=self.segment.scale_variance))

    def window_factors(self) -> list[RobustFactor]:
        """Besides the priors. One that came too late for its keyframe waits for the next slide."""
        measured = [m.factor for m in self.window_measurements if m.keyframe >= self.oldest]
        return [edge.factor for edge in self.window_edges] + measured

    def all_factors(self) -> list[RobustFactor]:
        return self.priors + [e.factor for e in self.edges] + [m.factor for m in self.measurements]

    def add_keyframe(self, keyframe: Keyframe, config: Config, estimate: Estimate) -> None:
        last, began = self.newest, self.segment.first
        bias = estimate.vector(bias_key(self.segment.number))
        if has_new_units := not self.segment.has_units_of(config.odometry):
            self.calibration.forget_bias()
        if (
            has_new_units
            or last.index - began.index >= MAX_SEGMENT_KEYFRAMES
            or last.travelled - began.travelled >= Scales(config).segment_length
        ):
            self._add_segment(self.segment.following(last, config.odometry, estimate))
            bias = self.segment.bias[0]
        step = last.step_to(keyframe)
        covariance, sensitivity = step_errors(
            last.odom_T_body, keyframe.odom_T_body, config.odometry
        )
        covariance += last.reported_to(keyframe)
        edge = OdometryEdge(
            last.index, keyframe.index, self.segment.number, step.matrix(), covariance, sensitivity
        )
        predicted = estimate.pose(last.index).compose(step).expmap(sensitivity @ bias)
        self.initial[pose_key(keyframe.index)] = predicted
        self.keyframes.append(keyframe)
        self.edges.append(edge)
        self.window_edges.append(edge)
        for index in self.ground.due(keyframe, step, config):
            prior = self.segment.number, config.odometry.slope_sigma, *self.ground.axes
            self.add_measurement(GroundPlanePrior(index, *prior))

    def add_measurement(self, measurement: PoseMeasurement) -> None:
        self.measurements.append(measurement)
        self.window_measurements.append(measurement)
        if measurement.OBSERVES_SCALE and self._hold_scale:
            self._hold_scale = False
            self.update_priors()

    def replace_measurements(self, new: Mapping[Any, PoseMeasurement]) -> None:
        """The global graph keeps the old ones that it has."""
        self.measurements = [new.get(m, m) for m in self.measurements]
        self.window_measurements = [new.get(m, m) for m in self.window_measurements]

    def fixes(self) -> list[GnssMeasurement]:
        return [m for m in self.measurements if isinstance(m, GnssMeasurement)]

    def place(self, datum: Datum, fixes: list[GnssMeasurement]) -> None:
        """From now on the Earth holds the map's frame, in place of the first pose."""
        self.datum = datum
        for fix in fixes:
            self.add_measurement(fix)
        self._priors[0] = loose_anchor(self._world_T_anchor, fixes)

    def own_edges(self) -> list[OdometryEdge]:
        """The steps of this session."""
        return [edge for edge in self.edges if edge.start >= self.first and edge.is_consecutive]

    def replace_edges(self, edges: Iterable[OdometryEdge]) -> None:
        """Each takes the place of the one with its ends. The global graph keeps the old ones."""
        new = {(edge.start, edge.end): edge for edge in edges}
        self.edges = [new.get((edge.start, edge.end), edge) for edge in self.edges]
        self.window_edges = [new.get((edge.start, edge.end), edge) for edge in self.window_edges]

    def reweigh(self, config: Config) -> None:
        """Give this session's odometry the noise that the settings have now."""

        def noise(start: Keyframe, end: Keyframe) -> Array:
            own, _ = step_errors(start.odom_T_body, end.odom_T_body, config.odometry)
            return own + start.reported_to(end)

        self.replace_edges(
            replace(edge, covariance=noise(self.keyframes[edge.start], self.keyframes[edge.end]))
            for edge in self.own_edges()
        )

    def update_priors(self) -> None:
        self.segment.update_priors(self.calibration, self._hold_scale)

    def leave_window(self, end: int) -> None:
        """Note that the global graph has taken all that lies before keyframe `end`."""
        self.oldest = end
        self.window_edges = [edge for edge in self.window_edges if edge.end > end]
        self.window_measurements = [m for m in self.window_measurements if m.keyframe >= end]

    def restore_window(self) -> None:
        """Note that the sliding window has every keyframe, but for those of a fixed map."""
        self.oldest = self.first if self.fixed else 0
        self.window_edges = list(self.edges)
        self.window_measurements = list(self.measurements)

    def _add_segment(self, segment: BiasSegment) -> None:
        self.segments.append(segment)
        self.update_priors()
        self.initial.update(zip(segment.keys, (segment.bias[0], segment.tilts[0]), strict=True))

    def _restore(self, start: SessionStart, world_T_body: Transform) -> None:
        """Take over the earlier sessions. A fixed map needs only a frame to lie in."""
        saved, poses = start.map, rigid(start.map["keyframes"]["world_T_body"])
        self._priors.append(pose_prior(0, poses[0]))
        for index, pose in enumerate(poses[:1] if start.fixed else poses):
            self.initial[pose_key(index)] = gtsam.Pose3(pose)
        if start.fixed:
            self._priors.append(pose_prior(self.first, world_T_body, start.covariance))
            return
        for number, row in enumerate(saved["stretches"]):
            for name, key in (("bias", bias_key(number)), ("tilts", tilt_key(number))):
                self.initial[key] = row[name]
                prior = row[f"{name}_mean"], row[f"{name}_covariance"]
                self._priors.append(vector_prior(key, *prior))
        self.edges += [OdometryEdge(*row) for row in saved["steps"].tolist()]
        for name, kind in KINDS.items():
            for row in saved[name].tolist():
                self.add_measurement(kind.from_row(row, saved.tables))
        if fixes := self.fixes():
            self._priors[0] = loose_anchor(poses[0], fixes)
        ends, unbiased = (start.parent, self.first), np.zeros((6, BIAS_SIZE))
        step = inverse(poses[start.parent]) @ world_T_body
        self.edges.append(
            OdometryEdge(*ends, self.segment.number, step, start.covariance, unbiased)
        )

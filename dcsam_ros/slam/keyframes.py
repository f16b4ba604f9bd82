"""The chain of keyframes, and the odometry's factors between them."""

from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.atlas import Atlas
from dcsam_ros.slam.backbone import Backbone, anchor
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.geometry import inverse, rotated, sizes, widest_sigma
from dcsam_ros.slam.graph import BIAS_SIZE, Graph, bias_key, pose_key
from dcsam_ros.slam.level import Level
from dcsam_ros.slam.odometry import Correction, Step, bias_jacobian, step_covariance
from dcsam_ros.slam.saved import SavedMap
from dcsam_ros.slam.sequencer import Frame
from dcsam_ros.slam.stretch import STRETCH_KEYFRAMES, STRETCH_METRES, Stretch


@dataclass(frozen=True, eq=False)
class Keyframe:
    index: int
    stamp: float
    travelled: float  # metres since the first keyframe
    odom_T_body: Transform
    reported: Array  # as in `Frame`


@dataclass(frozen=True, eq=False)
class Start:
    """Where a session begins on an existing map."""

    map: SavedMap
    fixed: bool  # whether the map must stay as it is
    world_T_odom: Transform
    covariance: Array  # of the first pose, relative to the keyframe `parent`
    parent: int


class Keyframes:
    """Adds a pose to the graph whenever the robot has moved enough."""

    def __init__(
        self, config: Config, graph: Graph, atlas: Atlas, frame: Frame, start: Start | None
    ) -> None:
        self._config = config
        self._graph = graph
        self._atlas = atlas
        self.base = base = start.map if start else SavedMap.empty(config.objects.classes)
        self.fixed = bool(start and start.fixed)
        self.first = first = len(base["keyframes"])  # of this session
        self.backbone = backbone = Backbone(graph, first if self.fixed else 0)
        self.all = [
            Keyframe(index, row["stamp"], row["travelled"], row["odom_T_body"], frame.reported)
            for index, row in enumerate(base["keyframes"])
        ]
        travelled = self.all[-1].travelled if self.all else 0.0
        self.all.append(Keyframe(first, frame.stamp, travelled, frame.odom_T_body, frame.reported))

        world_T_body = start.world_T_odom @ frame.odom_T_body if start else frame.odom_T_body
        self.world_T_newest = gtsam.Pose3(world_T_body)  # predicted until the graph is solved
        graph.insert(pose_key(first), self.world_T_newest)
        self.level = Level(config.odometry.slope_sigma, first, world_T_body[:3, :3])
        self.stretches = [
            Stretch(len(base["stretches"]), config.odometry, graph, self.level, not self.fixed)
        ]
        self._stretch_began = self.newest
        if start:
            backbone.restore(base, start.fixed)
        if start and not start.fixed:
            step = inverse(base["keyframes"]["world_T_body"][start.parent]) @ world_T_body
            unbiased = np.zeros((6, BIAS_SIZE))
            backbone.add_step(
                Step(start.parent, first, self.stretch.number, step, start.covariance, unbiased)
            )
        else:
            backbone.add_prior(anchor(first, world_T_body, start.covariance if start else None))
        self._origin = base["keyframes"]["world_T_body"][0, :3, 3] if first else world_T_body[:3, 3]

    @property
    def newest(self) -> Keyframe:
        return self.all[-1]

    @property
    def previous(self) -> Keyframe:
        """The keyframe before the newest, if this session has one."""
        return self.all[max(len(self.all) - 2, self.first)]

    @property
    def stretch(self) -> Stretch:
        return self.stretches[-1]

    @property
    def priors(self) -> list[Any]:
        """The factors on single variables: anchors, and what is known of each stretch."""
        return [
            *self.backbone.priors,
            *(prior for stretch in self.stretches for prior in stretch.priors),
        ]

    def advance(self, frame: Frame) -> None:
        """Make this frame a keyframe, unless the robot stands still."""
        last, rule = self.newest, self._config.keyframes
        step = gtsam.Pose3(inverse(last.odom_T_body) @ frame.odom_T_body)
        angle, distance = sizes(gtsam.Pose3.Logmap(step))
        if frame.stamp == last.stamp or (distance < rule.min_distance and angle < rule.min_angle):
            return
        reported = frame.reported - last.reported
        covariance = step_covariance(step, self._config.odometry) + reported
        if widest_sigma(reported[3:, 3:]) > self._config.association.tight_sigma > 0:
            # What lies before a long blind stretch has to be recognised like an earlier pass.
            distance += self._config.closure.pattern_length + self._config.closure.min_loop
        sensitivity = bias_jacobian(step, self._config.odometry)
        bias = self._graph.vector(bias_key(self.stretch.number))
        self._renew_stretch()
        self.world_T_newest = self._graph.pose(last.index).compose(step).expmap(sensitivity @ bias)
        index, travelled, number = last.index + 1, last.travelled + distance, self.stretch.number
        self.all.append(Keyframe(index, frame.stamp, travelled, frame.odom_T_body, frame.reported))
        self._graph.insert(pose_key(index), self.world_T_newest)
        self.backbone.add_step(
            Step(last.index, index, number, step.matrix(), covariance, sensitivity)
        )
        for slope in self.level.add(index, step, number):
            self.backbone.add_slope(slope)

    def covariance(self) -> Array:
        """Of the newest keyframe: rotation first, in its body frame."""
        return self._graph.covariance(pose_key(self.newest.index))

    @property
    def scale_variance(self) -> float:
        """Relative variance of the map's scale, which the graph does not know."""
        return float(
            self.base["stretches"]["scale_variance"].min(initial=self.stretch.scale_variance)
        )

    def scale_covariance(self, position: Array) -> Array:
        """The part of a position's covariance that comes from the uncertain scale."""
        return self.scale_variance * np.outer(position - self._origin, position - self._origin)

    def correction(self) -> Correction:
        newest = self.newest
        self.world_T_newest = self._graph.pose(newest.index)
        world_T_body, covariance = self.world_T_newest.matrix(), self.covariance()
        covariance[3:, 3:] += rotated(
            inverse(world_T_body), self.scale_covariance(world_T_body[:3, 3])
        )
        world_T_odom = world_T_body @ inverse(newest.odom_T_body)
        return Correction(
            newest.stamp, world_T_odom, True, newest.odom_T_body, covariance, self._config.odometry
        )

    def pose(self, keyframe: int) -> Transform:
        """`world_T_body`, which for the newest keyframe may be a prediction."""
        if keyframe < self.backbone.oldest:
            return self._atlas.poses([keyframe])[0]
        newest = keyframe == self.newest.index
        return (self.world_T_newest if newest else self._graph.pose(keyframe)).matrix()

    def poses(self) -> Array:
        """`world_T_body` of each keyframe, but for the newest if the solver has refused it."""
        known = self.first if self.fixed else 0
        end = len(self.all) - (pose_key(self.newest.index) not in self._graph.solver)
        saved = self.base["keyframes"]["world_T_body"][:known]
        thinned = self._atlas.poses(range(known, self.backbone.oldest))
        return np.concatenate([saved, thinned, self._graph.poses(range(self.backbone.oldest, end))])

    def _renew_stretch(self) -> None:
        last, began = self.newest, self._stretch_began
        count, metres = last.index - began.index, last.travelled - began.travelled
        if count >= STRETCH_KEYFRAMES or metres >= STRETCH_METRES:
            self._stretch_began = last
            settings = self._config.odometry, self._graph, self.level, not self.fixed
            self.stretches.append(Stretch(self.stretch.number + 1, *settings, before=self.stretch))

"""The chain of keyframes, and the full-rate trajectory that hangs on it."""

from dataclasses import dataclass

import gtsam
import numpy as np
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.calibration import Calibration
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.geometry import inverse, rotated
from dcsam_ros.slam.graph import BIAS, Graph, pose_key
from dcsam_ros.slam.level import Level
from dcsam_ros.slam.odometry import (
    BIAS_SIZE,
    MIN_SIGMA,
    Correction,
    bias_jacobian,
    carried,
    odometry_factor,
    step_covariance,
)
from dcsam_ros.slam.sequencer import Frame


@dataclass(frozen=True, eq=False)
class Keyframe:
    index: int
    stamp: float
    odom_T_body: Transform
    travelled: float  # metres since the first keyframe


class Keyframes:
    """Adds a pose to the graph whenever the robot has moved enough."""

    def __init__(self, config: Config, graph: Graph) -> None:
        self.all: list[Keyframe] = []
        self.world_T_newest = gtsam.Pose3()  # predicted until the graph is solved
        self.calibration = Calibration(graph)
        self._config = config
        self._graph = graph
        # The latest pose that came with noise of its own, and all such noise since the keyframe.
        self._reported: tuple[Transform, Array] | None = None

    @property
    def newest(self) -> Keyframe:
        return self.all[-1]

    def note(self, frame: Frame) -> None:
        """Take account of a frame, whether or not it becomes a keyframe."""
        if frame.step_covariance is not None and self.all:
            self._reported = frame.odom_T_body, self._reported_noise(frame) + frame.step_covariance

    def advance(self, frame: Frame) -> None:
        """Make this frame a keyframe, unless the robot stands still."""
        if not self.all:
            self._start(frame)
            return
        last, rule = self.newest, self._config.keyframes
        step = gtsam.Pose3(inverse(last.odom_T_body) @ frame.odom_T_body)
        distance = float(np.linalg.norm(step.translation()))
        angle = np.linalg.norm(gtsam.Rot3.Logmap(step.rotation()))
        if distance < rule.min_distance and angle < rule.min_angle:
            return
        covariance = step_covariance(step, self._config.odometry) + self._reported_noise(frame)
        self._reported = None
        sensitivity = bias_jacobian(step, self._config.odometry)
        bias = self._graph.solver.estimate([BIAS]).atVector(BIAS)
        self.world_T_newest = self._graph.pose(last.index).compose(step).expmap(sensitivity @ bias)
        keys = pose_key(last.index), pose_key(last.index + 1), BIAS
        self._graph.insert(keys[1], self.world_T_newest)
        self._graph.add(odometry_factor(keys, step, covariance, sensitivity))
        self._level.add(last.index + 1, step)
        travelled = last.travelled + distance
        self.all.append(Keyframe(last.index + 1, frame.stamp, frame.odom_T_body, travelled))

    def covariance(self) -> Array:
        """Of the newest keyframe: rotation first, in its body frame."""
        return self._graph.solver.covariance(pose_key(self.newest.index))

    def scale_covariance(self, position: Array) -> Array:
        """The part of a position's covariance that comes from the uncertain scale."""
        shift = self._config.odometry.scale_sigma * (position - self.all[0].odom_T_body[:3, 3])
        return self.calibration.scale_variance * np.outer(shift, shift)

    def correction(self) -> Correction:
        newest = self.newest
        self.world_T_newest = self._graph.pose(newest.index)
        world_T_odom = self.world_T_newest.matrix() @ inverse(newest.odom_T_body)
        world_T_body, covariance = self.world_T_newest.matrix(), self.covariance()
        covariance[3:, 3:] += rotated(
            inverse(world_T_body), self.scale_covariance(world_T_body[:3, 3])
        )
        return Correction(
            newest.stamp, world_T_odom, newest.odom_T_body, covariance, self._config.odometry
        )

    def stamps(self) -> Array:
        return np.array([keyframe.stamp for keyframe in self.all])

    def poses(self) -> Array:
        keys = [pose_key(keyframe.index) for keyframe in self.all]
        values = self._graph.solver.estimate(keys)
        return np.reshape([values.atPose3(key).matrix() for key in keys], (-1, 4, 4))

    def trajectory(self, stamps: Array, odometry: Array) -> Array:
        """Place odometry poses in the world, spreading each keyframe's correction over time."""
        times, poses = self.stamps(), self.poses()
        keyframe_odometry = np.array([keyframe.odom_T_body for keyframe in self.all])
        world_T_odom = poses @ inverse(keyframe_odometry)
        before = np.searchsorted(times, stamps, side="right") - 1
        after = np.minimum(before + 1, len(times) - 1)
        span = np.where(after > before, times[after] - times[before], np.inf)
        fraction = ((stamps - times[before]) / span)[:, None]
        early, late = world_T_odom[before] @ odometry, world_T_odom[after] @ odometry
        difference = inverse(early) @ late
        turn = Rotation.from_matrix(difference[:, :3, :3]).as_rotvec()
        difference[:, :3, :3] = Rotation.from_rotvec(fraction * turn).as_matrix()
        difference[:, :3, 3] *= fraction
        return early @ difference

    def _start(self, frame: Frame) -> None:
        self.world_T_newest = gtsam.Pose3(frame.odom_T_body)
        anchor = gtsam.noiseModel.Isotropic.Sigma(6, MIN_SIGMA)
        self._graph.insert(pose_key(0), self.world_T_newest)
        self._graph.insert(BIAS, np.zeros(BIAS_SIZE))
        self._graph.add(gtsam.PriorFactorPose3(pose_key(0), self.world_T_newest, anchor))
        self.calibration.publish()
        self._level = Level(self._config.odometry, self._graph, self.world_T_newest)
        self.all.append(Keyframe(0, frame.stamp, frame.odom_T_body, 0.0))

    def _reported_noise(self, frame: Frame) -> Array:
        if self._reported is None:
            return np.zeros((6, 6))
        odom_T_last, covariance = self._reported
        return carried(covariance, gtsam.Pose3(inverse(odom_T_last) @ frame.odom_T_body))

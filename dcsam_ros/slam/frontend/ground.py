"""Chooses the keyframes that get a ground-plane prior: one on each slope, once that is safe."""

import math

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.scales import Scales
from dcsam_ros.slam.frontend.keyframe_selection import Keyframe
from dcsam_ros.slam.frontend.up_axis import UpAxisEstimator

# An odometry that stays level over so many slopes needs no help, and hills would only bend it.
PROVING_SLOPES = 10
MAX_TILT = 4.0  # in `slope_sigma`s; more is drift


class GroundPlane:
    def __init__(self, up: UpAxisEstimator, first: Keyframe, world_T_first: Transform) -> None:
        #: The body's and the world's: two level ones, then up. Zero until there are priors.
        self.axes: tuple[Array, Array] = np.zeros((3, 3)), np.zeros((3, 3))
        self._up, self._first, self._world_R_first = up, first, world_T_first[:3, :3]
        self._waiting, self._travelled = [first.index], 0.0

    def due(self, keyframe: Keyframe, step: gtsam.Pose3, config: Config) -> list[int]:
        """Take a new keyframe and the motion that led to it."""
        slope_length = Scales(config).slope_length
        self._up.add(step, slope_length)
        if config.odometry.planar or not config.odometry.slope_sigma:
            return []
        self._travelled += float(np.linalg.norm(step.translation()))
        if self._travelled >= slope_length:
            self._travelled = 0.0
            self._waiting.append(keyframe.index)
        if not self.axes[0].any():
            axes = self._up.best_axes(config.odometry.up)
            if axes is None or not self._is_needed(axes[:, 2], keyframe, config):
                return []
            self.axes = axes, self._world_R_first @ axes
        due, self._waiting = self._waiting, []
        return due

    def _is_needed(self, up: Array, keyframe: Keyframe, config: Config) -> bool:
        if self._up.axes is not None and len(self._waiting) <= PROVING_SLOPES:
            return True
        tilt = math.dist(up, self._first.step_to(keyframe).rotation().rotate(up))
        return tilt > MAX_TILT * config.odometry.slope_sigma

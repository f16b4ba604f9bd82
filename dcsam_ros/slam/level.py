"""A weak prior that a ground vehicle stays about level.

Loops hardly show a drift in pitch, which bends the map into a bowl. No axis is assumed to be up:
the vehicle's own is the one that it turns about, and the world's is estimated.
"""

import gtsam
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import OdometryConfig
from dcsam_ros.slam.geometry import skew
from dcsam_ros.slam.graph import UP, Graph, pose_key

SPACING = 100.0  # metres after which a road's slope is a new one
# The turning axis is known once the squared turns sum to this, and dwarf the other rotations.
MIN_TURNING, DOMINANCE = 0.1, 10.0
# Priors of the two small tilts that correct the vehicle's up axis, and the two of the world's.
UP_SIGMAS = np.array([0.02, 0.02, 0.2, 0.2])


class Level:
    def __init__(self, config: OdometryConfig, graph: Graph, world_T_first: gtsam.Pose3) -> None:
        self._sigma = config.slope_sigma
        self._graph = graph
        self._world_R_first = world_T_first.rotation().matrix()
        self._turning = np.zeros((3, 3))
        self._axes: Array | None = None  # in the body frame: two level ones, then up
        self._waiting = [0]
        self._travelled = 0.0

    def add(self, keyframe: int, step: gtsam.Pose3) -> None:
        """Take a new keyframe and the motion that led to it."""
        if self._sigma == 0:
            return
        self._travelled += float(np.linalg.norm(step.translation()))
        if self._travelled >= SPACING:
            self._travelled = 0.0
            self._waiting.append(keyframe)
        if self._axes is None:
            self._find_axes(gtsam.Rot3.Logmap(step.rotation()))
        if self._axes is not None:
            axes = self._axes, self._world_R_first @ self._axes
            self._graph.add(*(level_factor(pose_key(i), *axes, self._sigma) for i in self._waiting))
            self._waiting = []

    def _find_axes(self, turn: Array) -> None:
        self._turning += np.outer(turn, turn)
        spread, axes = np.linalg.eigh(self._turning)
        if spread[2] > max(MIN_TURNING, DOMINANCE * spread[1]):
            self._axes = axes
            self._graph.insert(UP, np.zeros(4))
            noise = gtsam.noiseModel.Diagonal.Sigmas(UP_SIGMAS)
            self._graph.add(gtsam.PriorFactorVector(UP, np.zeros(4), noise))


def level_factor(
    pose: int, body_axes: Array, world_axes: Array, sigma: float
) -> gtsam.CustomFactor:
    """The tilt of the vehicle's up axis against the world's. Both have up as the last column."""

    def residual(_: object, values: gtsam.Values, jacobians: list[Array] | None) -> Array:
        tilts = values.atVector(UP)
        up = body_axes @ np.r_[tilts[:2], 1.0]
        project = world_axes[:, :2].T @ values.atPose3(pose).rotation().matrix()
        if jacobians is not None:
            jacobians[0] = np.hstack([-project @ skew(up), np.zeros((2, 3))])
            jacobians[1] = np.hstack([project @ body_axes[:, :2], -np.eye(2)])
        return project @ up - tilts[2:]

    # A steep hill must not drag the map flat.
    huber = gtsam.noiseModel.mEstimator.Huber.Create(2.0)
    noise = gtsam.noiseModel.Robust.Create(huber, gtsam.noiseModel.Isotropic.Sigma(2, sigma))
    return gtsam.CustomFactor(noise, [pose, UP], residual)

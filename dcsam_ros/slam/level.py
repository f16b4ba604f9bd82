"""A weak prior that a ground vehicle stays about level.

Loops hardly show a drift in pitch, which bends the map into a bowl. No axis is assumed to be up:
the vehicle's own is the one that it turns about, and the world's is estimated.
"""

from typing import NamedTuple

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.geometry import skew
from dcsam_ros.slam.graph import pose_key, tilt_key

SPACING = 100.0  # metres after which a road's slope is a new one
# The turning axis is known once the squared turns sum to this, and dwarf the other rotations.
MIN_TURNING, DOMINANCE = 0.1, 10.0
# Priors of the two small tilts that correct the vehicle's up axis, and the two of the world's.
TILT_SIGMAS = np.array([0.02, 0.02, 0.2, 0.2])


class Slope(NamedTuple):
    """The prior on one keyframe. It begins with a row of the table `levels`."""

    keyframe: int
    stretch: int
    sigma: float
    body_axes: Array
    world_axes: Array

    def factor(self) -> gtsam.CustomFactor:
        keys = pose_key(self.keyframe), tilt_key(self.stretch)
        return level_factor(keys, self.body_axes, self.world_axes, self.sigma)

    def moved(self, keyframe: int, new_T_old: Transform) -> "Slope":
        return self._replace(keyframe=keyframe, body_axes=new_T_old[:3, :3] @ self.body_axes)


class Level:
    def __init__(self, sigma: float, first: int, world_R_first: Array) -> None:
        # Two level axes, then up; zero until the vehicle has turned enough.
        self.body_axes = self.world_axes = np.zeros((3, 3))
        self._sigma = sigma
        self._world_R_first = world_R_first
        self._turning = np.zeros((3, 3))
        self._waiting = [first]
        self._travelled = 0.0

    def add(self, keyframe: int, step: gtsam.Pose3, stretch: int) -> list[Slope]:
        """Take a new keyframe and the motion that led to it, and return the priors now due."""
        if self._sigma == 0:
            return []
        self._travelled += float(np.linalg.norm(step.translation()))
        if self._travelled >= SPACING:
            self._travelled = 0.0
            self._waiting.append(keyframe)
        if not (self.body_axes.any() or self._find_axes(gtsam.Rot3.Logmap(step.rotation()))):
            return []
        due, self._waiting = self._waiting, []
        return [Slope(k, stretch, self._sigma, self.body_axes, self.world_axes) for k in due]

    def _find_axes(self, turn: Array) -> bool:
        self._turning += np.outer(turn, turn)
        spread, axes = np.linalg.eigh(self._turning)
        if spread[2] <= max(MIN_TURNING, DOMINANCE * spread[1]):
            return False
        self.body_axes, self.world_axes = axes, self._world_R_first @ axes
        return True


def level_factor(
    keys: tuple[int, int], body_axes: Array, world_axes: Array, sigma: float
) -> gtsam.CustomFactor:
    """The angle between the vehicle's up axis and the world's, on a pose and the tilts."""

    def residual(_: object, values: gtsam.Values, jacobians: list[Array] | None) -> Array:
        tilts = values.atVector(keys[1])
        up = body_axes @ np.r_[tilts[:2], 1.0]
        project = world_axes[:, :2].T @ values.atPose3(keys[0]).rotation().matrix()
        if jacobians is not None:
            jacobians[0] = np.hstack([-project @ skew(up), np.zeros((2, 3))])
            jacobians[1] = np.hstack([project @ body_axes[:, :2], -np.eye(2)])
        return project @ up - tilts[2:]

    # A steep hill must not drag the map flat.
    huber = gtsam.noiseModel.mEstimator.Huber.Create(2.0)
    noise = gtsam.noiseModel.Robust.Create(huber, gtsam.noiseModel.Isotropic.Sigma(2, sigma))
    return gtsam.CustomFactor(noise, list(keys), residual)

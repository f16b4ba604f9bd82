"""Finds a ground vehicle's up axis: the only one that it can turn far about."""

from collections import deque

import gtsam
import numpy as np

from dcsam_ros.arrays import Array

# Radians. No pitch changes by more within one slope's length: from 30% uphill to 30% downhill.
MIN_TURN = 0.6
DOMINANCE = 10.0  # of the squared turns about that axis over those about any other
MAX_STEPS = 1000
SAME_AXIS = 0.95  # cosine


class UpAxisEstimator:
    def __init__(self) -> None:
        #: Two level axes, then up, as columns. None until a turn has shown them.
        self.axes: Array | None = None
        self._steps: deque[Array] = deque(maxlen=MAX_STEPS)  # rotation vector and length

    def add(self, step: gtsam.Pose3, slope_length: float) -> None:
        """Take the motion from one keyframe to the next."""
        if self.axes is not None:
            return
        length = np.linalg.norm(step.translation())
        self._steps.appendleft(np.r_[gtsam.Rot3.Logmap(step.rotation()), length])
        steps = np.array(self._steps)
        turns = steps[np.cumsum(steps[:, 3]) - steps[:, 3] < slope_length, :3]
        while len(self._steps) > len(turns):
            self._steps.pop()
        spread, axes = np.linalg.eigh(turns.T @ turns)
        turned = np.abs(np.cumsum(turns @ axes[:, 2])).max()
        if turned >= MIN_TURN and spread[2] > DOMINANCE * spread[1]:
            self.axes = axes

    def best_axes(self, given_up: tuple[float, ...]) -> Array | None:
        """A turn is more exact than a nominal axis, which serves if no turn agrees with it."""
        if not any(given_up):
            return self.axes
        up = np.divide(given_up, np.linalg.norm(given_up))
        if self.axes is not None and abs(self.axes[:, 2] @ up) > SAME_AXIS:
            return self.axes
        return np.linalg.eigh(np.outer(up, up))[1]


def possible_up_axes(steps: Array, slope_length: float) -> list[Array]:
    """The one that these steps (N x 4 x 4) have turned about, or else both across their travel."""
    estimator, poses = UpAxisEstimator(), [gtsam.Pose3(step) for step in steps]
    for step in poses:
        estimator.add(step, slope_length)
    if estimator.axes is None:
        return list(np.delete(np.eye(3), np.abs(steps[:, :3, 3]).sum(axis=0).argmax(), axis=0))
    turns = np.array([gtsam.Rot3.Logmap(step.rotation()) for step in poses])
    turns = turns[np.abs(turns @ estimator.axes[:, 2]) >= SAME_AXIS * np.linalg.norm(turns, axis=1)]
    return [np.linalg.eigh(turns.T @ turns)[1][:, 2] if turns.any() else estimator.axes[:, 2]]

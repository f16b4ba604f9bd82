"""The odometry as the estimator gets it, when some of it is shed."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dcsam_ros.ros.estimator.protocol import Move
from dcsam_ros.slam.core.geometry import inverse


class OdometryFeed:
    """Takes out the jumps that the estimator cannot see: across a gap they look like motion."""

    def __init__(self, submit: Callable[[Move], bool]) -> None:
        """`submit` returns False if it sheds the move."""
        self.stamp: float | None = None  # of the estimator's newest pose
        self._submit = submit
        self._fed_T_odom, self._smooth_T_fed = np.eye(4), np.eye(4)
        self._in_gap = False

    def offer(self, move: Move) -> None:
        if self._in_gap:
            self._fed_T_odom = inverse(self._smooth_T_fed) @ move.smooth_T_odom
        odometry = replace(move.odometry, odom_T_body=self._fed_T_odom @ move.odometry.odom_T_body)
        smooth_T_fed = move.smooth_T_odom @ inverse(self._fed_T_odom)
        self._in_gap = not self._submit(Move(odometry, smooth_T_fed))
        if not self._in_gap:
            self.stamp, self._smooth_T_fed = odometry.stamp, smooth_T_fed

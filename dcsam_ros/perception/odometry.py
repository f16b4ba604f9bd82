"""Stereo visual odometry."""

import math
from dataclasses import dataclass

import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.errors import InputError
from dcsam_ros.perception.config import OdometrySettings
from dcsam_ros.perception.images import Image, grey_pair
from dcsam_ros.perception.matching import Frame, make_frame, match_circle
from dcsam_ros.perception.motion import Motion, estimate_motion, reproject, transform, twist
from dcsam_ros.perception.stereo import StereoCamera


@dataclass(frozen=True, eq=False)
class OdometryStep:
    """The odometry's answer to one stereo frame."""

    odom_T_camera: Transform  # the left camera, in optical axes; the first pose is the identity
    covariance: Array  # 6x6, of the motion since the previous frame; rotation first, camera axes
    velocity: Array  # rad/s, then m/s, in camera axes
    inliers: int
    lost: bool  # the pose is a guess from the last velocity, and the covariance is wide


class StereoOdometry:
    def __init__(self, stereo: StereoCamera, settings: OdometrySettings | None = None) -> None:
        self.stereo = stereo
        self.settings = settings or OdometrySettings()
        self._frame: Frame | None = None
        self._stamp = -math.inf
        self._pose = np.eye(4)
        self._velocity = np.zeros(6)

    def track(self, stamp: float, left: Image, right: Image) -> OdometryStep:
        if not self._stamp < stamp < math.inf:
            raise InputError(f"stamp {stamp} is not after the previous frame's {self._stamp}")
        frame = make_frame(*grey_pair(left, right, self.stereo.left), self.settings)
        old, seconds = self._frame, stamp - self._stamp
        self._frame, self._stamp = frame, stamp
        if old is None:
            return OdometryStep(self._pose, np.eye(6) * 1e-8, self._velocity, 0, False)
        guess = transform(self._velocity * seconds)
        motion = self._match(old, frame, guess)
        if motion is None:
            self._pose = self._pose @ guess
            return OdometryStep(self._pose, np.eye(6) * 0.01, self._velocity, 0, True)
        self._pose = self._pose @ motion.old_T_new
        self._velocity = twist(motion.old_T_new) / seconds
        return OdometryStep(self._pose, motion.covariance, self._velocity, motion.inliers, False)

    def _match(self, old: Frame, new: Frame, guess: Transform) -> Motion | None:
        expected, _ = reproject(self.stereo, self.stereo.triangulate(old.pixels), guess)
        before, after = match_circle(old, new, expected, self.settings.match_tolerance)
        return estimate_motion(self.stereo, before, after, self.settings)

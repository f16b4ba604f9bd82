"""Stereo visual odometry: motion from frame to frame, and recovery when it is lost."""

import math
from dataclasses import dataclass

import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.errors import InputError
from dcsam_ros.perception.config import OdometrySettings
from dcsam_ros.perception.images import Image, grey_pair, size
from dcsam_ros.perception.matching import Frame, image_shift, make_frame, match_circle
from dcsam_ros.perception.motion import DisparityBias, Motion, estimate_motion, exp, log, predict
from dcsam_ros.perception.stereo import StereoCamera

# How far from its expected place a corner is sought, as a share of the image's width.
NEAR, FAR = 0.03, 0.12
GOOD_SUPPORT = 0.35  # share of the corners; with less, the far search is tried as well
MIN_PERIOD = 0.005  # seconds; closer stamps come from a driver's burst and give no velocity
# A guessed velocity is off by half of itself plus this, in rad/s and m/s.
BLIND_SIGMA = np.repeat([0.2, 1.0], 3)
BLIND_SECONDS = 10.0  # how long one such error lasts


@dataclass(frozen=True, eq=False)
class OdometryStep:
    """The odometry's answer to one stereo frame."""

    odom_T_camera: Transform  # the left camera, in optical axes; the first pose is the identity
    covariance: Array  # 6x6, of the motion since the previous frame; rotation first, camera axes
    velocity: Array  # the last one measured: rad/s, then m/s, in camera axes
    inliers: int
    lost: bool  # the pose is a guess from the velocity, and the covariance is wide


@dataclass(frozen=True, eq=False)
class _View:
    stamp: float
    frame: Frame
    odom_T_camera: Transform


class StereoOdometry:
    """Gives a pose for every frame. The same frames always give the same poses."""

    def __init__(self, stereo: StereoCamera, settings: OdometrySettings | None = None) -> None:
        self.stereo = stereo
        self.settings = settings or OdometrySettings()
        self._views: list[_View] = []  # the last tracked frame and, while lost, the latest one
        self._velocity = np.zeros(6)
        self._bias = DisparityBias()

    def track(self, stamp: float, left: Image, right: Image) -> OdometryStep:
        """Take a rectified pair. Raises InputError for an unusable one, which changes nothing."""
        left, right = grey_pair(left, right, self.stereo.left)
        self._check_follows(stamp, left)
        frame = make_frame(left, right, self.stereo.disparity_offset, self.settings)
        if not self._views:
            self._views = [_View(stamp, frame, np.eye(4))]
            blind = len(frame.pixels) < self.settings.min_inliers
            return OdometryStep(np.eye(4), 1e-9 * np.eye(6), np.zeros(6), 0, lost=blind)
        for view in self._views:
            recent = view is self._views[-1] or stamp - view.stamp <= self.settings.coast_time
            if recent and (motion := self._measure(view, stamp, frame)):
                return self._advance(view, motion, stamp, frame)
        return self._coast(stamp, frame)

    def _measure(self, view: _View, stamp: float, frame: Frame) -> Motion | None:
        """Search near the predicted motion; if few corners agree, search far and then refine."""
        guess = exp(self._velocity * (stamp - view.stamp))
        near = self._match(view.frame, frame, guess, NEAR)
        if near and near.inliers >= GOOD_SUPPORT * len(view.frame.pixels):
            return near
        right, down = image_shift(view.frame, frame)
        camera = self.stereo.left
        turn = exp(np.arctan([down / camera.fy, -right / camera.fx, 0, 0, 0, 0]))
        starts = guess, turn
        rough = _best(near, *(self._match(view.frame, frame, start, FAR) for start in starts))
        return rough and _best(rough, self._match(view.frame, frame, rough.old_T_new, NEAR))

    def _match(self, old: Frame, new: Frame, guess: Transform, reach: float) -> Motion | None:
        if min(len(old.pixels), len(new.pixels)) < self.settings.min_inliers:
            return None
        expected = predict(self.stereo, old.pixels, guess)
        before, after = match_circle(old, new, expected, reach, self.settings.match_tolerance)
        return estimate_motion(self.stereo, before, after, guess, self._bias, self.settings)

    def _advance(self, view: _View, motion: Motion, stamp: float, frame: Frame) -> OdometryStep:
        covariance = motion.covariance
        if view is not self._views[-1]:  # this step also undoes the error of the guessed ones
            covariance = covariance + self._blind_covariance(view.stamp, self._views[-1].stamp)
        pose = view.odom_T_camera @ motion.old_T_new
        self._views = [_View(stamp, frame, pose)]
        if stamp - view.stamp >= MIN_PERIOD:
            self._velocity = log(motion.old_T_new) / (stamp - view.stamp)
        self._bias = motion.bias
        return OdometryStep(pose.copy(), covariance, self._velocity.copy(), motion.inliers, False)

    def _coast(self, stamp: float, frame: Frame) -> OdometryStep:
        tracked, previous = self._views[0], self._views[-1]
        seconds = min(stamp - tracked.stamp, self.settings.coast_time)
        pose = tracked.odom_T_camera @ exp(self._velocity * seconds)
        self._views = [tracked, _View(stamp, frame, pose)]
        covariance = self._blind_covariance(previous.stamp, stamp)
        return OdometryStep(pose.copy(), covariance, self._velocity.copy(), 0, lost=True)

    def _blind_covariance(self, start: float, end: float) -> Array:
        """What an unknown velocity adds between two stamps; the sum grows with time squared."""
        speeds = np.linalg.norm(self._velocity.reshape(2, 3), axis=1)
        sigma = BLIND_SIGMA + np.repeat(speeds / 2, 3)
        lost_at = self._views[0].stamp
        age = min((start - lost_at) + (end - lost_at), BLIND_SECONDS)
        return np.diag(sigma**2 * (end - start) * age)

    def _check_follows(self, stamp: float, image: Image) -> None:
        if not math.isfinite(stamp):
            raise InputError(f"the frame's stamp is {stamp}")
        if self._views:
            previous = self._views[-1]
            if stamp <= previous.stamp:
                raise InputError(f"stamp {stamp} is not after the previous one, {previous.stamp}")
            if image.shape != previous.frame.left.shape:
                raise InputError(
                    f"the image is {size(image)} but earlier ones were {size(previous.frame.left)}"
                )


def _best(*motions: Motion | None) -> Motion | None:
    return max(filter(None, motions), key=lambda motion: motion.inliers, default=None)

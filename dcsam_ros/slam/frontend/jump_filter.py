"""Takes jumps and restarts out of an odometry stream. Nothing behind it sees one."""

import math
from copy import copy

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.errors import InputError
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.geometry import inverse, sizes, tangent_between
from dcsam_ros.slam.core.scales import Scales
from dcsam_ros.slam.factors.odometry import free_axes
from dcsam_ros.slam.frontend.reported_noise import ReportedNoise
from dcsam_ros.slam.frontend.synchronizer import LEAP_SECONDS, OdometrySample, check_order
from dcsam_ros.slam.inputs import checked_covariance, checked_transform

JUMP_ANGLE = 0.7  # radians
# How fast a robot can leave its course, and go at all: in radians, and in `jump_distance`s.
MAX_ACCELERATION, MAX_VELOCITY = (10.0, 10.0), (10.0, 50.0)
SMOOTHING = 0.1  # seconds
MAX_COAST = 2.0  # seconds for which the last velocity is believed
# A silence this long, and this many times the period before it, is a gap.
GAP_SECONDS, GAP_PERIODS = 0.5, 4.0
# Up to these seconds, an odometry that makes this share of the expected way only lost messages.
SHORT_GAP, MIN_GAP_TRAVEL = 5.0, 0.5
HIDDEN_TURN_RATE = 0.1  # radians that a jump may hide, each second
# A bridged step is unsure by the hidden motion of these seconds, plus this share of its own.
BRIDGE_SECONDS, BRIDGE_SHARE = 0.1, 0.3
MAX_ANGLE_SIGMA = 0.5  # of a step; as `Scales.max_step_sigma`


class OdometryJumpFilter:
    """Continues the trajectory where the odometry jumps, and widens the noise over gaps."""

    def __init__(self, config: Config) -> None:
        self.config = config
        #: From the odometry's frame as it is now to the frame that has no jumps.
        self.smooth_T_odom: Transform = np.eye(4)
        self.jumps = 0
        self.gaps = 0
        self._stamp = -math.inf
        self._last: OdometrySample | None = None
        self._velocity = np.zeros(6)
        self._period = math.inf
        self._jumped = self._lost = self._skipped = False
        self._reported = ReportedNoise()
        self._before_leap: OdometryJumpFilter | None = None

    def filter(
        self, stamp: float, odom_T_body: Transform, step_covariance: Array | None = None
    ) -> OdometrySample:
        """Return the pose in the frame that has no jumps. An unusable one raises `InputError`."""
        if self._before_leap and self._before_leap._stamp < stamp < self._stamp - LEAP_SECONDS:
            vars(self).update(vars(self._before_leap))  # the last stamp was wrong
        check_order("odometry", stamp, self._stamp)
        try:
            odom_T_body = checked_transform(odom_T_body, "the odometry pose")
        except InputError:
            self._lost = True
            raise
        if step_covariance is not None:
            step_covariance = checked_covariance(step_covariance, 6, "the odometry step")
        pose = self.smooth_T_odom @ odom_T_body if self.jumps else odom_T_body
        cumulative = self._last.cumulative_covariance if self._last else np.zeros((6, 6))
        if self._last:
            self._before_leap, self._skipped = None, False
            if not self.config.odometry.trust_covariance:
                has_moved = pose.tolist() != self._last.odom_T_body.tolist()
                if not self._reported.is_unusual(step_covariance, has_moved):
                    step_covariance = None
            if stamp > self._stamp + LEAP_SECONDS:
                self._before_leap = copy(self)
            pose, bridge = self._continued(self._last, stamp, pose)
            if self._jumped:
                self.smooth_T_odom = pose @ inverse(odom_T_body)
            if bridge is not None:
                step_covariance = bridge if step_covariance is None else bridge + step_covariance
        if step_covariance is not None:
            cumulative = cumulative + self._capped(step_covariance)
        self._stamp, self._lost = float(stamp), False
        self._last = OdometrySample(self._stamp, pose, cumulative, after_gap=self._skipped)
        return self._last

    def note_loss(self) -> None:
        """The odometry has said that it is lost, so its next step is bridged however short."""
        self._lost = True

    def _continued(
        self, last: OdometrySample, stamp: float, pose: Transform
    ) -> tuple[Transform, Array | None]:
        """The pose to believe, and the noise of the step to it if that had to be bridged."""
        seconds, jump_distance = stamp - last.stamp, self.config.odometry.jump_distance
        motion = tangent_between(last.odom_T_body, pose)
        expected = self._velocity * min(seconds, MAX_COAST)
        surprise = sizes(motion - expected)
        # After a jump the velocity is only a guess, and must not make every step another jump.
        trusted = math.isfinite(self._period) and not self._jumped
        gap = self._lost or seconds > max(GAP_SECONDS, GAP_PERIODS * self._period)
        self._period = seconds if math.isinf(self._period) else 0.9 * self._period + 0.1 * seconds

        turn, travel = (
            seconds * (min(speed, acceleration * seconds / 2) if trusted else speed)
            for speed, acceleration in zip(MAX_VELOCITY, MAX_ACCELERATION, strict=True)
        )
        self._jumped = jump_distance > 0 and (
            surprise[0] > JUMP_ANGLE + turn or surprise[1] > jump_distance * (1 + travel)
        )
        if self._jumped:
            self.jumps += 1
            pose = last.odom_T_body @ gtsam.Pose3.Expmap(expected).matrix()
            return pose, self._bridge(np.multiply(BRIDGE_SHARE, sizes(expected)), seconds)
        # Stamps that come in bursts would make a noisy velocity, so it is smoothed over time.
        blend = min(seconds / SMOOTHING, 1.0) if trusted else 1.0
        self._velocity = self._velocity + blend * (motion / seconds - self._velocity)
        if not gap:
            return pose, None
        self.gaps += 1
        kept_counting = sizes(motion)[1] >= MIN_GAP_TRAVEL * sizes(expected)[1]
        if kept_counting and seconds <= SHORT_GAP and not self._lost:
            self._skipped = True
            return pose, None
        return pose, self._bridge(np.multiply(BRIDGE_SHARE, sizes(motion)) + surprise)

    def _bridge(self, sigmas: Array, hidden_seconds: float = 0.0) -> Array:
        hidden = np.array([HIDDEN_TURN_RATE, Scales(self.config).hidden_speed])
        return np.diag(np.repeat(sigmas + (BRIDGE_SECONDS + hidden_seconds) * hidden, 3) ** 2)

    def _capped(self, covariance: Array) -> Array:
        limits = np.repeat([MAX_ANGLE_SIGMA, Scales(self.config).max_step_sigma], 3)
        shrink = limits / np.maximum(np.sqrt(covariance.diagonal()), limits)
        shrink *= free_axes(self.config.odometry)
        return covariance * shrink * shrink[:, None]

"""Takes jumps and restarts out of an odometry stream."""

import math

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.errors import InputError
from dcsam_ros.slam.config import OdometryConfig
from dcsam_ros.slam.geometry import inverse, sizes
from dcsam_ros.slam.inputs import checked_covariance, checked_transform
from dcsam_ros.slam.sequencer import Frame, check_order

# How fast a vehicle can leave its course, in rad/s^2 and m/s^2, and how fast it can go at all.
MAX_ACCELERATION = 10.0, 20.0
MAX_VELOCITY = 10.0, 100.0
JUMP_ANGLE = 0.7  # radians
SMOOTHING = 0.1  # seconds
MAX_COAST = 2.0  # seconds for which the last velocity is believed
# A silence this long, and this many times the period before it, is a gap.
GAP_SECONDS, GAP_PERIODS = 0.5, 4.0
# A bridged step is unsure by this, plus this share of its motion; in radians and metres.
BRIDGE_SIGMA, BRIDGE_SHARE = np.array([0.01, 0.1]), 0.3
BLIND_VELOCITY = np.array([0.1, 1.0])  # what a jump may hide, each second
# A looser step says no more, and next to tight ones it would make the system singular.
MAX_SIGMA = np.repeat([0.5, 30.0], 3)


class OdometryGuard:
    """Continues the trajectory where the odometry jumps, and widens the noise over gaps."""

    def __init__(self, config: OdometryConfig) -> None:
        #: From the odometry's frame as it is now to the frame that has no jumps.
        self.smooth_T_odom: Transform = np.eye(4)
        self.jumps = 0
        self.gaps = 0
        self._limits = JUMP_ANGLE, config.jump_distance
        self._last: Frame | None = None
        self._velocity = np.zeros(6)
        self._jumped = False
        self._period = math.inf
        self._lost = False

    def follow(
        self, stamp: float, odom_T_body: Transform, step_covariance: Array | None = None
    ) -> Frame:
        """Return the pose in the frame that has no jumps. An unusable one raises `InputError`."""
        check_order("odometry", stamp, self._last.stamp if self._last else -math.inf)
        try:
            odom_T_body = checked_transform(odom_T_body, "the odometry pose")
        except InputError:
            self._lost = True
            raise
        if step_covariance is not None:
            step_covariance = checked_covariance(step_covariance, 6, "the odometry step")
        pose, reported = self.smooth_T_odom @ odom_T_body, np.zeros((6, 6))
        if self._last:
            pose, bridge = self._continued(self._last, stamp, pose)
            if self._jumped:
                self.smooth_T_odom = pose @ inverse(odom_T_body)
            if bridge is not None:
                step_covariance = bridge if step_covariance is None else bridge + step_covariance
            reported = self._last.reported
        if step_covariance is not None:
            reported = reported + _capped(step_covariance)
        self._last, self._lost = Frame(float(stamp), pose, step_covariance, reported), False
        return self._last

    def _continued(
        self, last: Frame, stamp: float, pose: Transform
    ) -> tuple[Transform, Array | None]:
        """The pose to believe, and the noise of the step to it if that had to be bridged."""
        seconds = stamp - last.stamp
        motion = gtsam.Pose3(last.odom_T_body).logmap(gtsam.Pose3(pose))
        expected = self._velocity * min(seconds, MAX_COAST)
        surprise = sizes(motion - expected)
        # After a jump the velocity is only a guess, and must not make every step another jump.
        trusted = math.isfinite(self._period) and not self._jumped
        gap = self._lost or seconds > max(GAP_SECONDS, GAP_PERIODS * self._period)
        self._period = seconds if math.isinf(self._period) else 0.9 * self._period + 0.1 * seconds

        self._jumped = self._limits[1] > 0 and any(
            size > limit + seconds * (min(speed, acceleration * seconds / 2) if trusted else speed)
            for size, limit, speed, acceleration in zip(
                surprise, self._limits, MAX_VELOCITY, MAX_ACCELERATION, strict=True
            )
        )
        if self._jumped:
            self.jumps += 1
            pose = last.odom_T_body @ gtsam.Pose3.Expmap(expected).matrix()
            sigmas = np.multiply(BRIDGE_SHARE, sizes(expected)) + BLIND_VELOCITY * seconds
        else:
            # Stamps that come in bursts would make a noisy velocity, so it is smoothed over time.
            blend = min(seconds / SMOOTHING, 1.0) if trusted else 1.0
            self._velocity += blend * (motion / seconds - self._velocity)
            if not gap:
                return pose, None
            self.gaps += 1
            sigmas = np.multiply(BRIDGE_SHARE, sizes(motion)) + surprise
        return pose, np.diag(np.repeat(BRIDGE_SIGMA + sigmas, 3) ** 2)


def _capped(covariance: Array) -> Array:
    shrink = MAX_SIGMA / np.maximum(np.sqrt(covariance.diagonal()), MAX_SIGMA)
    return covariance * shrink * shrink[:, None]

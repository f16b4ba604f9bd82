"""Takes jumps and restarts out of an odometry stream."""

import math

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.errors import InputError
from dcsam_ros.slam.config import OdometryConfig
from dcsam_ros.slam.geometry import inverse
from dcsam_ros.slam.inputs import checked_covariance, checked_transform
from dcsam_ros.slam.sequencer import Frame, check_order

# How fast a vehicle can leave its course, in rad/s^2 and m/s^2, and how fast it can go at all.
MAX_ACCELERATION = np.array([10.0, 20.0])
MAX_VELOCITY = np.array([10.0, 100.0])
JUMP_ANGLE = 0.7  # radians
MAX_COAST = 2.0  # seconds for which the last velocity is believed
# A silence this long, and this many times the period before it, is a gap.
GAP_SECONDS, GAP_PERIODS = 0.5, 4.0
# A bridged step is unsure by this, plus this share of its motion; in radians and metres.
BRIDGE_SIGMA, BRIDGE_SHARE = np.array([0.01, 0.1]), 0.3


class OdometryGuard:
    """Continues the trajectory where the odometry jumps, and widens the noise over gaps."""

    def __init__(self, config: OdometryConfig) -> None:
        #: From the odometry's frame as it is now to the frame that has no jumps.
        self.smooth_T_odom: Transform = np.eye(4)
        self.jumps = 0
        self.gaps = 0
        self._limits = np.array([JUMP_ANGLE, config.jump_distance])
        self._last: Frame | None = None
        self._velocity: Array | None = None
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
        frame = Frame(float(stamp), self.smooth_T_odom @ odom_T_body, step_covariance)
        if self._last:
            frame = self._checked(self._last, frame, odom_T_body)
        self._last, self._lost = frame, False
        return frame

    def _checked(self, last: Frame, frame: Frame, odom_T_body: Transform) -> Frame:
        seconds = frame.stamp - last.stamp
        motion = gtsam.Pose3.Logmap(gtsam.Pose3(inverse(last.odom_T_body) @ frame.odom_T_body))
        expected = (
            np.zeros(6) if self._velocity is None else self._velocity * min(seconds, MAX_COAST)
        )
        surprise = _sizes(motion - expected)
        leeway = MAX_VELOCITY * seconds
        if self._velocity is not None:
            leeway = np.minimum(leeway, MAX_ACCELERATION * seconds**2 / 2)
        gap = self._lost or seconds > max(GAP_SECONDS, GAP_PERIODS * self._period)
        # Stamps that come in bursts would make a noisy velocity, so it is smoothed over time.
        blend = 1.0 if self._velocity is None else min(seconds / 0.1, 1.0)
        self._period = seconds if math.isinf(self._period) else 0.9 * self._period + 0.1 * seconds

        pose = frame.odom_T_body
        if self._limits[1] > 0 and (surprise > self._limits + leeway).any():
            self.jumps += 1
            pose = last.odom_T_body @ gtsam.Pose3.Expmap(expected).matrix()
            self.smooth_T_odom = pose @ inverse(odom_T_body)
            sigmas = BRIDGE_SIGMA + BRIDGE_SHARE * _sizes(expected) + np.array([0.1, 1.0]) * seconds
            self._velocity = None
        else:
            self._velocity = blend * motion / seconds + (1 - blend) * expected / seconds
            if not gap:
                return frame
            self.gaps += 1
            sigmas = BRIDGE_SIGMA + BRIDGE_SHARE * _sizes(motion) + surprise
        covariance = np.diag(np.repeat(sigmas, 3) ** 2)
        if frame.step_covariance is not None:
            covariance += frame.step_covariance
        return Frame(frame.stamp, pose, covariance)


def _sizes(tangent: Array) -> Array:
    """Angle and distance."""
    return np.linalg.norm(tangent.reshape(2, 3), axis=1)

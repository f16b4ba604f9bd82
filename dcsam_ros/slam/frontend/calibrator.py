"""Takes the known steady errors out of the ordered input. Nothing behind it sees them."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import TypeAlias

import gtsam
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.config import CalibrationConfig, Config
from dcsam_ros.slam.core.compiled import compiled
from dcsam_ros.slam.core.geometry import rotated, sizes, tangent_between
from dcsam_ros.slam.core.gnss_fix import GnssFix
from dcsam_ros.slam.factors.odometry import free_axes
from dcsam_ros.slam.factors.pose_measurement import PoseMeasurement
from dcsam_ros.slam.frontend.sensor_model import Sightings
from dcsam_ros.slam.frontend.synchronizer import InputSynchronizer, OdometrySample, Reading

Content: TypeAlias = Sightings | PoseMeasurement | GnssFix
Input: TypeAlias = tuple[OdometrySample, Reading[Content] | None]

# Jitter compares steps of at least these seconds, so that it means the same at any higher rate.
JITTER_SECONDS = 0.045
AT_REST = 1e-9  # radians and metres in a step
MAX_STRETCH = 4.0  # of a step's duration, when it predicts the next


class Calibrator:
    """Dead-reckons a calibrated odometry, and finds each reading's pose in that."""

    def __init__(self, config: Config, counts: Counter[str]) -> None:
        #: False for as long as all input has passed unchanged.
        self.is_active = False
        self._output = InputSynchronizer[Content](0.0, counts)
        self._last: tuple[float, Transform, Transform] | None = None  # stamp, raw, calibrated
        self._reading_stamp = -math.inf
        self._jitter = _Jitter()
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._config, noise = config.calibration, config.odometry
        free = np.array(free_axes(noise))
        self._jitter.shares = free * np.repeat([noise.rotation_jitter, noise.translation_jitter], 3)
        if noise.planar:
            drift, offset = free[:3] * self._config.drift, free * self._config.zero_offset
            self._config = replace(
                self._config, drift=tuple(drift.tolist()), zero_offset=tuple(offset.tolist())
            )
        self._mounting = gtsam.Rot3.Expmap(np.array(self._config.mounting)).matrix().copy()
        self.is_active |= self._config != CalibrationConfig() or bool(self._jitter.shares.any())

    def apply(self, sample: OdometrySample, reading: Reading[Content] | None) -> Iterable[Input]:
        """Take the next input, and return those that are now ready."""
        if not self.is_active:
            return [(sample, reading)]
        if reading is None:
            self._output.add_sample(self._odometry(sample))
        elif isinstance(reading.content, Sightings):
            # A new offset must not put a frame before the last one.
            stamp = max(reading.stamp + self._config.time_offset, self._reading_stamp)
            self._reading_stamp, sightings = stamp, self._sightings(reading.content)
            self._output.add_reading(Reading(stamp, reading.sensor, sightings, reading.size))
        else:
            self._output.add_reading(reading)
        return self._output.ready()

    def flush(self) -> Iterable[Input]:
        return self._output.ready(flush=True)

    def _odometry(self, sample: OdometrySample) -> OdometrySample:
        pose = raw = sample.odom_T_body
        if self._last:
            stamp, last_raw, last_pose = self._last
            twist = tangent_between(last_raw, raw)
            pose = dead_reckoned(last_pose, twist, self._config, sample.stamp - stamp)
        self._last = sample.stamp, raw, pose
        covariance = sample.cumulative_covariance + self._jitter.covariance(sample.stamp, raw)
        return OdometrySample(sample.stamp, pose, covariance, after_gap=sample.after_gap)

    def _sightings(self, sightings: Sightings) -> Sightings:
        if not sightings:
            return sightings
        points, covariances, axes = calibrated_geometry(sightings, self._config, self._mounting)
        return sightings.placed(points, covariances, sightings.origin, axes)


@compiled
def calibrated_geometry(
    sightings: Sightings, config: CalibrationConfig, mounting: Array
) -> tuple[Array, Array, Array]:
    """Their points and covariances, and the sensor's axes."""
    rays = sightings.points - sightings.origin
    cosines = rays @ config.view_axis / np.linalg.norm(rays, axis=1)
    factors = config.range_scale * (1 + config.range_distortion * (1 - cosines))
    points = sightings.origin + factors[:, None] * rays @ mounting.T
    return points, rotated(mounting, sightings.covariances), mounting @ sightings.axes


@compiled
def dead_reckoned(
    pose: Transform, raw_twist: Array, config: CalibrationConfig, seconds: float
) -> Transform:
    """The pose after a step of the odometry, once that is calibrated."""
    turn = config.turn_gain * raw_twist[:3] + np.multiply(config.drift, sizes(raw_twist)[1])
    twist = np.concatenate([turn, config.scale * raw_twist[3:]])
    if abs(twist).max() > AT_REST:
        twist += np.multiply(config.zero_offset, seconds)
    return pose @ gtsam.Pose3.Expmap(twist).matrix()


class _Jitter:
    """An odometry errs most where its steps change: as it starts, slips or loses its features."""

    def __init__(self) -> None:
        self.shares = np.zeros(6)
        self._total = np.zeros((6, 6))
        self._mark: tuple[float, Transform] | None = None
        self._step: tuple[float, Array] | None = None  # seconds and twist

    def covariance(self, stamp: float, pose: Transform) -> Array:
        """The sum over all steps up to this pose."""
        if self._mark:
            if (seconds := stamp - self._mark[0]) < JITTER_SECONDS:
                return self._total
            twist = tangent_between(self._mark[1], pose)
            if self._step:
                expected = self._step[1] * min(seconds / self._step[0], MAX_STRETCH)
                self._total.flat[::7] += (self.shares * (twist - expected)) ** 2
            self._step = seconds, twist
        self._mark = stamp, pose
        return self._total

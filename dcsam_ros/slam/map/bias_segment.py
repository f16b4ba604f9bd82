"""The odometry's bias and the way up, as variables that hold for a segment of the drive.

One set for the whole drive would let every new measurement move every pose. Each segment instead
starts from what the last one has learnt, so only a loop closure moves the earlier ones.
"""

from typing import Any

import gtsam
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import OdometryConfig
from dcsam_ros.slam.core.estimate import Estimate
from dcsam_ros.slam.core.keys import BIAS_SIZE, bias_key, tilt_key
from dcsam_ros.slam.factors.ground_plane import TILT_SIGMAS
from dcsam_ros.slam.factors.odometry import LOCAL_BIAS, SCALE, bias_sigmas
from dcsam_ros.slam.factors.priors import vector_prior
from dcsam_ros.slam.frontend.keyframe_selection import Keyframe
from dcsam_ros.slam.frontend.odometry_calibration import OdometryCalibration

WANDER = 0.1  # of the bias from one segment to the next, in units of its first sigma
# A new bias moves the whole segment, so the graph gets it only when the evidence has grown so much.
GROWTH = 1.3
HELD_VARIANCE = 1e-4


class BiasSegment:
    """Every misfit shrinks with the map, so the graph would shrink it if it could.

    Unless something else gives the scale, the prior therefore holds it, and `scale_variance` says
    how unsure it is.
    """

    def __init__(self, number: int, first: Keyframe, config: OdometryConfig) -> None:
        self.number = number
        self.first = first
        self.config = config
        self.keys = bias_key(number), tilt_key(number)
        self.scale_variance = 0.0  # relative
        self.bias = np.zeros(BIAS_SIZE), np.eye(BIAS_SIZE)  # mean and covariance of the prior
        self.tilts = np.zeros(len(TILT_SIGMAS)), np.diag(TILT_SIGMAS**2)
        self.priors: list[gtsam.NonlinearFactor] = []
        self._holds_scale = True
        self._inherits_scale = False  # from a graph that had more than the tracks to go by
        self._tracks = 0  # that the calibration had at the last update

    def has_units_of(self, config: OdometryConfig) -> bool:
        return bias_sigmas(config) == bias_sigmas(self.config)

    def following(
        self, first: Keyframe, config: OdometryConfig, estimate: Estimate
    ) -> "BiasSegment":
        segment, (bias, tilts) = BiasSegment(self.number + 1, first, config), self.keys
        segment.tilts = estimate.vector(tilts), estimate.covariance(tilts)
        if self.has_units_of(config):
            covariance = estimate.covariance(bias) + WANDER**2 * np.eye(BIAS_SIZE)
            segment.bias = estimate.vector(bias), covariance
            segment._inherits_scale = not self._holds_scale
        return segment

    def lags(self, calibration: OdometryCalibration) -> bool:
        return calibration.tracks > GROWTH * self._tracks

    def update_priors(self, calibration: OdometryCalibration, hold_scale: bool) -> None:
        """Put what the calibration has found into `priors`."""
        (mean, covariance), (found, spread) = (
            self.bias,
            calibration.estimate(self.config.scale_sigma),
        )
        skipped = int(self._inherits_scale)  # the scale leads the local part
        local = slice(LOCAL_BIAS.start + skipped, LOCAL_BIAS.stop)
        covariance[local, :] = covariance[:, local] = 0
        mean[local], covariance[local, local] = found[skipped:], spread[skipped:, skipped:]
        self._holds_scale = hold_scale
        self.scale_variance = hold_scale * self.config.scale_sigma**2 * covariance[SCALE, SCALE]
        if hold_scale:
            covariance[SCALE, :] = covariance[:, SCALE] = 0
            covariance[SCALE, SCALE] = HELD_VARIANCE
        of_tilts = self.priors[:1] or [vector_prior(self.keys[1], *self.tilts)]
        self.priors = [*of_tilts, vector_prior(self.keys[0], *self.bias)]
        self._tracks = calibration.tracks

    def row(self, body_axes: Array, world_axes: Array) -> tuple[Any, ...]:
        """Its row of the table `stretches`, with the priors' means for estimates."""
        priors = self.bias[0], *self.bias, self.tilts[0], *self.tilts
        return *priors, body_axes, world_axes, self.scale_variance

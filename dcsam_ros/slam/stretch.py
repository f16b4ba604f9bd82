"""The odometry's bias and the way up, as variables that hold for a stretch of the drive.

One set for the whole drive would let every new measurement move every pose. Each stretch instead
starts from what the last one has learnt, so only a loop closure moves the earlier ones.
"""

from typing import Any

import gtsam
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.calibration import Calibration
from dcsam_ros.slam.config import OdometryConfig
from dcsam_ros.slam.graph import BIAS_SIZE, Graph, bias_key, tilt_key
from dcsam_ros.slam.level import TILT_SIGMAS, Level
from dcsam_ros.slam.odometry import LOCAL_BIAS, SCALE

STRETCH_KEYFRAMES, STRETCH_METRES = 1200, 5000.0  # whichever comes first
WANDER = 0.1  # of the bias from one stretch to the next, in units of its first sigma
# A new bias moves the whole stretch, so the graph gets it only when the evidence has grown so much.
GROWTH = 1.3
HELD_VARIANCE = 1e-4


def vector_prior(key: int, mean: Array, covariance: Array) -> gtsam.PriorFactorVector:
    return gtsam.PriorFactorVector(key, mean, gtsam.noiseModel.Gaussian.Covariance(covariance))


class Stretch:
    """Owns both variables and their priors.

    Every misfit shrinks with the map, so the graph would shrink it if it could. Unless a fixed map
    gives the scale, the prior therefore holds it, and `scale_variance` says how unsure it is.
    """

    def __init__(
        self,
        number: int,
        config: OdometryConfig,
        graph: Graph,
        level: Level,
        hold_scale: bool,
        before: "Stretch | None" = None,
    ) -> None:
        self.number = number
        self.level = level
        self.calibration: Calibration = before.calibration if before else Calibration()
        self.scale_variance = 0.0  # relative
        self._config = config
        self._graph = graph
        self._hold_scale = hold_scale
        self._mean, self._covariance = np.zeros(BIAS_SIZE), np.eye(BIAS_SIZE)
        self._tilt_prior = np.zeros(len(TILT_SIGMAS)), np.diag(TILT_SIGMAS**2)
        if before:
            bias, tilts = bias_key(before.number), tilt_key(before.number)
            self._mean = graph.vector(bias)
            self._covariance = graph.covariance(bias) + WANDER**2 * np.eye(BIAS_SIZE)
            self._tilt_prior = graph.vector(tilts), graph.covariance(tilts)
        graph.insert(bias_key(number), self._mean)
        graph.insert(tilt_key(number), self._tilt_prior[0])
        self.priors = [vector_prior(tilt_key(number), *self._tilt_prior)]  # then the bias's
        graph.add(*self.priors)
        self._published = 0
        self.publish()

    @property
    def is_stale(self) -> bool:
        return self.calibration.tracks > GROWTH * self._published

    def publish(self) -> None:
        """Put what the calibration has found into the prior."""
        mean, covariance = self._mean, self._covariance
        covariance[LOCAL_BIAS, :] = covariance[:, LOCAL_BIAS] = 0
        mean[LOCAL_BIAS], covariance[LOCAL_BIAS, LOCAL_BIAS] = self.calibration.estimate()
        if self._hold_scale:
            self.scale_variance = self._config.scale_sigma**2 * float(covariance[SCALE, SCALE])
            covariance[SCALE, :] = covariance[:, SCALE] = 0
            covariance[SCALE, SCALE] = HELD_VARIANCE
        self._graph.remove(*self.priors[1:])
        self.priors[1:] = [vector_prior(bias_key(self.number), mean, covariance)]
        self._graph.add(self.priors[1])
        self._published = self.calibration.tracks

    def row(self) -> tuple[Any, ...]:
        """Its row of the table `stretches`, with the priors' means for estimates."""
        bias, tilts = (
            (self._mean, self._mean, self._covariance),
            (self._tilt_prior[0], *self._tilt_prior),
        )
        return *bias, *tilts, self.level.body_axes, self.level.world_axes, self.scale_variance

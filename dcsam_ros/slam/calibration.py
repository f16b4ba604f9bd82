"""Learns the odometry's scale and alignment from how parked objects seem to slide past."""

import gtsam
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam import filters
from dcsam_ros.slam.graph import Graph
from dcsam_ros.slam.odometry import BIAS_SIZE, LOCAL_BIAS, SCALE

# A new bias moves the whole map, so it goes to the graph only when the evidence has grown so much.
GROWTH = 1.3
HELD_VARIANCE = 1e-4
# The detector's depth error is solved for alongside, or it would pass for a scale error.
_STATES = np.r_[np.arange(filters.SIZE)[filters.BIAS][LOCAL_BIAS], filters.DEPTH]


def bias_prior(key: int, mean: Array, covariance: Array) -> gtsam.PriorFactorVector:
    return gtsam.PriorFactorVector(key, mean, gtsam.noiseModel.Gaussian.Covariance(covariance))


class Calibration:
    """Owns the prior on the odometry's bias.

    Every misfit shrinks with the map, so the graph would shrink it if it could. Unless a fixed map
    gives the scale, the prior therefore holds it, and `scale_variance` says how unsure it is.
    """

    def __init__(self, graph: Graph, key: int, hold_scale: bool) -> None:
        self.mean, self.covariance = np.zeros(BIAS_SIZE), np.eye(BIAS_SIZE)
        self.scale_variance = 0.0  # in units of the configured variance
        self._graph = graph
        self._key = key
        self._hold_scale = hold_scale
        self._information = np.eye(len(_STATES))
        self._weighted = np.zeros(len(_STATES))
        self._tracks = 0
        self._published = 0
        self._prior: gtsam.PriorFactorVector | None = None
        graph.insert(key, self.mean)
        self.publish()

    def learn(self, state: Array, covariance: Array, weight: float) -> None:
        """Add what one finished track's filter has found beyond its prior."""
        information = np.linalg.inv(covariance[np.ix_(_STATES, _STATES)])
        self._information += weight * (information - np.eye(len(_STATES)))
        self._weighted += weight * information @ state[_STATES]
        self._tracks += 1
        if self._tracks > GROWTH * self._published:
            self.publish()

    def publish(self) -> None:
        local = np.linalg.inv(self._information)
        self.mean[LOCAL_BIAS] = (local @ self._weighted)[:-1]
        self.covariance[LOCAL_BIAS, LOCAL_BIAS] = local[:-1, :-1]
        if self._hold_scale:
            self.scale_variance = float(self.covariance[SCALE, SCALE])
            self.covariance[SCALE, :] = self.covariance[:, SCALE] = 0
            self.covariance[SCALE, SCALE] = HELD_VARIANCE
        if self._prior is not None:
            self._graph.remove(self._prior)
        self._prior = bias_prior(self._key, self.mean, self.covariance)
        self._graph.add(self._prior)
        self._published = self._tracks

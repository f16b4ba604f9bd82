"""Learns the odometry's scale and alignment from how parked objects seem to slide past."""

import gtsam
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam import filters
from dcsam_ros.slam.graph import BIAS, Graph
from dcsam_ros.slam.odometry import BIAS_SIZE, LOCAL_BIAS, SCALE

# A new bias moves the whole map, so it goes to the graph only when the evidence has grown so much.
GROWTH = 1.3
HELD = 0.01
# The detector's depth error is solved for alongside, or it would pass for a scale error.
_STATES = np.r_[np.arange(filters.SIZE)[filters.BIAS][LOCAL_BIAS], filters.DEPTH]


class Calibration:
    """Owns the prior on the odometry's bias."""

    def __init__(self, graph: Graph) -> None:
        self.scale_variance = 1.0  # which the graph does not know; as a share of the prior
        self._graph = graph
        self._information = np.eye(len(_STATES))
        self._weighted = np.zeros(len(_STATES))
        self._tracks = 0
        self._published = 0
        self._prior: gtsam.PriorFactorVector | None = None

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
        mean, covariance = np.zeros(BIAS_SIZE), np.eye(BIAS_SIZE)
        mean[LOCAL_BIAS] = (local @ self._weighted)[:-1]
        covariance[LOCAL_BIAS, LOCAL_BIAS] = local[:-1, :-1]
        # Every misfit shrinks with the map, so the graph would shrink it if it could.
        self.scale_variance = float(covariance[SCALE, SCALE])
        covariance[SCALE, :] = covariance[:, SCALE] = 0
        covariance[SCALE, SCALE] = HELD**2
        if self._prior is not None:
            self._graph.remove(self._prior)
        noise = gtsam.noiseModel.Gaussian.Covariance(covariance)
        self._prior = gtsam.PriorFactorVector(BIAS, mean, noise)
        self._graph.add(self._prior)
        self._published = self._tracks

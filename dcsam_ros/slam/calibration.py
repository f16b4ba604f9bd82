"""Learns the odometry's scale and alignment from how parked objects seem to slide past."""

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam import filters
from dcsam_ros.slam.odometry import LOCAL_BIAS

# The detector's depth error is solved for alongside, or it would pass for a scale error.
_STATES = np.r_[np.arange(filters.SIZE)[filters.BIAS][LOCAL_BIAS], filters.DEPTH]


class Calibration:
    """Pools, in information form, what each track's filter has found beyond its prior."""

    def __init__(self) -> None:
        self.tracks = 0
        self._information = np.eye(len(_STATES))
        self._weighted = np.zeros(len(_STATES))

    def learn(self, state: Array, covariance: Array, weight: float) -> None:
        information = np.linalg.inv(covariance[np.ix_(_STATES, _STATES)])
        self._information += weight * (information - np.eye(len(_STATES)))
        self._weighted += weight * information @ state[_STATES]
        self.tracks += 1

    def estimate(self) -> tuple[Array, Array]:
        """Mean and covariance of the bias's `LOCAL_BIAS` part."""
        covariance = np.linalg.inv(self._information).astype(float)
        return (covariance @ self._weighted)[:-1], covariance[:-1, :-1]

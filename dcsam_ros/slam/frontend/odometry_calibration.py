"""Learns the odometry's scale and alignment from how static objects seem to slide past."""

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.factors.odometry import LOCAL_BIAS
from dcsam_ros.slam.frontend.track_filters import BIAS, DEPTH, SIZE, STATIC
from dcsam_ros.slam.frontend.tracker import Track
from dcsam_ros.slam.frontend.up_axis import UpAxisEstimator

# The detector's depth error is solved for alongside, or it would pass for a scale error.
_STATES = np.r_[np.arange(SIZE)[BIAS][LOCAL_BIAS], DEPTH]


class OdometryCalibration:
    """Pools, in information form, what each track's filter has found beyond its prior.

    What it has learnt is the robot's own, so it outlasts a session.
    """

    def __init__(self) -> None:
        self.up_axis = UpAxisEstimator()
        self.forget_bias()

    def forget_bias(self) -> None:
        self.tracks = 0
        self._information = np.eye(len(_STATES))
        self._weighted = np.zeros(len(_STATES))

    def learn(self, track: Track) -> None:
        """Take a static track that has ended."""
        if track.boxes:  # boxes take their scale from the odometry, so they cannot check it
            return
        # Objects in view together share the odometry's noise, and so share one vote.
        weight = track.sightings / track.covisible_count
        information = np.linalg.inv(track.covariance[STATIC][np.ix_(_STATES, _STATES)])
        self._information += weight * (information - np.eye(len(_STATES)))
        self._weighted += weight * information @ track.state[STATIC, _STATES]
        self.tracks += 1

    def estimate(self) -> tuple[Array, Array]:
        """Mean and covariance of the bias's `LOCAL_BIAS` part."""
        covariance = np.linalg.inv(self._information).astype(float)
        return (covariance @ self._weighted)[:-1], covariance[:-1, :-1]

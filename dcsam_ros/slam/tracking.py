"""Follows objects from frame to frame, and tells parked ones from moving ones.

Each track runs two Kalman filters in the odometry's frame: one in which the object stands still
and one in which it keeps its velocity. Their likelihoods give the odds that it is parked. The
state is position, velocity, and the relative error of the height assumed for its boxes.
"""

from dataclasses import dataclass, field
from itertools import count

import gtsam
import numpy as np
from scipy.optimize import linear_sum_assignment

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.geometry import GATE, gaussian, inverse, skew, transposed, widest_sigma
from dcsam_ros.slam.measurements import Measurement
from dcsam_ros.slam.odometry import step_covariance
from dcsam_ros.slam.sequencer import View
from dcsam_ros.slam.sightings import Sighting

PARKED, MOVING = 0, 1
POSITION, VELOCITY, HEIGHT = slice(0, 3), slice(3, 6), 6
STATE_SIZE = 7
PRIOR_ODDS = 1.5  # log odds that a new track is parked
MAX_ODDS = 12.0  # so that a car that has waited for long can still drive off
ACCELERATION = 0.25  # share of the typical speed by which a velocity wanders in a second
# A detector repeats its mistakes, so a track's labels count as this many at most.
INDEPENDENT_LABELS = 4


@dataclass(eq=False)
class Track:
    id: int
    last_seen: float
    label_sum: Array  # of the class log likelihoods
    sightings: int = 0
    detections: list[int] = field(default_factory=list)
    rivals: set[int] = field(default_factory=set)  # tracks seen in one frame with this one
    unused: list[Sighting] = field(default_factory=list)  # since the last map update
    measurements: dict[int, Measurement] = field(default_factory=dict)  # by keyframe
    has_depth: bool = False  # whether those come from positions rather than boxes
    # The filters after the latest sighting:
    state: Array = field(default_factory=lambda: np.zeros((2, STATE_SIZE)))
    covariance: Array = field(default_factory=lambda: np.zeros((2, STATE_SIZE, STATE_SIZE)))
    odds: float = PRIOR_ODDS

    @property
    def class_evidence(self) -> Array:
        return self.label_sum * min(1.0, INDEPENDENT_LABELS / self.sightings)

    def parked_at(self) -> tuple[Array, Array]:
        """Position and covariance, if the object stands still."""
        return self.state[PARKED, POSITION], self.covariance[PARKED, POSITION, POSITION]


class Tracker:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._ids = count()
        self._live: list[Track] = []
        self._state = np.zeros((0, 2, STATE_SIZE))
        self._covariance = np.zeros((0, 2, STATE_SIZE, STATE_SIZE))
        self._changed: dict[int, Track] = {}
        self._last: View | None = None

    def observe(self, view: View) -> None:
        """Give each sighting to a track of its own."""
        if not view.sightings:
            return
        self._retire(view.stamp)
        owners: dict[int, int] = {}
        if self._live and self._last:
            self._predict(view.stamp - self._last.stamp, self._last.odom_T_body, view.odom_T_body)
            owners = self._assign(view.sightings)
        self._last = view
        rows = [
            owners[i] if i in owners else self._start(sighting, view.stamp)
            for i, sighting in enumerate(view.sightings)
        ]
        together = {self._live[row].id for row in rows}
        for row, sighting in zip(rows, view.sightings, strict=True):
            track = self._live[row]
            track.last_seen = view.stamp
            track.sightings += 1
            track.label_sum = track.label_sum + np.log(sighting.class_likelihood)
            track.rivals |= together
            track.unused.append(sighting)
            track.state, track.covariance = self._state[row].copy(), self._covariance[row].copy()
            if sighting.id is not None:
                track.detections.append(sighting.id)
            self._changed[track.id] = track

    def take_changed(self) -> list[Track]:
        """The tracks that were seen since the last call."""
        changed, self._changed = self._changed, {}
        return list(changed.values())

    def is_parked(self, track: Track) -> bool:
        """Whether the track is a real object that is known to stand still."""
        config = self._config.tracking
        if track.sightings < config.min_sightings or track.odds < 0:
            return False
        return bool(widest_sigma(track.covariance[MOVING, VELOCITY, VELOCITY]) < config.max_speed)

    def _retire(self, stamp: float) -> None:
        alive = [
            stamp - track.last_seen <= self._config.tracking.max_gap + 1e-3 for track in self._live
        ]
        if not all(alive):
            self._live = [track for track, keep in zip(self._live, alive, strict=True) if keep]
            self._state, self._covariance = self._state[alive], self._covariance[alive]

    def _start(self, sighting: Sighting, stamp: float) -> int:
        ray = (sighting.point - sighting.origin) * sighting.from_box
        # An object that is taller than assumed is also farther away than it seems.
        height_error = np.r_[-ray, 0, 0, 0, 1] * self._config.sightings.height_fraction
        covariance = np.tile(np.outer(height_error, height_error), (1, 2, 1, 1))
        covariance[..., POSITION, POSITION] += sighting.covariance
        covariance[0, MOVING, VELOCITY, VELOCITY] = self._config.tracking.speed_sigma**2 * np.eye(3)
        state = np.tile(np.r_[sighting.point, 0, 0, 0, 0], (1, 2, 1))
        self._state = np.concatenate([self._state, state])
        self._covariance = np.concatenate([self._covariance, covariance])
        self._live.append(Track(next(self._ids), stamp, np.zeros_like(sighting.class_likelihood)))
        return len(self._live) - 1

    def _predict(self, seconds: float, odom_T_last: Transform, odom_T_body: Transform) -> None:
        transition = np.eye(STATE_SIZE)
        transition[POSITION, VELOCITY] = seconds * np.eye(3)
        self._state = self._state @ transition.T
        self._covariance = transition @ self._covariance @ transition.T
        wander = (ACCELERATION * self._config.tracking.speed_sigma) ** 2 * seconds
        self._covariance[:, MOVING, VELOCITY, VELOCITY] += wander * np.eye(3)
        # The odometry's own drift makes every object seem to move.
        step = gtsam.Pose3(inverse(odom_T_last) @ odom_T_body)
        rotation = odom_T_body[:3, :3]
        jacobian = np.empty((len(self._live), 2, 3, 6))
        jacobian[..., :3] = -skew(self._state[..., POSITION] - odom_T_body[:3, 3]) @ rotation
        jacobian[..., 3:] = rotation
        drift = jacobian @ step_covariance(step, self._config.odometry) @ transposed(jacobian)
        self._covariance[..., POSITION, POSITION] += drift

    def _assign(self, sightings: list[Sighting]) -> dict[int, int]:
        """Match sightings to tracks one to one, update those tracks, and return their rows."""
        residual, jacobian = self._innovations(sightings)
        cross = self._covariance[:, None] @ transposed(jacobian)
        spread = jacobian @ cross + np.array([s.covariance for s in sightings])[:, None]
        distances, densities = gaussian(residual, spread)

        odds = np.array([track.odds for track in self._live])
        weights = -np.logaddexp(0, np.stack([-odds, odds], axis=1))
        weighted = np.where(distances < GATE, densities + weights[:, None], -np.inf)
        # A track with many sightings is more likely to be real, and so to be seen again.
        credit = np.log([min(track.sightings, 5) for track in self._live])[:, None]
        gain = np.logaddexp(weighted[..., PARKED], weighted[..., MOVING]) + credit
        gain = np.maximum(gain - np.log(self._config.association.new_density / 100), 0)
        rows, columns = linear_sum_assignment(gain, maximize=True)
        pairs = rows, columns = rows[gain[rows, columns] > 0], columns[gain[rows, columns] > 0]

        kalman = cross[pairs] @ np.linalg.inv(spread[pairs])
        self._state[rows] += (kalman @ residual[pairs][..., None])[..., 0]
        updated = self._covariance[rows] - kalman @ transposed(cross[pairs])
        self._covariance[rows] = (updated + transposed(updated)) / 2
        for row, (parked, moving) in zip(rows, densities[pairs].tolist(), strict=True):
            self._live[row].odds = min(self._live[row].odds + parked - moving, MAX_ODDS)
        return dict(zip(columns.tolist(), rows.tolist(), strict=True))

    def _innovations(self, sightings: list[Sighting]) -> tuple[Array, Array]:
        """Residuals and measurement Jacobians, by track, sighting and filter."""
        origin = sightings[0].origin
        from_box = np.array([s.from_box for s in sightings], dtype=float)[:, None, None]
        ray = self._state[:, None, :, POSITION] - origin
        stretch = 1 + from_box * self._state[:, None, :, HEIGHT, None]
        residual = np.array([s.point for s in sightings])[:, None] - origin - stretch * ray
        jacobian = np.zeros((*residual.shape, STATE_SIZE))
        jacobian[..., POSITION] = stretch[..., None] * np.eye(3)
        jacobian[..., HEIGHT] = from_box * ray
        return residual, jacobian

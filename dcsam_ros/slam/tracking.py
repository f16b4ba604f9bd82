"""Follows objects from frame to frame, and tells parked ones from moving ones."""

from dataclasses import dataclass, field
from itertools import count

import gtsam
import numpy as np
from scipy.optimize import linear_sum_assignment

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.filters import (
    DEPTH,
    MOVING,
    PARKED,
    POSITION,
    SUMMARY,
    VELOCITY,
    Filters,
    Innovations,
    Rows,
)
from dcsam_ros.slam.geometry import GATE, apply, inverse, rotated, widest_sigma
from dcsam_ros.slam.keyframes import Keyframe
from dcsam_ros.slam.measurements import Measurement
from dcsam_ros.slam.odometry import point_jacobian, step_covariance
from dcsam_ros.slam.sequencer import SAME_STAMP, View
from dcsam_ros.slam.sightings import Sighting

PRIOR_ODDS = 1.5  # log odds that a new track is parked
MAX_ODDS = 12.0  # so that a car that has waited for long can still drive off
# Tracks start far more rarely in one frame than new objects turn up in a whole pass.
BIRTH_SHARE = 0.01
# A detector repeats its mistakes, so a track's labels count as this many at most.
INDEPENDENT_LABELS = 4
# Following a vehicle for miles must not pile up measurements.
MAX_UNUSED_MEASUREMENTS = 30


@dataclass(eq=False)
class Record:
    """What the map needs to know of a track."""

    id: int
    class_evidence: Array  # log likelihood of each class
    sightings: int = 0
    detections: list[int] = field(default_factory=list)
    rivals: set[int] = field(default_factory=set)  # the tracks in its frames, itself included
    measurements: list[Measurement] = field(default_factory=list)


@dataclass(eq=False, kw_only=True)
class Track(Record):
    view: View  # the latest that showed it
    state: Array  # of its filters after that view
    covariance: Array
    odds: float = PRIOR_ODDS
    boxes: int = 0  # sightings whose range came from box height
    company: int = 0  # all sightings in the frames that showed it
    open: bool = False  # whether later sightings will replace the last measurement
    heading_drift: float = 0.0  # variance that the odometry has gathered during that measurement

    def label(self, likelihood: Array) -> None:
        """Count a sighting. The evidence is that of the mean label, a few times over at most."""
        mean = self.class_evidence / min(self.sightings or 1, INDEPENDENT_LABELS)
        self.sightings += 1
        mean += (np.log(likelihood) - mean) / self.sightings
        self.class_evidence = mean * min(self.sightings, INDEPENDENT_LABELS)


class Tracker:
    def __init__(self, config: Config, first_id: int = 0) -> None:
        self._config = config
        self._ids = count(first_id)
        self._filters = Filters(config)
        self._live: list[Track] = []  # one for each row of the filters
        self._seen: dict[int, Track] = {}
        self._ended: list[Track] = []
        self._last: View | None = None

    def observe(self, view: View) -> None:
        """Give each sighting to a track of its own."""
        if not view.sightings:
            return
        self._retire(view.stamp)
        rows = self._continue(self._last, view) if self._live and self._last else {}
        self._last = view
        if new := [column for column in range(len(view.sightings)) if column not in rows]:
            rows.update(zip(new, count(len(self._live))))
            self._start([view.sightings[column] for column in new], view)
        together = {self._live[row].id for row in rows.values()}
        for column, row in rows.items():
            track, sighting = self._live[row], view.sightings[column]
            track.state = self._filters.state[row].copy()
            track.covariance = self._filters.covariance[row].copy()
            track.view = view
            track.label(sighting.class_likelihood)
            track.boxes += sighting.from_box
            track.company += len(together)
            track.rivals |= together
            if sighting.id is not None:
                track.detections.append(sighting.id)
            self._seen[track.id] = track

    def measure(self, previous: Keyframe, newest: Keyframe) -> list[Track]:
        """Sum up the tracks seen since the last call from the newest keyframe, and return them.

        A track stays one measurement for as long as the odometry knows the heading better than a
        sighting does. Splitting it sooner would gain little, and would let the detector's
        systematic errors pass for drift.
        """
        seen, self._seen = self._seen, {}
        rows = {track.id: row for row, track in enumerate(self._live)}
        noise = self._config.sightings
        for track in seen.values():
            blind = self._is_blind(newest.reported - track.view.reported)
            measurement = self._summary(track, previous if blind else newest)
            track.measurements[len(track.measurements) - track.open :] = [measurement]
            bearing_sigma = noise.lateral_sigma / measurement.distance + noise.bearing_sigma
            track.open = True
            if track.heading_drift >= bearing_sigma**2 and track.id in rows:
                self._close(track, rows[track.id])
            if not self.is_parked(track):
                del track.measurements[:-MAX_UNUSED_MEASUREMENTS]
        return list(seen.values())

    def take_ended(self, stamp: float) -> list[Track]:
        """The parked tracks that have ended since the last call."""
        self._retire(stamp)
        ended, self._ended = self._ended, []
        return ended

    def is_parked(self, track: Track) -> bool:
        """Whether the track is a real object that is known to stand still."""
        config = self._config.tracking
        if track.sightings < config.min_sightings or track.odds < 0:
            return False
        return bool(widest_sigma(track.covariance[MOVING, VELOCITY, VELOCITY]) < config.max_speed)

    def _is_blind(self, reported: Array) -> bool:
        """Whether the odometry says that it is less sure of a stretch than a sighting is."""
        return bool(reported[3:, 3:].max() > self._config.sightings.lateral_sigma**2)

    def _close(self, track: Track, row: int) -> None:
        """Keep the track's last measurement for good, and begin the next."""
        track.open, track.heading_drift = False, 0.0
        self._filters.forget(row)

    def _retire(self, stamp: float) -> None:
        since = stamp - self._config.tracking.max_gap - SAME_STAMP
        alive = [track.view.stamp >= since for track in self._live]
        if not all(alive):
            self._ended += [t for t in self._live if t.view.stamp < since and self.is_parked(t)]
            self._live = [t for t in self._live if t.view.stamp >= since]
            self._filters.keep(alive)

    def _start(self, sightings: list[Sighting], view: View) -> None:
        self._filters.start(sightings)
        for row, sighting in enumerate(sightings, start=len(self._live)):
            unknown = np.zeros_like(sighting.class_likelihood)
            state, covariance = self._filters.state[row], self._filters.covariance[row]
            self._live.append(
                Track(next(self._ids), unknown, view=view, state=state, covariance=covariance)
            )

    def _continue(self, last: View, view: View) -> dict[int, int]:
        """Match sightings to tracks one to one, and return the row of each matched sighting."""
        step = gtsam.Pose3(inverse(last.odom_T_body) @ view.odom_T_body)
        reported = view.reported - last.reported
        drift = step_covariance(step, self._config.odometry) + reported
        self._filters.predict(view.stamp - last.stamp, step, drift, view.odom_T_body)
        # Where the odometry was blind, measurements from both sides of the gap must bridge it.
        blind = self._is_blind(reported)
        for row, track in enumerate(self._live):
            track.heading_drift += drift[:3, :3].max()
            if blind and track.measurements:
                self._close(track, row)

        innovations = self._filters.compare(view.sightings)
        pairs = self._assign(innovations)
        self._filters.correct(innovations, pairs)
        rows = innovations.rows[pairs].tolist()
        for row, density in zip(rows, innovations.densities[pairs].tolist(), strict=True):
            track = self._live[row]
            track.odds = min(track.odds + density[PARKED] - density[MOVING], MAX_ODDS)
        return dict(zip(pairs[1].tolist(), rows, strict=True))

    def _assign(self, innovations: Innovations) -> tuple[Rows, Rows]:
        """The most likely one-to-one match, as indices into the innovations."""
        near = innovations.rows
        densities = np.where(innovations.distances < GATE, innovations.densities, -np.inf)
        odds = np.array([track.odds for track in self._live])[near]
        likelihood = np.logaddexp(densities[..., PARKED] + odds, densities[..., MOVING])
        # A track with many sightings is more likely to be real, and so to be seen again.
        prior = np.log([min(t.sightings, 5) for t in self._live])[near] - np.logaddexp(odds, 0)
        birth = np.log(BIRTH_SHARE * self._config.association.new_density)
        gain = np.zeros((len(self._live), near.shape[1]))
        np.put_along_axis(gain, near, np.maximum(likelihood + prior - birth, 0), axis=0)
        rows, columns = linear_sum_assignment(gain, maximize=True)
        matched = gain[rows, columns] > 0
        rows, columns = rows[matched], columns[matched]
        return (near[:, columns] == rows).argmax(axis=0), columns

    def _summary(self, track: Track, keyframe: Keyframe) -> Measurement:
        state, covariance = track.state[SUMMARY], track.covariance[SUMMARY]
        # The graph models a shared offset itself, so the position is taken given no DEPTH error.
        slope = covariance[POSITION, DEPTH] / covariance[DEPTH, DEPTH]
        point = state[POSITION] - slope * state[DEPTH]
        spread = covariance[POSITION, POSITION] - np.outer(slope, covariance[POSITION, DEPTH])
        # However long the robot stares at an object, it does not get more sure than this.
        spread = spread + (self._config.sightings.lateral_sigma / 2) ** 2 * np.eye(3)
        body_T_odom = inverse(keyframe.odom_T_body)
        step = gtsam.Pose3(body_T_odom @ track.view.odom_T_body)
        reported = keyframe.reported - track.view.reported
        direction = np.sign(keyframe.stamp - track.view.stamp)
        drift = step_covariance(step, self._config.odometry) + direction * reported
        by_pose = point_jacobian(point, track.view.odom_T_body)
        spread += by_pose @ drift @ by_pose.T
        return Measurement(keyframe.index, apply(body_T_odom, point), rotated(body_T_odom, spread))

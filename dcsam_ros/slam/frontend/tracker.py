"""Follows objects from frame to frame, and tells static ones from moving ones."""

import math
from dataclasses import replace
from itertools import count

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.attributes import Attributes
from dcsam_ros.slam.core.geometry import (
    IDENTITY,
    MIN_RANGE,
    inverse,
    point_jacobian,
    transposed,
    widest_sigma,
)
from dcsam_ros.slam.factors.bearing_range import Measurement
from dcsam_ros.slam.factors.odometry import step_errors
from dcsam_ros.slam.frontend.filter_steps import (
    MOVING,
    STATIC,
    SUMMARY,
    VELOCITY,
    Innovations,
    Motion,
    assigned,
)
from dcsam_ros.slam.frontend.keyframe_selection import Keyframe
from dcsam_ros.slam.frontend.sensor_model import DetectionFrame, Sightings
from dcsam_ros.slam.frontend.sensor_noise import SensorNoise
from dcsam_ros.slam.frontend.slip import slip_covariance
from dcsam_ros.slam.frontend.synchronizer import SAME_STAMP
from dcsam_ros.slam.frontend.track import Track
from dcsam_ros.slam.frontend.track_filters import TrackFilterBank, located

MAX_ODDS = 12.0  # so that a car that has waited for long can still drive off
# Log odds at which a track is static, although a noisy odometry keeps its velocity unsure. Boxes
# never get so sure, for they hardly show motion along the ray.
SURE_ODDS = 5.0
# Tracks start far more rarely in one frame than new objects turn up in a whole pass.
BIRTH_SHARE = 0.01
# Following a vehicle for miles must not pile up measurements.
MAX_UNUSED_MEASUREMENTS = 30
WITNESS_SIGHTINGS = 4  # that a track needs to speak against the odometry
VIEW_SHARE = 0.1  # of an object's size, by which its centre seems to move from view to view
MIN_BOX_PERIOD = 0.085  # seconds
OTHER_LABEL = 3.0  # log odds against a sighting whose label is not that of the track
MAX_RANGE_SIGMA = 0.35  # share of its range; a track that is less sure would not linearise


class Tracker:
    def __init__(self, config: Config, first_id: int = 0) -> None:
        self._config = config
        self._ids, self._frames = count(first_id), 0
        self._filters = TrackFilterBank(config)
        self._live: list[Track] = []  # one for each row of the filters
        self._seen: dict[int, Track] = {}
        self._ended: list[Track] = []
        self._last: DetectionFrame | None = None
        self._filtered: dict[str, float] = {}  # when each sensor last updated the filters
        self._noise = SensorNoise()

    def configure(self, config: Config) -> None:
        self._config = self._filters.config = config
        for track in (*self._live, *self._seen.values(), *self._ended):
            track.attributes = track.attributes.with_classes(len(config.objects.classes))

    def observe(self, frame: DetectionFrame) -> Array | None:
        """Give each sighting to a track of its own. Return the noise of a slip, if it shows one."""
        if not frame.sightings:
            return None
        if (noise := self._noise.factor(frame.sensor)) != 1:
            covariances = noise**2 * frame.sightings.covariances
            frame = replace(frame, sightings=replace(frame.sightings, covariances=covariances))
        if self._is_redundant(frame):
            self._note(self._filters.overlaps(frame.sightings), frame.sightings)
            return None
        self._retire(frame.stamp)
        rows, slip = {}, None
        if self._live and self._last:
            innovations = self._predict(self._last, frame)
            slip = slip_covariance(innovations, self._witnesses(), frame.sightings, self._config)
            if slip is not None:
                before = frame
                frame = replace(frame, cumulative_covariance=frame.cumulative_covariance + slip)
                innovations = self._predict(before, frame)
            rows = self._continue(innovations, frame)
        self._last, self._filtered[frame.sensor] = frame, frame.stamp
        if new := [column for column in range(len(frame.sightings)) if column not in rows]:
            rows.update(zip(new, count(len(self._live))))
            self._start(new, frame)
        self._note(rows, frame.sightings)
        from_box, labels = (
            frame.sightings.from_box.tolist(),
            frame.sightings.attributes.class_evidence,
        )
        for column, row in rows.items():
            track = self._live[row]
            track.state, track.covariance = self._filters.state[row], self._filters.covariance[row]
            track.frame = frame
            track.outlines.add(frame.sightings, column)
            track.boxes += from_box[column]
            track.noise = min(track.noise, max(noise, 1.0)) if track.updates else max(noise, 1.0)
            track.updates += 1
            track.attributes = track.attributes.fuse_label(labels[column], track.updates)
            self._seen[track.id] = track
        return slip

    def measure(self, previous: Keyframe, newest: Keyframe) -> list[Track]:
        """Sum up the tracks seen since the last call from the newest keyframe, and return them.

        A track stays one measurement for as long as the odometry knows the heading better than a
        sighting does. Splitting it sooner would gain little, and would let the detector's
        systematic errors pass for drift.
        """
        seen, self._seen = list(self._seen.values()), {}
        if not seen:
            return []
        rows = {track.id: row for row, track in enumerate(self._live)}
        noise = self._config.sightings
        self._size_up(seen, newest)
        frames = {track.frame for track in seen}
        keyframes = {
            f: previous if self._is_degraded(f.reported_to(newest)) else newest for f in frames
        }
        for track, measurement in zip(seen, self._summaries(seen, keyframes), strict=True):
            track.add_measurement(measurement)
            bearing_sigma = noise.lateral_sigma / measurement.distance + noise.bearing_sigma
            if track.heading_drift >= bearing_sigma**2 and track.id in rows:
                self._close(track, rows[track.id])
            if len(track.measurements) > MAX_UNUSED_MEASUREMENTS and not self.is_static(track):
                del track.measurements[:-MAX_UNUSED_MEASUREMENTS]
        return seen

    def take_ended(self, stamp: float) -> list[Track]:
        """The static tracks that have ended since the last call."""
        self._retire(stamp)
        ended, self._ended = self._ended, []
        return ended

    def is_static(self, track: Track) -> bool:
        """Whether the track is a real object that is known to stand still, and where."""
        config = self._config.tracking
        if track.updates < config.min_sightings or track.odds < 0:
            return False
        if track.range_sigma > MAX_RANGE_SIGMA:
            return False
        if track.odds >= SURE_ODDS and not track.boxes:
            return True
        return bool(widest_sigma(track.covariance[MOVING, VELOCITY, VELOCITY]) < config.max_speed)

    def _is_redundant(self, frame: DetectionFrame) -> bool:
        """Boxes that follow each other closely err alike, so the filters would gain nothing."""
        seconds = frame.stamp - self._filtered.get(frame.sensor, -math.inf)
        return seconds < MIN_BOX_PERIOD and bool(self._live and frame.sightings.from_box.all())

    def _note(self, rows: dict[int, int], sightings: Sightings) -> None:
        """Count each sighting for the track in its row."""
        self._frames += 1
        together = {self._live[row].id for row in rows.values()}
        for column, row in rows.items():
            track = self._live[row]
            track.sightings += 1
            track.covisible_count += len(together)
            track.covisible |= together
            if (detection := sightings.ids[column]) is not None:
                track.detections.append(detection)
                track.frames.append(self._frames)

    def _is_degraded(self, reported: Array) -> bool:
        """Whether the odometry says that it is less sure of a motion than a sighting is."""
        return max(reported.diagonal().tolist()[3:]) > self._config.sightings.lateral_sigma**2

    def _close(self, track: Track, row: int) -> None:
        """Keep the track's last measurement for good, and begin the next."""
        track.open, track.heading_drift = False, 0.0
        self._filters.forget(row)

    def _retire(self, stamp: float) -> None:
        since = stamp - self._config.tracking.max_gap - SAME_STAMP
        alive = [track.frame.stamp >= since for track in self._live]
        if not all(alive):
            for track in (t for t in self._live if t.frame.stamp < since):
                # As views, these would keep the filters of all other tracks in memory.
                track.state, track.covariance = track.state.copy(), track.covariance.copy()
                if self.is_static(track):
                    self._ended.append(track)
            self._live = [t for t in self._live if t.frame.stamp >= since]
            self._filters.keep(alive)

    def _start(self, columns: list[int], frame: DetectionFrame) -> None:
        self._filters.start(frame.sightings, columns)
        filters, sightings = self._filters, frame.sightings
        for row, column in enumerate(columns, len(self._live)):
            track = Track(
                next(self._ids),
                Attributes.of_classes(np.zeros(sightings.attributes.class_evidence.shape[1])),
                frame=frame,
                centre=sightings.points[column],
                state=filters.state[row],
                covariance=filters.covariance[row],
                fraction=float(filters.priors[row, 2]),
                range_sigma=math.inf if sightings.from_box[column] else 0.0,
            )
            self._live.append(track)

    def _predict(self, last: DetectionFrame, frame: DetectionFrame) -> Innovations:
        """Bring the tracks to this frame, and compare them with its sightings."""
        start, end, reported = last.odom_T_body, frame.odom_T_body, last.reported_to(frame)
        drift, by_bias = step_errors(start, end, self._config.odometry)
        drift += reported
        origins = last.sightings.origin, frame.sightings.origin
        metres = math.dist(start[:3, 3].tolist(), end[:3, 3].tolist())
        self._filters.predict(
            Motion(frame.stamp - last.stamp, metres, end, *origins, drift, by_bias)
        )
        # Where the odometry was degraded, measurements from both sides of the gap must bridge it.
        degraded, turned = self._is_degraded(reported), max(drift.diagonal().tolist()[:3])
        for row, track in enumerate(self._live):
            track.heading_drift += turned
            if degraded and track.measurements:
                self._close(track, row)
        return self._filters.compare(frame.sightings)

    def _witnesses(self) -> list[int]:
        """The rows of the static tracks of the last frame."""
        recent = ((row, t) for row, t in enumerate(self._live) if t.frame is self._last)
        return [row for row, t in recent if t.sightings >= WITNESS_SIGHTINGS and t.odds > 0]

    def _continue(self, innovations: Innovations, frame: DetectionFrame) -> dict[int, int]:
        """Match sightings to tracks one to one, and return the row of each matched sighting."""
        birth, odds = BIRTH_SHARE * self._config.association.new_density, []
        for track in self._live:
            # A track with many sightings is more likely to be real, and so to be seen again.
            moving = math.log(min(track.sightings, 5) / (1 + math.exp(track.odds)) / birth)
            odds.append((moving + track.odds, moving))
        evidence = [track.attributes.class_evidence for track in self._live]
        labels = frame.sightings.attributes.class_evidence
        matches = assigned(innovations, odds, evidence, labels, OTHER_LABEL)
        self._noise.learn(frame.sensor, innovations, matches)
        self._filters.correct(innovations, matches)
        for row, _, _, for_static in matches:
            self._live[row].odds = min(self._live[row].odds + for_static, MAX_ODDS)
        return {column: row for row, column, _, _ in matches}

    def _size_up(self, tracks: list[Track], keyframe: Keyframe) -> None:
        """Note which of these tracks have shown their range by now, and their extents."""
        points, spreads = _located(tracks, STATIC)
        ranges = np.linalg.norm(points - [t.frame.sightings.origin for t in tracks], axis=1)
        sigmas = (widest_sigma(spreads) / np.maximum(ranges, MIN_RANGE)).tolist()
        for track, point, sigma in zip(tracks, points, sigmas, strict=True):
            track.centre, track.range_sigma = point, min(track.range_sigma, sigma)
            track.extents = track.outlines.extents(point, keyframe.odom_T_body)
            track.attributes = track.attributes.with_extents(track.extents)

    def _summaries(
        self, tracks: list[Track], keyframe_of: dict[DetectionFrame, Keyframe]
    ) -> list[Measurement]:
        """Where each track lies as seen from the keyframe of its last frame."""
        keyframes = [keyframe_of[track.frame] for track in tracks]
        drifts = {frame: self._drift(frame, keyframe) for frame, keyframe in keyframe_of.items()}
        points, spread = _located(tracks, SUMMARY)
        # However long the robot stares at an object, it does not get more sure than this.
        least = self._config.sightings.lateral_sigma / 2
        floors = np.array([max(t.noise * least, VIEW_SHARE * t.size) for t in tracks])
        spread += floors[:, None, None] ** 2 * IDENTITY
        by_pose = point_jacobian(points, np.array([track.frame.odom_T_body for track in tracks]))
        spread += (
            by_pose @ np.array([drifts[track.frame] for track in tracks]) @ transposed(by_pose)
        )
        body_T_odom = inverse(np.array([keyframe.odom_T_body for keyframe in keyframes]))
        rotation = body_T_odom[:, :3, :3]
        points = (rotation @ points[..., None])[..., 0] + body_T_odom[:, :3, 3]
        spread = rotation @ spread @ transposed(rotation)
        return list(map(Measurement, (keyframe.index for keyframe in keyframes), points, spread))

    def _drift(self, frame: DetectionFrame, keyframe: Keyframe) -> Array:
        """The odometry's covariance between a frame and a keyframe, whichever came first."""
        noise, _ = step_errors(keyframe.odom_T_body, frame.odom_T_body, self._config.odometry)
        return noise + keyframe.reported_to(frame)


def _located(tracks: list[Track], kind: int) -> tuple[Array, Array]:
    rows = (
        (t.state[kind], t.covariance[kind], t.fraction, t.frame.sightings.origin) for t in tracks
    )
    return located(*map(np.array, zip(*rows, strict=True)))

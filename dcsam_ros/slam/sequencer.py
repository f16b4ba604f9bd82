"""Puts odometry and detections into stamp order, however they interleave on arrival."""

import math
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass

import gtsam

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.errors import InputError
from dcsam_ros.slam.sightings import Sightings

# Stamps this close are one instant: seconds since 1970 keep about a microsecond in a float.
SAME_STAMP = 1e-5
HISTORY_SECONDS = 10.0
MAX_WAITING_VIEWS = 1000


@dataclass(frozen=True, eq=False)
class Frame:
    """An odometry pose."""

    stamp: float
    odom_T_body: Transform
    step_covariance: Array | None  # beyond the configured noise
    reported: Array  # the sum of those so far, so that a difference gives any stretch's


@dataclass(frozen=True, eq=False)
class View:
    """What the detector saw at one instant, in the odometry's frame."""

    stamp: float
    odom_T_body: Transform
    reported: Array
    sightings: Sightings


class Sequencer:
    """Holds a frame back until the detector has reached it, or is `max_delay` behind."""

    def __init__(self, max_delay: float, counts: Counter[str]) -> None:
        self._max_delay = max_delay
        self._counts = counts
        self._history: deque[Frame] = deque()
        self._frames: deque[Frame] = deque()
        self._views: deque[tuple[float, Transform | None, Sightings]] = deque()
        self._view_stamp = -math.inf

    @property
    def newest(self) -> Frame | None:
        return self._history[-1] if self._history else None

    def add_frame(self, frame: Frame) -> None:
        self._frames.append(frame)
        self._history.append(frame)
        oldest = frame.stamp - self._max_delay - HISTORY_SECONDS
        while len(self._history) > 2 and self._history[1].stamp < oldest:
            self._history.popleft()

    def check_view(self, stamp: float) -> None:
        check_order("detection", stamp, self._view_stamp)

    def add_view(self, stamp: float, body_T_sensor: Transform | None, sightings: Sightings) -> None:
        self._view_stamp = stamp
        self._views.append((stamp, body_T_sensor, sightings))
        if len(self._views) > MAX_WAITING_VIEWS:
            self._drop(self._views.popleft()[2])

    def ready(self, flush: bool = False) -> Iterator[Frame | View]:
        """Yield what can be processed now. A view comes before the frame of the same stamp."""
        while self._history:
            newest = self._history[-1].stamp
            limit = self._frames[0].stamp if self._frames else newest
            if self._views and self._views[0][0] <= limit + SAME_STAMP:
                stamp, body_T_sensor, sightings = self._views.popleft()
                if stamp < self._history[0].stamp - SAME_STAMP:
                    self._drop(sightings)
                    continue
                odom_T_body, reported = self._odometry_at(stamp)
                pose = odom_T_body if body_T_sensor is None else odom_T_body @ body_T_sensor
                yield View(stamp, odom_T_body, reported, sightings.moved(pose))
            elif self._frames and (
                flush or limit <= max(self._view_stamp + SAME_STAMP, newest - self._max_delay)
            ):
                yield self._frames.popleft()
            else:
                break
        while flush and self._views:
            self._drop(self._views.popleft()[2])

    def _odometry_at(self, stamp: float) -> tuple[Transform, Array]:
        newest = self._history[-1]
        if abs(newest.stamp - stamp) <= SAME_STAMP:
            return newest.odom_T_body, newest.reported
        index = bisect_left(self._history, stamp - SAME_STAMP, key=lambda frame: frame.stamp)
        after = self._history[min(index, len(self._history) - 1)]
        if index == 0 or after.stamp - stamp <= SAME_STAMP:
            return after.odom_T_body, after.reported
        before = self._history[index - 1]
        fraction = (stamp - before.stamp) / (after.stamp - before.stamp)
        start, end = gtsam.Pose3(before.odom_T_body), gtsam.Pose3(after.odom_T_body)
        reported = before.reported + fraction * (after.reported - before.reported)
        return start.slerp(fraction, end).matrix(), reported

    def _drop(self, sightings: Sightings) -> None:
        self._counts.update("dropped: no odometry at its stamp" for _ in sightings)


def check_order(stream: str, stamp: float, previous: float) -> None:
    if not math.isfinite(stamp):
        raise InputError(f"the {stream} stamp is {stamp}")
    if stamp <= previous:
        raise InputError(f"the {stream} stamp {stamp:.6f} is not after the last, {previous:.6f}")

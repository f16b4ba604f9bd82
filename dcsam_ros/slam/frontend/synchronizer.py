"""Puts odometry and the sensors' readings into stamp order, however they interleave on arrival."""

import math
from bisect import bisect_left, insort
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.errors import InputError
from dcsam_ros.slam.core.geometry import interpolated

T = TypeVar("T")

# Stamps this close are one instant: seconds since 1970 keep about a microsecond in a float.
SAME_STAMP = 1e-5
HISTORY_SECONDS = 10.0
# A stamp this far ahead of all others was wrong, if the next one goes back.
LEAP_SECONDS = 2.0
MAX_WAITING = 1000


@dataclass(frozen=True, eq=False)
class OdometrySample:
    stamp: float
    odom_T_body: Transform
    cumulative_covariance: Array  # the sum of what all steps so far had beyond the configured noise
    #: The way from the sample before is unknown, although its end is as good as ever.
    after_gap: bool = field(default=False, kw_only=True)

    def reported_to(self, other: "OdometrySample") -> Array:
        """That noise for the motion between two samples, whichever came first."""
        early, late = (self, other) if self.stamp <= other.stamp else (other, self)
        return late.cumulative_covariance - early.cumulative_covariance


@dataclass(frozen=True, eq=False)
class Reading(Generic[T]):
    stamp: float
    sensor: str
    content: T
    size: int  # what it counts as if it is dropped


class InputSynchronizer(Generic[T]):
    """Holds each input back until every sensor has reached it, or is `max_delay` behind."""

    def __init__(self, max_delay: float, counts: Counter[str]) -> None:
        self.max_delay = max_delay
        self.newest: OdometrySample | None = None
        self.counts = counts
        self._history: deque[OdometrySample] = deque()
        self._samples: deque[OdometrySample] = deque()
        self._leap: OdometrySample | None = None  # waits for the next sample to confirm its stamp
        self._readings: deque[Reading[T]] = deque()
        self._stamps: dict[str, float] = {}  # of each sensor's last reading

    def add_sample(self, sample: OdometrySample) -> None:
        if self._leap and sample.stamp < self._leap.stamp:
            self.counts["dropped: odometry stamp far ahead"] += 1
            self._leap = None
        self._confirm_leap()
        check_order(
            "odometry", sample.stamp, self._history[-1].stamp if self._history else -math.inf
        )
        self.newest = sample
        if self._history and sample.stamp > self._history[-1].stamp + LEAP_SECONDS:
            self._leap = sample
        else:
            self._append(sample)

    def check_stamp(self, sensor: str, stamp: float, stream: str = "detection") -> None:
        """Refuse a stamp that is out of order, unless the fault lies with the ones before."""
        last = self._stamps.get(sensor, -math.inf)
        if stamp < last:
            later = [r for r in self._readings if r.sensor == sensor and r.stamp >= stamp]
            now = self._history[-1].stamp if self._history else stamp
            is_recent = stamp > now - self.max_delay - HISTORY_SECONDS
            if is_recent and later and later[0].stamp > max(stamp, now) + LEAP_SECONDS:
                for reading in later:
                    self._readings.remove(reading)
                    self._drop(reading, "stamp far ahead")
                last = self._stamps[sensor] = math.nextafter(stamp, -math.inf)
        check_order(stream, stamp, last)

    def add_reading(self, reading: Reading[T]) -> None:
        self._stamps[reading.sensor] = reading.stamp
        insort(self._readings, reading, key=lambda one: (one.stamp, one.sensor))
        if len(self._readings) > MAX_WAITING:
            self._drop(self._readings.popleft())

    def ready(self, flush: bool = False) -> Iterator[tuple[OdometrySample, Reading[T] | None]]:
        """Yield the samples that can be processed now, and each reading with the pose at its stamp.

        A reading comes before the sample of the same stamp.
        """
        reached = min(self._stamps.values(), default=-math.inf) + SAME_STAMP
        if flush:
            self._confirm_leap()
        while self._history:
            newest = self._history[-1].stamp
            complete = math.inf if flush else max(reached, newest - self.max_delay)
            limit = self._samples[0].stamp if self._samples else newest
            if self._readings and self._readings[0].stamp <= min(limit, complete) + SAME_STAMP:
                reading = self._readings.popleft()
                if sample := self._sample_at(reading.stamp):
                    yield sample, reading
                else:
                    self._drop(reading)
            elif self._samples and limit <= complete:
                yield self._samples.popleft(), None
            else:
                break
        while flush and self._readings:
            self._drop(self._readings.popleft())

    def _confirm_leap(self) -> None:
        if self._leap:
            self._append(self._leap)
            self._leap = None

    def _append(self, sample: OdometrySample) -> None:
        oldest = (self._history or [sample])[-1].stamp - self.max_delay - HISTORY_SECONDS
        self._samples.append(sample)
        self._history.append(sample)
        while len(self._history) > 2 and self._history[1].stamp < oldest:
            self._history.popleft()

    def _sample_at(self, stamp: float) -> OdometrySample | None:
        history = self._history
        if abs(history[-1].stamp - stamp) <= SAME_STAMP:
            return history[-1]
        index = bisect_left(history, stamp - SAME_STAMP, key=lambda sample: sample.stamp)
        after = history[min(index, len(history) - 1)]
        if after.stamp - stamp <= SAME_STAMP:
            return after
        if index == 0 or after.after_gap:
            return None
        before = history[index - 1]
        fraction = (stamp - before.stamp) / (after.stamp - before.stamp)
        pose = interpolated(before.odom_T_body, after.odom_T_body, fraction)
        covariance = before.cumulative_covariance + fraction * before.reported_to(after)
        return OdometrySample(stamp, pose, covariance)

    def _drop(self, reading: Reading[T], reason: str = "no odometry at its stamp") -> None:
        self.counts.update([f"dropped: {reason}"] * reading.size)


def check_order(stream: str, stamp: float, previous: float) -> None:
    if not math.isfinite(stamp):
        raise InputError(f"the {stream} stamp is {stamp}")
    if stamp <= previous:
        raise InputError(f"the {stream} stamp {stamp:.6f} is not after the last, {previous:.6f}")

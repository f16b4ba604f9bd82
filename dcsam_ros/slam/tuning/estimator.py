"""An estimator that learns its settings as it goes, and starts over when they were far off."""

import logging
import time
from collections import deque
from collections.abc import Generator, Iterator, Mapping, Sized
from dataclasses import replace
from itertools import chain
from typing import Any

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.errors import ConfigError
from dcsam_ros.slam.config import EVERY_CLASS, Config
from dcsam_ros.slam.core.class_model import class_settings
from dcsam_ros.slam.estimator import Estimator
from dcsam_ros.slam.frontend.sensor_model import DetectorOutput, SensorModel
from dcsam_ros.slam.frontend.synchronizer import OdometrySample, Reading
from dcsam_ros.slam.map.saved_map import SavedMap
from dcsam_ros.slam.results import Result
from dcsam_ros.slam.tuning.changes import as_changes, distance, regret, without_steady
from dcsam_ros.slam.tuning.learner import learn
from dcsam_ros.slam.tuning.recorder import Recorder
from dcsam_ros.slam.tuning.settings import settings_for

GROWTH, MIN_GROWTH = 2.5, 20  # of the sightings from one fit to the next: a factor, and a number
FINAL_GROWTH = 1.25  # that makes one more fit at the end worth its time
SMALL_FIT = 150  # sightings; a fit of more is spread over several updates
TRUSTED = 2000  # sightings that a saved map's settings count for
LIVE_REGRET, FINAL_REGRET = 2.0, 1.0  # above which a run is repeated
LONG_RUN = 300  # updates; a longer one is repeated live only for a larger regret
CATCH_UP = 4  # updates of a repeated run for each of the live one
MAX_TAPE = 300_000  # odometry samples, frames and detections; after those a run is never repeated
MIN_CLASS_SIGHTINGS = 5
UNMAPPED_SHARE = 0.05  # of the sightings, at which new classes do not wait for the next fit
CLASS_SETTINGS = {"objects.classes", "objects.heights"}

logger = logging.getLogger(__name__)


class SelfTuningEstimator(Estimator):
    """Without `Config.learn`, this is its base class.

    All of the tuning advances by a step after each update, so it depends on the stamps alone.
    """

    def __init__(
        self, config: Config | None = None, saved: SavedMap | None = None, localize: bool = False
    ) -> None:
        config = config or Config()
        if EVERY_CLASS in config.objects.classes and not config.learn:
            raise ConfigError(f"the class '{EVERY_CLASS}' needs `learn`, as in the preset auto")
        if saved and EVERY_CLASS in config.objects.classes:
            config = config.updated(class_settings(config.objects, saved.classes))
        self._given, self._saved, self._localize = config, saved, localize
        self._configured: dict[str, Any] = {}
        self._recorder = Recorder(config) if config.learn else None
        self._tuned = self._with(saved.tuned) if saved and config.learn else config
        self._fitted = TRUSTED / GROWTH if self._tuned != config else 0.0  # sightings
        self._tape: list[tuple[OdometrySample, Reading[Any] | None]] | None = []
        self._taped = 0
        self._work: Iterator[bool] = iter(())
        super().__init__(self._tuned, saved, localize)
        self._history = [(0, self.config)]  # the settings that the graph holds, from each update on

    def configure(self, changes: Mapping[str, Any]) -> None:
        """What is set here is no longer learnt."""
        super().configure(changes)
        self._configured |= changes
        self._tuned = self._tuned.updated(changes)

    def set_pose(self, world_T_body: Transform, covariance: Array | None = None) -> None:
        super().set_pose(world_T_body, covariance)
        self._tape = None

    def snapshot(self) -> SavedMap:
        saved = super().snapshot()
        return saved if saved is self._saved else replace(saved, tuned=self._learnt())

    def finish(self) -> Result:
        if self._recorder:
            for sample, reading in self._inputs.ready(flush=True):
                self._take(sample, reading)
            deque(self._work, maxlen=0)
            if self._recorder.count > FINAL_GROWTH * self._fitted:
                deque(self._fit(self._recorder), maxlen=0)
            deque(self._adopt(final=True), maxlen=0)
        return replace(super().finish(), tuned=self._learnt())

    def _read(self, output: DetectorOutput) -> Sized:
        """The settings may change while a frame waits, so it waits as it came."""
        if not self._recorder:
            return super()._read(output)
        return replace(output, detections=tuple(output.detections))

    def _take(self, sample: OdometrySample, reading: Reading[Any] | None) -> None:
        if not (recorder := self._recorder):
            return super()._take(sample, reading)
        if reading is None:
            recorder.add_sample(sample)
        elif isinstance(reading.content, DetectorOutput):
            recorder.add_frame(sample, reading.content)
        if EVERY_CLASS not in self.config.objects.classes:  # or nothing could ever be mapped
            self._taped += 1 + (reading.size if reading else 0)
        if self._taped > MAX_TAPE or self._sessions.found_at is not None:
            self._tape = None
        if self._tape is not None:
            self._tape.append((sample, reading))
        updates = len(self.update_seconds)
        super()._take(sample, _sensed(reading, self._sensor_model))
        if len(self.update_seconds) > updates:
            started = time.perf_counter()
            self._tune(recorder)
            self.update_seconds[-1] += time.perf_counter() - started
        return None

    def _tune(self, recorder: Recorder) -> None:
        if next(self._work, False):
            return
        is_urgent = self._unmapped() > UNMAPPED_SHARE * recorder.classes.total()
        if is_urgent or recorder.count > GROWTH * self._fitted + MIN_GROWTH * bool(self._fitted):
            self._work = chain(self._fit(recorder), self._adopt(final=False))
            next(self._work, False)

    def _fit(self, recorder: Recorder) -> Iterator[bool]:
        """Like the two below, it yields True wherever it can pause."""
        if not (drive := recorder.drive()):
            return
        self._fitted = recorder.count
        try:
            found = yield from _pausing(learn(*drive), len(drive[1]) > SMALL_FIT)
            self._tuned = self._with(settings_for(found))
        except Exception as error:  # the settings so far are better than no run
            logger.warning("the settings could not be learnt: %s: %s", type(error).__name__, error)
            self.counts["fits failed"] += 1

    def _adopt(self, final: bool) -> Iterator[bool]:
        """Go on with the learnt settings, and repeat the run if its past is too far from them."""
        tuned, classes = self._tuned, self._classes()
        changes = {k: v for k, v in as_changes(tuned).items() if k not in CLASS_SETTINGS}
        # At the end, new steady corrections would apply to nothing that the graph holds.
        is_due = not final and distance(self.config, tuned) > 1
        super().configure(changes if is_due else without_steady(changes))
        updates = len(self.update_seconds)
        self._history.append((updates, self.config))
        tolerance = FINAL_REGRET if final else LIVE_REGRET * max(updates / LONG_RUN, 1)
        if classes != self.config.objects.classes or regret(self._history, tuned) > tolerance:
            yield from self._repeat(tuned.updated(class_settings(self._given.objects, classes)))

    def _repeat(self, config: Config) -> Iterator[bool]:
        """Run the input so far again beside the live estimator, and then take its place."""
        if self._tape is None:
            return
        again, paused_at = Estimator(config, self._saved, self._localize), 0
        for sample, reading in self._tape:  # which grows in every pause
            again._take(sample, _sensed(reading, again._sensor_model))
            if len(again.update_seconds) >= paused_at + CATCH_UP:
                paused_at = len(again.update_seconds)
                yield True
                if self._tape is None:
                    return
        self._become(again)

    def _become(self, other: Estimator) -> None:
        """Take all of its state, but for the waiting input and what has been published."""
        for name, count in self.counts.items():
            if "odometry" in name or "stamp" in name or name in ("runs repeated", "fits failed"):
                other.counts[name] = count
        other.counts["runs repeated"] += 1
        other.configure(self._configured)
        other._inputs, other.update_seconds = self._inputs, self.update_seconds
        other._online[: len(self._online)] = self._online[: len(other._online)]
        other._inputs.counts = other.counts
        vars(self).update(vars(other))
        self._history = [(0, self.config)]
        self._publish()

    def _classes(self) -> tuple[str, ...]:
        """Those mapped now, and any more that have been seen often enough and still can be."""
        mapped = [name for name in self.config.objects.classes if name != EVERY_CLASS]
        if self._recorder and self._tape is not None:
            least = MIN_CLASS_SIGHTINGS if mapped else 1
            seen = self._recorder.classes.most_common()
            mapped += [name for name, count in seen if count >= least and name not in mapped]
        return tuple(mapped) or self.config.objects.classes

    def _unmapped(self) -> int:
        """The sightings that repeating the run would add."""
        assert self._recorder
        new = set(self._classes()) - set(self.config.objects.classes)
        return sum(self._recorder.classes[name] for name in new)

    def _with(self, learnt: dict[str, Any]) -> Config:
        """What the user has set stays, and so do the classes."""
        kept = CLASS_SETTINGS | as_changes(self._given, Config()).keys()
        return self._given.updated(
            {k: v for k, v in learnt.items() if k not in kept} | self._configured
        )

    def _learnt(self) -> dict[str, Any]:
        """All that a later run needs, with no more learning."""
        if not self._fitted or EVERY_CLASS in self.config.objects.classes:
            return {}
        classes = class_settings(self.config.objects, self.config.objects.classes)
        return as_changes(self._tuned.updated(classes | {"learn": False}), Config())


def _sensed(reading: Reading[Any] | None, model: SensorModel) -> Reading[Any] | None:
    if reading is None or not isinstance(reading.content, DetectorOutput):
        return reading
    sightings = model.in_body_frame(reading.content)
    return Reading(reading.stamp, reading.sensor, sightings, len(sightings))


def _pausing(work: Generator[None, None, Any], pauses: bool) -> Generator[bool, None, Any]:
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value
        if pauses:
            yield True

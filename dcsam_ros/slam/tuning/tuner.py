"""Learns the settings as a run goes on, and repeats the run when they were far off."""

import logging
import math
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np

from dcsam_ros.errors import ConfigError
from dcsam_ros.slam.config import EVERY_CLASS, Config
from dcsam_ros.slam.core.class_model import class_settings
from dcsam_ros.slam.frontend.sensor_model import DetectorOutput
from dcsam_ros.slam.frontend.synchronizer import OdometrySample, Reading
from dcsam_ros.slam.map.saved_map import SavedMap
from dcsam_ros.slam.run import Run
from dcsam_ros.slam.tuning.changes import as_changes, distance, regret, without_steady
from dcsam_ros.slam.tuning.learner import learn
from dcsam_ros.slam.tuning.pausing import Pausing, at_once
from dcsam_ros.slam.tuning.recorder import Recorder
from dcsam_ros.slam.tuning.settings import settings_for

GROWTH, MIN_GROWTH = 2.5, 20  # of the sightings from one fit to the next: a factor, and a number
FINAL_GROWTH = 1.25  # that makes one more fit at the end worth its time
SMALL_FIT = 150  # sightings; a fit of more is spread over several updates
TRUSTED = 2000  # sightings that a saved map's settings count for
LIVE_REGRET, FINAL_REGRET = 2.0, 1.0  # above which a run is repeated
LONG_RUN = 300  # updates; a longer one is repeated live only for a larger regret
# A short run costs little to repeat, and its start is where loops will close.
SHORT_RUN, SHORT_REGRET = 100, 0.5
STEPS = 5  # of work from one update to the next: a part of a fit, or an update of a repeated run
MAX_TAPE = 300_000  # odometry samples, frames and detections; after those a run is never repeated
MIN_CLASS_SIGHTINGS = 5
UNMAPPED_SHARE = 0.05  # of the sightings, at which new classes do not wait for the next fit
HEIGHT_FACTOR = 3.0  # a class whose height was so far off may have seemed out of range
CLASS_SETTINGS = {"objects.classes", "objects.heights"}

logger = logging.getLogger(__name__)


class Tuner:
    """Its work is spread between the updates by the stamps alone, and not by the clock."""

    def __init__(
        self, config: Config, saved: SavedMap | None, localize: bool, counts: Counter[str]
    ) -> None:
        if saved and EVERY_CLASS in saved.classes:
            raise ConfigError("the map was saved before any object was seen; begin without it")
        if saved and EVERY_CLASS in config.objects.classes:
            own = {name: saved.tuned[name] for name in CLASS_SETTINGS & saved.tuned.keys()}
            config = config.updated(class_settings(config.objects, saved.classes) | own)
        self._given, self._saved, self._localize, self._counts = config, saved, localize, counts
        self._configured: dict[str, Any] = {}
        self._heights: dict[str, float] = {}  # learnt, by class
        self._recorder = Recorder(config)
        self._tuned = self._with(saved.tuned) if saved else config
        self._fitted = TRUSTED / GROWTH if self._tuned != config else 0.0  # sightings
        self._tape: list[tuple[OdometrySample, Reading[Any] | None]] | None = []
        self._taped = 0
        self._work: Iterator[None] | None = None
        self._stamp, self._due = -math.inf, 0.0  # of the last odometry, and the steps due then
        #: The live run. `step` and `finish` may put another in its place.
        self.run = Run(self._tuned, saved, localize)
        self._history = [(0, self._tuned)]  # the settings that the graph holds, from each update on

    def keep(self, changes: Mapping[str, Any]) -> None:
        """Leave these settings as the user has just set them."""
        self._configured |= changes
        self._tuned = self._tuned.updated(changes)

    def chosen(self) -> set[str]:
        """The settings that are the user's, and so are not learnt."""
        names = {*as_changes(self._given, Config()), *self._configured} | CLASS_SETTINGS
        return names - CLASS_SETTINGS if EVERY_CLASS in self._given.objects.classes else names

    def stop_repeating(self) -> None:
        """The run has been told something that its recorded input does not hold."""
        self._tape = None

    def record(self, sample: OdometrySample, reading: Reading[Any] | None) -> None:
        """Note the input that the live run takes next."""
        if reading is None:
            self._recorder.add_sample(sample)
        elif isinstance(reading.content, DetectorOutput):
            self._recorder.add_frame(sample, reading.content)
        if EVERY_CLASS not in self.run.config.objects.classes:  # or nothing could ever be mapped
            self._taped += 1 + (reading.size if reading else 0)
        if self._taped > MAX_TAPE or self.run.sessions.found_at is not None:
            self._tape = None
        if self._tape is not None:
            self._tape.append((sample, reading))

    def step(self, stamp: float, has_updated: bool) -> None:
        """Do the work that is due by this odometry stamp."""
        interval = self.run.config.keyframes.interval
        share = min((stamp - self._stamp) / interval, 1.0) if interval else 1.0
        self._stamp, self._due = stamp, self._due + STEPS * share
        if has_updated:
            self._add_classes()
            if self._work is None and self._needs_fit():
                self._work = chain(self._fit(), self._adopt(final=False))
            if self._due < STEPS / 2:  # it can wait for a sample with no update of its own
                return
        for _ in range(steps := int(self._due + 1e-6)):
            if self._work and next(self._work, "done"):
                self._work = None
        self._due -= steps

    def finish(self) -> None:
        deque(self._work or (), maxlen=0)
        if self._recorder.count > FINAL_GROWTH * self._fitted:
            at_once(self._fit())
        at_once(self._adopt(final=True))
        self.run.reweigh()

    def learnt(self) -> dict[str, Any]:
        """All that a later run needs, with no more learning."""
        objects = self.run.config.objects
        if not self._fitted or EVERY_CLASS in objects.classes:
            return {}
        classes = class_settings(objects, objects.classes)
        return as_changes(self._tuned.updated(classes | {"learn": False}), Config())

    def _needs_fit(self) -> bool:
        recorder = self._recorder
        is_urgent = self._unmapped() > UNMAPPED_SHARE * recorder.classes.total()
        return is_urgent or recorder.count > GROWTH * self._fitted + MIN_GROWTH * bool(self._fitted)

    def _fit(self) -> Pausing[None]:
        if not (drive := self._recorder.drive()):
            return
        self._fitted = self._recorder.count
        try:
            fit = learn(*drive)
            found = (yield from fit) if len(drive[1]) > SMALL_FIT else at_once(fit)
            self._tuned = self._with(settings_for(found))
            self._heights = self._recorder.heights(found.heights)
        except Exception as error:  # the settings so far are better than no run
            logger.warning("the settings could not be learnt: %s: %s", type(error).__name__, error)
            self._counts["fits failed"] += 1

    def _adopt(self, final: bool) -> Pausing[None]:
        """Go on with the learnt settings, and repeat the run if its past is too far from them."""
        self._add_classes()
        tuned, classes = self._tuned, self._classes()
        changes = {k: v for k, v in as_changes(tuned).items() if k not in CLASS_SETTINGS}
        before = self.run.config.objects
        if "objects.heights" not in self._configured:
            changes |= self._class_settings(before.classes)
        self.run.configure(without_steady(changes))
        # At the end, new steady corrections would apply to nothing that the graph holds.
        if not final and distance(self.run.config, tuned) > 1:
            self.run.configure(changes)
        updates = len(self.run.update_seconds)
        self._history.append((updates, self.run.config))
        tolerance = FINAL_REGRET if final else LIVE_REGRET * max(updates / LONG_RUN, 1)
        if updates < SHORT_RUN:
            tolerance = SHORT_REGRET
        ratios = np.log(np.divide(self.run.config.objects.heights, before.heights))
        has_lost = classes != before.classes or abs(ratios).max() > math.log(HEIGHT_FACTOR)
        if has_lost or regret(self._history, tuned) > tolerance:
            yield from self._repeat(tuned.updated(self._class_settings(classes)))

    def _repeat(self, config: Config) -> Pausing[None]:
        """Run the input so far again beside the live run, and then take its place."""
        if self._tape is None:
            return
        again, updates = Run(config, self._saved, self._localize), 0
        again.proposed_datum = self.run.datum
        for sample, reading in self._tape:  # which grows in every pause
            again.take(sample, reading)
            if len(again.update_seconds) > updates:
                updates += 1
                yield
                if self._tape is None:
                    return
        again.configure(self._configured)
        again.take_frame_of(self.run)
        self.run, self._history = again, [(0, again.config)]
        self._counts["runs repeated"] += 1
        self._add_classes()

    def _add_classes(self) -> None:
        if self._can_add_classes() and self._unmapped():
            self.run.add_classes(self._class_settings(self._classes()))

    def _can_add_classes(self) -> bool:
        """Without repeating the run."""
        config = self.run.config
        is_begun = EVERY_CLASS not in config.objects.classes
        return is_begun and self._saved is None and config.association.method == "tracks"

    def _classes(self) -> tuple[str, ...]:
        """Those mapped now, and any more that have been seen often enough and still can be."""
        mapped = [name for name in self.run.config.objects.classes if name != EVERY_CLASS]
        if self._tape is not None or self._can_add_classes():
            least = MIN_CLASS_SIGHTINGS if mapped else 1
            seen = self._recorder.classes.most_common()
            mapped += [name for name, count in seen if count >= least and name not in mapped]
        return tuple(mapped) or self.run.config.objects.classes

    def _class_settings(self, classes: tuple[str, ...]) -> dict[str, Any]:
        settings = class_settings(self._given.objects, classes)
        heights = map(self._heights.get, classes, settings["objects.heights"])
        return settings | {"objects.heights": tuple(heights)}

    def _unmapped(self) -> int:
        """The sightings that repeating the run would add."""
        new = set(self._classes()) - set(self.run.config.objects.classes)
        return sum(self._recorder.classes[name] for name in new)

    def _with(self, learnt: dict[str, Any]) -> Config:
        """What the user has set stays, and so do the classes."""
        kept = CLASS_SETTINGS | as_changes(self._given, Config()).keys()
        return self._given.updated(
            {k: v for k, v in learnt.items() if k not in kept} | self._configured
        )

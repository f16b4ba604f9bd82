"""Keeps the latest of the input for the learner, in bounded memory."""

import math
from collections import Counter, deque
from dataclasses import replace

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.config import EVERY_CLASS, MAX_CLASSES, Config, ObjectConfig
from dcsam_ros.slam.core.class_model import LIVING, class_name, class_settings
from dcsam_ros.slam.frontend.calibrator import JITTER_SECONDS
from dcsam_ros.slam.frontend.sensor_model import DetectorOutput, SensorModel, Sightings
from dcsam_ros.slam.frontend.synchronizer import OdometrySample
from dcsam_ros.slam.tuning.drive import Rays, Steps

MAX_SAMPLES, MAX_SIGHTINGS = 20_000, 40_000
ANY_RANGE = 1e6  # metres
# A robot stands still while its view changes by less than this, in radians and shares of the range.
STILL = 1e-3
STILL_FOR_BOXES = 0.02  # which need parallax, so that a fit should span as much motion as it can
FIRST_SIGHTINGS = 10  # are kept even so
BRIDGED = 20.0  # a step is that if it reports this many times the median variance


class Recorder:
    def __init__(self, config: Config) -> None:
        #: The sightings of each class to map, by its name. Some may have none yet.
        self.classes = Counter({name: 0 for name in config.objects.classes if name != EVERY_CLASS})
        #: Sightings recorded so far, including those that have been let go.
        self.count = 0
        self._config = config
        self._labels = set(map(class_name, self.classes)) | LIVING
        self._sensor_model = self._model()
        self._samples: deque[OdometrySample] = deque(maxlen=MAX_SAMPLES)
        self._frames: deque[tuple[int, float, Sightings]] = deque()
        self._held = self._number = 0
        self._viewpoint = np.full((4, 4), math.inf)

    def add_sample(self, sample: OdometrySample) -> None:
        if not self._samples or sample.stamp - self._samples[-1].stamp >= JITTER_SECONDS:
            self._samples.append(sample)

    def add_frame(self, sample: OdometrySample, output: DetectorOutput) -> None:
        if EVERY_CLASS in self._config.objects.classes:
            self._discover(output)
        if not (
            self._sensor_model and (sightings := self._sensor_model.in_body_frame(output).uncut())
        ):
            self._number += 1
            return
        names = list(self.classes)
        self.classes.update(names[i] for i in sightings.attributes.class_evidence.argmax(axis=1))
        if self.count >= FIRST_SIGHTINGS and self._is_still(sample, sightings):
            return
        self._viewpoint, self._number = sample.odom_T_body, self._number + 1
        self._frames.append((self._number, sample.stamp, sightings))
        self.count, self._held = self.count + len(sightings), self._held + len(sightings)
        while self._held > MAX_SIGHTINGS:
            self._held -= len(self._frames.popleft()[2])

    def drive(self) -> tuple[Steps, Rays] | None:
        """None until there is a step and a sighting."""
        start = self._samples[0].stamp if len(self._samples) > 1 else math.inf
        if not (frames := [frame for frame in self._frames if frame[1] >= start]):
            return None
        numbers, stamps, seen = zip(*frames, strict=True)
        sizes = [len(sightings) for sightings in seen]
        origins = np.repeat([sightings.origin for sightings in seen], sizes, axis=0)
        rays = Rays(
            np.repeat(numbers, sizes),
            np.repeat(stamps, sizes),
            origins,
            np.concatenate([sightings.points for sightings in seen]) - origins,
            np.concatenate([s.attributes.class_evidence.argmax(axis=1) for s in seen]),
            np.concatenate([sightings.from_box for sightings in seen]),
        )
        reported = np.diff([s.cumulative_covariance[3, 3] for s in self._samples])
        steps = Steps.between(
            np.array([sample.stamp for sample in self._samples]),
            np.array([sample.odom_T_body for sample in self._samples]),
            reported > BRIDGED * np.median(reported),
        )
        return steps, rays

    def heights(self, factors: Array) -> dict[str, float]:
        """So many times those that the rays rest on, for the classes that the user gave none."""
        names = list(self.classes)[: len(factors)]
        given, usual = (
            class_settings(objects, names)["objects.heights"]
            for objects in (self._config.objects, ObjectConfig())
        )
        rows = zip(names, given, usual, factors.tolist(), strict=False)
        return {name: float(f"{a * factor:.3g}") for name, a, b, factor in rows if a == b}

    def _discover(self, output: DetectorOutput) -> None:
        for detection in output.detections:
            name = class_name(detection.class_name)
            if name and name not in self._labels and len(self.classes) < MAX_CLASSES:
                self._labels.add(name)
                self.classes[name] = 0
                self._sensor_model = self._model()

    def _model(self) -> SensorModel | None:
        """One that takes these classes at any range."""
        if not self.classes:
            return None
        changes = class_settings(self._config.objects, list(self.classes))
        config = self._config.updated(changes)
        if config.objects.max_range == Config().objects.max_range:
            config = replace(config, objects=replace(config.objects, max_range=ANY_RANGE))
        return SensorModel(config, Counter())

    def _is_still(self, sample: OdometrySample, sightings: Sightings) -> bool:
        change = np.abs(sample.odom_T_body - self._viewpoint)
        distance = math.dist(sightings.points[0], sightings.origin)
        limit = STILL_FOR_BOXES if sightings.from_box.all() else STILL
        return bool(max(change[:3, :3].max(), change[:3, 3].max() / distance) < limit)

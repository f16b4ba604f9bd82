"""A sample of the raw input, of bounded size, from which it can be judged with no estimator."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from dcsam_ros.slam.config import Config
from dcsam_ros.slam.frontend.sensor_model import DetectorOutput
from dcsam_ros.slam.frontend.synchronizer import OdometrySample
from dcsam_ros.slam.tuning.drive import Rays, Steps
from dcsam_ros.slam.tuning.recorder import Recorder

BURST = 64  # consecutive frames, in which objects can be followed
MAX_BURSTS = 16
RECENT = 200
MIN_SIGHTINGS = 50  # from which anything can be learnt


class Frame(NamedTuple):
    stamp: float
    output: DetectorOutput


class SensorSurvey:
    """Bursts of one sensor's frames with detections, spread evenly over the run."""

    def __init__(self) -> None:
        self.bursts: list[list[Frame]] = []
        self.newest = -math.inf  # the stamp of any frame, even an empty one
        self.delays: deque[float] = deque(maxlen=RECENT)  # behind the odometry, on arrival
        self.count = 0  # of the frames with detections
        self._stride = 1

    @property
    def frames(self) -> list[Frame]:
        return [frame for burst in self.bursts for frame in burst]

    def add(self, frame: Frame) -> None:
        self.newest = frame.stamp
        if not frame.output:
            return
        burst, place = divmod(self.count, BURST)
        self.count += 1
        if burst % self._stride:
            return
        if not place:
            if len(self.bursts) == MAX_BURSTS:
                self.bursts, self._stride = self.bursts[::2], 2 * self._stride
            self.bursts.append([])
        self.bursts[-1].append(frame)


class InputSurvey:
    def __init__(self) -> None:
        self.odometry: list[OdometrySample] = []
        self.sensors: dict[str, SensorSurvey] = defaultdict(SensorSurvey)

    def add_sample(self, sample: OdometrySample) -> None:
        while self.odometry and self.odometry[-1].stamp >= sample.stamp:  # stamped too far ahead
            self.odometry.pop()
        self.odometry.append(sample)

    def add_frame(self, stamp: float, output: DetectorOutput, sensor: str = "") -> None:
        self.sensors[sensor].add(Frame(stamp, output))
        if self.odometry:
            self.sensors[sensor].delays.append(self.odometry[-1].stamp - stamp)

    def drive(self, frames: Iterable[Frame], config: Config) -> tuple[Steps, Rays] | None:
        """These frames at any range and the odometry up to them, as the learner takes them."""
        recorder = Recorder(config.updated({"objects.max_range": Config().objects.max_range}))
        waiting = deque(sorted(frames, key=lambda frame: frame.stamp))
        for sample in self.odometry:
            recorder.add_sample(sample)
            while waiting and waiting[0].stamp <= sample.stamp:
                stamp, output = waiting.popleft()
                recorder.add_frame(replace(sample, stamp=stamp), output)
            if not waiting:
                break
        return recorder.drive() if recorder.count >= MIN_SIGHTINGS else None

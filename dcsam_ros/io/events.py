"""What an input yields, whether it is a log, a KITTI folder or a bag."""

import logging
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self, TypeAlias

import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.slam.core.gnss_fix import GnssFix
from dcsam_ros.slam.inputs import Camera, Detection

if TYPE_CHECKING:
    from dcsam_ros.perception import Detector, StereoCamera

Vector: TypeAlias = tuple[float, ...]

_logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class OdometryEvent:
    stamp: float
    odom_T_body: Transform
    step_covariance: Array | None = None  # of the motion since the last pose, rotation first
    after_loss: bool = False  # whether the odometry has sent an unusable pose since then


@dataclass(frozen=True, eq=False)
class DetectionEvent:
    """One frame of a detector, which may have found nothing."""

    stamp: float
    detections: list[Detection]
    camera: Camera | None = None
    body_T_sensor: Transform | None = None  # None if the sensor is the body
    depth: np.ndarray | None = None  # metres, registered to the camera
    sensor: str = ""  # its frame; each sensor has its own order of stamps


@dataclass(frozen=True, eq=False)
class StereoEvent:
    """A rectified pair of 8-bit images, grey or BGR."""

    stamp: float
    left: np.ndarray
    right: np.ndarray
    stereo: "StereoCamera"


@dataclass(frozen=True)
class GnssEvent:
    stamp: float
    fix: GnssFix


Event: TypeAlias = OdometryEvent | DetectionEvent | StereoEvent | GnssEvent


def with_fixes(events: Iterable[Event], fixes: Iterable[GnssEvent]) -> Iterator[Event]:
    """The events with these fixes in place of their own, each after the frames around it."""
    waiting, before = deque(fixes), -np.inf
    for event in events:
        if not isinstance(event, GnssEvent):
            yield event
        if isinstance(event, OdometryEvent | StereoEvent):
            # One stamp that is far ahead must not take all the fixes with it.
            while waiting and waiting[0].stamp <= min(before, event.stamp):
                yield waiting.popleft()
            before = event.stamp
    yield from waiting


class Source(ABC):
    """An opened input. It yields either stereo frames or odometry and detections, as recorded."""

    kind: Literal["log", "kitti", "bag"]
    has_images = False  # whether it yields stereo frames
    optical_axes = False  # whether the body has y down, as far as the input tells
    up: Vector | None = None  # in the body frame, if the input says so
    antenna: Vector | None = None  # in the body frame; set by the caller, in place of TF
    length = 0  # odometry poses or stereo frames to expect
    stamps: Array | None = None  # of those, if they are known without reading on
    cameras: Sequence[str] = ()  # topics of single cameras, whose images need a `detector`
    detector: "Detector | None" = None  # set by the caller; without it, those images are not read

    def __init__(self, path: Path) -> None:
        self.path = path
        self.counts: Counter[str] = Counter()  # of what was dropped, by reason
        self.detection_count = 0  # every `Detection.id` so far is below this
        self._warned: set[str] = set()

    @abstractmethod
    def __iter__(self) -> Iterator[Event]: ...

    def close(self) -> None:  # noqa: B027
        """Release any open files."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def drop(self, reason: str, detail: object) -> None:
        """Count an unusable item, and warn about the first of its kind."""
        self.counts[f"dropped: {reason}"] += 1
        self.warn_once(reason, f"{detail}; dropped, and counted as '{reason}'")

    def warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            _logger.warning(message)

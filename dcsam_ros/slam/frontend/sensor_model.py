"""Detections as 3D points with a covariance and attributes."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.errors import InputError
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.attributes import Attributes
from dcsam_ros.slam.core.class_model import ClassModel
from dcsam_ros.slam.core.geometry import IDENTITY, MIN_RANGE, apply, rotated
from dcsam_ros.slam.frontend.synchronizer import OdometrySample
from dcsam_ros.slam.inputs import MAX_DETECTIONS, Camera, Detection

BORDER_PIXELS = 3.0

Point = Sequence[float]


@dataclass(frozen=True, eq=False, slots=True)
class DetectorOutput:
    """One frame as it came, before any setting has touched it."""

    detections: Sequence[Detection]
    camera: Camera | None
    body_T_sensor: Transform | None

    def __post_init__(self) -> None:
        if len(self) > MAX_DETECTIONS:
            raise InputError(f"a frame has {len(self)} detections; the limit is {MAX_DETECTIONS}")
        if self.camera is None and any(found.position is None for found in self.detections):
            raise InputError("boxes without a position need the camera's calibration")

    def __len__(self) -> int:
        return len(self.detections)


@dataclass(eq=False, slots=True)
class Sightings:
    """The usable detections of one frame, with a row for each in all but `origin`."""

    ids: Sequence[int | None]
    origin: Array  # of the sensor
    points: Array
    covariances: Array  # of the errors that differ from frame to frame
    attributes: Attributes
    from_box: Sequence[bool]  # whether the range rests on an assumed height

    def __len__(self) -> int:
        return len(self.ids)

    def moved(self, new_T_old: Transform) -> "Sightings":
        if not self.ids:
            return self
        origin, points = apply(new_T_old, self.origin), apply(new_T_old, self.points)
        covariances = rotated(new_T_old, self.covariances)
        return Sightings(self.ids, origin, points, covariances, self.attributes, self.from_box)


@dataclass(frozen=True, eq=False)
class DetectionFrame(OdometrySample):
    """What one sensor saw at one instant, in the odometry's frame."""

    sensor: str
    sightings: Sightings


NO_SIGHTINGS = Sightings(
    (), np.zeros(3), np.zeros((0, 3)), np.zeros((0, 3, 3)), Attributes(np.zeros(0)), ()
)


class SensorModel:
    """Turns detections into sightings in the sensor's frame, and counts those it leaves out."""

    def __init__(self, config: Config, counts: Counter[str]) -> None:
        self._objects = config.objects
        self._noise = config.sightings
        self._classes = ClassModel(config.objects)
        self._counts = counts

    def in_body_frame(self, output: DetectorOutput) -> Sightings:
        sightings = self.sightings(output.detections, output.camera)
        return sightings if output.body_T_sensor is None else sightings.moved(output.body_T_sensor)

    def sightings(self, detections: Sequence[Detection], camera: Camera | None) -> Sightings:
        self._counts["detections"] += len(detections)
        rows = []
        for detection in detections:
            outcome = self._located(detection, camera)
            if isinstance(outcome, str):
                self._counts[f"dropped: {outcome}"] += 1
            else:
                rows.append((detection, *outcome))
        return self._stacked(*zip(*rows, strict=True)) if rows else NO_SIGHTINGS

    def _stacked(
        self, used: Sequence[Detection], classes: Sequence[int], centres: Sequence[Point]
    ) -> Sightings:
        points, from_box = np.array(centres, dtype=float), [d.position is None for d in used]
        a, b = np.array(list(map(self._variances, centres, from_box))).T[..., None, None]
        covariances = a * IDENTITY + b * points[:, None] * points[..., None]
        for row, detection in enumerate(used):
            if detection.covariance is not None and detection.position is not None:
                covariances[row] += detection.covariance
        attributes = Attributes(
            self._classes.evidence(classes, np.array([d.confidence for d in used]))
        )
        return Sightings(
            [d.id for d in used], np.zeros(3), points, covariances, attributes, from_box
        )

    def _located(self, detection: Detection, camera: Camera | None) -> tuple[int, Point] | str:
        """The class and the centre in the sensor's frame, or the reason to leave it out."""
        index = self._classes.index(detection.class_name)
        if index is None:
            return "other class"
        if detection.confidence < self._objects.min_confidence:
            return "low confidence"
        if detection.position is None:
            assert camera is not None and detection.box is not None
            if _touches_border(detection.box, camera):
                return "box cut by the border"
            point = self._box_centre(detection.box, camera, self._objects.heights[index])
        else:
            point = np.asarray(detection.position, dtype=float).tolist()
        if not MIN_RANGE < math.hypot(*point) <= self._objects.max_range:
            return "out of range"
        spread = None if detection.position is None else detection.covariance
        if spread is not None and np.max(spread) > self._objects.max_range**2:
            return "too uncertain"
        return index, point

    def _box_centre(self, box: Sequence[float], camera: Camera, height: float) -> Point:
        x1, y1, x2, y2 = box
        x = ((x1 + x2) / 2 - camera.cx) / camera.fx
        y = ((y1 + y2) / 2 - camera.cy) / camera.fy
        depth = height * (camera.fy / (y2 - y1) + self._noise.box_depth)
        return depth * x, depth * y, depth

    def _variances(self, point: Point, from_box: bool) -> tuple[float, float]:
        """The a and b of the covariance `a I + b point point^T`."""
        noise, distance = self._noise, math.hypot(*point)
        fraction = noise.box_range_fraction if from_box else noise.range_fraction
        along = noise.range_sigma + fraction * distance
        across = noise.lateral_sigma + noise.bearing_sigma * distance
        return across**2, (along**2 - across**2) / distance**2


def _touches_border(box: Sequence[float], camera: Camera) -> bool:
    x1, y1, x2, y2 = box
    width, height = camera.width or 2 * camera.cx, camera.height or 2 * camera.cy
    return min(x1, y1, width - x2, height - y2) < BORDER_PIXELS

"""Detections as 3D points with a covariance and a class likelihood."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.errors import InputError
from dcsam_ros.slam.classes import ClassModel
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.geometry import apply, rotated
from dcsam_ros.slam.inputs import Camera, Detection

BORDER_PIXELS = 3.0
MIN_RANGE = 1e-3


@dataclass(frozen=True, eq=False)
class Sighting:
    """One usable detection."""

    id: int | None
    origin: Array  # of the sensor
    point: Array
    covariance: Array  # of the errors that differ from frame to frame
    class_likelihood: Array
    from_box: bool  # its range rests on an assumed height

    def moved(self, new_T_old: Transform) -> "Sighting":
        return replace(
            self,
            origin=apply(new_T_old, self.origin),
            point=apply(new_T_old, self.point),
            covariance=rotated(new_T_old, self.covariance),
        )


class SensorModel:
    """Turns detections into sightings in the sensor's frame, and counts those it leaves out."""

    def __init__(self, config: Config, classes: ClassModel, counts: Counter[str]) -> None:
        self._objects = config.objects
        self._noise = config.sightings
        self._classes = classes
        self._counts = counts

    def sightings(self, detections: Sequence[Detection], camera: Camera | None) -> list[Sighting]:
        if camera is None and any(detection.position is None for detection in detections):
            raise InputError("boxes without a position need the camera's calibration")
        self._counts["detections"] += len(detections)
        outcomes = [self._sighting(detection, camera) for detection in detections]
        self._counts.update(f"dropped: {why}" for why in outcomes if isinstance(why, str))
        return [outcome for outcome in outcomes if isinstance(outcome, Sighting)]

    def _sighting(self, detection: Detection, camera: Camera | None) -> Sighting | str:
        """The sighting, or the reason why there is none."""
        index = self._classes.index(detection.class_name)
        if index is None:
            return "other class"
        if detection.confidence < self._objects.min_confidence:
            return "low confidence"
        from_box = detection.position is None
        if from_box:
            assert camera is not None and detection.box is not None
            if _touches_border(detection.box, camera):
                return "box cut by the border"
            point = self._box_centre(detection.box, camera, self._objects.heights[index])
        else:
            point = np.asarray(detection.position, dtype=float)
        distance = float(np.hypot(np.hypot(point[0], point[1]), point[2]))
        if not MIN_RANGE < distance <= self._objects.max_range:
            return "out of range"
        covariance = self._covariance(point, distance, from_box)
        if detection.covariance is not None and not from_box:
            if np.max(detection.covariance) > self._objects.max_range**2:
                return "too uncertain"
            covariance += detection.covariance
        likelihood = self._classes.likelihood(index, detection.confidence)
        return Sighting(detection.id, np.zeros(3), point, covariance, likelihood, from_box)

    def _box_centre(self, box: Sequence[float], camera: Camera, height: float) -> Array:
        x1, y1, x2, y2 = box
        x = ((x1 + x2) / 2 - camera.cx) / camera.fx
        y = ((y1 + y2) / 2 - camera.cy) / camera.fy
        depth = height * (camera.fy / (y2 - y1) + self._noise.box_depth)
        return depth * np.array([x, y, 1.0])

    def _covariance(self, point: Array, distance: float, from_box: bool) -> Array:
        noise = self._noise
        fraction = noise.box_range_fraction if from_box else noise.range_fraction
        along = noise.range_sigma + fraction * distance
        across = noise.lateral_sigma + noise.bearing_sigma * distance
        ray = point / distance
        return across**2 * np.eye(3) + (along**2 - across**2) * np.outer(ray, ray)


def _touches_border(box: Sequence[float], camera: Camera) -> bool:
    x1, y1, x2, y2 = box
    width, height = camera.width or 2 * camera.cx, camera.height or 2 * camera.cy
    return min(x1, y1, width - x2, height - y2) < BORDER_PIXELS

"""Detections as 3D points with a covariance and attributes."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from dcsam_ros.arrays import Array, Mask, Transform
from dcsam_ros.errors import InputError
from dcsam_ros.slam.config import Config
from dcsam_ros.slam.core.attributes import Attributes
from dcsam_ros.slam.core.class_model import ClassModel
from dcsam_ros.slam.core.compiled import compiled
from dcsam_ros.slam.core.geometry import IDENTITY, MIN_RANGE, apply, rotated
from dcsam_ros.slam.frontend import boxes
from dcsam_ros.slam.frontend.synchronizer import OdometrySample
from dcsam_ros.slam.inputs import MAX_DETECTIONS, Camera, Detection

BOX_SHARE = 0.03  # of a box's size, by which its middle errs


class _Located(NamedTuple):
    detection: Detection
    class_index: int
    centre: Sequence[float]
    cut: Array | None  # the covariance that a box's cut edges add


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
    """The usable detections of one frame, with a row for each in all that precedes `origin`."""

    ids: Sequence[int | None]
    detections: Sequence[Detection]
    points: Array
    covariances: Array  # of the errors that differ from frame to frame
    attributes: Attributes
    heights: Array  # of their classes
    from_box: Mask  # whether the range rests on that height
    is_cut: Mask  # whether it also rests on a box that the image's border has cut
    origin: Array  # of the sensor
    axes: Array  # of the sensor, as columns
    camera: Camera | None

    def __len__(self) -> int:
        return len(self.ids)

    def moved(self, new_T_old: Transform) -> "Sightings":
        if not self.ids:
            return self
        return self.placed(*moved_geometry(self, new_T_old))

    def placed(self, points: Array, covariances: Array, origin: Array, axes: Array) -> "Sightings":
        return Sightings(
            self.ids, self.detections, points, covariances, self.attributes, self.heights,
            self.from_box, self.is_cut, origin, axes, self.camera,
        )  # fmt: skip

    def uncut(self) -> "Sightings":
        if not self.is_cut.any():
            return self
        rows = np.flatnonzero(~self.is_cut)
        return replace(
            self,
            ids=list(compress(self.ids, ~self.is_cut)),
            detections=list(compress(self.detections, ~self.is_cut)),
            points=self.points[rows],
            covariances=self.covariances[rows],
            attributes=self.attributes[rows],
            heights=self.heights[rows],
            from_box=self.from_box[rows],
            is_cut=self.is_cut[rows],
        )


@dataclass(frozen=True, eq=False)
class DetectionFrame(OdometrySample):
    """What one sensor saw at one instant, in the odometry's frame."""

    sensor: str
    sightings: Sightings


NO_SIGHTINGS = Sightings(
    (), (), np.zeros((0, 3)), np.zeros((0, 3, 3)), Attributes.of_classes(np.zeros((0, 0))),
    np.zeros(0), np.zeros(0, bool), np.zeros(0, bool), np.zeros(3), IDENTITY, None
)  # fmt: skip


@compiled
def moved_geometry(sightings: Sightings, new_T_old: Transform) -> tuple[Array, Array, Array, Array]:
    """Their points and covariances, and the sensor's origin and axes."""
    points, origin = apply(new_T_old, sightings.points), apply(new_T_old, sightings.origin)
    axes = new_T_old[:3, :3] @ sightings.axes
    return points, rotated(new_T_old, sightings.covariances), origin, axes


@compiled
def ray_covariances(points: Array, variances: list[tuple[float, float]]) -> Array:
    """`a I + b point point^T` for each point and its a and b."""
    a, b = np.array(variances).T[..., None, None]
    return a * IDENTITY + b * points[:, None] * points[..., None]


class SensorModel:
    """Turns detections into sightings in the sensor's frame, and counts those it leaves out."""

    def __init__(self, config: Config, counts: Counter[str]) -> None:
        self._objects = config.objects
        self._noise = config.sightings
        self._classes = ClassModel(config.objects)
        self._heights = np.array(config.objects.heights)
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
                rows.append(outcome)
        return self._stacked(*self._one_for_each_object(rows), camera) if rows else NO_SIGHTINGS

    def _one_for_each_object(self, rows: list[_Located]) -> tuple[list[_Located], Array]:
        """The rows and their class evidence, to which a second box on an object adds its label."""
        confidences = [row.detection.confidence for row in rows]
        evidence = self._classes.evidence([row.class_index for row in rows], confidences)
        firsts = boxes.first_boxes([row.detection for row in rows])
        if len(kept := sorted(set(firsts))) == len(rows):
            return rows, evidence
        self._counts["dropped: second box on an object"] += len(rows) - len(kept)
        return [rows[row] for row in kept], np.equal.outer(kept, firsts) @ evidence

    def _stacked(self, rows: list[_Located], evidence: Array, camera: Camera | None) -> Sightings:
        used, classes, centres, cuts = zip(*rows, strict=True)
        points, from_box = np.array(centres, dtype=float), [d.position is None for d in used]
        covariances = ray_covariances(points, [self._variances(row, camera) for row in rows])
        for row, (detection, cut) in enumerate(zip(used, cuts, strict=True)):
            if (more := cut if detection.position is None else detection.covariance) is not None:
                covariances[row] += more
        return Sightings(
            ids=[detection.id for detection in used],
            detections=used,
            points=points,
            covariances=covariances,
            attributes=Attributes.of_classes(evidence),
            heights=self._heights.take(classes),
            from_box=np.array(from_box),
            is_cut=np.array([cut is not None for cut in cuts]),
            origin=np.zeros(3),
            axes=IDENTITY,
            camera=camera,
        )

    def _located(self, detection: Detection, camera: Camera | None) -> _Located | str:
        """In the sensor's frame, or the reason to leave it out."""
        index, cut = self._classes.index(detection.class_name), None
        if index is None:
            return "other class"
        if detection.confidence < self._objects.min_confidence:
            return "low confidence"
        if detection.position is None:
            assert camera is not None and detection.box is not None
            cuts, box = (
                boxes.cut_edges(detection.box, camera),
                boxes.normalized(detection.box, camera),
            )
            if cuts.count(False) < boxes.MIN_EDGES:
                return "box cut by the border"
            height = self._objects.heights[index]
            point, cut = boxes.apparent_centre(box, cuts, height, self._noise.box_depth)
        else:
            point = np.asarray(detection.position, dtype=float).tolist()
        if not MIN_RANGE < math.hypot(*point) <= self._objects.max_range:
            return "out of range"
        spread = None if detection.position is None else detection.covariance
        if spread is not None and np.max(spread) > self._objects.max_range**2:
            return "too uncertain"
        return _Located(detection, index, point, cut)

    def _variances(self, row: _Located, camera: Camera | None) -> tuple[float, float]:
        """Those of `ray_covariances`."""
        noise, distance = self._noise, math.hypot(*row.centre)
        fraction, angle = noise.range_fraction, noise.bearing_sigma
        if row.detection.position is None and row.detection.box and camera:
            x1, y1, x2, y2 = row.detection.box
            size = (x2 - x1 + y2 - y1) / (camera.fx + camera.fy)
            fraction, angle = noise.box_range_fraction, math.hypot(angle, BOX_SHARE * size)
        along = noise.range_sigma + fraction * distance
        across = noise.lateral_sigma + angle * distance
        return across**2, (along**2 - across**2) / distance**2

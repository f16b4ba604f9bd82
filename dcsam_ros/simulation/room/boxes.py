"""A detector in a room: it misses, invents, mislabels and doubles boxes, and its edges jitter."""

import numpy as np
from numpy.random import Generator

from dcsam_ros.simulation.detector import NO_OBJECT
from dcsam_ros.simulation.room.furniture import KINDS, Solid
from dcsam_ros.simulation.room.visibility import Views
from dcsam_ros.simulation.scenario import Room
from dcsam_ros.slam.inputs import Camera, Detection

CAMERA = Camera(fx=525.0, fy=525.0, cx=320.0, cy=240.0, width=640, height=480)
MIN_SHARE = 0.4  # of an object that has to show

_MIN_PIXELS = 6.0
_FALSE_PIXELS = (15.0, 120.0)
_REPORT = np.dtype(
    [("frame", int), ("object", int), ("label", object), ("confidence", float), ("box", float, 4)]
)


def detect(
    solids: list[Solid], views: Views, room: Room, rng: Generator
) -> tuple[list[list[Detection]], np.ndarray]:
    """Return each frame's detections, and the object that each detection shows."""
    reports = np.concatenate([_recognise(solids, views, room, rng), _invent(room, rng)])
    corners = reports["box"]
    sides = np.tile(corners[:, 2:] - corners[:, :2], 2)
    corners += rng.normal(size=corners.shape) * (room.pixel_noise + room.box_noise * sides)
    reports["box"] = corners.clip(0, [CAMERA.width, CAMERA.height] * 2).round(1)
    reports["confidence"] = reports["confidence"].clip(0.25, 0.99).round(3)
    reports = reports[(corners[:, 2:] - corners[:, :2]).min(axis=1) >= _MIN_PIXELS]
    # Within a frame the order must not give the object away.
    reports = reports[np.lexsort((rng.random(len(reports)), reports["frame"]))]
    detections: list[list[Detection]] = [[] for _ in range(room.frames)]
    for row, (frame, _, label, confidence, box) in enumerate(reports.tolist()):
        detections[frame].append(Detection(label, confidence, box=tuple(box.tolist()), id=row))
    return detections, reports["object"].copy()


def _recognise(solids: list[Solid], views: Views, room: Room, rng: Generator) -> np.ndarray:
    seen = (views.shares >= MIN_SHARE) & (rng.random(views.shares.shape) >= room.missed)
    reports = np.zeros(seen.sum(), _REPORT)
    reports["frame"], reports["object"] = np.nonzero(seen)
    reports["box"] = views.boxes[seen]
    labels = np.array([(solid.class_name, solid.kind.lookalike) for solid in solids], object)
    wrong = (rng.random(len(reports)) < room.mislabelled).astype(int)
    reports["label"] = labels[reports["object"], wrong]
    reports["confidence"] = rng.normal(0.45 + 0.4 * views.shares[seen] - 0.15 * wrong, 0.08)

    twice = rng.random(len(reports)) < room.doubled
    doubles = reports[twice]
    doubles["label"] = labels[doubles["object"], 1 - wrong[twice]]
    doubles["confidence"] *= rng.uniform(0.5, 1.0, len(doubles))
    return np.concatenate([reports, doubles])


def _invent(room: Room, rng: Generator) -> np.ndarray:
    count = rng.poisson(room.false_detections * room.frames)
    reports = np.zeros(count, _REPORT)
    reports["frame"], reports["object"] = rng.integers(room.frames, size=count), NO_OBJECT
    reports["label"] = rng.choice(list(KINDS), count).tolist()
    reports["confidence"] = rng.uniform(0.3, 0.7, count)
    centres = rng.uniform(0, [CAMERA.width, CAMERA.height], (count, 2))
    halves = rng.uniform(*_FALSE_PIXELS, (count, 2)) / 2
    reports["box"] = np.hstack([centres - halves, centres + halves])
    return reports

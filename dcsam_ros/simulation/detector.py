"""A detector that misses, invents, mislabels and misplaces vehicles."""

import numpy as np
from numpy.random import Generator

from dcsam_ros.arrays import Array
from dcsam_ros.io.msgs.tf_tree import BODY_T_OPTICAL
from dcsam_ros.simulation.scenario import Scenario
from dcsam_ros.simulation.vehicles import CLASSES, HALF_VIEW, HEIGHTS, MIN_DEPTH
from dcsam_ros.slam.inputs import Camera, Detection

CAMERA = Camera(fx=720.0, fy=720.0, cx=620.0, cy=187.0, width=1240, height=374)
NO_OBJECT = -1

_REPORT = np.dtype(
    [
        ("frame", int),
        ("object", int),
        ("kind", int),
        ("confidence", float),
        ("height", float),
        ("position", float, 3),
    ]
)
_WIDTH_TO_HEIGHT = 1.6


def detect(
    vehicles: np.ndarray, sightings: np.ndarray, frames: int, scenario: Scenario, rng: Generator
) -> tuple[list[list[Detection]], np.ndarray]:
    """Return each frame's detections, and the object that each detection shows."""
    true = _measure(vehicles, sightings, scenario, rng)
    reports = np.concatenate([true, _invent(frames, scenario, rng)])
    # Within a frame the order must not give the object away.
    reports = reports[np.lexsort((rng.random(len(reports)), reports["frame"]))]
    shapes: list[tuple[Array | None, tuple | None]]
    if scenario.boxes:
        reports = reports[reports["position"][:, 0] > 1.0]
        corners = _boxes(reports)
        visible = (corners[:, 2:] - corners[:, :2]).min(axis=1) > 2.0
        reports = reports[visible]
        shapes = [(None, tuple(box)) for box in corners[visible].tolist()]
    else:
        shapes = [(position, None) for position in reports["position"].round(4)]
    detections: list[list[Detection]] = [[] for _ in range(frames)]
    labels = reports[["frame", "kind", "confidence"]].tolist()
    for row, ((frame, kind, confidence), shape) in enumerate(zip(labels, shapes, strict=True)):
        detections[frame].append(Detection(CLASSES[kind], confidence, *shape, id=row))
    return detections, reports["object"].copy()


def _measure(
    vehicles: np.ndarray, sightings: np.ndarray, scenario: Scenario, rng: Generator
) -> np.ndarray:
    far = np.linalg.norm(sightings["position"], axis=1) / scenario.max_range
    # The odds of a miss grow with range.
    odds = scenario.missed * (0.5 + far)
    seen = sightings[rng.random(len(sightings)) * (odds + 1 - scenario.missed) >= odds]
    count = len(seen)
    ranges = np.linalg.norm(seen["position"], axis=1, keepdims=True)
    rays = seen["position"] / ranges
    white = rng.normal(size=(count, 3))
    along = rays * (white * rays).sum(axis=1, keepdims=True)
    noise = along * (scenario.position_noise + scenario.range_noise * ranges)
    noise += (white - along) * (scenario.position_noise + scenario.bearing_noise * ranges)

    reports = np.zeros(count, _REPORT)
    reports["frame"], reports["object"] = seen["frame"], seen["object"]
    reports["position"] = seen["position"] + noise
    reports["height"] = vehicles["height"][seen["object"]]
    reports["kind"] = vehicles["kind"][seen["object"]] ^ (rng.random(count) < scenario.mislabelled)
    confidence = rng.normal(0.92 - 0.3 * ranges[:, 0] / scenario.max_range, 0.08)
    reports["confidence"] = confidence.clip(0.3, 0.99).round(3)
    return reports


def offset_passes(sightings: np.ndarray, poses: Array, scenario: Scenario, rng: Generator) -> None:
    """Shift all sightings of one pass by one error, which is fixed in the world."""
    offsets = rng.normal(0, scenario.pass_offset, (sightings["visit"].max(initial=0) + 1, 3))
    world_R_body = poses[sightings["frame"], :3, :3]
    sightings["position"] += np.einsum("nji,nj->ni", world_R_body, offsets[sightings["visit"]])


def _invent(frames: int, scenario: Scenario, rng: Generator) -> np.ndarray:
    count = rng.poisson(scenario.false_detections * frames)
    ranges = rng.uniform(MIN_DEPTH + 1, scenario.max_range, count)
    bearings = rng.uniform(-HALF_VIEW, HALF_VIEW, count)
    reports = np.zeros(count, _REPORT)
    reports["frame"], reports["object"] = rng.integers(frames, size=count), NO_OBJECT
    reports["kind"] = rng.random(count) < scenario.trucks
    reports["confidence"] = rng.uniform(0.3, 0.7, count).round(3)
    reports["height"] = HEIGHTS[reports["kind"]]
    reports["position"] = np.column_stack(
        [ranges * np.cos(bearings), ranges * np.sin(bearings), rng.normal(-0.8, 0.5, count)]
    )
    return reports


def _boxes(reports: np.ndarray) -> Array:
    points = reports["position"] @ BODY_T_OPTICAL[:3, :3]
    pixels_a_metre = np.array([CAMERA.fx, CAMERA.fy]) / points[:, 2:]
    centres = points[:, :2] * pixels_a_metre + [CAMERA.cx, CAMERA.cy]
    halves = np.outer(reports["height"] / 2, [_WIDTH_TO_HEIGHT, 1.0]) * pixels_a_metre
    corners = np.hstack([centres - halves, centres + halves])
    return corners.clip(0, [CAMERA.width, CAMERA.height] * 2).round(1)

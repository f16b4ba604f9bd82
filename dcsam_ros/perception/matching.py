"""Corners, and their matches around the four images of two stereo frames."""

from dataclasses import dataclass

import cv2
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.perception.config import OdometrySettings
from dcsam_ros.perception.images import Image

WINDOW = 11
LEVELS = 3
BLUR = 31
CELLS = 100


@dataclass(frozen=True, eq=False)
class Frame:
    """A normalised stereo pair, and the stereo pixels of the corners found in both images."""

    left: Image
    right: Image
    pixels: Array


def make_frame(left: Image, right: Image, settings: OdometrySettings) -> Frame:
    left, right = _normalised(left), _normalised(right)
    corners = _spread_corners(left, settings)
    partners = _flow(left, right, corners, corners, LEVELS + 1)
    on_row = np.abs(partners[:, 1] - corners[:, 1]) < settings.match_tolerance
    return Frame(left, right, np.column_stack([corners, partners[:, 0]])[on_row])


def match_circle(old: Frame, new: Frame, expected: Array, tolerance: float) -> tuple[Array, Array]:
    """Follow old left -> new left -> new right -> old right, starting from `expected` pixels."""
    before = old.pixels
    left = _flow(old.left, new.left, before[:, :2], expected[:, :2], LEVELS)
    guess = left.copy()
    guess[:, 0] -= expected[:, 0] - expected[:, 2]
    right = _flow(new.left, new.right, left, guess, 1)
    back = _flow(
        new.right,
        old.right,
        right,
        right
        + before[:, :2]
        - left
        + ((expected[:, 0] - expected[:, 2]) - (before[:, 0] - before[:, 2]))[:, None] * [1, 0],
        1,
    )
    closed = np.linalg.norm(back - before[:, [2, 1]], axis=1) < tolerance
    closed &= np.abs(left[:, 1] - right[:, 1]) < tolerance
    return before[closed], np.column_stack([left, right[:, 0]])[closed]


def _normalised(image: Image) -> Image:
    mean = cv2.blur(image, (BLUR, BLUR))
    gain = 14.0 / max(cv2.mean(cv2.absdiff(image, mean))[0], 1.0)
    return cv2.addWeighted(image, gain, mean, -gain, 128.0)


def _spread_corners(image: Image, settings: OdometrySettings) -> Array:
    found = cv2.FastFeatureDetector.create(settings.corner_threshold).detect(cv2.pyrDown(image))
    if not found:
        return np.empty((0, 2))
    strength = np.array([corner.response for corner in found])
    corners = (
        2.0 * np.asarray(cv2.KeyPoint.convert(found), float)[np.argsort(-strength, kind="stable")]
    )
    cell = (corners // np.sqrt(image.size / settings.features)) @ [1, image.shape[1]]
    order = np.argsort(cell, kind="stable")
    rank = np.empty(len(cell), int)
    rank[order] = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
    return corners[np.argsort(rank, kind="stable")[: settings.features]]


def _flow(source: Image, target: Image, points: Array, guess: Array, levels: int) -> Array:
    """Where `points` of `source` lie in `target`; NaN where they are not found."""
    result = np.full(points.shape, np.nan)
    inside = ((guess >= 0) & (guess < target.shape[::-1])).all(axis=1)
    if inside.any():
        found, status, _ = cv2.calcOpticalFlowPyrLK(
            source,
            target,
            points[inside].astype(np.float32),
            guess[inside].astype(np.float32),
            winSize=(WINDOW, WINDOW),
            maxLevel=levels,
            criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 15, 0.02),
            flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        )
        result[inside] = np.where(status, found, np.nan)
    return result

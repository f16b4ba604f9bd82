"""Corners, and their matches around the four images of two stereo frames.

A stereo pixel is a row (u, v, disparity), with u and v in the left image.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.perception.config import OdometrySettings
from dcsam_ros.perception.disparity import match_region
from dcsam_ros.perception.images import Image

WINDOW = 11  # pixels; a wider one suffers more from the change of scale while driving
BRIGHTNESS_WINDOW = 0.08  # as a share of the image's width
COARSE_WIDTH = 240  # pixels, of the images that give a search its start
CONTRAST = 14.0  # mean absolute grey level of a normalised image, about its middle
CORNER_PIXELS = 200_000  # corners are sought at the first pyramid level with fewer pixels
ROW_TOLERANCE = 2.0  # pixels by which a stereo match may leave its row


@dataclass(frozen=True, eq=False)
class Frame:
    """A normalised stereo pair, and the stereo pixels of the corners found in both images."""

    left: Image
    right: Image
    pixels: Array


def make_frame(left: Image, right: Image, at_infinity: float, settings: OdometrySettings) -> Frame:
    """Find corners on the left and their partners on the right."""
    left, right = _normalised(left), _normalised(right)
    corners = _spread_corners(left, settings)
    guess = corners - _coarse_disparities(left, right, corners, at_infinity) * [1, 0]
    shift = corners - _flow(left, right, corners, guess, reach=0.03)
    valid = (np.abs(shift[:, 1]) < ROW_TOLERANCE) & (shift[:, 0] > at_infinity - ROW_TOLERANCE)
    return Frame(left, right, np.column_stack([corners, shift[:, 0]])[valid])


def match_circle(
    old: Frame, new: Frame, expected: Array, reach: float, tolerance: float
) -> tuple[Array, Array]:
    """Follow old left, new left, new right, old right, and keep the corners whose circle closes.

    The search starts at the `expected` stereo pixels and spans `reach` of the image's width.
    Returns the stereo pixels of the matches in the old frame and in the new one.
    """
    old_left = old.pixels[:, :2]
    old_right = old_left - old.pixels[:, 2:] * [1, 0]
    new_left = _flow(old.left, new.left, old_left, expected[:, :2], reach)
    guess = new_left - expected[:, 2:] * [1, 0]
    new_right = _flow(new.left, new.right, new_left, guess, reach / 4)
    closing = _flow(new.right, old.right, new_right, old_right + new_right - guess, reach / 4)
    shift = new_left - new_right
    valid = np.linalg.norm(closing - old_right, axis=1) < tolerance
    valid &= np.abs(shift[:, 1]) < ROW_TOLERANCE
    return old.pixels[valid], np.column_stack([new_left, shift[:, 0]])[valid]


def image_shift(old: Frame, new: Frame) -> tuple[float, float]:
    """The pixels by which the view as a whole has moved, right and down."""
    scale = min(COARSE_WIDTH / old.left.shape[1], 1.0)
    size = round(scale * old.left.shape[1]), max(round(scale * old.left.shape[0]), 2)
    a, b = (cv2.resize(f.left, size, interpolation=cv2.INTER_AREA) - 128.0 for f in (old, new))
    (right, down), _ = cv2.phaseCorrelate(a, b)
    return right / scale, down / scale


def _normalised(image: Image) -> Image:
    """Remove local brightness and overall gain, which Lucas-Kanade would take for motion."""
    side = round(BRIGHTNESS_WINDOW * image.shape[1]) | 1
    mean = cv2.blur(image, (side, side))
    gain = CONTRAST / max(cv2.mean(cv2.absdiff(image, mean))[0], 1.0)
    return cv2.addWeighted(image, gain, mean, -gain, 128.0)


def _spread_corners(image: Image, settings: OdometrySettings) -> Array:
    """The best FAST corner of every grid cell, then every second best, and so on."""
    small, scale = image, 1
    while small.size > CORNER_PIXELS:
        small, scale = cv2.pyrDown(small), scale * 2
    found = cv2.FastFeatureDetector.create(settings.corner_threshold).detect(small)
    if not found:
        return np.empty((0, 2))
    best_first = np.argsort([-corner.response for corner in found], kind="stable")
    corners = scale * np.asarray(cv2.KeyPoint.convert(found), float)[best_first]
    cells = (corners // math.sqrt(image.size / settings.features)) @ [1, image.shape[1]]
    by_cell = np.argsort(cells, kind="stable")
    rank = np.empty(len(cells), int)
    rank[by_cell] = np.arange(len(cells)) - np.searchsorted(cells[by_cell], cells[by_cell])
    return corners[np.argsort(rank, kind="stable")[: settings.features]]


def _coarse_disparities(left: Image, right: Image, corners: Array, at_infinity: float) -> Array:
    """A start for each corner, as a column: Lucas-Kanade alone does not reach near objects."""
    height, width = left.shape
    step = math.ceil(width / COARSE_WIDTH)
    coarse = match_region(left, right, (0, 0, width, height), (step, step), at_infinity)
    columns, rows = np.minimum(corners // step, np.flip(coarse.shape) - 1).astype(int).T
    return np.nan_to_num(coarse[rows, columns, None], nan=at_infinity)


def _flow(source: Image, target: Image, points: Array, guess: Array, reach: float) -> Array:
    """Where `points` of `source` lie in `target`, or NaN. `reach` is a share of the width."""
    result = np.full(points.shape, np.nan)
    inside = ((guess >= 0) & (guess < target.shape[::-1])).all(axis=1)
    if inside.any():
        found, status, _ = cv2.calcOpticalFlowPyrLK(
            source,
            target,
            points[inside].astype(np.float32),
            guess[inside].astype(np.float32),
            winSize=(WINDOW, WINDOW),
            maxLevel=max(math.ceil(math.log2(reach * target.shape[1] / WINDOW)), 0),
            criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 15, 0.02),
            flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        )
        result[inside] = np.where(status, found, np.nan)
    return result

"""Which of the depths in a box belong to its object."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.perception.disparity import Region

Box: TypeAlias = tuple[float, float, float, float]

MARGIN = 0.15  # share of the box's size that is examined beside and above it
SHARED_WEIGHT = 0.1  # of a pixel that lies in another box too
SURROUND_PENALTY = 0.85  # below 1, so that a sign flat on a wall is still found
SIZE_SIGMA = 0.3  # of the logarithm of an object's height, within its class
MIN_SAMPLES = 10
MIN_SHARE = 0.1  # of the box, weighted towards its middle, that the object must fill


def region_around(box: Box, width: int, height: int) -> Region | None:
    """The pixels that `find_surface` needs, or None if the box is outside the image."""
    x1, y1, x2, y2 = box
    dx, dy = MARGIN * (x2 - x1), MARGIN * (y2 - y1)
    limits = [width, height, width, height]
    left, top, right, bottom = np.clip([x1 - dx, y1 - dy, x2 + dx, y2], 0, limits).round().tolist()
    return (int(left), int(top), int(right), int(bottom)) if left < right and top < bottom else None


def find_surface(
    depths: Array,
    region: Region,
    box: Box,
    others: Sequence[Box],
    thickness: float,
    expected: tuple[float, float],
) -> float | None:
    """The median of the layer of depths that fills the box but not its surroundings.

    Background, and occluders such as poles and fences, go on beyond the box; the object does not.
    `depths` is an even grid over `region`. A layer spans `thickness` as a share of its depth.
    `expected` holds the least and greatest depth at which the box has its class's usual height.
    """
    rows, columns = depths.shape
    u = region[0] + (np.arange(columns) + 0.5) * (region[2] - region[0]) / columns
    v = region[1] + (np.arange(rows)[:, None] + 0.5) * (region[3] - region[1]) / rows
    x1, y1, x2, y2 = box
    weights = _bump(u, x1, x2) * _bump(v, y1, y2)
    shared = np.zeros(depths.shape, bool)
    for left, top, right, bottom in others:
        shared |= (left < u) & (u < right) & (top < v) & (v < bottom)
    weights[shared] *= SHARED_WEIGHT

    known = np.isfinite(depths) & (depths > 0)
    inside = known & (weights > 0)
    if np.count_nonzero(inside) < MIN_SAMPLES:
        return None
    order = np.argsort(depths[inside], kind="stable")
    sorted_depths = depths[inside][order]
    whole = weights.sum() * min(3 * known.mean(), 1.0)  # a projected lidar scan is mostly holes
    cumulative = np.append(0, np.cumsum(weights[inside][order])) / whole
    surround = np.sort(depths[known & ~inside])

    # One candidate layer starts at each sample.
    far_ends = sorted_depths * (1 + thickness)
    ends = np.searchsorted(sorted_depths, far_ends)
    shares = cumulative[ends] - cumulative[:-1]
    around = np.searchsorted(surround, far_ends) - np.searchsorted(surround, sorted_depths / 1.02)
    medians = sorted_depths[np.searchsorted(cumulative[1:], cumulative[:-1] + shares / 2)]
    misfit = np.log(medians / np.clip(medians, *expected)) / SIZE_SIGMA
    support = shares * np.exp(-(misfit**2) / 2)
    best = np.argmax(support * (1 - SURROUND_PENALTY * around / max(len(surround), 1)))
    return float(medians[best]) if support[best] >= MIN_SHARE else None


def _bump(x: Array, low: float, high: float) -> Array:
    """1 midway between `low` and `high`, falling to 0 at both."""
    return np.maximum(1 - ((2 * x - low - high) / (high - low)) ** 2, 0)

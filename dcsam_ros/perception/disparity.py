"""Dense stereo matching, computed only where and as finely as it is needed."""

import math
from typing import TypeAlias

import cv2
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.perception.images import Image
from dcsam_ros.perception.stereo import StereoCamera

Region: TypeAlias = tuple[int, int, int, int]  # x1, y1, x2, y2 in pixels

MAX_SAMPLES = 4000  # a larger region is matched at a lower resolution
MIN_WIDTH = 640  # its columns are merged only in images wider than this
MAX_DISPARITY = 0.2  # as a share of the image's width
BLOCK = 5


def stereo_depth(stereo: StereoCamera, left: Image, right: Image, region: Region) -> Array:
    """Depths in metres on an even grid over the region; NaN where there is no match."""
    x1, y1, x2, y2 = region
    thinning = (x2 - x1) * (y2 - y1) / MAX_SAMPLES
    # Merging columns costs precision in the disparity; merging rows does not.
    step = math.ceil(min(math.sqrt(thinning), left.shape[1] / MIN_WIDTH))
    steps = step, math.ceil(thinning / step)
    disparity = match_region(left, right, region, steps, stereo.disparity_offset)
    return stereo.focal_baseline / np.maximum(disparity - stereo.disparity_offset, 1e-3)


def match_region(
    left: Image, right: Image, region: Region, steps: tuple[int, int], at_infinity: float
) -> Array:
    """A disparity in pixels, or NaN, for each block of `steps` columns and rows in the region."""
    x1, y1, x2, y2 = region
    columns, rows = max((x2 - x1) // steps[0], 1), max((y2 - y1) // steps[1], 1)
    search = 16 * math.ceil(MAX_DISPARITY * left.shape[1] / steps[0] / 16)
    # The matcher leaves the first `search` columns empty, so the strips start that much earlier.
    start, shape = x1 - search * steps[0], (search + columns + BLOCK, rows)
    shift = round(at_infinity)
    matcher = cv2.StereoSGBM.create(
        numDisparities=search,
        blockSize=BLOCK,
        P1=8 * BLOCK**2,
        P2=32 * BLOCK**2,
        uniquenessRatio=10,
        disp12MaxDiff=1,
        preFilterCap=31,
    )
    sixteenths = matcher.compute(
        _strip(left, start, y1, shape, steps), _strip(right, start - shift, y1, shape, steps)
    )[:, search : search + columns]
    return np.where(sixteenths >= 0, sixteenths * (steps[0] / 16) + shift, np.nan)


def _strip(image: Image, x: int, y: int, shape: tuple[int, int], steps: tuple[int, int]) -> Image:
    """`shape` pixels from (x, y), each the mean of a block of `steps`. Edges are repeated."""
    width, height = shape[0] * steps[0], shape[1] * steps[1]
    centre = (x + (width - 1) / 2, y + (height - 1) / 2)
    patch = cv2.getRectSubPix(image, (width, height), centre)
    return cv2.resize(patch, shape, interpolation=cv2.INTER_AREA)

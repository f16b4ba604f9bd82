"""Dense stereo depth, computed only where a box needs it."""

import math

import cv2
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.perception.images import Image
from dcsam_ros.perception.stereo import StereoCamera

MAX_SAMPLES = 4000  # a larger region is matched at a lower resolution
MAX_DISPARITY = 0.2  # as a share of the image's width
BLOCK = 5


def stereo_depth(
    stereo: StereoCamera, left: Image, right: Image, region: tuple[int, int, int, int]
) -> Array:
    """Depths in metres on an even grid over the region (x1, y1, x2, y2); NaN where unmatched."""
    x1, y1, x2, y2 = region
    step = math.ceil(math.sqrt((x2 - x1) * (y2 - y1) / MAX_SAMPLES))
    columns, rows = max((x2 - x1) // step, 1), max((y2 - y1) // step, 1)
    search = 16 * math.ceil(MAX_DISPARITY * left.shape[1] / step / 16)
    # The matcher leaves the first `search` columns empty, so the strips start that much earlier.
    shape = (search + columns + BLOCK, rows)
    shift = round(stereo.disparity_offset)
    strips = [
        _strip(image, x1 - search * step - offset, y1, shape, step)
        for image, offset in ((left, 0), (right, shift))
    ]
    matcher = cv2.StereoSGBM.create(
        numDisparities=search,
        blockSize=BLOCK,
        P1=8 * BLOCK**2,
        P2=32 * BLOCK**2,
        uniquenessRatio=10,
        disp12MaxDiff=1,
        preFilterCap=31,
    )
    sixteenths = matcher.compute(strips[0], strips[1])[:, search : search + columns]
    disparity = np.where(sixteenths >= 0, sixteenths * (step / 16), np.nan)
    disparity += shift - stereo.disparity_offset
    return stereo.focal_baseline / np.maximum(disparity, 1e-3)


def _strip(image: Image, x: int, y: int, shape: tuple[int, int], step: int) -> Image:
    """`shape` pixels from (x, y), each the mean of step x step; the image's edge is repeated."""
    width, height = shape[0] * step, shape[1] * step
    centre = (x + (width - 1) / 2, y + (height - 1) / 2)
    patch = cv2.getRectSubPix(image, (width, height), centre)
    return cv2.resize(patch, shape, interpolation=cv2.INTER_AREA)

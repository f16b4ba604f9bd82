"""Lines, shapes and text on a picture. Lengths are in points, from the lower left corner.

Pillow draws them, since matplotlib takes longer to load than a short drive takes to map.
"""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from dcsam_ros.arrays import Array
from dcsam_ros.io.files.atomic import replacing

INCH = 72.0
_DOTS_PER_INCH = 200
_OVERSAMPLING = 2  # for smooth edges
_PIXELS = _OVERSAMPLING * _DOTS_PER_INCH / INCH  # in a point
_DASH, _GAP = 5, 3  # in `_STEP`s
_STEP = 0.55

Colour = tuple[int, int, int, int]
BLACK, WHITE = (0, 0, 0, 255), (255, 255, 255, 255)


def colour(code: str, opacity: float = 1.0, pale: float = 0.0, dark: float = 0.0) -> Colour:
    """With these shares of white and black mixed in."""
    red, green, blue, *_ = (
        round(part * (1 - pale - dark) + 255 * pale) for part in ImageColor.getrgb(code)
    )
    return red, green, blue, round(255 * opacity)


def regular(corners: int, first: float = 0.0) -> Array:
    """A polygon in the unit circle, with its first corner at this share of a turn from the top."""
    angles = 2 * np.pi * (first + np.arange(corners) / corners)
    return np.column_stack([np.sin(angles), np.cos(angles)])


class Pen(NamedTuple):
    stroke: Colour | None = None
    width: float = 0.0
    fill: Colour | None = None
    dashed: bool = False


class Canvas:
    def __init__(self, width: float, height: float) -> None:
        size = [_OVERSAMPLING * round(side * _PIXELS / _OVERSAMPLING) for side in (width, height)]
        self._image = Image.new("RGB", (size[0], size[1]), "white")
        self._draw = ImageDraw.Draw(self._image, "RGBA")

    def line(self, points: Array, pen: Pen) -> None:
        along = np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()]
        if pen.dashed:
            steps = np.arange(0, along[-1], _STEP)
            points = np.column_stack([np.interp(steps, along, axis) for axis in points.T])
            for start in range(0, len(points), _DASH + _GAP):
                self._stroke(points[start : start + _DASH + 1 : _DASH], pen)
        else:
            # Pillow rounds each end of a segment to a pixel, so very short ones would look ragged.
            rows = np.unique(along // (2 * _STEP), return_index=True)[1]
            self._stroke(points[[*rows, -1]], pen)

    def polygon(self, corners: Array, pen: Pen) -> None:
        if pen.fill:
            self._draw.polygon(self._pixels(corners), pen.fill)
        if pen.stroke:
            self._stroke(np.concatenate([corners, corners[:2]]), pen)

    def clear(self, low: tuple[float, float], high: tuple[float, float]) -> None:
        left, bottom, right, top = self._pixels(np.array([low, high]))
        self._image.paste("white", (left, top, right, bottom))

    def text(
        self, at: Array, text: str, size: float, anchor: str = "mm", ink: Colour = BLACK
    ) -> None:
        """With a white halo. The `anchor` is Pillow's."""
        x, y = self._pixels(at)
        halo, line, font = round(_PIXELS), _one_line(text), _font(size)
        self._draw.text((x, y), line, ink, font, anchor, stroke_width=halo, stroke_fill=WHITE)

    def upward_text(self, middle: Array, text: str, size: float) -> None:
        width, height = round(_PIXELS * text_width(text, size)), round(2 * _PIXELS * size)
        mask = Image.new("L", (width, height))
        ImageDraw.Draw(mask).text((0, height / 2), text, 255, _font(size), "lm")
        x, y = self._pixels(middle)
        self._draw.bitmap((x - height // 2, y - width // 2), mask.rotate(90, expand=True), BLACK)

    def save(self, path: Path) -> None:
        picture, resolution = self._image.reduce(_OVERSAMPLING), (_DOTS_PER_INCH,) * 2
        with replacing(path) as scratch:
            picture.save(scratch, "png", compress_level=3, dpi=resolution)

    def _stroke(self, points: Array, pen: Pen) -> None:
        self._draw.line(self._pixels(points), pen.stroke, round(_PIXELS * pen.width))

    def _pixels(self, points: Array) -> list[int]:
        pixels = points * (_PIXELS, -_PIXELS) + (0, self._image.height)
        # An ellipse may be far larger than the picture.
        return pixels.clip(-1e5, 1e5).round().astype(int).ravel().tolist()


def text_width(text: str, size: float) -> float:
    return _font(size).getlength(_one_line(text)) / _PIXELS


def _one_line(text: str) -> str:
    return " ".join(text.split())


@cache
def _font(size: float) -> ImageFont.FreeTypeFont:
    """matplotlib brings it along. Where it does not, Pillow finds it among the system's fonts."""
    spec = find_spec("matplotlib")
    folder = Path(spec.origin if spec and spec.origin else "").parent / "mpl-data/fonts/ttf"
    return ImageFont.truetype(str(folder / "DejaVuSans.ttf"), round(size * _PIXELS))

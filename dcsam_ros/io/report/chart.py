"""A plan in metres, with its axes, a grid and a legend."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.io.report.canvas import BLACK, INCH, Canvas, Pen, colour, text_width

_LEFT, _RIGHT, _TOP, _BELOW = 70.0, 15.0, 14.0, 47.0  # margins, in points
_SPARE = 0.05  # share of the data's extent, on each side
_TICK_SPACING, _TICK = 45.0, 3.5  # the least between two, and the length of one
_TEXT, _TITLE = 9.0, 10.0
_LEGEND_COLUMNS, _LEGEND_ROW, _LEGEND_SIGN = 3, 13.7, 25.0
_AXIS, _GRID = Pen(BLACK, 0.8), Pen(colour("#eeeeee"), 0.5)


class Entry(NamedTuple):
    """Of the legend."""

    name: str
    pen: Pen
    marker: Array | None = None  # its corners, or None for a line


class Chart:
    """What is drawn first lies lowest. Points that are not finite are left out."""

    def __init__(self, points: Array, inches: float, legend: list[Entry]) -> None:
        """It is `inches` wide, and as high as these points need."""
        points = _finite(points) if len(_finite(points)) else np.zeros((1, 2))
        extent, middle = np.ptp(points, axis=0).clip(1e-3), (points.min(0) + points.max(0)) / 2
        width, self._legend = inches * INCH, legend
        below = _BELOW + _LEGEND_ROW * math.ceil(len(legend) / _LEGEND_COLUMNS)
        height = np.clip((width - _LEFT - _RIGHT) * extent[1] / extent[0], width - 5 * INCH, width)
        #: The lower and the upper corner of the plan on the canvas.
        self.frame = np.array([[_LEFT, below], [width - _RIGHT, below + height]])
        self._size = np.array([width, below + height + _TOP])
        self._scale = float((np.ptp(self.frame, axis=0) / extent).min()) / (1 + 2 * _SPARE)
        self._origin = self.frame.mean(axis=0) - self._scale * middle
        self.canvas = Canvas(*self._size)
        for axis in (0, 1):
            for _, ends in self._ticks(axis):
                self.canvas.line(ends, _GRID)

    def placed(self, points: Array) -> Array:
        """On the canvas."""
        return self._origin + self._scale * points

    def line(self, points: Array, pen: Pen) -> None:
        if len(points := _finite(points)):
            self.canvas.line(self.placed(points), pen)

    def polygon(self, corners: Array, pen: Pen) -> None:
        if np.isfinite(corners).all():
            self.canvas.polygon(self.placed(corners), pen)

    def markers(self, points: Array, marker: Array, pen: Pen) -> None:
        for centre in self.placed(_finite(points)):
            self.canvas.polygon(centre + marker, pen)

    def finish(self, names: tuple[str, str]) -> None:
        """Clear the margins, and draw the axes with these names and the legend."""
        canvas, (left, low), (right, high) = self.canvas, *self.frame
        width, height = self._size
        canvas.clear((0, 0), (left, height))
        canvas.clear((right, 0), (width, height))
        canvas.clear((0, 0), (width, low))
        canvas.clear((0, high), (width, height))
        canvas.line(np.array([(left, high), (left, low), (right, low)]), _AXIS)
        for axis, outward, anchor in (0, np.array([0, -_TICK]), "mt"), (1, np.r_[-_TICK, 0], "rm"):
            for label, (foot, _) in self._ticks(axis):
                canvas.line(np.array([foot, foot + outward]), _AXIS)
                canvas.text(foot + 2 * outward, label, _TEXT, anchor)
        widest = max((text_width(label, _TEXT) for label, _ in self._ticks(1)), default=0.0)
        beside = np.array([max(left - widest - 18, _TITLE), (low + high) / 2])
        canvas.text(np.array([(left + right) / 2, low - 25]), f"{names[0]} (m)", _TITLE)
        canvas.upward_text(beside, f"{names[1]} (m)", _TITLE)
        self._draw_legend(low - _BELOW)

    def _ticks(self, axis: int) -> Iterator[tuple[str, Array]]:
        """The label of each round number, and the ends of its line of the grid."""
        low, high = (self.frame[:, axis] - self._origin[axis]) / self._scale
        power = math.floor(math.log10(least := _TICK_SPACING / self._scale))
        step = next(s for s in np.multiply([1, 2, 5, 10, 20], 10.0**power) if s >= least)
        decimals = max(-math.floor(math.log10(step) + 1e-9), 0)
        for number in range(math.ceil(low / step), math.floor(high / step) + 1):
            ends = self.frame.copy()
            ends[:, axis] = self._origin[axis] + self._scale * number * step
            yield f"{number * step:.{decimals}f}".replace("-", "\N{MINUS SIGN}"), ends

    def _draw_legend(self, top: float) -> None:
        rows = max(math.ceil(len(self._legend) / _LEGEND_COLUMNS), 1)
        columns = [self._legend[i : i + rows] for i in range(0, len(self._legend), rows)]
        widths = [max(text_width(e.name, _TEXT) for e in c) + 2 * _LEGEND_SIGN for c in columns]
        left = max((self._size[0] - sum(widths) + _LEGEND_SIGN) / 2, 0.0)
        for column, width in zip(columns, widths, strict=True):
            for row, (name, pen, marker) in enumerate(column):
                sign = np.array([left + 9, top - _LEGEND_ROW * row])
                if marker is None:
                    self.canvas.line(sign + np.array([(-9, 0), (9, 0)]), pen)
                else:
                    self.canvas.polygon(sign + marker, pen)
                self.canvas.text(np.array([left + _LEGEND_SIGN, sign[1]]), name, _TEXT, "lm")
            left += width


def _finite(points: Array) -> Array:
    return points[np.isfinite(points).all(axis=1)]

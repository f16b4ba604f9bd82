"""The landmarks of map.png: footprints or dots, their 95% regions, and their names."""

import math
from collections import Counter

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.io.report.canvas import Pen, colour, regular, text_width
from dcsam_ros.io.report.chart import Chart, Entry
from dcsam_ros.io.report.label_layout import place_labels
from dcsam_ros.io.report.style import CLASS_COLOURS, OTHER_COLOUR, has_heading
from dcsam_ros.slam.results import Landmark

_SIGMAS_95 = 2.4477  # sqrt of chi-squared with two degrees of freedom
_MAX_ELLIPSES = 150
_MAX_LABELS = 80
_FEW_CLASSES = 3  # which colours tell apart at a glance
_MIN_FOOTPRINT = 0.01  # of the map's width; smaller ones would not show
_LABEL_POINTS = 7.5
_SQUARE = np.array([[1.0, 1.0], [-1.0, 1.0], [-1.0, -1.0], [1.0, -1.0]])
_CIRCLE = regular(36)
# Of the classes that a legend lists.
_MARKERS = _CIRCLE, _SQUARE, *(1.3 * regular(*x) for x in ((3,), (4,), (3, 0.5), (5,)))
_OTHERS = "other classes"


class LandmarkPlot:
    """A small map of many classes names each object. Any other lists its classes in the legend."""

    def __init__(self, landmarks: list[Landmark], projection: Array, paths: Array) -> None:
        """`paths` has the other points that the picture shows."""
        self._landmarks, self._projection = landmarks, projection
        self._names = [landmark.class_name for landmark in landmarks]
        ranked = [name for name, _ in Counter(self._names).most_common()]
        self.labelled = len(ranked) > _FEW_CLASSES and len(landmarks) <= _MAX_LABELS
        self._markers = {} if self.labelled else dict(zip(ranked, _MARKERS, strict=False))
        palette = {
            name: CLASS_COLOURS[rank % len(CLASS_COLOURS)]
            for rank, name in enumerate(self._markers or ranked)
        }
        self._colours = [palette.get(name, OTHER_COLOUR) for name in self._names]
        self._points = np.reshape([one.position for one in landmarks], (-1, 3)) @ projection.T
        self._footprints = self._visible_footprints(np.vstack([paths, self._points]))
        # Neighbours share most of their uncertainty, and a thousand ellipses would hide the map.
        self._every = math.ceil(len(landmarks) / _MAX_ELLIPSES) or 1
        #: All that must fit into the picture.
        self.extent = np.vstack([paths, self._points, *self._footprints.values()])

    def legend(self) -> list[Entry]:
        entries = []
        for name in [] if self.labelled else [*self._markers, None]:
            own = (x if x in self._markers else None for x in self._names)
            if rows := [row for row, listed in enumerate(own) if listed == name]:
                has_dots = not self._footprints.keys() >= set(rows)
                marker = self._marker(rows[0]) if has_dots else _SQUARE
                pen = Pen(fill=colour(self._colours[rows[0]]))
                entries.append(Entry(f"{name or _OTHERS} ({len(rows)})", pen, 2.5 * marker))
        label = "95% region" + (f" (1 in {self._every})" if self._every > 1 else "")
        region = Entry(label, Pen(colour(CLASS_COLOURS[0]), 0.5), 4.5 * _CIRCLE)
        return [*entries, region] if self._landmarks else []

    def draw(self, chart: Chart) -> None:
        # A few regions are worth seeing on top, and many would hide the objects.
        steps = [self._draw_footprints, self._draw_dots]
        steps.insert(len(steps) if self.labelled else 0, self._draw_regions)
        for step in steps:
            step(chart)

    def draw_labels(self, chart: Chart, path: Array) -> None:
        """They keep off the points of this path."""
        if not self.labelled:
            return
        centres = chart.placed(self._points)
        halves = np.full_like(centres, 3.0)
        for row, footprint in self._footprints.items():
            halves[row] = np.ptp(chart.placed(footprint), axis=0) / 2
        sizes = np.array(
            [(text_width(x, _LABEL_POINTS) + 4, _LABEL_POINTS + 2) for x in self._names]
        )
        driven = chart.placed(path[:: 1 + len(path) // 500])
        spots = place_labels(centres, halves, sizes, chart.frame, driven)
        ends = centres.clip(spots - sizes / 2 + 1, spots + sizes / 2 - 1)
        rows = np.flatnonzero(np.isfinite(spots[:, 0])).tolist()
        inks = [colour(code, dark=0.3) for code in self._colours]
        for row in rows:
            if (abs(ends[row] - centres[row]) > halves[row]).any():
                leader = np.array([self._nearest_point(chart, row, ends[row]), ends[row]])
                chart.canvas.line(leader, Pen(inks[row], 0.45))
        for row in rows:
            chart.canvas.text(spots[row], self._names[row], _LABEL_POINTS, ink=inks[row])

    def _marker(self, row: int) -> Array:
        return self._markers.get(self._names[row], _CIRCLE if self.labelled else _MARKERS[-1])

    def _nearest_point(self, chart: Chart, row: int, to: Array) -> Array:
        """On the footprint's outline: a line to a table's middle would point at what is on it."""
        corners = chart.placed(self._footprints.get(row, self._points[row, None]))
        outline = np.linspace(corners, np.roll(corners, 1, axis=0), 9).reshape(-1, 2)
        return outline[np.linalg.norm(outline - to, axis=1).argmin()]

    def _visible_footprints(self, shown: Array) -> dict[int, Array]:
        footprints = {}
        for row, landmark in enumerate(self._landmarks):
            if landmark.size is not None and landmark.orientation is not None:
                outline = (_SQUARE if has_heading(landmark) else _CIRCLE) * landmark.size[:2] / 2
                projected = self._projection @ landmark.orientation[:, :2]
                footprints[row] = self._points[row] + outline @ projected.T
        if not (widths := [np.ptp(footprint, axis=0).max() for footprint in footprints.values()]):
            return {}
        width = (np.nanmax(shown, axis=0) - np.nanmin(shown, axis=0)).max()
        return footprints if np.median(widths) > _MIN_FOOTPRINT * width else {}

    def _draw_footprints(self, chart: Chart) -> None:
        # Pale and nearly opaque, so that labels read well and a table does not tint its objects.
        pale, width = (0.6, 0.8) if self.labelled else (0.2, 0.4)
        areas = {row: np.ptp(corners, axis=0).prod() for row, corners in self._footprints.items()}
        # The largest come first, so that a table lies under what stands on it.
        for row in sorted(areas, key=lambda row: -areas[row]):
            code = self._colours[row]
            pen = Pen(colour(code), width, colour(code, opacity=0.9, pale=pale))
            chart.polygon(self._footprints[row], pen)

    def _draw_dots(self, chart: Chart) -> None:
        radius = math.sqrt(np.clip(300 / math.sqrt(len(self._names) or 1), 1.5, 28)) / 2
        for name, _ in Counter(self._names).most_common():  # the rare ones on top
            own = (row for row, other in enumerate(self._names) if other == name)
            if rows := [row for row in own if row not in self._footprints]:
                pen = Pen(fill=colour(self._colours[rows[0]]))
                chart.markers(self._points[rows], radius * self._marker(rows[0]), pen)

    def _draw_regions(self, chart: Chart) -> None:
        rows, projection = range(0, len(self._landmarks), self._every), self._projection
        in_world = np.reshape([self._landmarks[row].covariance for row in rows], (-1, 3, 3))
        variances, directions = np.linalg.eigh(np.nan_to_num(projection @ in_world @ projection.T))
        axes = _SIGMAS_95 * np.sqrt(variances.clip(0))[:, None] * directions
        for row, own in zip(rows, axes, strict=True):
            pen = Pen(colour(self._colours[row], opacity=0.35), 0.4)
            chart.polygon(self._points[row] + _CIRCLE @ own.T, pen)

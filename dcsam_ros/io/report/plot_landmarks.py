"""The landmarks of map.png: footprints or dots, their 95% regions, and their names."""

from collections import Counter

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.font_manager import FontProperties
from matplotlib.patheffects import withStroke
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Affine2D

from dcsam_ros.arrays import Array
from dcsam_ros.io.report.label_layout import place_labels
from dcsam_ros.io.report.style import CLASS_COLOURS, OTHER_COLOUR, has_heading
from dcsam_ros.slam.results import Landmark

_MARKERS = "os^Dvp"  # of the classes that a legend lists
_SIGMAS_95 = 2.4477  # sqrt of chi-squared with two degrees of freedom
_MAX_ELLIPSES = 150
_MAX_LABELS = 80
_FEW_CLASSES = 3  # which colours tell apart at a glance
_MIN_FOOTPRINT = 0.01  # of the map's width; smaller ones would not show
_LABEL_POINTS = 7.5
_SQUARE = np.array([[1.0, 1.0], [-1.0, 1.0], [-1.0, -1.0], [1.0, -1.0]])
_ANGLES = np.linspace(0, 2 * np.pi, 36, endpoint=False)
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


class LandmarkPlot:
    """A small map of many classes names each object. Any other lists its classes in the legend."""

    def __init__(self, axes: Axes, landmarks: list[Landmark], projection: Array) -> None:
        self._axes, self._landmarks, self._projection = axes, landmarks, projection
        self._names = [landmark.class_name for landmark in landmarks]
        ranked = [name for name, _ in Counter(self._names).most_common()]
        self.labelled = len(ranked) > _FEW_CLASSES and len(landmarks) <= _MAX_LABELS
        self._listed = [] if self.labelled else ranked[: len(_MARKERS)]
        palette = {
            name: CLASS_COLOURS[rank % len(CLASS_COLOURS)]
            for rank, name in enumerate(self._listed or ranked)
        }
        self._colours = to_rgba_array([palette.get(name, OTHER_COLOUR) for name in self._names])
        self._points = np.array([landmark.position for landmark in landmarks]) @ projection.T
        axes.update_datalim(self._points)
        self._footprints = self._visible_footprints()

    def draw(self) -> None:
        self._draw_footprints()
        self._draw_dots()
        self._draw_regions()

    def draw_labels(self, path: Array) -> None:
        """Call this once the axes have their final size and limits."""
        axes = self._axes
        axes.apply_aspect()
        to_points = Affine2D().scale(72 / axes.figure.dpi)
        to_picture = Affine2D((axes.transData + to_points).get_matrix())
        centres = to_picture.transform(self._points)
        halves = np.full_like(centres, 3.0)
        for row, footprint in self._footprints.items():
            halves[row] = np.ptp(to_picture.transform(footprint), axis=0) / 2
        font = FontProperties(size=_LABEL_POINTS)
        widths = [
            text_to_path.get_text_width_height_descent(x, font, False)[0] for x in self._names
        ]
        sizes = np.column_stack([widths, np.full(len(widths), _LABEL_POINTS)]) + np.array([4, 2])
        frame = to_points.transform(axes.bbox.get_points())
        spots = place_labels(centres, halves, sizes, frame, to_picture.transform(path))

        to_map, inks = to_picture.inverted(), self._colours * [0.7, 0.7, 0.7, 1]
        rows = np.flatnonzero(np.isfinite(spots[:, 0]))
        for row in rows.tolist():
            x, y = to_map.transform(spots[row])
            text = axes.text(x, y, self._names[row], font=font, color=inks[row], parse_math=False)
            halo = withStroke(linewidth=2, foreground="white")
            text.set(ha="center", va="center", zorder=10, path_effects=[halo])
        ends = centres.clip(spots - sizes / 2 + 1, spots + sizes / 2 - 1)
        rows = rows[(abs(ends - centres) > halves).any(axis=1)[rows]]
        tips = to_map.transform(ends)
        leaders = [[self._nearest_point(row, tips[row]), tips[row]] for row in rows]
        lines = LineCollection(leaders, colors=inks[rows], linewidths=0.45, zorder=9)
        axes.add_collection(lines, autolim=False)

    def _nearest_point(self, row: int, to: Array) -> Array:
        """On the footprint's outline: a line to a table's middle would point at what is on it."""
        if (corners := self._footprints.get(row)) is None:
            return self._points[row]
        outline = np.linspace(corners, np.roll(corners, 1, axis=0), 9).reshape(-1, 2)
        return outline[np.linalg.norm(outline - to, axis=1).argmin()]

    def _visible_footprints(self) -> dict[int, Array]:
        footprints = {}
        for row, landmark in enumerate(self._landmarks):
            if landmark.size is not None and landmark.orientation is not None:
                outline = (_SQUARE if has_heading(landmark) else _CIRCLE) * landmark.size[:2] / 2
                projected = self._projection @ landmark.orientation[:, :2]
                footprints[row] = self._points[row] + outline @ projected.T
        widths = [np.ptp(footprint, axis=0).max() for footprint in footprints.values()]
        visible = widths and np.median(widths) > _MIN_FOOTPRINT * max(self._axes.dataLim.size)
        return footprints if visible else {}

    def _draw_footprints(self) -> None:
        # The largest come first, so that a table lies under what stands on it.
        rows = sorted(
            self._footprints, key=lambda row: -np.ptp(self._footprints[row], axis=0).prod()
        )
        # Pale and nearly opaque, so that labels read well and a table does not tint its objects.
        paleness = 0.6 if self.labelled else 0.2
        fills = (self._colours[rows] * (1 - paleness) + paleness) * [1, 1, 1, 0.9]
        shapes = PolyCollection(
            [self._footprints[row] for row in rows],
            facecolors=fills,
            edgecolors=self._colours[rows],
            linewidths=0.8 if self.labelled else 0.4,
            zorder=3,
        )
        self._axes.add_collection(shapes)

    def _draw_dots(self) -> None:
        groups = np.array([self._listed.index(x) if x in self._listed else -1 for x in self._names])
        dotted = ~np.isin(np.arange(len(groups)), list(self._footprints))
        size = float(np.clip(300 / np.sqrt(len(groups)), 1.5, 28))
        for group, name in [*enumerate(self._listed), (-1, "other classes")]:
            if (chosen := groups == group).any():
                marker = "o" if self.labelled else _MARKERS[group]
                x, y = self._points[chosen & dotted].T
                colours = self._colours[chosen & dotted]
                self._axes.scatter(x, y, size, colours, marker=marker, linewidths=0, zorder=3)
                if not self.labelled:
                    label, colour = f"{name.strip('_')} ({chosen.sum()})", self._colours[chosen][0]
                    marker = marker if len(x) else "s"
                    self._axes.plot([], [], marker, ms=5, mew=0, color=colour, label=label)

    def _draw_regions(self) -> None:
        # Neighbours share most of their uncertainty, and a thousand ellipses would hide the map.
        every, projection = -(-len(self._landmarks) // _MAX_ELLIPSES), self._projection
        in_world = np.array([x.covariance for x in self._landmarks[::every]])
        covariances = projection @ in_world @ projection.T
        variances, directions = np.linalg.eigh(np.nan_to_num(covariances))
        minor, major = 2 * _SIGMAS_95 * np.sqrt(variances.clip(0)).T
        ellipses = EllipseCollection(
            major,
            minor,
            np.degrees(np.arctan2(directions[:, 1, 1], directions[:, 0, 1])),
            units="xy",
            offsets=self._points[::every],
            offset_transform=self._axes.transData,
            facecolors="none",
            edgecolors=self._colours[::every],
            linewidths=0.4,
            alpha=0.35,
            zorder=3 if self.labelled else 1,
        )
        self._axes.add_collection(ellipses, autolim=False)
        label = "95% region" + (f" (1 in {every})" if every > 1 else "")
        self._axes.plot([], [], "o", ms=9, mfc="none", mew=0.5, mec=CLASS_COLOURS[0], label=label)

"""map.png: trajectories, landmarks and loop closures, seen from above."""

import math
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure

from dcsam_ros.arrays import Array
from dcsam_ros.io.files.atomic import replacing
from dcsam_ros.io.report.evaluation import rigid_fit, trajectory_error
from dcsam_ros.io.report.top_view import view_from_above
from dcsam_ros.slam.results import Landmark, Result, SemanticMap

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_ESTIMATE, _CLOSURE = "#0072b2", "#cc2277"
_CLASS_COLOURS = ("#e69f00", "#009e73", "#56b4e9", "#d55e00", "#cc79a7", "#8c6d31")
_CLASS_MARKERS = "os^Dvp"
_OTHER_COLOUR = "#777777"
_SIGMAS_95 = 2.4477  # sqrt of chi-squared with two degrees of freedom
_MAX_ELLIPSES = 150
_MAX_PATH_POINTS = 20_000
_WIDTH_INCHES = 7.0
_LEGEND_COLUMNS = 3


def draw_map(result: Result, path: Path, truth: Array | None = None) -> None:
    """Draw in the estimate's frame. The truth is laid on the estimate by a rigid fit."""
    page, names = view_from_above(result.trajectory)
    figure = Figure()
    axes = figure.add_subplot()

    def draw_path(poses: Array, name: str, **style: object) -> None:
        if truth is not None and name != "Truth":
            name += f" (ATE {trajectory_error(poses, truth)[0]:.2f} m)"
        thinned = np.concatenate([poses[:: 1 + len(poses) // _MAX_PATH_POINTS], poses[-1:]])
        (line,) = axes.plot(*page @ thinned[:, :3, 3].T, label=name)
        line.set(**style)

    if len(result.stamps):
        draw_path(result.trajectory, "Estimate", color=_ESTIMATE, linewidth=1.3, zorder=4)
        draw_path(result.odometry, "Odometry", color="#a0a0a0", linewidth=0.9, zorder=2)
        if truth is not None:
            fitted = rigid_fit(truth, result.trajectory) @ truth
            draw_path(fitted, "Truth", color="black", linewidth=0.7, dashes=(4, 2.5), zorder=5)
        start = page @ result.trajectory[0, :3, 3]
        axes.plot(*start, "*", color="black", mec="white", mew=0.6, ms=12, label="Start", zorder=8)
    _draw_landmarks(axes, result.map.landmarks, page)
    _draw_closures(axes, result.map, page)
    _finish(figure, axes, names)
    with replacing(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a class name in another script
        figure.savefig(scratch, format="png", dpi=200, pil_kwargs={"compress_level": 3})


def _draw_landmarks(axes: Axes, landmarks: list[Landmark], page: Array) -> None:
    if not landmarks:
        return
    names = [landmark.class_name for landmark in landmarks]
    common = [name for name, _ in Counter(names).most_common(len(_CLASS_COLOURS))]
    groups = np.array([common.index(name) if name in common else -1 for name in names])
    colours = np.array([*_CLASS_COLOURS, _OTHER_COLOUR])[groups]
    points = np.array([landmark.position for landmark in landmarks]) @ page.T
    size = float(np.clip(300 / np.sqrt(len(points)), 1.5, 28))
    for group, name in [*enumerate(common), (-1, "other classes")]:
        if (chosen := groups == group).any():
            axes.scatter(
                points[chosen, 0],
                points[chosen, 1],
                s=size,
                color=colours[chosen][0],
                marker=_CLASS_MARKERS[group],
                linewidths=0,
                label=f"{name.strip('_')} ({chosen.sum()})",
                zorder=3,
            )

    # Neighbours share most of their uncertainty, and a thousand ellipses would hide the map.
    every = -(-len(landmarks) // _MAX_ELLIPSES)
    covariances = page @ np.array([landmark.covariance for landmark in landmarks[::every]]) @ page.T
    variances, directions = np.linalg.eigh(np.nan_to_num(covariances))
    minor, major = 2 * _SIGMAS_95 * np.sqrt(variances.clip(0)).T
    ellipses = EllipseCollection(
        major,
        minor,
        np.degrees(np.arctan2(directions[:, 1, 1], directions[:, 0, 1])),
        units="xy",
        offsets=points[::every],
        offset_transform=axes.transData,
        facecolors="none",
        edgecolors=colours[::every].tolist(),
        linewidths=0.4,
        alpha=0.4,
        zorder=1,
    )
    axes.add_collection(ellipses, autolim=False)
    label = "95% region" + (f" (1 in {every})" if every > 1 else "")
    axes.plot([], [], "o", ms=9, mfc="none", mew=0.5, mec=_CLASS_COLOURS[0], label=label)


def _draw_closures(axes: Axes, world: SemanticMap, page: Array) -> None:
    for accepted, name, marker in ((True, "Loop closure", "o"), (False, "Rejected closure", "x")):
        ends = [(c.keyframe, c.old_keyframe) for c in world.closures if c.accepted == accepted]
        if ends:
            colour = _CLOSURE if accepted else _OTHER_COLOUR
            links = world.keyframes[np.array(ends)][..., :3, 3] @ page.T
            axes.add_collection(LineCollection(links, colors=colour, linewidths=0.8, zorder=6))
            label = f"{name} ({len(ends)})"
            size = 6 if len(ends) < 100 else 3
            axes.plot(*links[:, 0].T, marker, c=colour, mfc="none", ms=size, label=label, zorder=7)


def _finish(figure: Figure, axes: Axes, names: tuple[str, str]) -> None:
    width, height = np.nan_to_num(axes.dataLim.size, posinf=0, neginf=0).clip(1e-3)
    # Margins in inches. A layout engine would find them by drawing everything twice.
    entries = len(axes.get_legend_handles_labels()[0])
    below = 0.65 + 0.19 * math.ceil(entries / _LEGEND_COLUMNS)
    tall = below + 0.15 + np.clip(6.2 * height / width, 2.0, 7.0)
    figure.set_size_inches(_WIDTH_INCHES, tall)
    figure.subplots_adjust(left=0.14, right=0.97, bottom=below / tall, top=1 - 0.2 / tall)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(xlabel=f"{names[0]} (m)", ylabel=f"{names[1]} (m)", axisbelow=True)
    axes.margins(0.05)
    axes.grid(color="#eeeeee", linewidth=0.5)
    axes.tick_params(labelsize=9)
    axes.spines[["top", "right"]].set_visible(False)
    if entries:
        legend = figure.legend(loc="lower center", ncols=_LEGEND_COLUMNS, frameon=False, fontsize=9)
        for text in legend.get_texts():
            text.set_parse_math(False)  # class names are not formulas

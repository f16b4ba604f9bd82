"""map.png: trajectories, landmarks and loop closures, seen from above."""

import math
import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dcsam_ros.arrays import Array
from dcsam_ros.io.files.atomic import replacing
from dcsam_ros.io.report.evaluation import rigid_fit, trajectory_error
from dcsam_ros.io.report.plot_landmarks import LandmarkPlot
from dcsam_ros.io.report.style import CLOSURE_COLOUR, ESTIMATE_COLOUR, ODOMETRY_COLOUR, OTHER_COLOUR
from dcsam_ros.io.report.top_view import view_from_above
from dcsam_ros.slam.results import Result, SemanticMap

_MAX_PATH_POINTS = 20_000
_WIDTH_INCHES, _LABELLED_INCHES = 7.0, 9.0
_LEGEND_COLUMNS = 3


def draw_map(result: Result, path: Path, truth: Array | None = None) -> None:
    """Draw in the estimate's frame. The truth is laid on the estimate by a rigid fit."""
    projection, names = view_from_above(result.trajectory, result.map.landmarks)
    figure = Figure()
    axes = figure.add_subplot()

    def draw_path(poses: Array, name: str, **style: object) -> None:
        if truth is not None and name != "Truth":
            name += f" (ATE {trajectory_error(poses, truth)[0]:.2f} m)"
        thinned = np.concatenate([poses[:: 1 + len(poses) // _MAX_PATH_POINTS], poses[-1:]])
        (line,) = axes.plot(*projection @ thinned[:, :3, 3].T, label=name)
        line.set(**style)

    if len(result.stamps):
        draw_path(result.trajectory, "Estimate", color=ESTIMATE_COLOUR, linewidth=1.3, zorder=4)
        draw_path(result.odometry, "Odometry", color=ODOMETRY_COLOUR, linewidth=0.9, zorder=2)
        if truth is not None:
            fitted = rigid_fit(truth, result.trajectory) @ truth
            draw_path(fitted, "Truth", color="black", linewidth=0.7, dashes=(4, 2.5), zorder=5)
        start = projection @ result.trajectory[0, :3, 3]
        axes.plot(*start, "*", color="black", mec="white", mew=0.6, ms=12, label="Start", zorder=8)
    landmarks = draw_landmarks(axes, result.map, projection)
    _draw_closures(axes, result.map, projection)
    inches = _LABELLED_INCHES if landmarks and landmarks.labelled else _WIDTH_INCHES
    lay_out(figure, axes, names, inches)
    save_figure(
        figure, landmarks, result.trajectory.reshape(-1, 4, 4)[:, :3, 3] @ projection.T, path
    )


def draw_landmarks(axes: Axes, world: SemanticMap, projection: Array) -> LandmarkPlot | None:
    if not world.landmarks:
        return None
    landmarks = LandmarkPlot(axes, world.landmarks, projection)
    landmarks.draw()
    return landmarks


def save_figure(figure: Figure, landmarks: LandmarkPlot | None, driven: Array, path: Path) -> None:
    """Labels come last, since they need the final layout. They keep off the `driven` points."""
    with replacing(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a class name in another script
        if landmarks and landmarks.labelled:
            landmarks.draw_labels(driven[:: 1 + len(driven) // 500])
        figure.savefig(scratch, format="png", dpi=200, pil_kwargs={"compress_level": 3})


def _draw_closures(axes: Axes, world: SemanticMap, projection: Array) -> None:
    for accepted, name, marker in ((True, "Loop closure", "o"), (False, "Rejected closure", "x")):
        ends = [(c.keyframe, c.old_keyframe) for c in world.closures if c.accepted == accepted]
        if ends:
            colour = CLOSURE_COLOUR if accepted else OTHER_COLOUR
            links = world.keyframes[np.array(ends)][..., :3, 3] @ projection.T
            # In a room, the two ends may face each other across the objects.
            lines = LineCollection(links, colors=colour, linewidths=0.7, alpha=0.5, zorder=2)
            axes.add_collection(lines)
            label = f"{name} ({len(ends)})"
            size = 6 if len(ends) < 100 else 3
            axes.plot(*links[:, 0].T, marker, c=colour, mfc="none", ms=size, label=label, zorder=7)


def lay_out(figure: Figure, axes: Axes, names: tuple[str, str], inches: float) -> None:
    width, height = np.nan_to_num(axes.dataLim.size, posinf=0, neginf=0).clip(1e-3)
    # Margins in inches. A layout engine would find them by drawing everything twice.
    entries = len(axes.get_legend_handles_labels()[0])
    below = 0.65 + 0.19 * math.ceil(entries / _LEGEND_COLUMNS)
    tall = below + 0.15 + np.clip((inches - 0.8) * height / width, inches - 5.0, inches)
    figure.set_size_inches(inches, tall)
    figure.subplots_adjust(left=0.98 / inches, right=0.97, bottom=below / tall, top=1 - 0.2 / tall)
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

"""map.png: trajectories, landmarks and loop closures, seen from above."""

from pathlib import Path

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.io.report.canvas import BLACK, WHITE, Pen, colour, regular
from dcsam_ros.io.report.chart import Chart, Entry
from dcsam_ros.io.report.evaluation import rigid_fit, trajectory_error
from dcsam_ros.io.report.plot_landmarks import LandmarkPlot
from dcsam_ros.io.report.style import CLOSURE_COLOUR, ESTIMATE_COLOUR, ODOMETRY_COLOUR, OTHER_COLOUR
from dcsam_ros.io.report.top_view import view_from_above
from dcsam_ros.slam.results import Result, SemanticMap

_WIDTH_INCHES, _LABELLED_INCHES = 7.0, 9.0
_PENS = {
    "Estimate": Pen(colour(ESTIMATE_COLOUR), 1.3),
    "Odometry": Pen(colour(ODOMETRY_COLOUR), 0.9),
    "Truth": Pen(BLACK, 0.7, dashed=True),
}
_STAR = 6.5 * regular(10) * np.tile([[1.0], [0.4]], (5, 1))
_START = Entry("Start", Pen(WHITE, 0.4, BLACK), _STAR)
_RING, _CROSS = regular(16), regular(8, 1 / 8) * np.tile([[1.3], [0.0]], (4, 1))


def draw_map(result: Result, path: Path, truth: Array | None = None) -> None:
    """Draw in the estimate's frame. The truth is laid on the estimate by a rigid fit."""
    projection, names = view_from_above(result.trajectory, result.map.landmarks)
    paths, legend = _paths(result, truth)
    places = {name: poses[:, :3, 3] @ projection.T for name, poses in paths.items()}
    driven = places.get("Estimate", np.zeros((0, 2)))
    landmarks = LandmarkPlot(
        result.map.landmarks, projection, np.vstack([driven, *places.values()])
    )
    closures = _closures(result.map, projection)
    legend += [*landmarks.legend(), *(entry for entry, _, _ in closures)]
    inches = _LABELLED_INCHES if landmarks.labelled else _WIDTH_INCHES
    chart = Chart(landmarks.extent, inches, legend)

    def draw_paths(*names: str) -> None:
        for name in (name for name in names if name in places):
            chart.line(places[name], _PENS[name])

    draw_paths("Odometry")
    for _, links, pen in closures:  # in a room, the two ends may face each other across the objects
        for link in links:
            chart.line(link, pen)
    landmarks.draw(chart)
    draw_paths("Estimate", "Truth")
    for entry, links, _ in closures:
        chart.markers(links[:, 0], np.asarray(entry.marker), entry.pen)
    chart.markers(driven[:1], _STAR, _START.pen)
    landmarks.draw_labels(chart, driven)
    chart.finish(names)
    chart.canvas.save(path)


def _paths(result: Result, truth: Array | None) -> tuple[dict[str, Array], list[Entry]]:
    if not len(result.stamps):
        return {}, []
    paths, legend = {"Estimate": result.trajectory, "Odometry": result.odometry}, []
    for name, poses in paths.items():
        error = "" if truth is None else f" (ATE {trajectory_error(poses, truth)[0]:.2f} m)"
        legend.append(Entry(name + error, _PENS[name]))
    if truth is not None:
        paths["Truth"] = rigid_fit(truth, result.trajectory) @ truth
        legend.append(Entry("Truth", _PENS["Truth"]))
    return paths, [*legend, _START]


def _closures(world: SemanticMap, projection: Array) -> list[tuple[Entry, Array, Pen]]:
    """For each outcome its sign, the two ends of each closure, and the pen that joins them."""
    groups = []
    for accepted, name, marker in (
        (True, "Loop closure", _RING),
        (False, "Rejected closure", _CROSS),
    ):
        if ends := [(c.keyframe, c.old_keyframe) for c in world.closures if c.accepted == accepted]:
            code, radius = (
                CLOSURE_COLOUR if accepted else OTHER_COLOUR,
                3 if len(ends) < 100 else 1.5,
            )
            entry = Entry(f"{name} ({len(ends)})", Pen(colour(code), 1.0), radius * marker)
            links = world.keyframes[np.array(ends)][..., :3, 3] @ projection.T
            groups.append((entry, links, Pen(colour(code, opacity=0.5), 0.7)))
    return groups

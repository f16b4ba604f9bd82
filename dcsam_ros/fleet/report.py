"""The files that a merge leaves behind."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from dcsam_ros.fleet.merging import Merged
from dcsam_ros.io.files.atomic import make_folder, write_text
from dcsam_ros.io.files.trajectories import write_poses
from dcsam_ros.io.maps import MAP_FILE, write_map
from dcsam_ros.io.report.geographic import write_geojson
from dcsam_ros.io.report.landmark_table import write_landmarks
from dcsam_ros.io.report.page.content import map_page
from dcsam_ros.io.report.page.document import PAGE_FILE, Page, Section, write_page_or_warn
from dcsam_ros.io.report.plot import draw_landmarks, lay_out, save_figure
from dcsam_ros.io.report.style import PATH_COLOURS
from dcsam_ros.io.report.top_view import view_from_above
from dcsam_ros.slam import SemanticMap
from dcsam_ros.slam.map.serialization import as_loaded

_WIDTH_INCHES = 8.0


def write_merged(merged: Merged, names: Sequence[str], folder: str | Path) -> dict[str, Any]:
    """Write every output and return the summary. The inputs have these names, and count from 1."""
    folder, world = make_folder(folder), as_loaded(merged.map)
    write_map(merged.map, folder / MAP_FILE)
    write_landmarks(folder / "landmarks.csv", world.landmarks)
    write_geojson(folder, world)
    paths = {folder / f"keyframes-{number + 1}.txt": x for number, x in merged.keyframes.items()}
    for path, rows in paths.items():
        write_poses(path, world.keyframes[rows], world.stamps[rows])
    for path in set(folder.iterdir()) - paths.keys():
        if re.fullmatch(r"keyframes-\d+\.txt", path.name):  # it would pass for part of this merge
            path.unlink()
    summary = {
        "merged": [{"input": n + 1, "path": names[n]} for n in merged.keyframes],
        "left_out": [
            {"input": n + 1, "path": names[n], "reason": why} for n, why in merged.left_out.items()
        ],
        "keyframes": len(world.stamps),
        "landmarks": len(world.landmarks),
        "landmarks_by_class": dict(Counter(one.class_name for one in world.landmarks)),
        "overlaps": [
            {
                "inputs": [number + 1 for number in link.maps],
                "landmarks": link.landmarks,
                "score": round(link.score, 1),
                "accepted": link.accepted,
            }
            for link in merged.links
        ],
        "retraced": [number + 1 for number in merged.retraced],
    }
    write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
    write_page_or_warn(lambda: _page(merged, world, names, folder), folder / PAGE_FILE)
    _draw(world, merged.keyframes, folder / "map.png")
    return summary


def _page(merged: Merged, world: SemanticMap, names: Sequence[str], folder: Path) -> Page:
    outcomes = dict.fromkeys(merged.keyframes, "merged")
    outcomes |= dict.fromkeys(merged.retraced, "merged by its sightings only")
    outcomes |= {number: f"left out: {why}" for number, why in merged.left_out.items()}
    maps = [(number + 1, name, outcomes[number]) for number, name in enumerate(names)]
    overlaps = [
        (
            " and ".join(str(number + 1) for number in link.maps),
            link.landmarks,
            f"{link.score:.1f}",
            "accepted" if link.accepted else "rejected",
        )
        for link in merged.links
    ]
    sections = [
        Section(
            "Maps",
            f"{len(merged.keyframes)} of {len(names)} maps were merged.",
            [("map", "file", "outcome"), *maps],
        ),
        Section(
            "Overlaps",
            f"Places where two maps show the same objects: {len(overlaps)}.",
            [("maps", "objects", "log odds over chance", "outcome"), *overlaps],
        ),
    ]
    parts = {f"Map {number + 1}": rows for number, rows in merged.keyframes.items()}
    return map_page(folder.resolve().name, merged.map, world, parts, sections)


def _draw(world: SemanticMap, keyframes: dict[int, slice], path: Path) -> None:
    first_drive = world.keyframes[next(iter(keyframes.values()))]
    projection, axis_names = view_from_above(first_drive, world.landmarks)
    figure, places = Figure(), world.keyframes[:, :3, 3] @ projection.T
    axes = figure.add_subplot()
    for rank, (number, rows) in enumerate(keyframes.items()):
        label = f"Map {number + 1}" if len(keyframes) <= len(PATH_COLOURS) else None
        colour = PATH_COLOURS[rank % len(PATH_COLOURS)]
        axes.plot(*places[rows].T, color=colour, linewidth=1.0, label=label, zorder=2)
    landmarks = draw_landmarks(axes, world, projection)
    lay_out(figure, axes, axis_names, _WIDTH_INCHES)
    save_figure(figure, landmarks, places, path)

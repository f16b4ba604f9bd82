"""The files that a run leaves behind, from the node and the command alike."""

import dataclasses
import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.errors import InputError
from dcsam_ros.io.files.atomic import make_folder, write_text
from dcsam_ros.io.files.csv_tables import write_table
from dcsam_ros.io.files.trajectories import write_poses
from dcsam_ros.io.params.presets import write_parameters
from dcsam_ros.io.report import geographic
from dcsam_ros.io.report.attempts import Attempts
from dcsam_ros.io.report.counts import dropped
from dcsam_ros.io.report.evaluation import trajectory_error
from dcsam_ros.io.report.landmark_table import write_landmarks
from dcsam_ros.io.report.page.content import run_page
from dcsam_ros.io.report.page.document import PAGE_FILE, write_page_or_warn
from dcsam_ros.slam.core.datum import geodetic
from dcsam_ros.slam.results import Result, SemanticMap

_OF_A_RESULT = (
    *("online.txt", "associations.csv", "summary.json", "map.png"),
    *(PAGE_FILE, geographic.TRAJECTORY_FILE),
)


def write_outputs(
    result: Result, folder: str | Path, truth: Array | None = None, detection_count: int = 0
) -> dict[str, Any]:
    """Write every output, each atomically, and return the summary.

    `truth` has a pose for each of `result.stamps`, NaN where it is unknown. associations.csv has a
    row for each id below `detection_count`, and up to the highest mapped one in any case.
    """
    folder, attempt = make_folder(folder), Attempts()
    attempt(write_poses, folder / "trajectory.txt", result.trajectory, result.stamps)
    attempt(write_poses, folder / "online.txt", result.online, result.stamps)
    attempt(write_landmarks, folder / "landmarks.csv", result.map.landmarks)
    count = max(detection_count, max(result.associations, default=-1) + 1)
    rows = ((row, result.associations.get(row)) for row in range(count))
    attempt(write_table, folder / "associations.csv", ["detection", "landmark"], rows)
    if result.tuned:
        attempt(write_parameters, folder / "tuned.yaml", result.tuned)
    attempt(geographic.write_wgs84, folder, result)
    attempt(geographic.write_geojson, folder, result.map)

    mismatch = truth is not None and len(truth) != len(result.stamps)
    usable = None if mismatch or truth is None or np.isnan(truth).all() else truth
    summary = summarise(result, usable)
    text = json.dumps(summary, indent=2, default=np.generic.item)
    attempt(write_text, folder / "summary.json", text + "\n")
    attempt.check()
    title = folder.resolve().name
    write_page_or_warn(lambda: run_page(title, result, summary, usable), folder / PAGE_FILE)
    # matplotlib takes long to load, and a node needs it only when it ends.
    from dcsam_ros.io.report.plot import draw_map

    draw_map(result, folder / "map.png", usable)
    if mismatch:
        raise InputError(f"the truth needs a pose for each of the {len(result.stamps)} estimated")
    return summary


def write_keyframes(world: SemanticMap, folder: Path) -> None:
    """For a run that has no result: its keyframes as the trajectory, and its landmarks."""
    first = world.first
    write_poses(folder / "trajectory.txt", world.keyframes[first:], world.stamps[first:])
    write_landmarks(folder / "landmarks.csv", world.landmarks)
    geographic.write_geojson(folder, world)
    for name in _OF_A_RESULT:  # those of an earlier run would pass for this one's
        (folder / name).unlink(missing_ok=True)


def summarise(result: Result, truth: Array | None = None) -> dict[str, Any]:
    """The content of summary.json."""
    world = result.map
    steps = np.diff(result.trajectory[:, :3, 3], axis=0) if len(result.stamps) else np.zeros((0, 3))
    summary: dict[str, Any] = {
        "poses": len(result.stamps),
        "keyframes": len(world.stamps) - world.first,
        "landmarks": len(world.landmarks),
        "landmarks_by_class": dict(Counter(landmark.class_name for landmark in world.landmarks)),
        "duration_s": round(float(np.diff(result.stamps).sum()), 3),
        "distance_m": round(float(np.linalg.norm(steps, axis=1).sum()), 3),
        "counts": dict(sorted(result.counts.items())),
        "loop_closures": {
            "accepted": sum(bool(closure.accepted) for closure in world.closures),
            "rejected": sum(not closure.accepted for closure in world.closures),
            "matches": [
                dataclasses.asdict(closure)
                | {
                    "stamp": world.stamps[closure.keyframe],
                    "old_stamp": world.stamps[closure.old_keyframe],
                }
                for closure in world.closures
            ],
        },
        "health": {
            "verdict": result.health.verdict,
            "findings": [dataclasses.asdict(finding) for finding in result.health.findings],
        },
        "update_ms": _percentiles(1000 * np.asarray(result.update_seconds)),
    }
    if result.localized_at is not None:
        summary["localized_at"] = result.localized_at
    if world.earth_T_world is not None:
        origin = geodetic(world.earth_T_world, np.zeros((1, 3)))[0].tolist()
        summary["datum"] = dict(zip(("latitude", "longitude", "altitude"), origin, strict=True))
        summary["datum"]["earth_T_map"] = world.earth_T_world.tolist()
    if truth is not None:
        paths = {"final": result.trajectory, "online": result.online, "odometry": result.odometry}
        errors = {name: trajectory_error(poses, truth) for name, poses in paths.items()}
        summary["errors"] = {
            name: {"ate_m": round(metres, 4), "ate_deg": round(degrees, 4)}
            for name, (metres, degrees) in errors.items()
        }
    return summary


def describe(summary: dict[str, Any]) -> Iterator[str]:
    """The lines that tell a user how a run went."""
    closures = summary["loop_closures"]["accepted"]
    yield f"{summary['poses']} poses, {summary['landmarks']} landmarks, {closures} loop closures"
    if "localized_at" in summary:
        yield f"Found itself in the map at {summary['localized_at']:.3f} s"
    if "datum" in summary:
        yield "The map's origin is at {latitude:.6f}, {longitude:.6f}".format(**summary["datum"])
    if reasons := dropped(summary["counts"]):
        yield f"Left out: {', '.join(reasons)}"
    for name, error in summary.get("errors", {}).items():
        yield f"Error of {name + ':':9} {error['ate_m']:7.2f} m {error['ate_deg']:6.2f} degrees"
    yield f"Health: {summary['health']['verdict']}"
    for finding in summary["health"]["findings"]:
        yield f"  {finding['code']}: {finding['message']}"


def _percentiles(values: Array) -> dict[str, float]:
    if not len(values):
        return {}
    levels = {"p50": 50, "p90": 90, "p99": 99, "max": 100}
    figures = {name: np.percentile(values, level) for name, level in levels.items()}
    figures |= {"mean": values.mean(), "total": values.sum()}
    return {name: round(float(value), 3) for name, value in figures.items()}

"""One map over 20 simulated days, on each of which a fifth of the parked vehicles change."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

from drives import drive, print_table, run_sections

# isort: split
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from dcsam_ros.io.maps import read_map, write_map
from dcsam_ros.simulation import Drive, Scenario, simulate
from dcsam_ros.slam import Result, SemanticSlam

DAYS, SHOWN = 20, (1, 2, 3, 4, 5, 10, 19, 20)
SAME_OBJECT = 2.0  # metres; the vehicles stand 5 m apart or more


def score(result: Result, day: Drive) -> tuple[float, float, float]:
    """Precision, recall and ATE, under the rigid fit of the trajectory to the truth.

    Recall is of the vehicles that were detected at all, as the town has streets beyond the route.
    """
    path, true = result.trajectory[:, :3, 3], day.truth.poses[:, :3, 3]
    turn = Rotation.align_vectors(true - true.mean(0), path - path.mean(0))[0]
    mapped = np.array([landmark.position for landmark in result.map.landmarks])
    path, mapped = (turn.apply(points - path.mean(0)) + true.mean(0) for points in (path, mapped))
    far = cdist(mapped, day.truth.positions) > SAME_OBJECT
    rows, objects = linear_sum_assignment(far)
    found, passed = objects[~far[rows, objects]], np.unique(day.truth.objects[day.truth.static])
    ate = float(np.sqrt(((path - true) ** 2).sum(axis=1).mean()))
    return len(found) / len(mapped), float(np.isin(passed, found).mean()), ate


def load_seconds(path: Path) -> float:
    """To read the map and build its graph, at the best of three."""
    times = []
    for _ in range(3):
        started = time.process_time()
        slam = SemanticSlam(saved=read_map(path))
        slam.set_pose(np.eye(4))
        for stamp in 0.0, 1.5:
            slam.add_odometry(stamp, np.eye(4))
        assert slam.localized
        times.append(time.process_time() - started)
    return min(times)


def live(scenario: Scenario) -> None:
    """Every day begins with a cold start."""
    rows, starts = [], []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "map.dcsam"
        for number in range(1, DAYS + 1):
            day = simulate(replace(scenario, day=number - 1))
            slam = SemanticSlam(saved=read_map(path) if number > 1 else None)
            result = drive(slam, day.log)
            write_map(slam.snapshot(), path)
            starts += [result.localized_at] if result.localized_at is not None else []
            if number in SHOWN:
                size = path.stat().st_size // 1000, load_seconds(path)
                rows.append((number, *score(result, day), result.localized_at or "", *size))
    title = f"Seed {scenario.seed}: {len(starts)} of {DAYS - 1} days found within {max(starts)} s"
    header = ["day", "precision", "recall", "ATE", "found at (s)", "file (kB)", "load (s)"]
    print_table(title, header, rows)


def town() -> None:
    live(Scenario(frames=750, rate=5, turnover=0))


def blocks() -> None:
    for seed in 1, 2:
        live(Scenario(seed=seed, route="laps", laps=1, rate=5, turnover=0, gnss=seed == 2))


if __name__ == "__main__":
    run_sections(__doc__, [town, blocks])

"""The targets on real data that are quick to check; benchmarks/accuracy.py has them all."""

from dataclasses import replace

import numpy as np
import pytest
from slam.scenes import play

from benchmarks import scoring
from dcsam_ros.io.files.trajectories import read_poses
from dcsam_ros.io.logs import read_log
from dcsam_ros.io.params.presets import load_config
from dcsam_ros.io.report.outputs import write_outputs
from dcsam_ros.slam import SemanticSlam


@pytest.fixture
def score(real, tmp_path):
    def run(name, preset="kitti", change=lambda log: log):
        folder = real(f"logs/{name}")
        write_outputs(play(SemanticSlam(load_config(preset)), change(read_log(folder))), tmp_path)
        return scoring.score(folder, tmp_path)

    return run


def test_kitti_00_beats_the_paper_even_if_the_odometry_restarts(score):
    def restart(log):
        odometry = log.odometry.copy()
        odometry[2600:] = np.linalg.inv(odometry[2600]) @ odometry[2600:]
        return replace(log, odometry=odometry)

    figures = score("kitti-00", change=restart)
    assert figures["ate_m"] < 2.0
    assert figures["ate_deg"] < figures["odometry_deg"]


def with_low_resolution(real, name, config):
    """The result on kitti-00 with another odometry, and the true poses."""
    folder, (_, odometry) = (
        real("logs/kitti-00"),
        read_poses(real(f"odometries/kitti-00-{name}.txt")),
    )
    result = play(SemanticSlam(config), replace(read_log(folder), odometry=odometry))
    return result, scoring.read_poses(folder / "truth/poses.txt")


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{"objects.max_range": 48.0}, {"odometry.rotation_sigma": [0.0006] * 3}]
)
def test_a_last_loop_that_is_70_m_off_is_closed(real, changes):
    result, truth = with_low_resolution(real, "lowres-a", load_config("kitti").updated(changes))
    # 16 m if it stays open, and 3.6 m or more if its misfit bends the whole map.
    assert scoring.trajectory_error(result.trajectory, truth)[0] < 3.26


@pytest.mark.slow
def test_a_closure_that_is_one_car_off_is_mended_in_hindsight(real):
    result, truth = with_low_resolution(real, "lowres-b", load_config("auto"))
    frames = np.searchsorted(result.stamps, result.map.stamps)
    assert len(result.map.closures) >= 4
    for closure in result.map.closures:
        new, old = frames[[closure.keyframe, closure.old_keyframe]]
        ours, true = (np.linalg.solve(path[new], path[old]) for path in (result.trajectory, truth))
        assert np.linalg.norm((ours - true)[:3, 3]) < 3.5  # the next car is 6 m away


def test_kitti_05_with_simulated_detections(score):
    figures = score("kitti-05-sim")
    assert figures["ate_m"] <= 2.44
    assert figures["map_precision"] >= 0.85


@pytest.mark.parametrize("name", ["tracking-0001", "tracking-0004", "tracking-0007"])
def test_the_tracking_logs(score, name):
    figures = score(name)
    assert figures["ate_m"] <= figures["odometry_m"]
    assert min(figures["map_precision"], figures["map_recall"]) >= 0.95
    assert figures["purity"] >= 0.98


@pytest.mark.parametrize(
    ("name", "preset", "limit"), [("dlr", "indoor", 0.5), ("victoria-park", "park", 3.0)]
)
def test_the_other_presets(score, name, preset, limit):
    assert score(name, preset)["ate_m"] <= limit


def test_a_cold_start_in_a_map_of_kitti_00(real):
    mapper = SemanticSlam()
    mapped = play(mapper, read_log(real("logs/kitti-00")), slice(0, 3001))
    slam = SemanticSlam(saved=mapper.snapshot(), localize=True)
    result = play(slam, read_log(real("logs/kitti-00-orb")), slice(3400, 3800), from_origin=True)
    fix = np.searchsorted(result.stamps, result.localized_at)
    assert np.linalg.norm(np.diff(result.odometry[:fix, :3, 3], axis=0), axis=1).sum() < 150
    # The second pass keeps to the lane of the first.
    apart = np.linalg.norm(result.online[fix:, None, :3, 3] - mapped.trajectory[:, :3, 3], axis=2)
    assert np.median(apart.min(axis=1)) < 1.0


def test_localising_in_the_whole_of_kitti_00_never_matches_two_fixed_objects(real):
    mapper = SemanticSlam()
    mapped = play(mapper, read_log(real("logs/kitti-00")))
    slam = SemanticSlam(saved=mapper.snapshot(), localize=True)
    result = play(slam, read_log(real("logs/kitti-00-orb")), slice(3400, None), from_origin=True)
    assert "updates undone" not in result.counts
    assert len(result.map.landmarks) == len(mapped.map.landmarks)
    errors = np.linalg.norm((result.trajectory - mapped.trajectory[3400:])[:, :3, 3], axis=1)
    assert errors.max() < 2.0

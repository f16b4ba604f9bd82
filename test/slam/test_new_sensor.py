"""The contributors' example goes through the window, the global graph and the map file."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from slam.scenes import feed, straight

from dcsam_ros.errors import InputError
from dcsam_ros.slam import Config, SemanticSlam
from dcsam_ros.slam.factors.odometry import SCALE
from dcsam_ros.slam.factors.pose_measurement import KINDS
from dcsam_ros.slam.map import pose_graph

UNSURE_OF_SCALE = Config().updated({"odometry.scale_sigma": 0.05})


@pytest.fixture
def example():
    yield runpy.run_path(str(Path(__file__).parents[2] / "examples/position_fix.py"))
    del KINDS["position_fixes"]


def test_position_fixes_bound_the_error_and_come_back_from_a_saved_map(example, caplog):
    errors = example["main"]()
    assert not caplog.records
    assert errors["odometry"] > 10
    assert errors["online"] < 1.5
    assert errors["final"] < 0.7
    assert errors["change on reloading"] < 0.02


@pytest.mark.parametrize(("x", "sigma", "field"), [(np.nan, 1.0, "position"), (0, np.inf, "sigma")])
def test_a_measurement_that_is_not_finite_is_refused(example, x, sigma, field):
    slam, fix = SemanticSlam(), example["PositionFix"]
    with pytest.raises(InputError, match=f"the {field} of a PositionFix is not finite"):
        slam.add_measurement(0.0, fix(0, np.array([x, 0.0, 0.0]), np.zeros(3), sigma))
    slam.add_measurement(0.0, fix(0, np.zeros(3), np.zeros(3), 1.0))
    feed(slam, straight(40), [(20.0, 4.0, 0.0)])
    result = slam.finish()
    assert len(result.map.landmarks) == 1 and "updates undone" not in result.counts


def drive_with_fixes(example, slam, poses, odometry):
    for frame, (pose, odom_T_body) in enumerate(zip(poses, odometry, strict=True)):
        slam.add_odometry(frame / 10, odom_T_body)
        if frame % 10 == 0:
            fix = example["PositionFix"](0, pose[:3, 3], np.zeros(3), 0.1)
            slam.add_measurement(frame / 10, fix)


def test_a_scale_that_fixes_have_taught_outlasts_its_bias_segment(example, monkeypatch):
    monkeypatch.setattr(pose_graph, "MAX_SEGMENT_KEYFRAMES", 25)
    slam, poses, odometry = SemanticSlam(UNSURE_OF_SCALE), straight(600), straight(600, speed=7.6)
    drive_with_fixes(example, slam, poses[:200], odometry[:200])
    feed(slam, poses[200:], [], odometry[200:], start=20.0)
    assert slam.finish().trajectory[-1] == pytest.approx(poses[-1], abs=1.0)
    assert len(slam.snapshot()["stretches"]) == 3


def test_the_fixes_of_a_saved_map_leave_the_scale_free(example):
    first, poses = SemanticSlam(UNSURE_OF_SCALE), straight(100)
    drive_with_fixes(example, first, poses, poses)
    first.finish()
    second = SemanticSlam(UNSURE_OF_SCALE, first.snapshot())
    second.set_pose(poses[-1])
    feed(second, poses, [])
    second.finish()
    priors = second.snapshot()["stretches"]["bias_covariance"]
    assert priors[[0, -1], SCALE, SCALE] == pytest.approx([1, 1])

"""Whatever goes wrong in an update, the run goes on and keeps its map."""

import logging
from dataclasses import replace

import gtsam
import numpy as np
import pytest
from slam.scenes import block, feed, play, positions, straight

from dcsam_ros.io.logs import read_log
from dcsam_ros.io.params.presets import load_config
from dcsam_ros.slam import SemanticSlam
from dcsam_ros.slam.backend.graph import Graph
from dcsam_ros.slam.frontend.tracker import Tracker
from dcsam_ros.slam.map.object_map import ObjectMap
from dcsam_ros.slam.map.pose_graph import PoseGraph
from dcsam_ros.slam.methods import tracks
from dcsam_ros.solver import Solver

CARS = [(20.0, 4.0, 0.0), (27.0, 4.0, 0.0), (31.0, -4.0, 0.5), (50.0, -4.0, 0.0), (85.0, 4.0, 0.0)]
POSES = straight(120)


def assert_whole(result):
    np.testing.assert_allclose(result.trajectory, POSES, atol=0.02)
    np.testing.assert_allclose(positions(result), CARS, atol=0.02)
    assert set(result.associations.values()) == {landmark.id for landmark in result.map.landmarks}


@pytest.mark.parametrize("preset", ["kitti", "paper"])
def test_a_singular_update_is_undone_and_the_run_goes_on(preset, caplog):
    slam = SemanticSlam(load_config(preset).updated({"keyframes.interval": 0.5}))
    feed(slam, POSES[:42], CARS)
    # No input is known to do this, so two points tied only to each other are slipped in.
    poses, keys = slam._run.session.poses, [gtsam.symbol("t", 10**6 + n) for n in range(2)]
    poses.initial.update(dict.fromkeys(keys, np.zeros(3)))
    poses._priors.append(
        gtsam.BetweenFactorPoint3(*keys, np.ones(3), gtsam.noiseModel.Unit.Create(3))
    )
    with caplog.at_level(logging.WARNING):
        feed(slam, POSES[42:], CARS, start=4.2)
    result = slam.finish()
    assert result.counts["updates undone"] == 1
    assert "was undone" in caplog.text
    assert_whole(result)


@pytest.mark.parametrize(
    ("owner", "name", "call"),
    [
        (Tracker, "observe", 42),
        (Tracker, "measure", 6),
        (PoseGraph, "add_keyframe", 5),
        (ObjectMap, "_measure", 4),
        (ObjectMap, "_attach", 5),
        (tracks, "match_nearby", 4),
        (Graph, "converge", 1),
    ],
)
def test_any_exception_in_any_step_is_survived_and_counted(monkeypatch, caplog, owner, name, call):
    step, calls = getattr(owner, name), []

    def failing(*arguments, **options):
        calls.append(None)
        if len(calls) == call:
            raise ZeroDivisionError("a defect")
        return step(*arguments, **options)

    monkeypatch.setattr(owner, name, failing)
    slam = SemanticSlam()
    feed(slam, POSES, CARS)
    result = slam.finish()
    assert result.counts["updates undone"] == 1
    assert "ZeroDivisionError: a defect" in caplog.text
    assert_whole(result)


def test_rounding_does_not_grow_from_one_recovery_to_the_next(monkeypatch):
    poses, slam = block(1.6), SemanticSlam()
    monkeypatch.setattr(Tracker, "observe", lambda *_: 1 / 0)
    feed(slam, poses, CARS)
    result = slam.finish()
    assert result.counts["updates undone"] >= 45
    np.testing.assert_allclose(np.linalg.det(result.map.keyframes), 1, atol=1e-12)
    np.testing.assert_allclose(result.trajectory, poses, atol=0.02)


@pytest.mark.parametrize("time_offset", [0.0, -0.25])
def test_a_fault_in_every_frame_costs_one_recovery_an_update(monkeypatch, time_offset):
    slam = SemanticSlam(load_config("kitti").updated({"calibration.time_offset": time_offset}))
    feed(slam, POSES[:42], CARS)
    monkeypatch.setattr(Tracker, "observe", lambda *_: 1 / 0)
    feed(slam, POSES[42:72], CARS, start=4.2)
    monkeypatch.undo()
    feed(slam, POSES[72:], CARS, start=7.2)
    result = slam.finish()
    assert result.counts["updates undone"] == 4
    assert (np.diff(result.map.stamps) > 0).all()
    assert len(result.map.landmarks) == len(CARS)


@pytest.mark.parametrize("heals", [True, False])
def test_a_lasting_fault_leaves_the_map_so_far_and_every_pose(monkeypatch, heals):
    slam = SemanticSlam()
    feed(slam, POSES[:42], CARS)
    monkeypatch.setattr(Solver, "update", lambda *_: 1 / 0)
    feed(slam, POSES[42:70], CARS, start=4.2)
    if heals:
        monkeypatch.undo()
    feed(slam, POSES[70:], CARS, start=7.0)
    result, mapped = slam.finish(), CARS if heals else CARS[:4]
    assert result.counts["updates undone"] >= 2
    np.testing.assert_allclose(result.trajectory, POSES, atol=0.02)
    np.testing.assert_allclose(positions(result), mapped, atol=0.02)
    assert len(slam.snapshot()["landmarks"]) == len(mapped)


def test_a_solve_that_does_not_converge_is_counted(monkeypatch):
    slam, converge = SemanticSlam(), Solver.converge
    feed(slam, POSES, CARS)
    assert "solves not converged" not in slam.finish().counts
    monkeypatch.setattr(Solver, "converge", lambda s: replace(converge(s), converged=False))
    assert slam.finish().counts["solves not converged"] == 1


def test_objects_that_merge_in_a_chain_under_a_closure(real, cases):
    slam = SemanticSlam(load_config(cases("mrclam.yaml")))
    result = play(slam, read_log(real("robots/mrclam7-r5")))
    assert "updates undone" not in result.counts
    # A tube 0.18 m from the next may lose its sightings to that, and then counts as gone.
    assert 15 <= len(slam.snapshot()["landmarks"]) < 60
    assert len(result.map.landmarks) >= 14

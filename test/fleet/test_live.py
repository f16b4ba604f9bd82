"""The fleet node's alignment without ROS, on simulated drives."""

from dataclasses import replace

import numpy as np
import pytest
from fleet.robots import FIRST, SECOND, THIRD, TOWN, mapped, misplacement

from dcsam_ros.fleet.live import Fleet, RobotMap
from dcsam_ros.slam.map.serialization import as_loaded


def published(saved):
    world = as_loaded(saved)
    return RobotMap(world.stamps[0], world.keyframes, world.landmarks)


def test_the_frame_outlasts_a_restart_of_the_robot_that_gave_it():
    fleet = Fleet()
    shared = fleet.update({"a": published(mapped(FIRST)), "b": published(mapped(SECOND))})
    np.testing.assert_allclose(shared.fleet_T_map["a"], np.eye(4), atol=1e-9)
    before = shared.fleet_T_map["b"]
    assert misplacement(before, FIRST, SECOND) < 3.0

    shared = fleet.update({"a": published(mapped((190, 195)))})
    assert list(shared.apart) == ["a"] and list(shared.fleet_T_map) == ["b"]

    shared = fleet.update({"a": published(mapped(THIRD))})
    np.testing.assert_allclose(shared.fleet_T_map["b"], before, atol=1e-6)
    assert misplacement(np.linalg.inv(before) @ shared.fleet_T_map["a"], SECOND, THIRD) < 3.0
    whole = mapped((0, TOWN.frames))["landmarks"]
    assert len(shared.landmarks) == pytest.approx(len(whole), abs=3)


def test_the_frame_stays_when_a_robot_moves_into_a_saved_map():
    fleet, new_T_old = Fleet(), np.eye(4)
    new_T_old[:2, 3] = 500, -40
    fleet.update({"a": published(mapped(FIRST))})
    shared = fleet.update({"a": published(mapped(FIRST).moved(new_T_old))})
    np.testing.assert_allclose(shared.fleet_T_map["a"] @ new_T_old, np.eye(4), atol=1e-6)


def test_many_robots_are_all_aligned_though_each_is_compared_with_few():
    spans = [FIRST, SECOND, THIRD] * 3
    news = {f"r{number}": published(mapped(span)) for number, span in enumerate(spans)}
    shared = Fleet().update(news | {"lost": published(mapped(FIRST, replace(TOWN, seed=4)))})
    assert list(shared.apart) == ["lost"]
    assert len(shared.landmarks) == pytest.approx(len(mapped((0, TOWN.frames))["landmarks"]), abs=3)

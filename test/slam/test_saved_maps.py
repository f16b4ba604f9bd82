"""Going on from a saved map: finding the robot in it, extending it, or leaving it fixed."""

from dataclasses import replace

import numpy as np
import pytest
from slam.scenes import feed, play, pose, positions, straight

from dcsam_ros.errors import ConfigError
from dcsam_ros.io.maps import read_map, write_map
from dcsam_ros.io.params.presets import load_config
from dcsam_ros.simulation import Scenario, simulate
from dcsam_ros.slam import Config, SemanticSlam

LAPS = Scenario(route="laps", laps=2, seed=2)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """A drive of two laps, the result of most of its first lap, and that map through a file."""
    drive = simulate(LAPS)
    slam, path = SemanticSlam(), tmp_path_factory.mktemp("maps") / "town.dcsam"
    result = play(slam, drive.log, slice(0, len(drive.log.stamps) * 4 // 10))
    write_map(slam.snapshot(), path)
    return drive, result, read_map(path)


def second_lap(drive):
    return slice(len(drive.log.stamps) * 55 // 100, None)


def error_in_map(drive, mapped, frame, world_T_body):
    """Metres from where the map, with its own drift, has that place."""
    truth = drive.truth.poses
    nearest = np.linalg.norm(
        (truth[: len(mapped.stamps)] - truth[frame])[:, :3, 3], axis=1
    ).argmin()
    wanted = mapped.trajectory[nearest] @ np.linalg.solve(truth[nearest], truth[frame])
    return np.linalg.norm((wanted - world_T_body)[:3, 3])


def test_a_loaded_map_is_the_same_graph(town):
    _, mapped, saved = town
    slam = SemanticSlam(saved=saved)
    slam.set_pose(mapped.trajectory[-1])
    slam.add_odometry(0.0, pose())
    world = slam.finish().map
    np.testing.assert_allclose(world.keyframes[: world.first], mapped.map.keyframes, atol=1e-3)
    assert world.closures == mapped.map.closures
    for after, before in zip(world.landmarks, mapped.map.landmarks, strict=True):
        assert (after.id, after.sightings) == (before.id, before.sightings)
        assert after.probabilities == pytest.approx(before.probabilities)
        np.testing.assert_allclose(after.position, before.position, atol=1e-3)
        np.testing.assert_allclose(after.covariance, before.covariance, rtol=0.02, atol=0.02)


def test_the_robot_finds_itself_and_leaves_a_fixed_map_alone(town):
    drive, mapped, saved = town
    slam, frames = SemanticSlam(saved=saved, localize=True), second_lap(drive)
    assert not slam.localized
    result = play(slam, drive.log, frames, from_origin=True)
    assert slam.localized and slam.correction.localized
    fix = np.searchsorted(result.stamps, result.localized_at)
    for frame in (fix, fix + 20):
        assert error_in_map(drive, mapped, frames.start + frame, result.online[frame]) < 1.0
    assert error_in_map(drive, mapped, frames.start, result.trajectory[0]) < 1.5
    np.testing.assert_array_equal(positions(result), positions(mapped))
    assert slam.snapshot() is saved


def test_a_second_session_extends_the_map_and_can_be_saved_again(town, tmp_path):
    drive, mapped, saved = town
    slam = SemanticSlam(saved=saved)
    result = play(slam, drive.log, second_lap(drive), from_origin=True)
    objects = {landmark: drive.truth.objects[i] for i, landmark in result.associations.items()}
    old = {drive.truth.objects[i] for i in mapped.associations}
    old_ids = {landmark.id for landmark in mapped.map.landmarks}
    again = [landmark for landmark, obj in objects.items() if obj in old]
    assert len(again) > 15
    assert np.mean([landmark in old_ids for landmark in again]) > 0.9
    assert len(result.map.landmarks) > len(old_ids) + 3
    write_map(slam.snapshot(), tmp_path / "more.dcsam")
    third = SemanticSlam(saved=read_map(tmp_path / "more.dcsam"))
    assert play(third, drive.log, slice(0, 300)).localized_at is not None


@pytest.mark.parametrize("route", ["town", "street"])
@pytest.mark.slow
def test_no_fix_is_claimed_on_streets_that_are_not_in_the_map(town, route):
    slam = SemanticSlam(saved=town[2])
    result = play(slam, simulate(Scenario(route=route, seed=9, frames=600)).log)
    assert result.localized_at is None
    assert not slam.correction.localized
    assert slam.snapshot() is town[2]


@pytest.mark.parametrize("localize", [True, False])
def test_a_rough_hint_is_refined_and_a_second_hint_overrides_a_wrong_one(town, localize):
    drive, mapped, saved = town
    slam, log = SemanticSlam(saved=saved, localize=localize), drive.log
    slam.set_pose(mapped.trajectory[40] @ pose(0, 150))
    feed(slam, straight(20, speed=0.0), [], start=-2.0)
    assert slam.localized
    slam.set_pose(mapped.trajectory[40] @ pose(1.5, -1.0, 0.05), np.diag([0, 0, 0.01, 4.0, 4.0, 0]))
    result = play(slam, log, slice(40, 200), from_origin=True)
    assert error_in_map(drive, mapped, 199, result.online[-1]) < 0.7


def test_a_map_of_the_papers_method_can_be_localised_in(town, tmp_path):
    drive = town[0]
    paper = SemanticSlam(load_config("paper").updated({"keyframes.interval": 0.5}))
    mapped = play(paper, drive.log, slice(0, 200))
    write_map(paper.snapshot(), tmp_path / "paper.dcsam")
    slam = SemanticSlam(saved=read_map(tmp_path / "paper.dcsam"), localize=True)
    slam.set_pose(mapped.trajectory[20] @ pose(1.0))
    result = play(slam, drive.log, slice(20, 180), from_origin=True)
    assert error_in_map(drive, mapped, 179, result.online[-1]) < 0.7


def test_a_map_that_does_not_suit_the_settings_is_refused(town):
    with pytest.raises(ConfigError, match="needs a saved map"):
        SemanticSlam(localize=True)
    with pytest.raises(ConfigError, match="the map has the classes disc, but"):
        SemanticSlam(saved=replace(town[2], classes=("disc",)))
    with pytest.raises(ConfigError, match="cannot go on from a saved map"):
        SemanticSlam(load_config("paper"), town[2])


def test_a_change_of_settings_reaches_the_search_for_the_saved_map(town):
    drive, _, saved = town
    slam = SemanticSlam(Config().updated({"closure.fix_odds": 1e6}), saved, localize=True)
    slam.configure({"closure.fix_odds": Config().closure.fix_odds})
    assert play(slam, drive.log, second_lap(drive)).localized_at is not None

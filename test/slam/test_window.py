"""The sliding window stays small, and gives what the whole graph would."""

from collections import Counter
from itertools import count

import numpy as np
import pytest
from slam.scenes import block, drifting, feed, irregular_row, play, pose, positions, run, straight

from dcsam_ros.io.maps import read_map, write_map
from dcsam_ros.io.report.evaluation import trajectory_error
from dcsam_ros.simulation import Scenario, simulate
from dcsam_ros.slam import Config, Detection, SemanticSlam
from dcsam_ros.slam.map import pose_graph
from dcsam_ros.solver import Solver, SolverError

WHOLE = Config().updated({"keyframes.window": 0.0})
LOOP, CARS = block(1.4, length=200), irregular_row(10, 190, seed=1)
ODOMETRY = drifting(LOOP, 0.00015)


def window_variables(slam):
    return slam._run.session.mapper.estimate.window.values().size()


def frames(slam, log):
    for stamp, odom_T_body, detections in zip(
        log.stamps, log.odometry, log.detections, strict=True
    ):
        slam.add_odometry(stamp, odom_T_body)
        slam.add_detections(stamp, detections)
        yield odom_T_body


@pytest.fixture(scope="module")
def town():
    return simulate(Scenario(seed=1, frames=2000))


@pytest.mark.slow
def test_poses_covariances_and_the_map_are_those_of_the_whole_graph(town):
    slams = SemanticSlam(), SemanticSlam(WHOLE)
    thin, whole = (
        [slam.correction.locate(odom_T_body) for odom_T_body in frames(slam, town.log)]
        for slam in slams
    )
    assert window_variables(slams[0]) < window_variables(slams[1]) / 3
    apart = [
        np.linalg.norm((a - b)[:3, 3]) / np.sqrt(spread[3:, 3:].trace())
        for (a, _), (b, spread) in zip(thin, whole, strict=True)
    ]
    wider = [np.sqrt(np.diag(a) / np.diag(b)) for (_, a), (_, b) in zip(thin, whole, strict=True)]
    assert np.percentile(apart, 90) < 0.3  # standard deviations
    assert np.abs(np.percentile(wider, [10, 90], axis=0) - 1).max() < 0.15

    thin, whole = ({one.id: one for one in slam.map().landmarks} for slam in slams)
    pairs = [(thin[id_], whole[id_]) for id_ in thin.keys() & whole.keys()]
    assert len(pairs) > 0.97 * len(whole)
    apart = [
        np.linalg.norm(a.position - b.position) / b.covariance.trace() ** 0.5 for a, b in pairs
    ]
    assert np.percentile(apart, 90) < 1  # the global graph lags the window
    assert 0.8 < np.median([a.covariance.trace() / b.covariance.trace() for a, b in pairs]) < 1.3

    thin, whole = (slam.finish() for slam in slams)
    assert any(closure.accepted for closure in thin.map.closures)
    np.testing.assert_allclose(thin.trajectory, whole.trajectory, atol=0.1)


@pytest.mark.slow
def test_looking_at_the_map_changes_nothing_and_renews_only_what_has_moved(town):
    slam, before, renewed = SemanticSlam(), [], []
    for frame, _ in enumerate(frames(slam, town.log)):
        if frame % 10 == 9:
            now = slam.map().landmarks
            renewed.append(len(set(now) - set(before)) / len(now or [None]))
            before = now
        if frame % 500 == 499:
            stored = slam.snapshot()
            saved = stored["landmarks"][stored.existence() >= 0.5]
            shown = {one.id: one.position for one in before}
            assert max(np.linalg.norm(shown[id_] - at) for id_, at, _ in saved.tolist()) < 1.2
    assert np.median(renewed[-50:]) < 0.35
    np.testing.assert_array_equal(slam.finish().online, play(SemanticSlam(), town.log).online)


@pytest.mark.slow
def test_laps_leave_the_window_and_the_map_as_large_as_they_were():
    drive, slam, sizes, landmarks = simulate(Scenario(route="laps", laps=8)), SemanticSlam(), [], []
    for frame, _ in enumerate(frames(slam, drive.log)):
        if frame % 10 == 9:
            sizes.append(window_variables(slam))
            landmarks.append(len(slam.map().landmarks))
    quarter = len(sizes) // 4
    assert max(sizes[-quarter:]) < 1.3 * max(sizes[:quarter])
    assert landmarks[-1] <= landmarks[quarter] + 2
    assert trajectory_error(slam.finish().trajectory, drive.truth.poses)[0] < 0.4


def test_a_map_saved_in_mid_drive_is_the_whole_drive(tmp_path):
    slam = SemanticSlam()
    feed(slam, LOOP, CARS, ODOMETRY)
    write_map(slam.snapshot(), tmp_path / "map.dcsam")
    saved, final = read_map(tmp_path / "map.dcsam"), slam.finish()
    np.testing.assert_allclose(saved["landmarks"]["position"], positions(final), atol=0.3)
    again = SemanticSlam(saved=saved)
    again.set_pose(final.trajectory[-1])
    again.add_odometry(0.0, pose())
    np.testing.assert_allclose(positions(again.finish()), positions(final), atol=0.05)


def test_a_drive_goes_on_after_it_was_finished():
    slam, half = SemanticSlam(), len(LOOP) * 6 // 10
    feed(slam, LOOP[:half], CARS, ODOMETRY)
    slam.finish()
    whole = window_variables(slam)
    feed(slam, LOOP[half : half + 20], CARS, ODOMETRY[half:], start=half / 10)
    assert window_variables(slam) < 0.6 * whole
    feed(slam, LOOP[half + 20 :], CARS, ODOMETRY[half + 20 :], start=half / 10 + 2)
    result = slam.finish()
    assert len(result.map.landmarks) == len(CARS)
    assert trajectory_error(result.trajectory, np.array(LOOP))[0] < 0.3


@pytest.mark.slow
def test_an_object_that_never_leaves_the_view_is_marginalised_too():
    config = Config().updated({"keyframes.interval": 0.1, "odometry.rotation_sigma": [0.02] * 3})
    slam, post = SemanticSlam(config), np.array([5.0, 0.0, 0.0, 1.0])
    for frame in range(700):  # turning on the spot, so there is no travel to count
        world_T_body = pose(yaw=0.15 * frame)
        slam.add_odometry(frame / 10, world_T_body)
        slam.add_detections(
            frame / 10, [Detection("car", 1.0, np.linalg.solve(world_T_body, post)[:3])]
        )
    assert window_variables(slam) < 420
    for (landmark,) in (slam.map().landmarks, slam.finish().map.landmarks):
        assert landmark.sightings == 700
        np.testing.assert_allclose(landmark.position, post[:3], atol=0.01)


def test_the_way_up_may_be_found_after_its_keyframes_were_marginalised():
    poses = block(0.6, length=700)
    thin, whole = (run(poses, [], drifting(poses, 1e-4), config) for config in (Config(), WHOLE))
    np.testing.assert_allclose(thin.online, whole.online, atol=0.1)


@pytest.mark.slow
def test_a_long_straight_road_is_mapped_exactly():
    cars = irregular_row(10, 700, seed=2)
    slam = SemanticSlam()
    feed(slam, straight(900), cars)
    world = slam.map()
    np.testing.assert_allclose([one.position for one in world.landmarks], cars, atol=1e-3)
    np.testing.assert_allclose(world.keyframes, straight(900)[::10], atol=1e-3)


@pytest.mark.slow
def test_a_fault_in_any_graph_loses_no_landmark(monkeypatch):
    update, callers = Solver.update, []

    def failing(solver, *edits):
        callers.append(
            solver is slam._run.session.mapper.estimate.window._solver
            if slam._run.session
            else True
        )
        if len(callers) == fault:
            raise SolverError("a fault")
        return update(solver, *edits)

    monkeypatch.setattr(Solver, "update", failing)
    slam, fault = SemanticSlam(), 0
    feed(slam, LOOP, CARS, ODOMETRY)
    slam.finish()
    # The solves of submaps and of the global graph, the window's after them, and the last.
    others = [n for n, is_window in zip(count(1), callers) if not is_window]
    for fault in {*others[1::5], *(n + 1 for n in others[::4]), len(callers)}:
        slam, callers = SemanticSlam(), []
        camera = feed(slam, LOOP, CARS, ODOMETRY)
        result = slam.finish()
        assert result.counts["updates undone"] == 1
        first_pass = Counter(
            camera.objects[i] for i in result.associations if i < len(camera.objects) / 2
        )
        assert len(first_pass) == len(CARS), fault
        assert trajectory_error(result.trajectory, np.array(LOOP))[0] < 1.0, fault


def test_an_object_stays_on_its_own_side_of_a_degraded_step():
    # The last car is seen only before the step, but lies beside the keyframe after it.
    cars, poses, slam = [(20.0, 4.0, 0.0), (52.0, 14.0, 0.0)], straight(600), SemanticSlam()
    feed(slam, poses[:45], cars)
    slam.add_odometry(4.5, poses[45], np.diag([1e-6] * 3 + [100.0] * 3))
    feed(slam, poses[46:], [], start=4.6)
    assert slam._run.session.poses.oldest > 5
    assert [one.covariance.trace() < 3 for one in slam.map().landmarks] == [True, True]


def test_a_bias_segment_may_begin_and_be_calibrated_between_two_slides(monkeypatch):
    monkeypatch.setattr(pose_graph, "MAX_SEGMENT_KEYFRAMES", 7)
    cars = irregular_row(450, 700, seed=2)  # so that the first calibration comes late
    result = run(straight(900), cars)
    assert "updates undone" not in result.counts
    np.testing.assert_allclose(result.online, straight(900), atol=0.01)
    np.testing.assert_allclose(positions(result), cars, atol=0.01)


def test_a_long_drive_with_no_loop_needs_no_update_undone():
    poses = straight(1500, speed=40.0)
    assert "updates undone" not in run(poses, [], odometry__jump_distance=0).counts

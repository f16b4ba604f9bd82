"""Odometry and detections as robots really send them."""

import pickle

import gtsam
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from slam.scenes import Camera, feed, irregular_row, pose, positions, run, straight

from dcsam_ros.errors import InputError
from dcsam_ros.io.params.presets import load_config
from dcsam_ros.simulation import Scenario, simulate
from dcsam_ros.slam import Detection, SemanticSlam

CARS = [(20.0, 4.0, 0.0), (27.0, 4.0, 0.0), (31.0, -4.0, 0.5)]


def test_the_result_does_not_depend_on_how_the_streams_interleave():
    log, results = simulate(Scenario(frames=200)).log, []
    for lag in (0.001, 0.85, -3.0):
        slam = SemanticSlam()
        events = [(t + lag * kind, kind, i) for i, t in enumerate(log.stamps) for kind in (0, 1)]
        for _, kind, i in sorted(events):
            if kind:
                slam.add_detections(log.stamps[i], log.detections[i])
            else:
                slam.add_odometry(log.stamps[i], log.odometry[i])
        results.append(slam.finish())
    for other in results[1:]:
        assert other.associations == results[0].associations
        np.testing.assert_allclose(other.trajectory, results[0].trajectory, atol=1e-9)
        np.testing.assert_allclose(other.online, results[0].online, atol=1e-9)


def test_slow_late_detections_are_used_at_their_own_stamp():
    slam, start = SemanticSlam(), 1.7e9
    for frame in range(300):
        slam.add_odometry(start + frame / 50, pose(5 * frame / 50))
        if frame % 25 == 0 and frame > 25:
            seen = frame / 50 - 0.507
            slam.add_detections(start + seen, Camera().see(pose(5 * seen), CARS))
    np.testing.assert_allclose(positions(slam.finish()), CARS, atol=0.01)


def test_the_mounting_is_applied():
    optical = gtsam.Rot3(np.array([[0, 0, 1.0], [-1, 0, 0], [0, -1, 0]]))
    body_T_sensor, slam = gtsam.Pose3(optical, np.array([1.0, 0, 1.6])), SemanticSlam()
    for frame, world_T_body in enumerate(straight(45)):
        seen = Camera().see(world_T_body, CARS)
        detections = [Detection("car", 1.0, body_T_sensor.transformTo(d.position)) for d in seen]
        slam.add_odometry(frame / 10, world_T_body)
        slam.add_detections(frame / 10, detections, body_T_sensor=body_T_sensor.matrix())
    np.testing.assert_allclose(positions(slam.finish()), CARS, atol=0.01)


def test_odometry_alone_gives_poses_with_growing_uncertainty():
    slam, sigmas = SemanticSlam(), []
    for frame, world_T_body in enumerate(straight(100)):
        slam.add_odometry(frame / 10, world_T_body)
        if slam.correction:
            placed, covariance = pickle.loads(pickle.dumps(slam.correction)).locate(world_T_body)
            np.testing.assert_allclose(placed, world_T_body, atol=1e-6)
            sigmas.append(np.trace(covariance))
    assert len(sigmas) == 90
    assert (np.diff(sigmas) > 0).all()


def test_detections_with_no_odometry_at_their_stamp_are_counted():
    slam, car = SemanticSlam(), [Detection("car", 1.0, np.array([9.0, 0, 0]))]
    slam.add_detections(-5.0, car)
    slam.add_odometry(0.0, pose())
    slam.add_detections(99.0, car)
    assert slam.finish().counts["dropped: no odometry at its stamp"] == 2


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda slam: slam.add_odometry(0.5, pose()), "not after the last"),
        (lambda slam: slam.add_odometry(np.nan, pose()), "stamp is nan"),
        (lambda slam: slam.add_odometry(1.95, np.full((4, 4), np.nan)), "not a finite 4x4"),
        (lambda slam: slam.add_odometry(1.95, np.diag([0, 0, 0, 1.0])), "holds no rotation"),
        (lambda slam: slam.add_odometry(1.95, np.diag([1, 1, -1, 1])), "holds no rotation"),
        (lambda slam: slam.add_odometry(1.95, np.diag([1, 1.02, 1, 1])), "holds no rotation"),
        (lambda slam: slam.add_odometry(1.95, pose(), np.full((6, 6), 1.8e307)), "finite 6x6"),
        (lambda slam: slam.add_detections(0.5, []), "not after the last"),
        (
            lambda slam: slam.add_detections(1.95, [Detection("car", box=(1, 1, 9, 9))]),
            "calibration",
        ),
        (lambda slam: slam.set_pose(pose()), "needs a saved map"),
    ],
)
def test_unusable_input_is_refused_and_the_run_goes_on(fault, cause):
    slam, poses = SemanticSlam(), straight(45)
    feed(slam, poses[:20], CARS)
    with pytest.raises(InputError, match=cause):
        fault(slam)
    feed(slam, poses[20:], CARS, start=2.0)
    np.testing.assert_allclose(positions(slam.finish()), CARS, atol=0.01)


@pytest.mark.parametrize("preset", ["kitti", "paper"])
@pytest.mark.slow
def test_standing_still_for_an_hour_grows_neither_the_graph_nor_the_confidence(preset):
    slam, rng, maps = SemanticSlam(load_config(preset)), np.random.default_rng(0), []
    for second in range(3600):
        slam.add_odometry(second, pose(*rng.normal(0, 1e-3, 3)))
        slam.add_detections(second, Camera().see(pose(), CARS[:1]))
        if second in (120, 3599):
            maps.append(slam.snapshot())
    early, late = ({name: len(rows) for name, rows in saved.tables.items()} for saved in maps)
    assert early == late
    assert (late["keyframes"], late["landmarks"]) == (1, 1)
    spreads = [np.trace(saved["landmarks"]["covariance"][0]) for saved in maps]
    assert spreads[1] > 0.95 * spreads[0]


@pytest.mark.parametrize("jump", [np.linalg.inv(pose(16.0)), pose(300, -40, 2.0), pose(0, 6)])
def test_a_jump_of_the_odometry_is_not_taken_as_motion(jump):
    poses, slam = straight(45), SemanticSlam()
    feed(slam, poses[:20], CARS)
    slam.add_odometry(2.0, jump @ poses[20])
    np.testing.assert_allclose(slam.correction.locate(jump @ poses[20])[0], poses[20], atol=0.01)
    feed(slam, poses[21:], CARS, [jump @ p for p in poses[21:]], start=2.1)
    result = slam.finish()
    assert result.counts["odometry jumps"] == 1
    np.testing.assert_allclose(result.trajectory, poses, atol=0.01)
    np.testing.assert_allclose(positions(result), CARS, atol=0.01)


def test_one_wild_pose_leaves_no_trace():
    poses = straight(45)
    result = run(poses, CARS, [*poses[:20], pose(500, 500, 1.0), *poses[21:]])
    np.testing.assert_allclose(result.trajectory, poses, atol=0.01)


def test_a_gap_is_bridged_with_wide_noise_and_objects_close_it():
    cars, poses, slam = (
        [(x, y, 0.0) for x in (23.0, 30.0) for y in (-4.0, 5.0)],
        straight(90, 2.0),
        SemanticSlam(),
    )
    feed(slam, poses[:50], cars)
    for frame in range(50, 60):
        with pytest.raises(InputError):
            slam.add_odometry(frame / 10, np.full((4, 4), np.nan))
    # While it was lost, the odometry missed half a metre.
    feed(slam, poses[60:], cars, [pose(-0.5) @ p for p in poses[60:]], start=6.0)
    result = slam.finish()
    assert result.counts["odometry gaps"] == 1
    np.testing.assert_allclose(result.trajectory[-1], poses[-1], atol=0.2)
    assert len(result.map.landmarks) == len(cars)


def test_absurdly_wide_noise_does_not_make_the_system_singular():
    slam, poses = SemanticSlam(), straight(120)
    feed(slam, poses[:42], CARS)
    slam.add_odometry(4.2, poses[42], 9e11 * np.eye(6))
    slam.add_detections(4.2, [Detection("car", 1.0, np.ones(3), covariance=9e11 * np.eye(3))])
    feed(slam, poses[43:], CARS, start=4.3)
    result = slam.finish()
    assert "updates undone" not in result.counts
    assert result.counts["dropped: too uncertain"] == 1
    np.testing.assert_allclose(result.trajectory, poses, atol=0.02)


def test_a_frame_may_hold_a_thousand_detections_and_no_more():
    slam, car = SemanticSlam(), Detection("car", position=np.array(CARS[0]))
    with pytest.raises(InputError, match="a frame has 1001 detections; the limit is 1000"):
        slam.add_detections(0.0, [car] * 1001)
    slam.add_detections(0.0, [car] * 1000)
    assert slam.counts["detections"] == 1000


def test_the_uncertainty_grows_while_the_robot_stands_with_its_odometry_lost():
    slam, sigmas = SemanticSlam(), []
    for step in range(301):
        slam.add_odometry(step / 10, pose(), np.diag([0, 0, 0, 1.0, 1.0, 1.0]))
        slam.add_detections(step / 10, [])
        sigmas.append(slam.correction.locate(pose())[1][3, 3] ** 0.5)
    np.testing.assert_allclose(sigmas[10::10], np.sqrt(np.arange(10, 301, 10)), rtol=0.01)


def test_noise_too_small_for_a_keyframe_is_published_too():
    slam = SemanticSlam()
    for step in range(101):
        slam.add_odometry(step / 10, pose(), np.diag([0, 0, 0, 1e-3, 0, 0]))
    assert slam.finish().counts["keyframes"] == 1
    assert slam.correction.locate(pose())[1][3, 3] == pytest.approx(0.1, rel=0.01)


@pytest.mark.parametrize("ahead", [5.0, 1000.0])
@pytest.mark.parametrize("streams", [["detections"], ["odometry"], ["odometry", "detections"]])
def test_one_stamp_far_ahead_costs_that_message_only(streams, ahead):
    poses, slam = straight(120), SemanticSlam()
    feed(slam, poses[:20], CARS)
    if "odometry" in streams:
        slam.add_odometry(1.95 + ahead, pose(15.6))
    if "detections" in streams:
        slam.add_detections(1.95 + ahead, [Detection("car", 1.0, np.array([9.0, 0, 0]))])
    feed(slam, poses[20:], CARS, start=2.0)
    result, clean = slam.finish(), run(poses, CARS)
    assert sum(n for name, n in result.counts.items() if "far ahead" in name) == len(streams)
    assert not result.counts.get("odometry gaps")
    np.testing.assert_allclose(result.online, clean.online, atol=1e-6)
    assert [one.sightings for one in result.map.landmarks] == [
        one.sightings for one in clean.map.landmarks
    ]


def test_a_long_pause_loses_no_pose():
    poses, slam = straight(45), SemanticSlam()
    feed(slam, poses[:20], CARS)
    feed(slam, poses[20:44], CARS, start=500.0)
    feed(slam, poses[44:], CARS, start=900.0)
    result = slam.finish()
    np.testing.assert_allclose(result.trajectory, poses, atol=0.01)
    assert [name for name in result.counts if name.startswith("dropped")] == []


def test_each_sensor_has_its_own_stamp_order_and_an_object_passes_between_them():
    poses, results, rear = straight(70), [], pose(yaw=np.pi)
    for lag in (0, 2):
        slam, camera = SemanticSlam(), Camera()
        for frame, world_T_body in enumerate(poses):
            slam.add_odometry(frame / 10, world_T_body)
            slam.add_detections(frame / 10, camera.see(world_T_body, CARS), sensor="front")
            if frame >= lag:
                seen = camera.see(poses[frame - lag] @ rear, CARS)
                slam.add_detections((frame - lag) / 10, seen, None, rear, "rear")
        results.append(slam.finish())
        assert results[-1].associations == camera.objects
    np.testing.assert_allclose(positions(results[1]), CARS, atol=0.01)


@pytest.mark.parametrize("detector_pauses", [True, False])
def test_short_gaps_in_a_correct_odometry_do_not_let_the_pose_slip_by_a_cone(detector_pauses):
    poses, slam, camera = straight(150, speed=3.0), SemanticSlam(load_config("indoor")), Camera()
    slam.configure({"objects.max_range": 4.5})
    cones = [(x, side, 0.0) for x in np.arange(2.0, 44.0, 1.8) for side in (-1.0, 1.0)]
    for frame, world_T_body in enumerate(poses):
        in_gap = frame % 30 > 20
        if not in_gap:
            slam.add_odometry(frame / 10, world_T_body)
        if not (in_gap and detector_pauses):
            slam.add_detections(frame / 10, camera.see(world_T_body, cones, "disc"))
    result = slam.finish()
    assert result.counts["odometry gaps"] == 4
    np.testing.assert_allclose(result.trajectory, result.odometry, atol=0.01)
    shown = {(landmark, camera.objects[id_]) for id_, landmark in result.associations.items()}
    assert len(shown) == len(result.map.landmarks) >= len(cones) - 4


def test_a_noisy_sensor_beside_a_precise_one_gets_its_own_noise():
    rng, slam, cars = np.random.default_rng(0), SemanticSlam(), irregular_row(10, 300, 0)
    for frame, world_T_body in enumerate(straight(300)):
        slam.add_odometry(frame / 10, world_T_body)
        for sensor, sigma in ("precise", 0.05), ("noisy", 1.2):
            seen = Camera().see(world_T_body, cars)
            seen = [Detection("car", 0.9, d.position + rng.normal(0, sigma, 3)) for d in seen]
            slam.add_detections(frame / 10, seen, sensor=sensor)
    distances = cdist(positions(slam.finish()), cars)
    assert len(distances) <= len(set(distances.argmin(axis=1))) + 1
    assert np.median(distances.min(axis=1)) < 0.12

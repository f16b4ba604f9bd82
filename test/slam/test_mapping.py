"""What gets into the map, and what stays out."""

import numpy as np
import pytest
from slam.scenes import Camera, feed, pose, positions, run, straight

from dcsam_ros.io.params.presets import load_config
from dcsam_ros.slam import Detection, SemanticSlam

CARS = [(20.0, 4.0, 0.0), (27.0, 4.0, 0.0), (31.0, -4.0, 0.5)]
METHODS = pytest.mark.parametrize("preset", ["kitti", "paper"])


@METHODS
def test_each_parked_car_is_mapped_once_where_it_stands(preset):
    result = run(straight(45), CARS, config=load_config(preset), keyframes__interval=0.5)
    np.testing.assert_allclose(positions(result), CARS, atol=0.01)
    assert [landmark.class_name for landmark in result.map.landmarks] == ["car"] * 3


def test_a_landmark_uses_all_its_sightings():
    slam = SemanticSlam()
    camera = feed(slam, straight(45), CARS)
    result = slam.finish()
    assert result.associations == camera.objects
    assert sum(landmark.sightings for landmark in result.map.landmarks) == len(camera.objects)


@pytest.mark.parametrize("velocity", [(-8, 0), (8, 0), (4, 0), (0, 3)])
def test_a_moving_vehicle_stays_out(velocity):
    def objects(frame):
        return [*CARS, (22 + velocity[0] * frame / 10, -7 + velocity[1] * frame / 10, 0)]

    np.testing.assert_allclose(positions(run(straight(45), objects)), CARS, atol=0.05)


def test_a_vehicle_that_drives_off_is_withdrawn():
    def objects(frame):
        return [CARS[0], (15 + 0.5 * 2.0 * max(frame / 10 - 3, 0) ** 2, 0, 0)]

    result = run(straight(70, speed=1.0), objects)
    assert result.counts["landmarks withdrawn as moving"] == 1
    np.testing.assert_allclose(positions(result), CARS[:1], atol=0.05)


def test_a_crowd_of_objects_is_tracked_without_mixing_them_up():
    crowd = [(x, y, 0.0) for x in np.arange(12.0, 22.0, 2.0) for y in np.arange(-8.0, 8.0, 2.0)]
    slam = SemanticSlam()
    camera = feed(slam, straight(15, speed=1.0), crowd)
    assert slam.finish().associations == camera.objects


def test_false_detections_stay_out():
    ghosts = np.random.default_rng(0).uniform([5, -15, 0], [20, -7, 0], (45, 3))
    result = run(straight(45), lambda frame: [*CARS, ghosts[frame] + (0.8 * frame, 0, 0)])
    np.testing.assert_allclose(positions(result), CARS, atol=0.05)


def test_a_car_that_is_hidden_for_a_while_is_still_one_landmark():
    result = run(straight(70, speed=2.0), lambda frame: [] if 20 < frame < 45 else CARS[:1])
    assert [landmark.sightings for landmark in result.map.landmarks] == [46]


@METHODS
def test_two_detections_in_one_frame_are_never_one_object(preset):
    slam = SemanticSlam(load_config(preset).updated({"keyframes.interval": 0.5}))
    twins = [(24.0, 2.0, 0.0), (24.0, 2.2, 0.0)]
    camera, frames = Camera(), []
    for frame, world_T_body in enumerate(straight(60, speed=2.0)):
        frames.append(camera.see(world_T_body, twins[: 1 if frame < 10 else 2]))
        slam.add_odometry(frame / 10, world_T_body)
        slam.add_detections(frame / 10, frames[-1])
    result = slam.finish()
    assert len(result.map.landmarks) == 2
    for detections in frames:
        mapped = [result.associations[d.id] for d in detections if d.id in result.associations]
        assert len(set(mapped)) == len(mapped)


def test_later_evidence_switches_a_wrong_association_of_the_papers_method():
    config = load_config("paper").updated(
        {"keyframes.interval": 0.1, "keyframes.min_distance": 0.0}
    )
    slam = SemanticSlam(config)
    left, right, *far = np.array([[15, 1.5, 0], [15, -1.5, 0], [12, 9, 0], [5, 12, 0], [6, -12, 0]])

    def see(stamp, *points):
        slam.add_detections(
            stamp,
            [Detection("car", 1.0, p, id=round(100 * stamp) + n) for n, p in enumerate(points)],
        )

    slam.add_odometry(0.0, pose())
    see(0.0, left, right, *far)
    # The robot has not moved, but its odometry slips to where `left` looks like `right`.
    slam.add_odometry(0.1, pose(0, -2.0), np.diag([0, 0, 0, 0, 4.0, 0]))
    see(0.1, left)
    assert [landmark.sightings for landmark in slam.map().landmarks] == [1, 2, 1, 1, 1]
    for step in range(2, 12):
        slam.add_odometry(step / 10, pose(0, -2.0), np.diag([0, 0, 0, 0, 1e-4, 0]))
        see(step / 10, *(far + np.array([0, max(0, 1.5 - 0.5 * (step - 2)), 0])))
    result = slam.finish()
    assert result.associations[10] == result.associations[0]


def test_a_wrong_match_is_undone_when_closer_sightings_contradict_it():
    def objects(frame):
        if frame < 20:
            return [(24.0, 0.0, 0.0)]
        # After a pause a neighbour shows up, whose first sightings are 4 m short.
        return [] if frame < 35 else [(24.0 + min(max(frame - 42, 0) / 25, 4.0), 0.0, 0.0)]

    result = run(
        straight(150, speed=1.5), objects, tracking__speed_sigma=0.0, odometry__scale_sigma=0.0
    )
    assert result.counts["matches undone"] == 1
    assert len(result.map.landmarks) == 2


def test_labels_are_weighed_but_never_make_a_class_certain():
    slam = SemanticSlam()
    for frame, world_T_body in enumerate(straight(200, speed=0.5)):
        slam.add_odometry(frame / 10, world_T_body)
        slam.add_detections(
            frame / 10, Camera().see(world_T_body, CARS[:1], "car" if frame % 4 == 0 else "truck")
        )
    (landmark,) = slam.finish().map.landmarks
    assert landmark.class_name == "truck"
    assert 0.8 < landmark.probabilities["truck"] < 0.99


def test_sightings_do_not_average_out_the_error_that_they_share():
    (landmark,) = run([pose()] * 600, CARS[:1], sightings__shared_sigma=0.4).map.landmarks
    assert np.sqrt(np.linalg.eigvalsh(landmark.covariance)).min() > 0.4


def test_parked_cars_correct_the_scale_of_the_odometry():
    truth = straight(500)
    cars = [(x, 4.0 * (-1) ** (x // 15), 0.0) for x in range(15, 420, 15)]
    result = run(truth, cars, straight(500, speed=8.0 * 1.012))
    assert result.odometry[-1, 0, 3] - truth[-1][0, 3] > 4.5
    assert abs(result.trajectory[-1, 0, 3] - truth[-1][0, 3]) < 2.0


@METHODS
def test_every_sensor_is_mapped_and_an_empty_frame_hides_no_other(preset):
    slam, cars = SemanticSlam(load_config(preset)), [(22.0, 4.0, 0.0), (24.0, -4.0, 0.0)]
    for frame, world_T_body in enumerate(straight(60, speed=2.0)):
        slam.add_odometry(frame / 10, world_T_body)
        for sensor, visible in (("front", cars[:1]), ("mast", cars), ("rear", [])):
            slam.add_detections(frame / 10, Camera().see(world_T_body, visible), sensor=sensor)
    np.testing.assert_allclose(positions(slam.finish()), cars, atol=0.01)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ([[1, 0.8, 0], [0, 1, 0], [0, 0, 1]], [[1, 0.4, 0], [0.4, 1, 0], [0, 0, 1]]),
        (np.diag([800, -0.07, 1]), np.diag([800, 0, 1])),
    ],
    ids=["asymmetric", "slightly negative"],
)
def test_a_detections_covariance_is_used_as_it_was_checked(given, meant):
    def mapped(covariance):
        slam = SemanticSlam(load_config("paper"))
        slam.add_odometry(0.0, pose())
        slam.add_detections(0.0, [Detection("car", 1.0, np.array([9.0, 2, 0]), None, covariance)])
        return slam.finish().map.landmarks[0].covariance

    kept = Detection("car", position=np.ones(3), covariance=given).covariance
    np.testing.assert_allclose(kept, meant)
    np.testing.assert_allclose(mapped(given), mapped(meant))

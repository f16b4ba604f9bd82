"""Objects with a size: range by parallax, cut boxes, double labels, and the scale from heights."""

from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import count, product
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from slam.scenes import play, pose, straight

from dcsam_ros.io.maps import read_map, write_map
from dcsam_ros.io.msgs.tf_tree import BODY_T_OPTICAL
from dcsam_ros.io.params.presets import load_config
from dcsam_ros.io.report.evaluation import trajectory_error
from dcsam_ros.simulation import Room, simulate
from dcsam_ros.slam import Camera, Config, Detection, SemanticSlam, find_objects
from dcsam_ros.slam.core.attributes import Attributes
from dcsam_ros.slam.core.extents import EXTENTS
from dcsam_ros.slam.frontend.scale_from_heights import ScaleFromHeights
from dcsam_ros.slam.frontend.sensor_model import SensorModel

CAMERA = Camera(500.0, 500.0, 320.0, 240.0, 640, 480)
CORNERS = np.array(list(product((-0.5, 0.5), repeat=3)))
DATA = Path(__file__).parents[1] / "data"
# A room whose heights are only rough, with a good odometry.
ROUGH = Config().updated(
    {
        "objects.classes": ["cup", "vase"],
        "objects.heights": [0.1, 0.3],
        "objects.max_range": 12.0,
        "odometry.translation_sigma": [0.005] * 3,
        "keyframes.min_distance": 0.1,
        "sightings.height_fraction": 0.6,
        "sightings.range_sigma": 0.02,
        "sightings.lateral_sigma": 0.01,
        "sightings.shared_sigma": 0.02,
        "tracking.speed_sigma": 0.0,
        "association.new_density": 0.1,
    }
)


def outline(world_T_body, centre, size, heading=0.0):
    """The box of an upright cuboid, clipped by the image, or None."""
    corners = Rotation.from_euler("z", heading).apply(CORNERS * size) + centre
    points = np.linalg.solve(world_T_body @ BODY_T_OPTICAL, np.c_[corners, np.ones(8)].T)[:3]
    pixels = (500 * points[:2] / points[2]).T + np.array([320, 240])
    box = np.r_[pixels.min(axis=0), pixels.max(axis=0)].clip(0, [640, 480] * 2)
    return tuple(box) if points[2].min() > 0.1 and min(box[2:] - box[:2]) > 4 else None


def watch(poses, boxes, config=ROUGH, odometry=None, rate=10):
    """`boxes` gives the labels and boxes for a frame's number and pose."""
    slam, ids = SemanticSlam(config), count()
    for frame, world_T_body in enumerate(poses):
        seen = [Detection(n, 0.9, box=b, id=next(ids)) for n, b in boxes(frame, world_T_body) if b]
        slam.add_odometry(frame / rate, (odometry or poses)[frame])
        slam.add_detections(frame / rate, seen, CAMERA, BODY_T_OPTICAL)
    return slam.finish()


def orbit(frames=120, angle=2.5):
    """Two metres from the origin, and facing it."""
    return [pose(yaw=angle * frame / frames) @ pose(-2.0) for frame in range(frames)]


@pytest.mark.parametrize("height", [0.05, 0.1, 0.4])
def test_parallax_gives_the_range_and_the_size_whatever_the_class_says(height):
    centre, size = (0.1, 0.0, -0.3), (0.3, 0.12, height)
    result = watch(orbit(), lambda _, at: [("cup", outline(at, centre, size, 0.5))])
    (cup,) = result.map.landmarks
    np.testing.assert_allclose(cup.position, centre, atol=0.03)
    np.testing.assert_allclose(cup.size, size, rtol=0.15)
    assert (abs(cup.size - size) < 2 * cup.size_sigma).all()
    assert abs(cup.orientation[:, 0] @ [np.cos(0.5), np.sin(0.5), 0]) > np.cos(0.15)
    assert cup.orientation[2, 2] > 0.99
    assert cup.orientation_sigma < 0.2


def test_an_object_waits_until_it_has_parallax():
    def cup(_, at):
        return [("cup", outline(at, (0, 0, 0), (0.2, 0.2, 0.2)))]

    turning = [pose(-2.0, 0, 0.2 * np.sin(frame / 8)) for frame in range(60)]
    waiting = watch(turning, cup)
    assert not waiting.map.landmarks
    assert "parallax" in waiting.health.findings[-1].message
    (found,) = watch(turning + orbit(60, 0.6), cup).map.landmarks
    assert np.linalg.norm(found.position) < 0.15


def test_a_far_object_is_not_taken_for_a_near_one_that_stands_in_line():
    def boxes(frame, world_T_body):
        name, centre, size = ("cup", 1.0, 0.1) if frame < 40 else ("vase", 6.0, 0.6)
        return [(name, outline(world_T_body, (centre, 0, 0), np.full(3, size)))]

    sways = [pose(y=0.3 * np.sin(frame / 3)) for frame in range(40)]
    sweep = [pose(y=y) for y in np.r_[np.linspace(0.2, -0.6, 10), np.linspace(-0.6, 0, 15)]]
    config = ROUGH.updated({"objects.heights": [0.1, 0.6], "tracking.max_gap": 0.3})
    result = watch(
        sways + [pose(y=0.2)] * 5 + sweep, lambda f, x: [] if 40 <= f < 45 else boxes(f, x), config
    )
    assert sorted(one.class_name for one in result.map.landmarks) == ["cup", "vase"]


def test_a_fast_camera_has_all_its_boxes_associated():
    result = watch(orbit(240, 1.5), lambda _, at: [("cup", outline(at, 0, [0.1] * 3))], rate=30)
    assert len(result.associations) == 240


def test_two_labels_and_two_boxes_make_one_landmark():
    def labels(frame, at):
        box = outline(at, (0, 0, 0), (0.15, 0.15, 0.15))
        names = ["cup", "vase"] if frame % 5 == 0 else ["cup" if frame % 40 < 22 else "vase"]
        return [(name, box) for name in names]

    result = watch(orbit(), labels)
    (found,) = result.map.landmarks
    assert found.sightings == 120
    assert 0.1 < found.probabilities["vase"] < 0.5
    assert result.counts["dropped: second box on an object"] == 24


def test_boxes_that_overlap_at_different_depths_are_two_objects():
    box = 100.0, 100.0, 200.0, 200.0
    seen = [Detection("car", 0.9, np.array([0, 0, z]), box) for z in (10.0, 10.2, 16.0)]
    assert SensorModel(Config(), Counter()).sightings(seen, CAMERA).points[:, 2].tolist() == [
        10,
        16,
    ]


@pytest.mark.parametrize(("left", "up"), [(1.2, 0.0), (0.0, -0.95), (0.0, 0.95)])
def test_the_edges_that_the_border_has_not_cut_are_used(left, up):
    box = outline(pose(-2.0), (0, left, up), (0.0, 0.4, 0.3))
    sightings = SensorModel(ROUGH, Counter()).sightings([Detection("vase", box=box)], CAMERA)
    assert sightings.is_cut.all()
    error = sightings.points[0] - [-left, -up, 2.0]
    sigmas = np.sqrt(np.linalg.eigvalsh(sightings.covariances[0]))
    assert error @ np.linalg.solve(sightings.covariances[0], error) < 9
    assert sigmas[0] < 0.05 < 0.3 < sigmas[2]


def test_a_slim_object_is_not_given_the_depth_of_a_car():
    config = Config().updated({"objects.classes": ["tree"], "objects.heights": [10.0]})
    tree = Detection("tree", box=(270.0, 73.3, 370.0, 406.7))
    assert SensorModel(config, Counter()).sightings([tree], CAMERA).points[0, 2] < 16


@pytest.mark.parametrize("source", ["3D box", "box with depth"])
def test_depth_and_the_sizes_of_3d_detections_feed_the_same_shape(source):
    slam, size = SemanticSlam(ROUGH), np.array([0.4, 0.2, 0.3])
    for frame, at in enumerate(orbit()):
        sensor_T_object = np.linalg.solve(at @ BODY_T_OPTICAL, pose(yaw=0.5))
        seen = Detection("vase", 0.9, sensor_T_object[:3, 3], outline(at, 0, size, 0.5))
        if source == "3D box":
            seen = replace(seen, box=None, size=size, orientation=sensor_T_object[:3, :3])
        slam.add_odometry(frame / 10, at)
        slam.add_detections(frame / 10, [seen], CAMERA, BODY_T_OPTICAL)
    (vase,) = slam.finish().map.landmarks
    np.testing.assert_allclose(vase.size, size, rtol=0.1)
    assert abs(vase.orientation[:, 0] @ [np.cos(0.5), np.sin(0.5), 0]) > np.cos(0.1)


def test_a_3d_box_along_optical_axes_stands_upright():
    slam = SemanticSlam(ROUGH)
    for frame, at in enumerate(straight(20, speed=0.5)):
        seen = Detection(
            "vase", 0.9, np.array([0.3, 0, 3 - at[0, 3]]), size=np.array([0.2, 0.5, 0.3])
        )
        slam.add_odometry(frame / 10, at)
        slam.add_detections(frame / 10, [seen], None, BODY_T_OPTICAL)
    (vase,) = slam.finish().map.landmarks
    np.testing.assert_allclose(vase.size, (0.3, 0.2, 0.5), rtol=0.1)
    assert vase.orientation[2, 2] > 0.99


def test_objects_of_unlike_height_are_unlikely_to_be_one():
    def of_height(height):
        extents = np.array([([[0, 0, 1], [0, 0, -1]], height, True)], EXTENTS)
        return Attributes.of_classes(np.zeros(1)).with_extents(extents)

    others = Attributes.stack([of_height(1.0), of_height(3.0), Attributes.of_classes(np.zeros(1))])
    like, unlike, unknown = Attributes.stack([of_height(1.05)]).log_likelihood(others)[0]
    assert (like, unknown) == pytest.approx((0, 0), abs=0.05)
    assert unlike < -3


@pytest.mark.parametrize(
    ("ratio", "prior"), [(1.01, 0.007), (1.05, 0.05), (0.95, 0.05), (1.2, None)]
)
def test_heights_tell_a_wrong_scale_from_chance_and_from_other_objects(ratio, prior):
    heights = ScaleFromHeights()
    for height in np.exp(np.linspace(-0.2, 0.2, 300)):
        heights.add(ratio * height, 1.0)
    evidence = heights.evidence(0.007)
    assert (evidence and evidence.prior_sigma) == prior


@pytest.mark.slow
def test_cars_correct_an_odometry_that_is_too_long():
    rng, poses = np.random.default_rng(0), straight(700)
    cars = [(x, (-1) ** n * 4.0, -0.9) for n, x in enumerate(np.arange(10, 600, 5.0))]
    sizes = [(0.0, 1.8, 1.455 * rng.normal(1, 0.05)) for _ in cars]

    def boxes(_, at):
        near = (i for i, car in enumerate(cars) if 0 < car[0] - at[0, 3] < 25)
        return [("car", outline(at, cars[i], sizes[i])) for i in near]

    config = Config().updated({"sightings.box_depth": 0.0, "sightings.view_fraction": 0.02})
    result = watch(poses, boxes, config, [pose(1.06 * at[0, 3]) for at in poses])
    assert result.trajectory[-1, 0, 3] == pytest.approx(poses[-1][0, 3], rel=0.02)
    assert [finding.code for finding in result.health.findings] == ["odometry_scale"]


@cache
def mapped_room():
    drive = simulate(Room(seed=2, frames=800, rate=10))
    slam = SemanticSlam(load_config("auto"))
    return drive, play(slam, drive.log), slam.snapshot()


@pytest.mark.slow
def test_auto_maps_a_room_with_no_class_list():
    (drive, result, _), truth = mapped_room(), mapped_room()[0].truth
    found = result.map.landmarks
    distances = cdist([one.position for one in found], truth.positions)
    pairs = [
        (a, b)
        for a, b in zip(*linear_sum_assignment(distances), strict=True)
        if distances[a, b] < 0.5
    ]
    assert len(pairs) >= 0.85 * max(len(found), len(truth.positions))
    errors = [found[a].size[2] / truth.sizes[b, 2] - 1 for a, b in pairs]
    assert np.median(np.abs(errors)) < 0.15
    before, after = (
        trajectory_error(p, truth.poses)[0] for p in (drive.log.odometry, result.trajectory)
    )
    assert after < before / 2
    assert result.health.verdict == "good"


@pytest.mark.slow
def test_a_saved_room_keeps_its_sizes_and_is_found_again(tmp_path):
    drive, result, saved = mapped_room()
    write_map(saved, tmp_path / "room.dcsam")
    saved = read_map(tmp_path / "room.dcsam")
    for before, after in zip(result.map.landmarks, find_objects(saved), strict=True):
        assert (abs(after.size - before.size) < before.size_sigma).all()
    slam = SemanticSlam(load_config("auto"), saved, localize=True)
    again = play(slam, drive.log, slice(250, 550), from_origin=True)
    assert again.localized_at is not None
    assert np.linalg.norm((again.trajectory[-1] - result.trajectory[549])[:3, 3]) < 0.3


def test_maps_of_version_one_open_with_and_without_extents():
    assert {one.size for one in find_objects(read_map(DATA / "map-v1.dcsam"))} == {None}
    (cup,) = find_objects(read_map(DATA / "map-v1-extents.dcsam"))
    np.testing.assert_allclose(cup.size, (0.3, 0.12, 0.1), rtol=0.15)

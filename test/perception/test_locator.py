from dataclasses import replace

import cv2
import numpy as np
import pytest

from dcsam_ros.errors import ConfigError, InputError
from dcsam_ros.perception import DepthSettings, ObjectLocator, StereoCamera, annotate
from dcsam_ros.slam import Camera, Detection

CAMERA = Camera(500.0, 500.0, 320.0, 200.0, 640, 400)
STEREO = StereoCamera(CAMERA, baseline=0.5)


def background(depth=60.0):
    return np.full((400, 640), depth, np.float32)


def add_block(depth, centre, size=(1.7, 1.5, 4.0), name="car", confidence=0.9):
    """Draw an upright block into a depth image and return the box around what is in view."""
    v, u = np.mgrid[:400, :640] + 0.5
    rays = np.dstack([(u - CAMERA.cx) / CAMERA.fx, (v - CAMERA.cy) / CAMERA.fy, np.ones(u.shape)])
    faces = np.array([(np.array(centre) + side * np.array(size) / 2) / rays for side in (-1, 1)])
    enters = faces.min(0).max(2)
    hit = enters < faces.max(0).min(2)
    depth[hit] = np.minimum(depth, enters)[hit]
    x, y, width, height = cv2.boundingRect(hit.astype(np.uint8))
    return Detection(name, confidence, box=(x, y, x + width, y + height))


def locate(detections, depth, **settings):
    return ObjectLocator(DepthSettings(**settings)).from_depth(detections, CAMERA, depth)


def assert_near(detection, centre, metres):
    error = detection.position - centre
    assert np.linalg.norm(error) < metres
    assert error @ np.linalg.solve(detection.covariance, error) < 11.3  # 99% of chi-squared


@pytest.mark.parametrize(
    ("centre", "size", "name", "metres"),
    [
        ((0, 0.8, 15), (1.7, 1.5, 4.0), "car", 0.7),  # from behind: the surface is 2 m too near
        ((0, 0.8, 15), (4.0, 1.5, 1.7), "Car", 0.4),  # from the side
        ((0, 0.8, 15), (1.7, 1.5, 4.0), "2", 0.7),  # by its COCO number
        ((-5, 0.8, 14), (1.7, 1.5, 4.0), "car", 1.2),  # a block is bulkier than a car
        ((0.5, 0.3, 3), (0.5, 0.9, 0.5), "chair", 0.15),  # of no known size
    ],
)
def test_gives_the_centre_and_not_the_surface(centre, size, name, metres):
    depth = background()
    box = replace(add_block(depth, centre, size, name), id=7)
    (found,) = locate([box], depth)
    assert_near(found, centre, metres)
    assert (found.box, found.id, found.class_name) == (box.box, 7, name)


def test_a_thin_object_is_told_from_the_wall_behind_it():
    depth = background(5.0)
    box = add_block(depth, (0, 0, 3), (0.5, 0.9, 0.5), "chair")
    depth[:, np.arange(640) % 10 < 7] = 5.0  # most of the box shows the wall
    assert_near(locate([box], depth)[0], (0, 0, 3), 0.15)


def test_a_fence_in_front_is_not_the_object():
    depth = background(9.0)
    box = add_block(depth, (0, 0, 3), (0.5, 0.9, 0.5), "chair")
    depth[:, np.arange(640) % 10 < 6] = 1.5
    assert_near(locate([box], depth)[0], (0, 0, 3), 0.15)


def test_a_flat_object_on_a_wall_is_found():
    (clock,) = locate([Detection("clock", box=(300, 180, 340, 220))], background(4.0))
    assert clock.position == pytest.approx([0, 0, 4], abs=0.15)


def test_each_car_in_a_row_gets_its_own_depth():
    depth = background()
    centres = [(3, 0.8, 10), (3, 0.8, 15), (3, 0.8, 20)]
    found = locate([add_block(depth, centre) for centre in centres], depth)
    for detection, centre in zip(found, centres, strict=True):
        assert_near(detection, centre, 1.2)


def test_a_second_box_on_one_vehicle_is_left_out_but_a_rider_is_not():
    depth = background()
    car = add_block(depth, (-3, 0.8, 12))
    x1, y1, x2, y2 = car.box
    again = Detection("truck", 0.4, box=(x1, y1, (x1 + x2) / 2 + 10, y2))
    bicycle = add_block(depth, (2, 1.0, 8), (1.7, 1.1, 0.4), "bicycle")
    rider = add_block(depth, (2, 0.5, 8), (0.6, 1.5, 0.5), "person")
    found = locate([again, rider, car, bicycle], depth)
    assert [detection.class_name for detection in found] == ["person", "car", "bicycle"]


@pytest.mark.parametrize("side", [-1, 1])
def test_a_box_cut_by_the_border_is_completed_and_less_certain(side):
    depth, size, centre = background(), (4.0, 1.5, 1.7), (side * 8.0, 0.8, 12)
    boxes = [add_block(depth, at, size) for at in (centre, (0, 0.8, 14))]
    cut, whole = locate(boxes, depth)
    assert_near(cut, centre, 1.2)
    assert np.trace(cut.covariance) > 2 * np.trace(whole.covariance)


@pytest.mark.parametrize("missing", [0.4, 0.95])
def test_millimetres_with_zeros_equal_metres_with_nans(missing):
    depth = background()
    box = add_block(depth, (1, 0.8, 12))
    holes = np.random.default_rng(0).random(depth.shape) < missing
    (a,) = locate([box], np.where(holes, np.nan, depth))
    (b,) = locate([box], np.where(holes, 0, depth * 1000).round().astype(np.uint16))
    assert a.position == pytest.approx(b.position, abs=1e-3)
    assert_near(a, (1, 0.8, 12), 0.8)


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf, -np.inf, -2.0, 0.1, 500.0, 3e38])
def test_without_usable_depth_the_box_remains(value):
    box = Detection("chair", box=(100, 100, 200, 200))
    assert locate([box], background(value)) == [box]


def test_positions_pass_through_and_odd_boxes_do_no_harm():
    detections = [
        Detection("car", position=np.ones(3)),
        Detection("car", position=np.ones(3), box=(0, 0, 50, 50)),
        Detection("car", box=(700, 10, 800, 50)),
        Detection("car", box=(-90, -90, -1, -1)),
        Detection("car", box=(10, 10, 10.01, 10.01)),
        Detection("car", box=(639, 399, 640, 400)),
        Detection("car", box=(-1e300, -1e300, 1e300, 1e300)),
    ]
    assert locate(detections, background()) == detections
    assert ObjectLocator().from_stereo(detections, STEREO, *wall(20)) == detections


def wall(disparity):
    noise = np.random.default_rng(0).integers(0, 256, (400, 640), np.uint8)
    left = cv2.GaussianBlur(noise, (0, 0), 1.5)
    return left, np.roll(left, -disparity, axis=1)


@pytest.mark.parametrize("offset", [0, -12])
@pytest.mark.parametrize("box", [(300, 180, 340, 220), (150, 50, 490, 350), (60, 180, 100, 220)])
def test_stereo_agrees_with_a_depth_image(box, offset):
    boxes = [Detection("poster", box=box)]
    stereo = replace(STEREO, disparity_offset=offset)
    (found,) = ObjectLocator().from_stereo(boxes, stereo, *wall(25 + offset))
    assert found.position == pytest.approx(locate(boxes, background(10))[0].position, abs=0.25)


def test_stereo_noise_grows_with_range_until_the_box_is_the_better_guide():
    box = Detection("poster", box=(310, 190, 330, 210))
    near, far, beyond = (
        ObjectLocator(DepthSettings(max_range=1e3)).from_stereo([box], STEREO, *wall(disparity))[0]
        for disparity in (20, 5, 2)
    )
    assert np.sqrt(far.covariance[2, 2] / near.covariance[2, 2]) == pytest.approx(16, rel=0.1)
    assert beyond is box


def test_blank_images_give_no_depth():
    box, blank = Detection("poster", box=(300, 180, 340, 220)), np.zeros((400, 640), np.uint8)
    assert ObjectLocator().from_stereo([box], STEREO, blank, blank) == [box]


@pytest.mark.parametrize(
    ("depth", "message"),
    [
        (background().astype(np.uint8), "float metres or uint16 millimetres, not uint8"),
        (background()[::2, ::2], "320x200 but the calibration is for 640x400"),
    ],
)
def test_an_unusable_depth_image_is_refused(depth, message):
    with pytest.raises(InputError, match=message):
        locate([], depth)


def test_every_class_needs_a_size():
    with pytest.raises(ConfigError, match="lengths has 6 entries, but classes has 1"):
        DepthSettings(classes=("car",))


def test_annotation_draws_boxes_on_a_copy():
    image = np.zeros((400, 640), np.uint8)
    detections = [
        Detection("car", 0.9, np.array([0, 0, 9.0]), (100, 100, 200, 200)),
        Detection("person", 0.5, box=(600, -1e12, 1e12, 50)),
        Detection("car", position=np.ones(3)),
    ]
    drawn = annotate(image, detections)
    assert drawn.shape == (400, 640, 3) and not image.any()
    assert drawn[150, 100].any() and drawn[50, 620].any() and not drawn[110:190, 110:190].any()

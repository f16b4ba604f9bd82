"""What robots really send."""

import struct
import sys

import cv2
import numpy as np
import pytest
import recordings as make
from scipy.spatial.transform import Rotation

from dcsam_ros.errors import InputError
from dcsam_ros.io.msgs.decode import (
    decode_camera,
    decode_odometry,
    oversize_warning,
    seconds,
    split_stamp,
)
from dcsam_ros.io.msgs.detectors import decode_detections
from dcsam_ros.io.msgs.images import decode_depth, decode_image
from dcsam_ros.io.msgs.tf_tree import TfTree
from dcsam_ros.io.msgs.time_sync import ApproximateSynchronizer
from dcsam_ros.slam.inputs import MAX_DETECTIONS, Camera

GREY, BGR = make.noise(), make.noise(shape=(48, 64, 3))
QUARTER_TURN = (0, 0, np.sqrt(0.5), np.sqrt(0.5))


@pytest.mark.parametrize("stamp", [0.0, 0.1037359, 1317042272.345808896, 4.9999999999])
def test_stamps_come_back(stamp):
    assert seconds(make.odometry(stamp)) == pytest.approx(stamp, abs=1e-9, rel=0)
    assert split_stamp(stamp)[1] < 10**9


def test_a_steps_covariance_is_the_twists_with_rotation_first():
    twist = np.diag([1.0, 2, 3, 4, 5, 6])
    twist[0, 5] = twist[5, 0] = 0.5
    event = decode_odometry(make.odometry(2.5, (1, 2, 3), QUARTER_TURN, twist=twist), 2.0)
    assert event.odom_T_body @ [1, 0, 0, 1] == pytest.approx([1, 3, 3, 1])
    assert event.step_covariance.diagonal() == pytest.approx(np.array([4, 5, 6, 1, 2, 3]) / 4)
    assert event.step_covariance[2, 3] == 0.125


@pytest.mark.parametrize("variance", [0, -1, 9999, 1e6, sys.float_info.max, np.inf, np.nan])
def test_unset_covariances_leave_the_configured_noise(variance):
    assert decode_odometry(make.odometry(2, twist=variance), 1).step_covariance is None
    planar = np.diag([0.01, 0.02, variance, variance, variance, 0.03])
    step = decode_odometry(make.odometry(2, twist=planar), 1).step_covariance
    assert np.array_equal(step, np.diag([0, 0, 0.03, 0.01, 0.02, 0]))


def test_a_growing_pose_covariance_is_never_a_steps():
    assert decode_odometry(make.odometry(2, pose_variance=3), 1).step_covariance is None


@pytest.mark.parametrize("pose", [{"quaternion": (0, 0, 0, 0)}, {"position": (np.nan, 0, 0)}])
def test_lost_odometry_is_refused(pose):
    with pytest.raises(InputError, match="pose"):
        decode_odometry(make.odometry(1, **pose))


@pytest.mark.parametrize("k", [np.zeros(9), [90, 0, 30, 0, 91, 20, 0, 0, 1]])
def test_p_is_used_whatever_k_holds(k):
    assert decode_camera(make.camera_info(k=k)) == Camera(100, 100, 32, 24, 64, 48)


def test_other_ways_to_fill_camera_info():
    only_k = make.camera_info(p=np.zeros(12), k=make.LEFT_P[:, :3])
    assert decode_camera(only_k) == Camera(100, 100, 32, 24, 64, 48)
    roi = {"x_offset": 8, "y_offset": 4, "width": 48, "height": 40}
    cropped = make.camera_info(roi=roi, binning_x=2, binning_y=2)
    assert decode_camera(cropped) == Camera(50, 50, 12, 10, 24, 20)
    assert decode_camera(make.camera_info(width=30, height=64)).width == 64
    with pytest.raises(InputError, match="not calibrated"):
        decode_camera(make.camera_info(p=np.zeros(12)))


def test_faulty_detections_are_counted_and_keep_their_ids():
    entries = [
        make.box(results=[]),
        make.box(width=-4),
        make.box(x=np.nan),
        make.box(results=[make.result(position=(np.nan, 0, 1))]),
        make.box(results=[make.result(score=87)]),
        make.box(results=[make.result("bus", 0.2), make.result("2", 0.7)]),
    ]
    (kept,), dropped = decode_detections(make.boxes(1, entries), first_id=10)
    assert (kept.id, kept.class_name, kept.confidence) == (15, "2", 0.7)
    assert (kept.box, kept.position) == ((25, 16, 35, 24), None)
    assert dropped == {
        "dropped: detection without a class": 1,
        "dropped: box without a positive size": 2,
        "dropped: position not finite": 1,
        "dropped: score outside 0 to 1": 1,
    }


def test_the_pose_of_a_result_comes_before_the_centre_of_a_box():
    posed = make.point((320, 240, 0), [make.result(position=(1, 2, 3))])
    found, _ = decode_detections(make.points(1, [posed, make.point((4, 5, 6))]))
    assert [detection.position.tolist() for detection in found] == [[1, 2, 3], [4, 5, 6]]


def test_too_many_detections_are_refused():
    message = make.boxes(1, [make.box()])
    message.detections *= MAX_DETECTIONS + 1
    with pytest.raises(InputError, match="the limit is 1000"):
        decode_detections(message)


def test_boxes_in_network_pixels_get_a_warning_with_both_sizes():
    camera = decode_camera(make.camera_info())
    found, _ = decode_detections(make.boxes(1, [make.box(), make.box(600, 400)]))
    assert oversize_warning(found[:1], camera) is None
    assert "605x404, but the image is 64x48" in oversize_warning(found, camera)


@pytest.mark.parametrize("padding", [0, 3])
@pytest.mark.parametrize(
    ("encoding", "pixels", "expected"),
    [
        ("mono8", GREY, GREY),
        ("8UC1", GREY, GREY),
        ("mono16", (GREY.astype("u2") * 257).astype(">u2"), GREY),
        ("mono16", GREY.astype("u2") * 16, GREY),
        ("bgr8", BGR, BGR),
        ("rgb8", BGR[..., ::-1], BGR),
        ("bgra8", np.dstack([BGR, GREY]), BGR),
        ("rgba8", np.dstack([BGR[..., ::-1], GREY]), BGR),
    ],
)
def test_every_encoding_gives_the_same_pixels(encoding, pixels, expected, padding):
    assert np.array_equal(decode_image(make.image(pixels, encoding, padding=padding)), expected)


@pytest.mark.parametrize("pattern", ["rggb", "bggr", "gbrg", "grbg"])
def test_bayer_patterns_keep_their_colours(pattern):
    cell = np.array([{"b": 10, "g": 100, "r": 200}[colour] for colour in pattern], np.uint8)
    mosaic = np.tile(cell.reshape(2, 2), (8, 8))
    assert decode_image(make.image(mosaic, f"bayer_{pattern}8"))[8, 8].tolist() == [10, 100, 200]


def test_compressed_images():
    assert np.array_equal(decode_image(make.compressed(GREY)), GREY)
    assert np.array_equal(decode_image(make.compressed(BGR, "rgb8; png compressed bgr8")), BGR)
    flat = np.full((48, 64, 3), (10, 100, 200), np.uint8)
    assert cv2.absdiff(decode_image(make.compressed(flat, "jpeg", suffix=".jpg")), flat).max() <= 2


def test_every_kind_of_depth_gives_the_same_metres():
    metres = np.array([[1.5, np.nan], [np.nan, 10.0]], np.float32)
    millimetres = np.array([[1500, 0], [0, 10000]], np.uint16)
    inverse = np.nan_to_num(3000 / metres - 7).astype(np.uint16)
    for message in (
        make.image(np.array([[1.5, np.inf], [np.nan, 10]], "f4"), "32FC1", padding=2),
        make.image(millimetres, "16UC1"),
        make.image(millimetres.astype(">u2"), "16UC1"),
        make.compressed(millimetres, "16UC1; compressedDepth png", prefix=bytes(12)),
        make.compressed(inverse, "32FC1; compressedDepth", prefix=struct.pack("<iff", 0, 3000, -7)),
    ):
        assert decode_depth(message) == pytest.approx(metres, nan_ok=True)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"encoding": "nv24"}, "'nv24' is not supported"),
        ({"height": 49}, "needs 3136 bytes"),
        ({"encoding": "bgr8"}, "rows of at least 192"),
        ({"width": 0}, "0x48"),
        ({"width": 100_000}, "each side must be 1 to 8192"),
    ],
)
def test_unusable_images_say_why(fields, message):
    picture = make.image(GREY)
    for name, value in fields.items():
        setattr(picture, name, value)
    with pytest.raises(InputError, match=message):
        decode_image(picture)


def test_unusable_compressed_images_say_why(monkeypatch):
    monkeypatch.delattr("PIL.Image.open")  # ultralytics replaces it, so it must not be used
    with pytest.raises(InputError, match="9000x1; each side"):
        decode_image(make.compressed(np.zeros((1, 9000), np.uint8)))
    with pytest.raises(InputError, match="not a PNG or JPEG"):
        decode_image(make.compressed(GREY, prefix=b"h264"))


def test_pairs_are_the_nearest_within_the_slop_and_used_once():
    sync = ApproximateSynchronizer(queue_size=3, slop=0.02)
    stamps = [(0, 1.0), (0, 1.01), (1, 1.012), (1, 1.02), (1, 1.003), (0, 2.0), (0, 1.021)]
    pairs = [sync.add(stream, make.odometry(stamp)) for stream, stamp in stamps]
    found = [tuple(map(seconds, pair)) for pair in pairs if pair]
    assert found == [(1.01, 1.012), (1.0, 1.003), (1.021, 1.02)]


def test_a_full_queue_forgets_its_oldest():
    sync = ApproximateSynchronizer(queue_size=2, slop=0.02)
    for stamp in (1, 2, 3):
        sync.add(0, make.odometry(stamp))
    assert sync.add(1, make.odometry(1)) is None
    assert sync.add(1, make.odometry(2)) is not None


def test_frames_are_joined_through_their_common_parent():
    tree = TfTree()
    tree.add(make.transform("/base", "mast", (1, 0, 2), QUARTER_TURN), static=True)
    tree.add(make.transform("mast", "camera", (1, 0, 0)), static=True)
    tree.add(make.transform("base", "wheel", (0, 1, 0)), static=True)
    assert tree.lookup("wheel", "/camera") @ [1, 0, 0, 1] == pytest.approx([1, 1, 2, 1])
    assert tree.lookup("base", "elsewhere") is None
    tree.add(make.transform("camera", "base"))  # a cycle
    assert tree.lookup("base", "elsewhere") is None


def test_a_moving_frame_is_interpolated():
    tree = TfTree()
    tree.add(make.transform("base", "head", stamp=1))
    tree.add(make.transform("base", "head", (2, 0, 0), QUARTER_TURN, stamp=3))
    half = np.sqrt(0.5)
    assert tree.lookup("base", "head", 2) @ [1, 0, 0, 1] == pytest.approx([1 + half, half, 0, 1])
    assert tree.lookup("base", "head", 9)[0, 3] == 2


def test_up_is_z_of_an_upright_frame_or_follows_from_a_fixed_link_to_one():
    tree, pitched = TfTree(), Rotation.from_euler("y", 30, degrees=True).as_quat()
    for name in ("base_link", "/r1/base_footprint", "r1_base_link"):
        assert tree.up(name) == (0, 0, 1)
    tree.add(make.transform("r1/base_link", "camera", (1, 0, 2), pitched), static=True)
    assert tree.up("camera") == pytest.approx((-0.5, 0, np.sqrt(0.75)))
    tree.add(make.transform("camera", "gimbal", stamp=1))
    assert [tree.up(name) for name in ("gimbal", "camera_optical_frame", "")] == [None] * 3

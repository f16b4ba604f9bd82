"""Detections meet their frames, calibrations and depth, as in the node and in a bag."""

import detector_layouts as other
import numpy as np
import pytest
import recordings as make
from scipy.spatial.transform import Rotation

from dcsam_ros.errors import InputError
from dcsam_ros.io.msgs.calibration import Calibration
from dcsam_ros.io.msgs.decode import decode_camera
from dcsam_ros.io.msgs.detection_stream import DetectionStream
from dcsam_ros.io.msgs.robot_frames import RobotFrames
from dcsam_ros.io.msgs.tf_tree import TfTree

LEFT = (0, 0, np.sqrt(0.5), np.sqrt(0.5))
OPTICAL = (-0.5, 0.5, -0.5, 0.5)
K = np.array([[300.0, 0, 320], [0, 300, 240], [0, 0, 1]])
LENSES = {
    "plumb_bob": [-0.15, 0.01, 0, 0, 0],
    "rational_polynomial": [0.3, 0, 0, 0, 0, 0.5, 0, 0],
    "equidistant": [0.02, 0, 0, 0],
}


class Robot:
    def __init__(self):
        self.said = {}
        self.frames = RobotFrames(TfTree(), self.said.__setitem__)
        self.stream = DetectionStream(self.frames, self.said.__setitem__, self.said.__setitem__)
        for frame in ("camera", "rear"):
            self.frames.tree.add(make.transform("base_link", frame, (1, 0, 0), OPTICAL), True)
        self.drive(1.0)

    def drive(self, stamp, *pose):
        self.frames.add_odometry(make.odometry(stamp, *pose))
        return list(self.stream.ready(0.0))

    def see(self, message):
        self.stream.add(message, 0, 0.0)
        return list(self.stream.ready(0.0))


@pytest.fixture
def robot():
    return Robot()


def raw_info(model="plumb_bob", **fields):
    fields = {"k": K, "p": np.column_stack([K, np.zeros(3)]), "d": LENSES[model]} | fields
    return make.camera_info(**{"width": 640, "height": 480} | fields, distortion_model=model)


def distorted(model, slopes):
    """The raw pixels of these rays, by the models' formulas."""
    radius, d = np.linalg.norm(slopes, axis=-1, keepdims=True), LENSES[model]
    if model == "equidistant":
        factor = (np.arctan(radius) + d[0] * np.arctan(radius) ** 3) / radius
    else:
        factor = (1 + d[0] * radius**2 + d[1] * radius**4) / (1 + sum(d[5:6]) * radius**2)
    return 300 * factor * slopes + (320, 240)


@pytest.mark.parametrize(("frame", "seen"), [("odom", (98, 11, 0)), ("map", (98, 31, 0))])
def test_detections_in_a_world_frame_wait_for_the_pose_and_move_to_the_body(robot, frame, seen):
    robot.frames.tree.add(make.transform("map", "odom", (0, 20, 0)), static=True)
    robot.drive(2.0, (100, 0, 0), LEFT)
    entry = other.autoware_entry(seen, LEFT)
    assert not robot.see(other.autoware(2.1, [entry], frame))
    (event,) = robot.drive(2.2, (100, 2, 0), LEFT)
    assert event.body_T_sensor is None and not robot.said
    assert event.detections[0].position == pytest.approx((10, 2, 0))
    assert event.detections[0].orientation == pytest.approx(np.eye(3))


def test_a_world_frame_that_is_not_joined_is_never_taken_for_the_body(robot):
    robot.see(make.points(1.0, [make.point((9, 1, 0))], "map"))
    assert not list(robot.stream.ready())
    assert "'map', which TF does not join" in robot.said["detections in an unknown frame"]


def test_positions_in_a_frame_of_their_own_move_to_the_camera(robot):
    (event,) = robot.see(other.yolo(1.0, [other.yolo_entry((9, 1, 0))]))
    assert event.detections[0].position == pytest.approx((-1, 0, 8))
    assert event.body_T_sensor[:3, :3] @ event.detections[0].orientation == pytest.approx(np.eye(3))


def test_a_moving_mounting_is_waited_for_and_then_warned_of(robot):
    def turn(stamp):
        quaternion = Rotation.from_euler("z", stamp).as_quat()
        robot.frames.tree.add(make.transform("base_link", "head", (0, 0, 1), quaternion, stamp))

    turn(0.7)
    assert not robot.see(make.points(1.0, [], "head")) + robot.drive(1.3)
    turn(1.1)
    (event,) = robot.drive(1.4)
    assert event.body_T_sensor[0, 0] == pytest.approx(np.cos(1.0)) and not robot.said
    assert not robot.see(make.points(1.4, [], "head"))
    assert robot.drive(2.0) and "'base_link' to 'head' moves" in robot.said["late TF"]


def test_each_camera_on_a_topic_has_its_own_calibration_and_depth(robot):
    cameras, robot.stream.expects_depth = robot.stream.cameras, True
    cameras.add_info(make.camera_info())
    assert not robot.see(make.boxes(1.0, [make.box()], "rear"))
    assert not robot.see(make.boxes(1.0, [make.box()]))
    cameras.add_info(make.camera_info(frame="rear", p=make.LEFT_P * [[1.1], [1], [1]]))
    for frame, metres in (("camera", 3), ("rear", 7)):
        cameras.add_depth(make.image(np.full((48, 64), metres, "f4"), "32FC1", frame=frame))
    found = [(e.sensor, round(e.camera.fx), e.depth[0, 0]) for e in robot.drive(1.1)]
    assert found == [("rear", 110, 7), ("camera", 100, 3)] and not robot.said


def test_boxes_never_borrow_the_calibration_of_other_boxes(robot):
    robot.stream.cameras.add_info(make.camera_info())
    assert robot.see(make.boxes(1.0, [make.box()]))
    assert not robot.see(make.boxes(1.0, [make.box()], "rear")) + robot.drive(1.6)
    assert "none for 'rear'" in robot.said["boxes without camera_info"]


@pytest.mark.parametrize("offset", [0, 0.05])
def test_depth_in_another_frame_is_used_only_if_that_is_the_same_place(robot, offset):
    robot.frames.tree.add(make.transform("camera", "infra", (offset, 0, 0)), static=True)
    robot.stream.cameras.add_info(make.camera_info())
    robot.stream.cameras.add_depth(make.image(np.ones((48, 64), "f4"), "32FC1", frame="infra"))
    (event,) = robot.see(make.boxes(1.0, [make.box()]))
    assert (event.depth is None) == bool(offset)
    assert ("'infra' and the boxes are in 'camera'" in str(robot.said)) == bool(offset)


def test_a_second_odometry_is_refused_until_it_is_the_only_one(robot):
    def rival(stamp):
        message = make.odometry(stamp)
        message.header.frame_id, message.child_frame_id = "visual", ""
        robot.frames.add_odometry(message)

    for stamp in (2.0, 5.0, 8.0):
        robot.drive(stamp)
        with pytest.raises(InputError, match="'odom' to 'base_link' is used, and 'visual' to"):
            rival(stamp)
    rival(10.5)
    assert (robot.frames.odom, robot.frames.body) == ("visual", "base_link")
    assert "no child_frame_id" in robot.said["body"]


@pytest.mark.parametrize("model", LENSES)
def test_raw_boxes_and_depth_are_undistorted(robot, model):
    angles = np.linspace(0, 2 * np.pi, 200)
    outline = distorted(model, (0.9, 0.1) + 0.1 * np.column_stack([np.cos(angles), np.sin(angles)]))
    low, high = outline.min(axis=0), outline.max(axis=0)
    depth = np.full((480, 640), 50, "f4")
    depth[int(low[1]) : int(high[1]), int(low[0]) : int(high[0])] = 5
    robot.stream.image_topics = ["/camera/image_raw"]
    robot.stream.cameras.add_info(raw_info(model))
    robot.stream.cameras.add_depth(make.image(depth, "32FC1"))
    entries = [make.box(*(low + high) / 2, *high - low), make.box(320, 21, 40, 40)]
    (event,) = robot.see(make.boxes(1.0, entries))
    camera, (ball, cut) = event.camera, event.detections
    slopes = (np.reshape(ball.box, (2, 2)) - (camera.cx, camera.cy)) / (camera.fx, camera.fy)
    assert slopes.ravel() == pytest.approx((0.8, 0, 1.0, 0.2), abs=0.003)
    x1, y1, x2, y2 = np.round(ball.box).astype(int)
    assert (event.depth[y1:y2, x1:x2] == 5).mean() > 0.9
    assert cut.box[1] == 0 and not robot.said
    entries[0]["results"] = [make.result(position=(4.5, 0.5, 5))]
    (placed,) = robot.see(make.boxes(1.0, entries[:1]))
    assert (placed.camera, placed.detections[0].box) == (camera, ball.box)


@pytest.mark.parametrize(
    ("fields", "topics", "setting", "raw", "warns"),
    [
        ({}, ["/left/image_raw"], "auto", True, False),
        ({}, ["/infra1/image_rect_raw"], "auto", False, False),
        ({}, ["/image_raw", "/image_rect"], "auto", False, True),
        ({}, [], "auto", True, True),
        ({"p": [280, 0, 322, 0, 0, 290, 240, 0, 0, 0, 1, 0]}, [], "auto", False, True),
        ({"d": np.zeros(5)}, ["/image_raw"], "auto", False, False),
        ({"k": [330, 0, 360, 0, 330, 300, 0, 0, 1]}, ["/image_raw"], "auto", False, False),
        ({}, ["/image_raw"], "never", False, False),
        ({}, ["/image_rect"], "always", True, False),
    ],
)
def test_distortion_in_camera_info_does_not_make_pixels_raw(fields, topics, setting, raw, warns):
    said = {}
    assert Calibration(raw_info(**fields)).is_raw(topics, setting, said.__setitem__) == raw
    assert bool(said) == warns


def test_a_raw_image_is_rectified_after_cropping_and_binning():
    column, row = (distorted("plumb_bob", np.array([0.6, 0.3])) - (40, 20)) / 2
    across, down = np.meshgrid(np.arange(280), np.arange(220))
    image = 255 * np.exp(-((across - column) ** 2 + (down - row) ** 2) / 8)
    roi = {"x_offset": 40, "y_offset": 20, "width": 560, "height": 440}
    calibration = Calibration(raw_info(roi=roi, binning_x=2, binning_y=2))
    rectified = calibration.rectify(image.astype(np.uint8))
    assert np.unravel_index(rectified.argmax(), rectified.shape) == (110 + 45, 140 + 90)


def test_a_tall_region_keeps_its_sides():
    info = raw_info(width=1280, height=720, roi={"width": 600, "height": 720})
    info.p[2] = 640
    assert (decode_camera(info).width, decode_camera(info).height) == (600, 720)
    info.roi.x_offset = 680
    assert decode_camera(info).cx == -40

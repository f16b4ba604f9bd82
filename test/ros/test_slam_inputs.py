"""What robots really send. One node gets it all, a run at a time."""

import itertools

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from rclpy.qos import qos_profile_sensor_data
from ros import scenes
from ros.harness import Bench
from sensor_msgs.msg import CameraInfo, Image
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from vision_msgs.msg import Detection2DArray, Detection3DArray

from dcsam_ros.io.msgs import encode
from dcsam_ros.io.msgs.decode import decode_pose, seconds, xyz
from dcsam_ros.io.msgs.tf_tree import TfTree
from dcsam_ros.ros.common.subscriptions import latched
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.ros.msgs.drafts import build

DURATION = 4.0


class Robot:
    def __init__(self, bench):
        self.bench = bench
        self.poses = bench.record(PoseWithCovarianceStamped, "/dcsam/pose")
        self.links = bench.record(TFMessage, "/tf")
        self._maps = bench.record(Detection3DArray, "/dcsam/landmarks", latched())
        self._starts = itertools.count(scenes.START, 4000)
        # Published before the node starts, as robot_state_publisher does.
        mounting = conversion.transform(
            conversion.header(0, "base_link"), "camera", scenes.MOUNTING
        )
        bench.node.create_publisher(TFMessage, "/tf_static", latched()).publish(mounting)
        self.node = bench.start("dcsam_node")
        self.odom = bench.publisher(Odometry, "/odom")
        self.boxes = bench.publisher(Detection2DArray, "/detections")
        self.positions = bench.publisher(Detection3DArray, "/detections_3d")
        self.info = bench.publisher(CameraInfo, "/camera_info", qos_profile_sensor_data)
        # Only P is filled, as some drivers do.
        info = scenes.camera_info()
        info.k = np.zeros(9)
        bench.send(self.info, info)

    def begin(self):
        """The first stamp of a new run."""
        self.poses.clear()
        return next(self._starts)

    def finish(self):
        assert self.bench.call(Trigger, "/dcsam/finish").success

    def drive(self, readings, rate=10, edit=lambda message: None):
        """Send odometry and what `readings(elapsed, start)` yields; return the map's landmarks."""
        start = self.begin()
        for step in range(count := int(DURATION * rate) + 1):
            edit(message := scenes.odometry(step / rate, start))
            self.bench.send(self.odom, message)
            for publisher, message in readings(step / rate, start):
                self.bench.send(publisher, message)
        self.finish()
        self.bench.wait(lambda: len(self.poses) == count)
        self.bench.wait(lambda: self._maps and seconds(self._maps[-1]) > start + DURATION - 0.3)
        return self._maps[-1].detections

    def plain(self, elapsed, start):
        yield self.positions, scenes.positions(elapsed, start)

    def sigmas(self):
        return np.sqrt([pose.pose.covariance[::7] for pose in self.poses])


@pytest.fixture(scope="module")
def robot(workspace, tmp_path_factory):
    with Bench(workspace, tmp_path_factory.mktemp("robot")) as bench:
        yield Robot(bench)


def place(landmarks):
    (landmark,) = landmarks
    assert landmark.results[0].hypothesis.class_id == "car"
    return xyz(landmark.bbox.center.position)


def test_class_by_name_in_any_case_or_by_coco_number(robot):
    names = itertools.cycle(["car", "CAR", " Car", "2"])

    def readings(elapsed, start):
        yield robot.positions, scenes.positions(elapsed, start, next(names), frame="")

    (mixed,), (plain,) = robot.drive(readings), robot.drive(robot.plain)
    assert place([mixed]) == pytest.approx(scenes.CAR, abs=0.01)
    assert mixed.results[0].pose.covariance == pytest.approx(plain.results[0].pose.covariance)


def test_late_and_slow_detections_are_used_at_their_own_stamp(robot):
    def readings(elapsed, start):
        if elapsed >= 0.5 and round(elapsed * 50) % 25 == 0:
            yield robot.positions, scenes.positions(elapsed - 0.49, start)

    assert place(robot.drive(readings, rate=50)) == pytest.approx(scenes.CAR, abs=0.01)


def test_detections_stamped_in_the_future_do_not_shut_out_the_rest(robot):
    def readings(elapsed, start):
        if elapsed == 0:  # what a slow detector sends just after a bag has looped
            yield from ((robot.positions, scenes.positions(0, start + at)) for at in (59.8, 59.9))
        yield from robot.plain(elapsed, start)

    assert place(robot.drive(readings)) == pytest.approx(scenes.CAR, abs=0.01)
    assert robot.bench.wait_for_metric("dropped: stamp far ahead", 2) == 2


def test_a_pose_beside_a_box_is_used_and_the_mounting_applied(robot):
    def readings(elapsed, start):
        seen = scenes.car_seen(elapsed, scenes.MOUNTING)
        yield robot.boxes, scenes.boxes(elapsed, start, position=seen, box=(300, 100, 310, 140))

    assert place(robot.drive(readings)) == pytest.approx(scenes.CAR, abs=0.01)


def test_boxes_alone_get_their_range_from_height_and_their_frame_from_camera_info(robot):
    def readings(elapsed, start):
        yield robot.boxes, scenes.boxes(elapsed, start, frame="")

    assert place(robot.drive(readings)) == pytest.approx(scenes.CAR, abs=1.5)


def test_depth_in_metres_or_millimetres_gives_the_same_place(robot):
    depth = robot.bench.publisher(Image, "/depth")

    def readings(elapsed, start, millimetres):
        # A low car: by its height alone, it would be placed 5 m too far away.
        x1, y1, x2, y2 = box = scenes.car_box(elapsed, height=1.1)
        metres = np.full((240, 640), np.nan, np.float32)
        near_side = round(scenes.car_seen(elapsed, scenes.MOUNTING)[2] - 1.8, 3)
        metres[int(y1) : int(y2), int(x1) : int(x2)] = near_side
        header = conversion.header(start + elapsed + 0.003, "camera")
        image = build(encode.image(header, metres))
        if millimetres:
            image = build(encode.image(header, np.nan_to_num(metres * 1000).round().astype("u2")))
            image.encoding = "16UC1"
        messages = [(depth, image), (robot.boxes, scenes.boxes(elapsed, start, box=box))]
        return messages[:: -1 if millimetres else 1]

    first, second = (place(robot.drive(lambda *at, mm=mm: readings(*at, mm))) for mm in (0, 1))
    assert scenes.CAR[0] - 1.8 < first[0] < scenes.CAR[0] + 0.5  # behind the face that is seen
    assert second == pytest.approx(first, abs=1e-3)

    # If the depth camera falls silent, the boxes go on without it.
    landmarks = robot.drive(lambda *at: [(robot.boxes, scenes.boxes(*at))])
    assert place(landmarks) == pytest.approx(scenes.CAR, abs=1.5)
    robot.bench.withdraw(depth)


def test_unusable_detections_are_dropped_and_counted(robot):
    def readings(elapsed, start):
        seen = scenes.car_seen(elapsed, scenes.MOUNTING)
        message = scenes.boxes(elapsed, start, position=seen)
        if elapsed == 1:
            empty, negative, nan = (scenes.boxes(elapsed).detections[0] for _ in range(3))
            empty.results = []
            negative.bbox.size_x = -5.0
            nan.results[0].pose.pose.position.x = float("nan")
            message.detections += [empty, negative, nan]
        yield robot.boxes, message

    assert place(robot.drive(readings)) == pytest.approx(scenes.CAR, abs=0.01)
    for reason in (
        "detection without a class",
        "box without a positive size",
        "position not finite",
    ):
        assert robot.bench.wait_for_metric(f"dropped: {reason}", 1) == 1


def test_boxes_beyond_the_image_and_an_unknown_frame_are_named(robot):
    robot.drive(lambda *at: [(robot.boxes, scenes.boxes(*at, box=(500, 500, 600, 620)))])
    assert "boxes reach 600x620, but the image is 640x240" in robot.node.output
    landmarks = robot.drive(lambda *at: [(robot.positions, scenes.positions(*at, frame="lidar"))])
    assert "TF does not join 'base_link' to 'lidar'" in robot.node.output
    assert place(landmarks) == pytest.approx(scenes.CAR, abs=0.01)


def test_odometry_covariances_that_say_nothing_leave_the_configured_noise(robot):
    robot.drive(robot.plain)
    expected = robot.sigmas()
    assert (expected > 0).all() and (expected[-1] > expected[1]).all()
    unknown = itertools.cycle([1e6, 1.7e308, 0.0])

    def edit(message):
        message.twist.covariance[::7] = next(unknown)
        message.pose.covariance[::7] = 10 * message.pose.pose.position.x  # grows along the drive

    robot.drive(robot.plain, edit=edit)
    assert robot.sigmas() == pytest.approx(expected, rel=1e-3)


def test_the_twists_covariance_is_the_steps_noise(robot):
    def edit(message):
        message.twist.covariance[0] = 25.0  # 0.5 m in each of 40 steps

    robot.drive(
        lambda *at: [(robot.boxes, Detection2DArray(header=conversion.header(sum(at))))], edit=edit
    )
    assert robot.sigmas()[-1, 0] == pytest.approx(0.5 * np.sqrt(40), rel=0.15)


def test_bad_stamps_and_lost_poses_are_dropped_and_counted(robot):
    def readings(elapsed, start):
        if elapsed == 2:
            zero, stale, nan, flat = (scenes.odometry(at, start) for at in (2, 0.2, 2.01, 2.02))
            zero.header = conversion.header(0, "odom")
            nan.pose.pose.position.y = float("nan")
            flat.pose.pose.orientation.w = 0.0
            repeated, swapped = scenes.odometry(2, start), scenes.odometry(1.95, start)
            yield from ((robot.odom, bad) for bad in (zero, repeated, swapped, stale, nan, flat))
        yield from robot.plain(elapsed, start)

    assert place(robot.drive(readings)) == pytest.approx(scenes.CAR, abs=0.01)
    counts = {"zero stamp": 1, "repeated stamp": 1, "stamp out of order": 2, "unusable odom": 2}
    for reason, count in counts.items():
        assert robot.bench.wait_for_metric(f"dropped: {reason}", count) == count


@pytest.mark.parametrize("shift", [-6.0, 500.0], ids=["restart at the origin", "jump"])
def test_a_jump_of_the_odometry_is_in_no_pose_and_tf_makes_up_for_it(robot, shift):
    def edit(message):
        position = message.pose.pose.position
        position.x += shift if position.x >= 6 else 0.0

    assert place(robot.drive(robot.plain, edit=edit)) == pytest.approx(scenes.CAR, abs=0.05)
    along = [pose.pose.pose.position.x for pose in robot.poses]
    assert along == pytest.approx(scenes.SPEED * np.arange(len(along)) / 10, abs=0.05)
    robot.bench.wait(lambda: seconds(robot.links[-1].transforms[0]) == seconds(robot.poses[-1]))
    (tree := TfTree()).add(robot.links[-1])
    assert tree.lookup("map", "odom")[0, 3] == pytest.approx(-shift, abs=0.05)
    assert "the odometry jumped" in robot.node.output


def test_the_gap_of_a_lost_odometry_is_bridged_with_wide_noise(robot):
    def last_sigma(lost):
        start = robot.begin()
        for step in range(60):
            message = scenes.odometry(step / 10, start)
            if step in lost:
                message.pose.pose.orientation.w = 0.0
            robot.bench.send(robot.odom, message)
        robot.bench.wait(lambda: len(robot.poses) == 60 - len(lost))
        robot.finish()
        assert decode_pose(robot.poses[-1].pose.pose) == pytest.approx(scenes.pose_at(5.9))
        return robot.sigmas()[-1, 0]

    assert last_sigma(lost=range(10, 30)) > 3 * last_sigma(lost=())


def test_standing_still_for_an_hour_grows_neither_the_graph_nor_the_confidence(robot):
    paths, start = robot.bench.record(Path, "/dcsam/path", latched()), robot.begin()
    for elapsed in [*np.arange(40) / 10, *range(4, 3605, 10)]:
        header = conversion.header(start + elapsed, "base_link")
        odometry, seen = scenes.odometry(min(elapsed, 4)), scenes.positions(min(elapsed, 4))
        odometry.header.stamp, seen.header = header.stamp, header
        robot.bench.send(robot.odom, odometry)
        robot.bench.send(robot.positions, seen)
    robot.bench.wait(lambda: len(robot.poses) == 401)
    robot.finish()
    robot.bench.wait(lambda: paths and seconds(paths[-1]) >= start + 3.5)
    assert seconds(paths[-1]) < start + 20
    assert robot.sigmas()[-1] == pytest.approx(robot.sigmas()[45], rel=0.01)


def test_messages_beyond_the_limits_are_refused_and_the_run_goes_on(robot):
    depth = robot.bench.publisher(Image, "/depth")

    def readings(elapsed, start):
        if elapsed == 1:
            crowd = scenes.positions(0.95, start, frame="a" * 7)
            crowd.detections *= 1001
            yield robot.positions, crowd
        if elapsed == 2:
            header = conversion.header(start + 1.95, "camera")
            yield depth, build(encode.image(header, np.ones((2, 8193), np.float32)))
            yield robot.boxes, scenes.boxes(1.95, start, box=(300, 100, 301, 101))
        yield from robot.plain(elapsed, start)

    assert place(robot.drive(readings)) == pytest.approx(scenes.CAR, abs=0.01)
    assert "/detections_3d: a message has 1001 detections; the limit is 1000" in robot.node.output
    assert "/depth: the image is 8193x2; each side must be 1 to 8192" in robot.node.output
    robot.bench.withdraw(depth)

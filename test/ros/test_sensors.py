"""Several sensors, moving and world frames, lenses, and publishers that do not fit. One node."""

import itertools

import gtsam
import numpy as np
import pytest
from nav_msgs.msg import Odometry
from ros import scenes
from ros.harness import Bench
from sensor_msgs.msg import CameraInfo, Image
from std_msgs.msg import String
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from vision_msgs.msg import Detection2DArray, Detection3DArray

from dcsam_ros.io.msgs import encode
from dcsam_ros.io.msgs.decode import seconds, xyz
from dcsam_ros.ros.common.subscriptions import latched
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.ros.msgs.drafts import build
from dcsam_ros.slam import Camera, Detection


def yawed(angle):
    return gtsam.Pose3(gtsam.Pose2(0, 0, angle)).matrix()


MOUNTINGS = {"front": scenes.MOUNTING, "rear": yawed(np.pi) @ scenes.MOUNTING}
CAMERAS = {"front": scenes.CAMERA, "rear": Camera(250.0, 250.0, 400.0, 150.0, 800, 300)}


class Robot:
    def __init__(self, bench):
        self.bench, self._starts = bench, itertools.count(scenes.START, 1000)
        self._maps = bench.record(Detection3DArray, "/dcsam/landmarks", latched())
        # Beside the latched publisher of the mountings stands a volatile one.
        bench.node.create_publisher(TFMessage, "/tf_static", 1)
        base = conversion.header(0, "base_link")
        links = [conversion.transform(base, *item).transforms[0] for item in MOUNTINGS.items()]
        static = bench.node.create_publisher(TFMessage, "/tf_static", latched())
        static.publish(TFMessage(transforms=links))
        self.node = bench.start("dcsam_node", sensors="back", **{"sightings.box_depth": 0.0})
        self.odom, self.tf = bench.publisher(Odometry, "/odom"), bench.publisher(TFMessage, "/tf")
        self.points = bench.publisher(Detection3DArray, "/detections_3d")
        self.boxes, self.infos = (
            {name: bench.publisher(kind, f"{name}/{topic}") for name in ("", "/back")}
            for kind, topic in ((Detection2DArray, "detections"), (CameraInfo, "camera_info"))
        )

    def drive(self, readings, steps=range(30), edit=lambda message: None):
        """Send odometry and what `readings(elapsed, start)` yields; return the only landmark."""
        start = next(self._starts)
        for step in steps:
            edit(message := scenes.odometry(step / 10, start))
            self.bench.send(self.odom, message)
            for publisher, message in readings(step / 10, start):
                self.bench.send(publisher, message)
        assert self.bench.call(Trigger, "/dcsam/finish").success
        self.bench.wait(lambda: self._maps and seconds(self._maps[-1]) > start + steps[-4] / 10)
        (landmark,) = self._maps[-1].detections
        return xyz(landmark.bbox.center.position)


@pytest.fixture(scope="module")
def robot(workspace, tmp_path_factory):
    with Bench(workspace, tmp_path_factory.mktemp("sensors")) as bench:
        yield Robot(bench)


def car_boxes(frame, elapsed, start, k1=0.0):
    """The car as one camera sees it, or nothing if it is out of view."""
    camera, (x, y, z) = CAMERAS[frame], scenes.car_seen(elapsed, MOUNTINGS[frame])
    slopes = np.add((x, y), [[-0.9, 0], [0, -0.73], [0.9, 0], [0, 0.73]]) / z
    slopes *= 1 + k1 * (slopes**2).sum(axis=1, keepdims=True)
    pixels = slopes * (camera.fx, camera.fy) + (camera.cx, camera.cy)
    found = [Detection("car", 0.9, box=(*pixels.min(axis=0), *pixels.max(axis=0)))] if z > 5 else []
    return build(encode.boxes(conversion.header(start + elapsed, frame), found))


@pytest.mark.parametrize("topics", ["", "/back"], ids=["one topic", "a topic each"])
def test_an_object_that_passes_from_the_front_to_the_rear_camera_is_one_landmark(robot, topics):
    for frame, name in (("front", ""), ("rear", topics)):
        robot.bench.send(robot.infos[name], scenes.camera_info(len(frame), frame, CAMERAS[frame]))

    def readings(elapsed, start, front=True):
        if front:
            yield robot.boxes[""], car_boxes("front", elapsed, start)
        if round(elapsed * 10) % 4 == 0:  # slower, and later
            yield robot.boxes[topics], car_boxes("rear", elapsed - 0.23, start)

    assert robot.drive(readings, range(42, 170, 2)) == pytest.approx(scenes.CAR, abs=0.1)
    rear_alone = robot.drive(lambda *at: readings(*at, front=False), range(122, 170, 2))
    assert rear_alone == pytest.approx(scenes.CAR, abs=0.1)
    assert "dropped" not in robot.node.output and "does not join" not in robot.node.output
    assert "on /tf_static is not transient local" in robot.node.output


@pytest.mark.parametrize("frame", ["odom", "map"])
def test_detections_in_a_world_frame_far_from_its_origin(robot, frame):
    def far(message):
        message.pose.pose.position.y = 100.0

    def readings(elapsed, start):
        seen = Detection("car", 0.9, scenes.CAR + np.array([0, 100, 0]))
        yield (
            robot.points,
            build(encode.positions(conversion.header(start + elapsed, frame), [seen])),
        )

    assert robot.drive(readings, edit=far) == pytest.approx((20, 103, 0.5), abs=0.01)


def test_a_turning_head_whose_tf_lags_is_waited_for(robot):
    def readings(elapsed, start):
        header = conversion.header(start + elapsed - 0.3, "base_link")
        yield robot.tf, conversion.transform(header, "head", yawed(elapsed - 0.3))
        if elapsed < 2.6:
            head = yawed(elapsed)
            yield robot.points, scenes.positions(elapsed, start, frame="head", body_T_sensor=head)

    assert robot.drive(readings) == pytest.approx(scenes.CAR, abs=0.01)


def test_an_unnamed_body_is_base_link_and_a_second_odometry_is_named(robot):
    def readings(elapsed, start):
        rival = scenes.odometry(elapsed + 0.05, start)
        rival.header.frame_id, rival.pose.pose.position.y = "visual", 1.0
        yield robot.odom, rival
        yield robot.points, scenes.positions(elapsed, start, "car", "front", scenes.MOUNTING)

    place = robot.drive(readings, edit=lambda message: setattr(message, "child_frame_id", ""))
    assert place == pytest.approx(scenes.CAR, abs=0.01)
    assert "no child_frame_id; it is taken to be 'base_link'" in robot.node.output
    assert "'odom' to 'base_link' is used, and 'visual' to 'base_link' is not" in robot.node.output


def test_boxes_from_a_raw_image_are_undistorted_and_depth_from_elsewhere_is_refused(robot):
    bench, info = robot.bench, scenes.camera_info(9, "front")
    info.d[0], info.k[0] = -0.15, 400.01
    bench.node.create_subscription(
        Image, "/camera/image_raw", print, 1
    )  # the bench is the detector
    bench.send(robot.infos[""], info)
    depth = bench.publisher(Image, "/depth")

    def readings(elapsed, start):
        header = conversion.header(start + elapsed, "infra")
        yield depth, build(encode.image(header, np.full((240, 640), 6, np.float32)))
        yield robot.boxes[""], car_boxes("front", elapsed, start, k1=-0.15)

    bench.wait(lambda: bench.metrics()["/depth (Hz)"] == 0)
    assert robot.drive(readings, range(40, 70)) == pytest.approx(scenes.CAR, abs=0.05)
    assert "/depth: it is in the frame 'infra' and the boxes are in 'front'" in robot.node.output
    bench.withdraw(depth)


def test_a_topic_takes_any_detectors_type_and_names_any_other(robot, workspace):
    bench = robot.bench
    bench.withdraw(robot.boxes.pop("/back"))
    stranger = bench.node.create_publisher(String, "/back/detections_3d", 1)
    bench.wait(
        lambda: "/back/detections_3d has a publisher of std_msgs/msg/String" in robot.node.output
    )
    bench.node.destroy_publisher(stranger)
    points = bench.publisher(Detection3DArray, "/back/detections")
    bench.wait(points.get_subscription_count)
    assert robot.drive(lambda *at: [(points, scenes.positions(*at))]) == pytest.approx(scenes.CAR)

import dataclasses
import os
import signal
import time
from array import array
from itertools import islice

import cv2
import numpy as np
import pytest
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from ros import scenes
from sensor_msgs.msg import CameraInfo, CompressedImage, Image
from tf2_msgs.msg import TFMessage
from vision_msgs.msg import Detection2DArray

from dcsam_ros.errors import ConfigError
from dcsam_ros.io.msgs import encode
from dcsam_ros.io.msgs.decode import decode_odometry, decode_pose, seconds
from dcsam_ros.io.msgs.detectors import decode_detections
from dcsam_ros.io.msgs.images import decode_image
from dcsam_ros.io.sources import open_input
from dcsam_ros.perception import StereoCamera, StereoOdometry
from dcsam_ros.ros.bringup import plans
from dcsam_ros.ros.common.diagnostics import SILENCE_SECONDS
from dcsam_ros.ros.common.subscriptions import latched
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.ros.msgs.drafts import build

SIDES = ("left", "right")


@pytest.fixture(scope="module")
def clip(real):
    """Three real stereo frames, cropped to keep the tests quick, and where the class puts them."""
    with open_input(real("stereo/06")) as source:
        events = list(islice(source, 3))
    whole = events[0].stereo
    camera = dataclasses.replace(
        whole.left, cx=whole.left.cx - 300, cy=whole.left.cy - 100, width=600, height=200
    )
    stereo = StereoCamera(camera, whole.baseline)
    frames = [(x.left[100:300, 300:900].copy(), x.right[100:300, 300:900].copy()) for x in events]
    odometry = StereoOdometry(stereo)
    *_, step = (odometry.track(index / 8, *frame) for index, frame in enumerate(frames))
    assert step.odom_T_camera[2, 3] > 1
    return stereo, frames, step


def encoded(header, grey, encoding):
    if encoding == "png":
        data = array("B", cv2.imencode(".png", grey)[1].tobytes())
        return CompressedImage(header=header, format="mono8; png compressed", data=data)
    if encoding == "padded":
        message = build(encode.image(header, np.pad(grey, ((0, 0), (0, 8)))))
        message.width = grey.shape[1]
        return message
    channels = {"bgr8": 3, "rgb8": 3, "bgra8": 4}.get(encoding, 1)
    message = build(encode.image(header, np.dstack([grey] * channels)))
    message.encoding = encoding
    return message


def send_clip(bench, publishers, frames, start, encoding):
    for index, frame in enumerate(frames):
        for publisher, grey, lag in zip(publishers, frame, (0, 0.004), strict=True):
            header = conversion.header(start + index / 8 + lag, "camera")
            bench.send(publisher, encoded(header, grey, encoding))


def test_odometry_is_the_same_in_every_encoding(bench, clip):
    stereo, frames, step = clip
    poses = bench.record(Odometry, "/odom")
    node = bench.start("dcsam_odometry")
    images = [bench.publisher(Image, f"/{side}/image_rect") for side in SIDES]
    infos = [bench.publisher(CameraInfo, f"/{side}/camera_info") for side in SIDES]

    for publisher in infos:
        bench.send(publisher, scenes.camera_info(camera=stereo.left))
    assert "[ERROR]" in node.output and "the stereo baseline is 0 m" in node.output
    right = scenes.camera_info(scenes.START + 1, camera=stereo.left, baseline=stereo.baseline)
    right.k = right.k * 1.3  # of the unrectified camera
    bench.send(infos[1], right)

    # Each pass begins before the last, as a looping bag does, and so at the origin.
    for lap, encoding in enumerate(["mono8", "8UC1", "bgr8", "rgb8", "bgra8", "padded"], start=1):
        send_clip(bench, images, frames, scenes.START - 10 * lap, encoding)
        bench.wait(lambda lap=lap: len(poses) == 3 * lap)
        event = decode_odometry(poses[-1], seconds(poses[-2]))
        assert event.stamp == scenes.START - 10 * lap + 0.25
        assert event.odom_T_body == pytest.approx(step.odom_T_camera, abs=1e-6), encoding
        assert event.step_covariance == pytest.approx(step.covariance, rel=1e-3)

    send_clip(bench, images, frames[:1], scenes.START, "8SC1")
    send_clip(bench, images, [[np.zeros_like(frames[0][0])] * 2], scenes.START + 1, "mono8")
    assert "'8SC1' is not supported" in node.output
    assert bench.wait_for_metric("frames lost", 1, "dcsam_odometry") == 1


def test_a_future_stamp_costs_one_frame_and_a_pause_none(bench, clip):
    stereo, frames, step = clip
    poses = bench.record(Odometry, "/odom")
    bench.start("dcsam_odometry")
    images = [bench.publisher(Image, f"/{side}/image_rect") for side in SIDES]
    for side, baseline in zip(SIDES, (0, stereo.baseline), strict=True):
        info = scenes.camera_info(camera=stereo.left, baseline=baseline)
        bench.send(bench.publisher(CameraInfo, f"/{side}/camera_info"), info)
    for index, elapsed in ((0, 0), (1, 0.125), (0, 1000), (2, 0.25), (2, 60)):
        send_clip(bench, images, [frames[index]], scenes.START + elapsed, "mono8")
    bench.wait(lambda: len(poses) >= 3 and seconds(poses[-1]) == scenes.START + 60)
    assert [seconds(pose) - scenes.START for pose in poses] == [0, 0.125, 0.25, 60]
    assert decode_pose(poses[2].pose.pose) == pytest.approx(step.odom_T_camera, abs=1e-6)


def test_raw_images_are_undistorted_and_rectified_ones_under_either_name_are_not(bench, clip):
    stereo, frames, step = clip
    poses = bench.record(Odometry, "/odom")
    bench.start(
        "dcsam_odometry", {f"{side}/image_rect": f"/cam/{side}/image_raw" for side in SIDES}
    )
    for side, baseline in zip(SIDES, (0, stereo.baseline), strict=True):
        info = scenes.camera_info(camera=stereo.left, baseline=baseline)
        info.d[0] = -0.3
        bench.send(bench.publisher(CameraInfo, f"/{side}/camera_info"), info)
    grid, matrix = np.dstack(np.meshgrid(np.arange(600.0), np.arange(200.0))), info.k.reshape(3, 3)
    ideal = cv2.undistortPoints(grid.reshape(-1, 1, 2), matrix, np.array(info.d), P=matrix)
    ideal = ideal.reshape(grid.shape).astype(np.float32)
    raw = [[cv2.remap(image, ideal, None, cv2.INTER_CUBIC) for image in pair] for pair in frames]

    for lap, (name, pictures, error) in enumerate([("rect", frames, 1e-6), ("raw", raw, 0.015)], 1):
        images = [bench.publisher(Image, f"/cam/{side}/image_{name}") for side in SIDES]
        bench.wait(lambda images=images: all(one.get_subscription_count() for one in images))
        bench.wait(
            lambda name=name: f"/cam/right/image_{name} (Hz)" in bench.metrics("dcsam_odometry")
        )
        send_clip(bench, images, pictures, scenes.START - 10 * lap, "mono8")
        bench.wait(lambda lap=lap: len(poses) == 3 * lap)
        assert decode_pose(poses[-1].pose.pose) == pytest.approx(step.odom_T_camera, abs=error)


def test_a_robots_compressed_best_effort_stereo_gives_a_flat_odometry(bench, clip):
    stereo, frames, step = clip
    poses, links = bench.record(Odometry, "/odom"), bench.record(TFMessage, "/tf")
    arguments = plans.RobotArguments(
        image="/cam/left/rect", right_image="/cam/right/rect", detections="/boxes", compressed=True
    )
    _, odometry = plans.robot(arguments).processes
    # Published once, before the node starts.
    for side, baseline in zip(SIDES, (0, stereo.baseline), strict=True):
        info = scenes.camera_info(camera=stereo.left, baseline=baseline)
        bench.node.create_publisher(CameraInfo, f"/cam/{side}/camera_info", latched()).publish(info)
    node = bench.start_process(odometry)
    mounting = conversion.transform(conversion.header(0, "base_link"), "camera", scenes.MOUNTING)
    bench.send(bench.publisher(TFMessage, "/tf_static", latched()), mounting)
    topics = [f"/cam/{side}/rect/compressed" for side in SIDES]
    images = [bench.publisher(CompressedImage, topic, qos_profile_sensor_data) for topic in topics]

    send_clip(bench, images, frames, scenes.START, "png")
    bench.wait(lambda: len(poses) == len(links) == 3)
    send_clip(bench, images, [[np.zeros((40, 8193), np.uint8)] * 2], scenes.START + 1, "png")
    assert "the image is 8193x40; each side must be 1 to 8192 pixels" in node.output
    expected = scenes.MOUNTING @ step.odom_T_camera @ np.linalg.inv(scenes.MOUNTING)
    assert decode_pose(poses[-1].pose.pose) == pytest.approx(expected, abs=1e-6)
    assert poses[-1].child_frame_id == links[-1].transforms[0].child_frame_id == "base_link"
    assert poses[-1].twist.twist.linear.x > 5 > 10 * abs(poses[-1].twist.twist.linear.z)
    spread = decode_odometry(poses[-1], seconds(poses[-2])).step_covariance
    assert spread.diagonal()[:3] == pytest.approx(step.covariance.diagonal()[[2, 0, 1]], rel=1e-3)


def test_the_detector_answers_the_newest_frame_and_annotates_on_demand(bench, real, model):
    with open_input(real("stereo/06")) as source:
        picture = cv2.resize(next(iter(source)).left, None, fx=0.5, fy=0.5)
    found = bench.record(Detection2DArray, "/detections")
    arguments = plans.RobotArguments(odom="/wheels", image="/cam/rect", model=model)
    _, detector = plans.robot(arguments).processes
    node = bench.start_process(detector)
    images = bench.publisher(Image, "/cam/rect")

    def frame(index, pixels):
        return build(encode.image(conversion.header(scenes.START + index, "camera"), pixels))

    os.kill(node.process.pid, signal.SIGSTOP)
    try:
        for index in range(40):
            images.publish(frame(index, picture[:32, :32]))
    finally:
        os.kill(node.process.pid, signal.SIGCONT)
    bench.wait(lambda: found and seconds(found[-1]) == scenes.START + 39)
    assert len(found) < 20

    pictures = bench.record(Image, "/dcsam_detector/annotated")
    for index in range(40, 400):  # until the node has seen the subscriber
        bench.send(images, frame(index, picture))
        if pictures and seconds(pictures[-1]) >= scenes.START + 40:  # not one of the small frames
            break
    bench.wait(lambda: seconds(found[-1]) == scenes.START + index)
    assert "car" in {detection.class_name for detection in decode_detections(found[-1])[0]}
    assert found[-1].header.frame_id == "camera"
    drawn = decode_image(pictures[-1])
    assert drawn.shape == (*picture.shape, 3) and (drawn[..., 0] != drawn[..., 2]).any()

    bench.send(images, frame(index + 1, np.zeros((40, 8193), np.uint8)))
    assert "the image is 8193x40; each side must be 1 to 8192 pixels" in node.output


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [({"image": "/left"}, "give odom:="), ({"odom": "/odom"}, "give image:=")],
)
def test_a_robot_without_a_source_is_told_what_to_give(arguments, advice):
    with pytest.raises(ConfigError, match=advice):
        plans.robot(plans.RobotArguments(**arguments))


def test_silence_is_no_fault_while_a_player_waits_for_another_node(bench):
    node = bench.start("dcsam_odometry")
    left, _ = (bench.publisher(Image, f"/{side}/image_rect") for side in SIDES)
    loaded = time.monotonic() + SILENCE_SECONDS + 2
    bench.wait(lambda: time.monotonic() > loaded)
    assert "no message" not in node.output
    header = conversion.header(scenes.START, "camera")
    bench.send(left, build(encode.image(header, np.zeros((8, 8), np.uint8))))
    bench.wait(lambda: "no message on /right/image_rect" in node.output)

"""The preset auto in the nodes."""

from dataclasses import replace

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import GetParameters
from rclpy.parameter import parameter_value_to_python
from ros import checks
from slam.test_auto import CONES, FAULTY, labelled
from tf2_msgs.msg import TFMessage
from vision_msgs.msg import Detection3DArray
from visualization_msgs.msg import MarkerArray

from dcsam_ros.io.events import OdometryEvent
from dcsam_ros.io.logs import write_log
from dcsam_ros.io.msgs import encode
from dcsam_ros.io.msgs.decode import decode_pose
from dcsam_ros.io.msgs.tf_tree import TfTree
from dcsam_ros.io.params.presets import load_config
from dcsam_ros.io.report.evaluation import trajectory_error
from dcsam_ros.ros.bringup import plans
from dcsam_ros.ros.common.subscriptions import latched
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.ros.msgs.drafts import build

ROBOT = replace(FAULTY, time_offset=0.0, seconds=60)


def test_the_nodes_give_the_offline_runs_map_and_settings(bench):
    write_log(replace(FAULTY, seconds=60).drive()[0], log := bench.folder / "log")
    out = bench.folder / "live"
    arguments = plans.KittiArguments(config="auto", data=str(log), out=str(out), rate=0)
    bench.play(plans.kitti(arguments))
    offline = checks.run_offline(log, bench.folder / "offline", "--config", "auto")
    checks.assert_same_map(out, offline)
    assert (out / "tuned.yaml").read_text() == (offline / "tuned.yaml").read_text()
    assert "mapping every class but people and animals" in bench.children[0].output


def drive(bench, log):
    """Each frame is used before the next is sent, so the node has every correction in time."""
    odom = bench.publisher(Odometry, "/odom")
    objects = bench.publisher(Detection3DArray, "/detections_3d")
    for stamp, pose, seen in zip(100 + log.stamps, log.odometry, log.detections, strict=True):
        bench.send(odom, build(encode.odometry(OdometryEvent(stamp, pose), None, "odom", "body")))
        bench.send(objects, build(encode.positions(conversion.header(stamp, "body"), seen)))


def test_poses_and_tf_follow_a_learnt_calibration_and_new_classes_are_published(bench):
    log, truth = ROBOT.drive()
    poses = bench.record(PoseWithCovarianceStamped, "/dcsam/pose")
    links = bench.record(TFMessage, "/tf")
    landmarks = bench.record(Detection3DArray, "/dcsam/landmarks", latched())
    markers = bench.record(MarkerArray, "/dcsam/markers", latched())
    bench.start("dcsam_node", config="auto")
    drive(bench, labelled(log, lambda stamp, _: "crate" if 20 < stamp < 35 else "cone"))
    bench.wait(lambda: len(poses) == len(links) == len(truth))

    published, tree = np.array([decode_pose(pose.pose.pose) for pose in poses]), TfTree()
    for link, odom_T_body, map_T_body in zip(links, log.odometry, published, strict=True):
        tree.add(link)
        assert tree.lookup("map", "odom") @ odom_T_body == pytest.approx(map_T_body, abs=1e-6)
    late = slice(-100, None)
    metres, degrees = trajectory_error(published[late], truth[late])
    assert metres < 0.1 and degrees < 3 < trajectory_error(log.odometry[late], truth[late])[1]

    def labels():
        return {m.text.split()[0] for m in markers[-1].markers if m.ns == "labels"}

    def likeliest():
        return {one.results[0].hypothesis.class_id for one in landmarks[-1].detections}

    bench.wait(lambda: markers and landmarks and labels() == likeliest() == {"cone", "crate"})
    (dots,) = (marker for marker in markers[-1].markers if marker.ns == "landmarks")
    assert dots.scale.x < 0.3 and len(dots.points) >= len(CONES) - 2


def test_a_jump_is_bridged_with_the_noise_of_the_learnt_size(bench):
    log = replace(ROBOT, turn_gain=1.0, seconds=20).drive()[0]
    log.odometry[80:, 0, 3] += 50
    write_log(log, bench.folder / "log")
    node = bench.start("dcsam_node", config="auto", out="live")
    drive(bench, log)
    assert node.interrupt() == 0
    checks.run_offline(bench.folder / "log", bench.folder / "offline", "--config", "auto")
    ours, theirs = (
        np.load(bench.folder / name / "map.dcsam")["steps"]["covariance"].max()
        for name in ("live", "offline")
    )
    assert checks.summary(bench.folder / "live")["counts"]["odometry jumps"] == 1
    assert ours == pytest.approx(theirs, rel=0.01)


def parameters(bench, names):
    bench.status()
    values = bench.call(GetParameters, "/dcsam/get_parameters", names=names).values
    values = map(parameter_value_to_python, values)
    return [tuple(value) if isinstance(value, list) else value for value in values]


def test_ros_reads_the_learnt_file_as_the_command_does(bench, workspace):
    awkward = "y", "1e3", "0x1f", "null", "tür", "a: b"  # ROS takes some for other types, if bare
    log = labelled(replace(ROBOT, seconds=30).drive()[0], lambda t, _: awkward[int(t / 5)])
    write_log(log, bench.folder / "log")
    file = checks.run_offline(bench.folder / "log", bench.folder, "--config", "auto") / "tuned.yaml"
    tuned = load_config(file)
    assert sorted(tuned.objects.classes) == sorted(awkward)
    command = [workspace.programs / "dcsam_node", "--ros-args", "--params-file", file]
    bench.start_command(command, "dcsam")
    names, values, _ = zip(*tuned.parameters(), strict=True)
    assert parameters(bench, list(names)) == list(values)


def test_classes_that_are_given_as_a_parameter_get_their_usual_heights(bench):
    bench.start("dcsam_node", config="auto", **{"objects.classes": ["chair", "car"]})
    assert parameters(bench, ["objects.heights"]) == [(0.8, 1.46)]

"""What Nav2 needs of the SLAM node."""

import gtsam
import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from ros import scenes
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from vision_msgs.msg import Detection3DArray

from dcsam_ros.errors import ConfigError, InputError
from dcsam_ros.io.maps import write_map
from dcsam_ros.io.msgs import encode
from dcsam_ros.io.msgs.decode import decode_pose, seconds, xyz
from dcsam_ros.io.params.node_settings import SlamNodeSettings
from dcsam_ros.ros.bringup import plans
from dcsam_ros.ros.estimator.start_pose import LastPose, start_pose
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.ros.msgs.drafts import build
from dcsam_ros.slam import Detection, SemanticSlam


def wheels(elapsed, odom_T_body=None):
    header = conversion.header(scenes.START + elapsed, "odom")
    pose = scenes.pose_at(elapsed) if odom_T_body is None else odom_T_body
    return conversion.transform(header, "base_link", pose)


def corrections(messages):
    return [link for one in messages for link in one.transforms if link.child_frame_id == "odom"]


@pytest.fixture(scope="module")
def saved():
    """A drive from x = 2 to 12."""
    slam = SemanticSlam()
    for elapsed in np.arange(10, 61) / 10:
        slam.add_odometry(elapsed, scenes.pose_at(elapsed))
        slam.add_detections(elapsed, [Detection("car", 0.9, scenes.car_seen(elapsed))])
    slam.finish()
    return slam.snapshot()


def test_the_correction_is_flat_dated_ahead_and_never_older_than_the_wheels(bench):
    heard = bench.record(TFMessage, "/tf")
    node = bench.start("dcsam_node", transform_tolerance=0.25, **{"odometry.planar": True})
    odom, tf = bench.publisher(Odometry, "/odom"), bench.publisher(TFMessage, "/tf")
    objects = bench.publisher(Detection3DArray, "/detections_3d")
    pitched = gtsam.Pose3(gtsam.Rot3.Pitch(np.radians(2)), np.zeros(3)).matrix()
    cars = [np.array([x, 3 * (-1) ** x, 0.5, 1]) for x in range(5, 50, 5)]

    def newest():
        return max(map(seconds, corrections(heard)), default=0) - scenes.START

    for elapsed in np.arange(50) / 5:
        bench.send(odom, scenes.odometry(elapsed))
        seen = (np.linalg.solve(scenes.pose_at(elapsed) @ pitched, car)[:3] for car in cars)
        found = [Detection("car", 0.9, at) for at in seen if 2 < at[0] < 20]
        header = conversion.header(scenes.START + elapsed, "base_link")
        bench.send(objects, build(encode.positions(header, found)))
        tf.publish(wheels(elapsed + 0.1))
        bench.wait(lambda elapsed=elapsed: newest() > elapsed + 0.349)
    last = newest()
    bench.wait(lambda: newest() > last + 0.3)  # with no input at all
    links = corrections(heard)
    assert seconds(links[0]) == scenes.START + 0.25 and (np.diff([*map(seconds, links)]) > 0).all()
    tilts = [(link.transform.translation.z, *xyz(link.transform.rotation)[:2]) for link in links]
    assert np.abs(tilts).max() < 1e-9
    assert "differ by" not in node.output and "already gives" not in node.output

    for elapsed in 10 + np.arange(5000) / 100:  # until the node has compared the two
        tf.publish(wheels(elapsed, np.eye(4)))
        bench.send(odom, scenes.odometry(elapsed))
        if "differ by" in node.output:
            break
    assert "/odom and TF differ by" in node.output


def test_tf_stands_in_for_a_topic_and_then_paces_the_correction(bench):
    poses, heard = (
        bench.record(PoseWithCovarianceStamped, "/dcsam/pose"),
        bench.record(TFMessage, "/tf"),
    )
    node, tf = bench.start("dcsam_node"), bench.publisher(TFMessage, "/tf")
    marker = conversion.transform(conversion.header(scenes.START, "odom"), "tag", np.eye(4))
    for step in range(100_000):  # it first gives a topic the time to appear
        tf.publish(marker)
        tf.publish(wheels(step / 10))
        bench.call(Trigger, "/dcsam/resume")
        if len(poses) > 10:
            break
    expected = scenes.pose_at(seconds(poses[-1]) - scenes.START)
    assert decode_pose(poses[-1].pose.pose) == pytest.approx(expected, abs=1e-4)
    assert "the odometry is TF from 'odom' to 'base_link'" in node.output

    bench.send(bench.publisher(Odometry, "/odom"), scenes.odometry(now := (step + 1) / 10))
    tf.publish(wheels(now + 0.05))
    bench.wait(lambda: seconds(corrections(heard)[-1]) > scenes.START + now + 0.04)
    bench.wait(lambda: seconds(poses[-1]) == scenes.START + now)


def test_under_nav2_a_parked_robot_starts_where_it_last_was(bench, saved):
    write_map(saved, bench.folder / "map.dcsam")
    poses = bench.record(PoseWithCovarianceStamped, "/dcsam/pose")
    given = {"saved_map": "map.dcsam", "localize": True, "out": "out", "detections": "/objects"}
    (slam,) = plans.robot(plans.RobotArguments(nav2=True, **given)).processes
    node, tf = bench.start_process(slam), bench.publisher(TFMessage, "/tf")
    for step in range(100_000):
        tf.publish(wheels(step / 10, np.eye(4)))
        bench.call(Trigger, "/dcsam/resume")
        if poses:
            break
    assert xyz(poses[0].pose.pose.position) == pytest.approx((12, 0, 0), abs=0.05)
    for back in range(1, 31):
        tf.publish(wheels((step + back) / 10, scenes.pose_at(-back / 20)))
    bench.wait(lambda: poses[-1].pose.pose.position.x < 9.05)
    assert node.interrupt() == 0 and "starting where mapping ended" in node.output

    settings = SlamNodeSettings(start_pose="last", out=str(bench.folder / "out"))
    hint, where = start_pose(settings, saved)
    assert hint.map_T_body[:3, 3] == pytest.approx((9, 0, 0), abs=0.05) and "last_pose" in where


def test_a_pose_that_was_noted_in_another_map_or_is_damaged_is_not_used(saved, tmp_path):
    LastPose(str(tmp_path), saved.moved(scenes.pose_at(1))).write(np.eye(4))
    settings = SlamNodeSettings(start_pose="last", out=str(tmp_path))
    assert start_pose(settings, saved)[1] == "where mapping ended"
    (tmp_path / "last_pose.json").write_text("[]")
    with pytest.raises(InputError, match="this is not a saved pose"):
        start_pose(settings, saved)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("first", (2, 0, 0)), ("3 4 0.5", (3, 4, 0.5)), ("3, 4, 0, 0, 0, 1, 1", (3, 4, np.pi / 2))],
)
def test_other_start_poses(saved, text, expected):
    hint, _ = start_pose(SlamNodeSettings(start_pose=text), saved)
    assert hint.map_T_body == pytest.approx(gtsam.Pose3(gtsam.Pose2(*expected)).matrix(), abs=1e-3)
    with pytest.raises(ConfigError, match="start_pose must be last, first, 'x y yaw' or"):
        SlamNodeSettings(start_pose=f"{text} 1")

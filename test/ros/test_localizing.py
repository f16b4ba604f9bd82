"""The SLAM node in a saved map."""

import gtsam
import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from ros import checks, scenes
from tf2_msgs.msg import TFMessage
from vision_msgs.msg import Detection3DArray
from visualization_msgs.msg import MarkerArray

from dcsam_ros.io.events import OdometryEvent
from dcsam_ros.io.logs import Log, write_log
from dcsam_ros.io.maps import read_map, write_map
from dcsam_ros.io.msgs import encode
from dcsam_ros.io.msgs.decode import decode_pose, seconds, xyz
from dcsam_ros.io.msgs.tf_tree import BODY_T_OPTICAL
from dcsam_ros.io.params.node_settings import SlamNodeSettings
from dcsam_ros.ros.bringup import plans
from dcsam_ros.ros.common.subscriptions import latched
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.ros.msgs.drafts import build
from dcsam_ros.ros.slam_node.initial_pose import decode_initial_pose
from dcsam_ros.simulation import Scenario, simulate
from dcsam_ros.slam import Detection, SemanticSlam


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """The map of a first lap, and the log of a second whose odometry begins at the origin."""
    folder = tmp_path_factory.mktemp("town")
    log = simulate(Scenario(route="laps", laps=2, seed=2)).log
    count = len(log.stamps)
    for name, part in (
        ("first", slice(0, count * 4 // 10)),
        ("second", slice(count * 55 // 100, None)),
    ):
        odometry = np.linalg.inv(log.odometry[part][0]) @ log.odometry[part]
        write_log(Log(log.stamps[part], odometry, log.detections[part]), folder / name)
    return checks.run_offline(folder / "first", folder / "out") / "map.dcsam", folder / "second"


@pytest.mark.parametrize("localize", [False, True])
def test_a_cold_start_finds_itself_as_the_offline_run_does(bench, town, localize):
    saved, log = town
    poses, links = (
        bench.record(PoseWithCovarianceStamped, "/dcsam/pose"),
        bench.record(TFMessage, "/tf"),
    )
    paths, out = bench.record(Path, "/dcsam/path", latched()), bench.folder / "live"
    arguments = {"data": str(log), "map": str(saved), "localize": localize, "out": str(out)}
    bench.play(plans.kitti(plans.KittiArguments(rate=0, **arguments)))
    options = ["--map", saved, *["--localize"] * localize]
    checks.assert_same_map(out, checks.run_offline(log, bench.folder / "offline", *options))

    online = np.loadtxt(out / "online.txt")
    bench.wait(lambda: poses and seconds(poses[-1]) == online[-1, 0] and len(links) == len(poses))
    assert online[0, 0] < checks.summary(out)["localized_at"] <= seconds(poses[0])
    published = np.array([xyz(pose.pose.pose.position) for pose in poses])
    assert np.median(np.linalg.norm(published - online[-len(poses) :, 1:4], axis=1)) < 0.1
    bench.wait(lambda: any(path.poses for path in paths))
    assert all(seconds(pose) >= online[0, 0] for path in paths for pose in path.poses)
    grown = len(read_map(out / "map.dcsam")["keyframes"]) > len(read_map(saved)["keyframes"])
    assert grown != localize


def click(x, y, yaw, frame="map_level"):
    """As RViz's "2D Pose Estimate" sends it."""
    message = PoseWithCovarianceStamped(header=conversion.header(1e9 + x, frame))
    message.pose.pose = conversion.pose(gtsam.Pose3(gtsam.Pose2(x, y, yaw)).matrix())
    message.pose.covariance[[0, 7, 35]] = 0.25, 0.04, 0.068
    return message


@pytest.mark.parametrize("optical_axes", [False, True])
def test_a_click_in_rviz_places_the_robot_on_the_maps_ground(bench, optical_axes):
    body_T_tracked = BODY_T_OPTICAL if optical_axes else np.eye(4)
    map_T_level = conversion.map_T_level(optical_axes)
    hill, slam = gtsam.Pose3(gtsam.Rot3(), [0, 0, 30]).matrix(), SemanticSlam()
    for elapsed in np.arange(60) / 10:
        slam.add_odometry(elapsed, map_T_level @ hill @ scenes.pose_at(elapsed) @ body_T_tracked)
        slam.add_detections(
            elapsed, [Detection("car", 0.9, scenes.car_seen(elapsed, body_T_tracked))]
        )
    (car,) = slam.finish().map.landmarks
    write_map(slam.snapshot(), bench.folder / "hill.dcsam")

    poses, links = (
        bench.record(PoseWithCovarianceStamped, "/dcsam/pose"),
        bench.record(TFMessage, "/tf"),
    )
    markers = bench.record(MarkerArray, "/dcsam/markers", latched())
    maps = bench.record(Detection3DArray, "/objects", latched())
    remappings = {"~/landmarks": "/objects"}
    node = bench.start("dcsam_node", remappings, map="hill.dcsam", optical_axes=optical_axes)
    odom = bench.publisher(Odometry, "/odom")
    hints = bench.publisher(PoseWithCovarianceStamped, "/initialpose")
    bench.wait(lambda: maps and markers and "not yet localised" in bench.status().message)
    (shown,) = maps[0].detections
    assert xyz(shown.bbox.center.position) == pytest.approx(car.position)
    assert shown.results[0].hypothesis.score == pytest.approx(car.probabilities["car"])
    assert "saved map" in {marker.ns for marker in markers[0].markers}

    def stand(steps):
        for step in steps:
            event = OdometryEvent(scenes.START + step / 10, np.eye(4))
            bench.send(odom, build(encode.odometry(event, None, "odom", "base_link")))

    stand(range(20))
    bench.send(hints, click(1.0, 0.0, 0.0, frame="odom"))
    stand(range(20, 40))
    assert not poses and not links and "must be 'map' or 'map_level'" in node.output
    bench.send(hints, click(6.0, 1.0, 0.5))
    stand(range(40, 60))
    bench.wait(lambda: poses and links and "localised" not in bench.status().message)
    level_T_body = hill @ gtsam.Pose3(gtsam.Pose2(6.0, 1.0, 0.5)).matrix()
    expected = map_T_level @ level_T_body @ body_T_tracked
    assert decode_pose(poses[0].pose.pose) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("optical_axes", [False, True])
def test_a_published_pose_is_its_own_hint(optical_axes):
    pose = gtsam.Pose3(gtsam.Rot3.Ypr(1.1, -0.4, 0.3), [40.0, -7.0, 2.0]).matrix()
    covariance = np.diag([0.01, 0.02, 0.03, 1.0, 2.0, 3.0])
    message = conversion.pose_with_covariance(conversion.header(1, "map"), pose, covariance)
    hint = decode_initial_pose(message, SlamNodeSettings(optical_axes=optical_axes))
    assert hint.map_T_body == pytest.approx(pose) and not hint.needs_height
    assert hint.covariance == pytest.approx(covariance)


def test_a_clicks_covariance_is_turned_into_camera_axes():
    hint = decode_initial_pose(click(6.0, 1.0, 0.0), SlamNodeSettings(optical_axes=True))
    assert hint.covariance == pytest.approx(np.diag([0, 0.068, 0, 0.04, 0, 0.25]))

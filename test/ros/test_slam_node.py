import os
import signal

import numpy as np
import pytest
import yaml
from geometry_msgs.msg import PoseWithCovarianceStamped
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import DescribeParameters, GetParameters, SetParameters
from rclpy.parameter import Parameter, parameter_value_to_python
from rclpy.qos import qos_profile_sensor_data
from ros import checks, scenes
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from vision_msgs.msg import Detection3DArray

from dcsam_ros.io.msgs.decode import decode_pose, seconds
from dcsam_ros.io.msgs.tf_tree import TfTree
from dcsam_ros.io.params.node_settings import SlamNodeSettings
from dcsam_ros.io.params.presets import load_config
from dcsam_ros.ros.msgs import conversion


def test_parameters_are_declared_described_and_layered(bench):
    mine = {"config": "paper", "map_frame": "world", "map_period": 3}
    (bench.folder / "mine.yaml").write_text(yaml.dump({"dcsam": {"ros__parameters": mine}}))
    changes = {"max_detection_delay": 2}  # an integer for a number
    node = bench.start("dcsam_node", config="mine.yaml", robot_name="rover", **changes)

    own = SlamNodeSettings().updated(mine | {"config": "mine.yaml"})
    expected = [*load_config("paper").updated(changes).parameters(), *own.parameters()]
    names = [name for name, _, _ in expected]
    bench.status()
    values = bench.call(GetParameters, "/dcsam/get_parameters", names=names).values
    described = bench.call(DescribeParameters, "/dcsam/describe_parameters", names=names)
    for (name, value, rule), got, about in zip(
        expected, values, described.descriptors, strict=True
    ):
        assert parameter_value_to_python(got) == (list(value) if type(value) is tuple else value)
        assert about.description == rule.description, name
        assert len(about.floating_point_range) == (type(value) is float)
    change = Parameter("map_period", value=1.0).to_parameter_msg()
    (result,) = bench.call(SetParameters, "/dcsam/set_parameters", parameters=[change]).results
    assert not result.successful
    assert "unknown setting 'robot_name'" in node.output


@pytest.mark.parametrize(
    ("executable", "parameters", "cause"),
    [
        ("dcsam_node", {"max_detection_delay": -1.0}, "max_detection_delay must be at least 0"),
        ("dcsam_node", {"map_fram": "world"}, "did you mean 'map_frame'?"),
        ("dcsam_node", {"localize": True}, "localize needs a saved map"),
        ("dcsam_node", {"map": "nowhere.dcsam"}, "nowhere.dcsam: No such file or directory"),
        ("dcsam_player", {"data": "nowhere"}, "nowhere: No such file or directory"),
    ],
)
def test_a_bad_start_is_one_line_and_a_failure(bench, executable, parameters, cause):
    node = bench.start(executable, **parameters)
    assert node.wait() == 1
    (line,) = node.output.splitlines()
    assert cause in line


def test_poses_and_tf_go_on_while_the_estimator_is_stuck(bench):
    poses = bench.record(PoseWithCovarianceStamped, "/dcsam/pose")
    links = bench.record(TFMessage, "/tf")
    node = bench.start("dcsam_node", max_backlog=10, out="out")
    odom, objects = (
        bench.publisher(Odometry, "/odom"),
        bench.publisher(Detection3DArray, "/detections_3d"),
    )

    with node.stuck_estimator():
        for step in range(60):
            odom.publish(scenes.odometry(step / 10))
            objects.publish(scenes.positions(step / 10))
            bench.wait(lambda step=step: len(poses) == len(links) == step + 1)
        assert bench.wait_for_metric("dropped: odometry shed in overload", 20) <= 30
        assert bench.wait_for_metric("dropped: detections shed in overload", 50)
        assert bench.metrics()["backlog"] == 40

    assert [seconds(pose) for pose in poses] == [scenes.START + step / 10 for step in range(60)]
    tree = TfTree()
    tree.add(links[-1])
    map_T_body = tree.lookup("map", "odom") @ scenes.pose_at(5.9)
    assert decode_pose(poses[-1].pose.pose) == pytest.approx(map_T_body)
    assert (poses[-1].header.frame_id, seconds(links[-1].transforms[0])) == (
        "map",
        seconds(poses[-1]),
    )
    assert "messages behind" in node.output and "already gives" not in node.output

    assert node.interrupt() == 0
    checks.assert_whole(bench.folder / "out")
    counts = checks.summary(bench.folder / "out")["counts"]
    assert counts["odometry"] + counts["dropped: odometry shed in overload"] == 60


def test_a_looping_bag_is_saved_and_begun_afresh(bench):
    poses = bench.record(PoseWithCovarianceStamped, "/dcsam/pose")
    node = bench.start("dcsam_node", out="out")
    odom = bench.publisher(Odometry, "/odom", qos_profile_sensor_data)
    bench.send(odom, scenes.odometry(0, start=0))  # before the driver had a clock
    for step in [*range(30), *range(20)]:
        bench.send(odom, scenes.odometry(step / 10))
    bench.wait(lambda: len(poses) == 51)

    # Another localiser begins to publish, and the detector has never done so.
    rival = conversion.transform(conversion.header(scenes.START, "map"), "odom", scenes.pose_at(1))
    bench.send(bench.publisher(TFMessage, "/tf"), rival)
    for last in range(20, 1000):  # until the node has heard it
        bench.send(odom, scenes.odometry(last / 10))
        if "already gives" in node.output:
            break
    assert "already gives 'odom' the parent 'map'" in node.output
    bench.wait(lambda: "no message on /detections or /detections_3d" in node.output)

    node.process.send_signal(signal.SIGTERM)
    assert node.wait() == 0
    assert node.output.count("stamps went back") == 1
    assert len(np.loadtxt(bench.folder / "out" / "trajectory.txt")) == 30
    assert len(np.loadtxt(bench.folder / "out" / "run-2" / "trajectory.txt")) == last + 1


def test_a_manager_can_drive_the_lifecycle(bench):
    def change(transition):
        assert bench.call(
            ChangeState, "/dcsam/change_state", transition=Transition(id=transition)
        ).success

    links = bench.record(TFMessage, "/tf")
    mounting = "1 0 1.2 -0.5 0.5 -0.5 0.5"
    node = bench.start(
        "dcsam_node", autostart=False, out="out", publish_tf=False, mounting=mounting
    )
    assert bench.status().message == "not active"
    assert bench.call(GetState, "/dcsam/get_state").current_state.label == "unconfigured"
    assert not bench.call(Trigger, "/dcsam/finish").success
    change(Transition.TRANSITION_CONFIGURE)
    change(Transition.TRANSITION_ACTIVATE)
    odom, objects = (
        bench.publisher(Odometry, "/odom"),
        bench.publisher(Detection3DArray, "/detections_3d"),
    )
    for step in range(40):
        bench.send(odom, scenes.odometry(step / 10))
        bench.send(
            objects, scenes.positions(step / 10, frame="camera", body_T_sensor=scenes.MOUNTING)
        )

    change(Transition.TRANSITION_DEACTIVATE)
    bench.wait(lambda: not odom.get_subscription_count())
    change(Transition.TRANSITION_CLEANUP)
    car = np.genfromtxt(bench.folder / "out" / "landmarks.csv", delimiter=",", names=True)
    assert [car[axis] for axis in "xyz"] == pytest.approx(scenes.CAR, abs=0.01)
    assert not links

    os.kill(node.estimator_pid(), signal.SIGKILL)
    assert node.wait() == 1
    assert node.output.splitlines()[-1] == "error: the estimator's process ended with status -9"

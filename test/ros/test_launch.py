"""The launch files, under the real `launch_test` and `ros2 launch`."""

import itertools
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from ros import checks, scenes
from ros.harness import PATIENCE
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from vision_msgs.msg import Detection3DArray

from dcsam_ros.ros.msgs import conversion

# The checkout's launch/ folder imports as a package, so `launch` itself proves nothing.
pytest.importorskip("launch_ros", reason="launch comes only with a ROS installation")


@pytest.fixture
def run(workspace, tmp_path):
    def run(*command):
        options = {"env": os.environ | workspace.environment, "cwd": tmp_path, "timeout": PATIENCE}
        return subprocess.run(command, capture_output=True, text=True, **options)

    return run


@pytest.mark.parametrize("name", ["demo.py", "kitti.py"])
def test_with_launch_testing(run, name):
    done = run("launch_test", Path(__file__).with_name("launch_tests") / name)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_launch_with_data_writes_its_results_and_exits(run, tmp_path):
    arguments = f"frames:={checks.DEMO_FRAMES} rate:=0 rviz:=false out:=2024".split()
    done = run("ros2", "launch", "dcsam_ros", "demo.launch.py", *arguments)
    assert done.returncode == 0, done.stdout
    checks.assert_demo_mapped(tmp_path / "2024")


def test_a_launch_under_auto_writes_settings_for_the_next(run, tmp_path):
    for config, out in (("auto", "first"), ("first/tuned.yaml", "second")):
        arguments = f"config:={config} out:={out} frames:={checks.DEMO_FRAMES} rate:=0 rviz:=false"
        done = run("ros2", "launch", "dcsam_ros", "demo.launch.py", *arguments.split())
        assert done.returncode == 0, done.stdout
        checks.assert_demo_mapped(tmp_path / out)


@pytest.mark.parametrize("preset", ["kitti", "auto"])
def test_ctrl_c_on_a_robots_launch_writes_the_results(bench, preset):
    arguments = "robot.launch.py odom:=/wheels detections_3d:=/objects out:=out rviz:=false"
    command = ["ros2", "launch", "--noninteractive", "dcsam_ros", *arguments.split()]
    command.append(f"config:={preset}")
    launch = bench.start_command(command, "dcsam")
    odom, objects = (
        bench.publisher(Odometry, "/wheels"),
        bench.publisher(Detection3DArray, "/objects"),
    )
    for step in range(40):
        bench.send(odom, scenes.odometry(step / 10))
        bench.send(objects, scenes.positions(step / 10))
    assert launch.interrupt() == 0 and "process has finished cleanly" in launch.output
    assert checks.summary(bench.folder / "out")["landmarks"] == 1

    again = bench.start_command([*command, "map:=out/map.dcsam", "localize:=true"], "dcsam")
    bench.wait(lambda: "localising by" in again.output)
    assert "loaded 1 landmarks from out/map.dcsam" in again.output and again.interrupt() == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("kitti.launch.py data:=nowhere", "nowhere: No such file or directory"),
        ("robot.launch.py odom:=/a detections:=/b map:=none", "none: No such file or directory"),
        ("demo.launch.py rate:=fast", "rate must be a number"),
        ("robot.launch.py odom:=/a detections:=/b config:=kiti", "'kiti' is neither a preset"),
    ],
)
def test_a_launch_that_cannot_work_says_why_and_fails(run, arguments, cause):
    done = run("ros2", "launch", "dcsam_ros", *arguments.split(), "rviz:=false")
    assert done.returncode and cause in done.stdout + done.stderr


PARENT = """
from launch import LaunchDescription
from launch.actions import *
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import PushRosNamespace

def generate_launch_description():
    robot = IncludeLaunchDescription("{share}/launch/robot.launch.py")
    return LaunchDescription([
        PushRosNamespace(LaunchConfiguration("namespace")),
        robot,
        DeclareLaunchArgument("map_frame", default_value="the includer's own"),
        LogInfo(msg=LaunchConfiguration("map_frame")),
        ExecuteProcess(cmd=["sh", "-c", "until [ -e go ]; do sleep 0.1; done; touch lived"]),
    ])
"""


@pytest.fixture
def included(bench, workspace):
    def start(*arguments):
        (bench.folder / "parent.launch.py").write_text(PARENT.format(share=workspace.share))
        common = "namespace:=r1 map:=office.yaml nav2:=True rviz:=false detections:=objects"
        command = ["ros2", "launch", "--noninteractive", "parent.launch.py", *common.split()]
        return bench.start_command([*command, *arguments], "launch")

    return start


def test_included_beside_nav2_it_shares_the_namespace_and_the_parameter_file(bench, included):
    (bench.folder / "nav2.yaml").write_text(
        "amcl: {ros__parameters: {robot_model_type: omni}}\n"
        "dcsam: {ros__parameters: {map_frame: site}}"
    )
    links = bench.record(TFMessage, "/r1/tf")
    tf, launch = (
        bench.node.create_publisher(TFMessage, "/r1/tf", 10),
        included("params_file:=nav2.yaml"),
    )
    stamps = itertools.count(scenes.START, 0.125)

    def corrected():
        tf.publish(
            conversion.transform(conversion.header(next(stamps), "odom"), "base_link", np.eye(4))
        )
        bench.call(Trigger, "/r1/dcsam/resume")
        return [one for one in links if one.transforms[0].header.frame_id == "site"]

    assert bench.wait(corrected)[0].transforms[0].child_frame_id == "odom"
    assert "office.yaml is left to Nav2" in launch.output and "the includer's own" in launch.output


@pytest.mark.parametrize("fault", ["saved_map:=none", "save_period:=often"])
def test_a_failure_never_ends_the_includer(bench, included, fault):
    launch = included(fault)
    bench.wait(lambda: "[ERROR] [dcsam_ros]" in launch.output)
    (bench.folder / "go").touch()
    assert launch.wait() == 1 and (bench.folder / "lived").exists()


def test_the_fleet_launch_puts_a_robot_under_its_frame(bench):
    links = bench.record(TFMessage, "/tf")
    command = "ros2 launch --noninteractive dcsam_ros fleet.launch.py fleet_frame:=site period:=1"
    bench.start_command(command.split(), "dcsam_fleet")
    bench.wait(lambda: "no robot" in bench.status("dcsam_fleet").message)
    bench.start("dcsam_node")
    odometry = bench.node.create_publisher(Odometry, "/odom", 100)
    bench.wait(odometry.get_subscription_count)
    for elapsed in np.arange(0, 5, 0.1):
        odometry.publish(scenes.odometry(elapsed))
    bench.wait(
        lambda: (
            ("site", "map")
            in {(x.header.frame_id, x.child_frame_id) for one in links for x in one.transforms}
        )
    )

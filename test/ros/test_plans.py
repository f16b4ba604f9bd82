"""What the launch files start, which needs no `ros2 launch` to check."""

import subprocess
import sys

import pytest
import recordings

from dcsam_ros.errors import ConfigError
from dcsam_ros.ros.bringup import plans

NAV2_FILE = """
amcl: {ros__parameters: {transform_tolerance: 9.0}}
/r1/dcsam: {ros__parameters: {config: auto, odometry.planar: false, map_frame: site, out: here}}
/r2/dcsam: {ros__parameters: {odometry: {up: [0, 0.0, 1]}}}
"""


def robot(**arguments):
    return plans.robot(plans.RobotArguments(**arguments))


def test_nav2_gets_what_it_needs_and_keeps_its_own_map():
    plan = robot(nav2=True, detections="/objects", map="office.yaml")
    (slam,) = plan.processes
    expected = {
        "config": "kitti",
        "transform_tolerance": 0.5,
        "odometry.planar": True,
        "tf_odometry": "odom",
    }
    assert slam.parameters == expected and "office.yaml is left to Nav2" in plan.remarks[0]
    assert slam.remappings == {"detections": "/objects", "/tf": "tf", "/tf_static": "tf_static"}


@pytest.mark.parametrize("maps", [{"map": "a.dcsam"}, {"map": "b.yaml", "saved_map": "a.dcsam"}])
def test_a_saved_map_has_two_names_and_under_nav2_a_start_pose(maps):
    (slam,) = robot(nav2=True, odom="/odom", detections="/objects", **maps).processes
    assert (slam.parameters["map"], slam.parameters["start_pose"]) == ("a.dcsam", "last")
    assert "tf_odometry" not in slam.parameters


def test_arguments_come_before_the_parameter_file_and_that_before_nav2(tmp_path):
    (file := tmp_path / "nav2.yaml").write_text(NAV2_FILE)
    common = {"nav2": True, "detections": "objects", "params_file": str(file)}
    plan = robot(namespace="r1", out="there", publish_tf=False, **common)
    expected = {"config": "auto", "odometry.planar": False, "out": "there", "publish_tf": False}
    assert plan.processes[0].parameters.items() >= (expected | {"transform_tolerance": 0.5}).items()
    assert plan.level_frame == "site_level"
    (second,) = robot(namespace="/r2", **common).processes
    assert "odometry.up:=[0.0, 0.0, 1.0]" in second.ros_arguments()
    file.write_text("dcsam:\n  ros__parameters:\n    config:\n")
    with pytest.raises(ConfigError, match="line 3: 'config' has no value"):
        robot(**common)


def test_each_sensor_in_a_list_gets_its_topics_and_each_bare_camera_a_detector():
    slam, front, rear = robot(
        odom="/odom",
        image="/front/image, /rear/image",
        depth=",/rear/depth",
        detections_3d=",,/lidar",
    ).processes
    assert slam.parameters["sensors"] == "sensor_2 sensor_3"
    assert slam.remappings == {
        "odom": "/odom",
        "camera_info": "/front/camera_info",
        "sensor_2/camera_info": "/rear/camera_info",
        "sensor_2/depth": "/rear/depth",
        "sensor_3/detections_3d": "/lidar",
    }
    assert "detections" not in front.remappings and rear.remappings["__node"] != "dcsam_detector"
    assert rear.remappings["detections"] == "sensor_2/detections"


def test_planning_loads_opencv_and_leaves_the_environment_as_it_was(tmp_path):
    folder = recordings.kitti_folder(tmp_path)
    script = (
        "import os, sys; before = dict(os.environ); from dcsam_ros.ros.bringup import plans;"
        f"plans.kitti(plans.KittiArguments(data={str(folder)!r}));"
        "print('cv2' in sys.modules, os.environ == before)"
    )
    assert subprocess.check_output([sys.executable, "-c", script]) == b"True True\n"


def test_a_node_without_ros_says_so_in_one_line():
    script = "import sys; sys.modules['rclpy'] = None; import dcsam_ros.ros.programs as p; p.slam()"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and "this node needs ROS 2, and cannot import rclpy" in line

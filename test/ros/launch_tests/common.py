import atexit
import os
import shutil
import tempfile
import unittest
from pathlib import Path

import launch_testing
from ament_index_python.packages import get_package_share_path
from launch.actions import IncludeLaunchDescription
from ros.harness import PATIENCE

from dcsam_ros.ros.bringup.demo import private_network
from launch import LaunchDescription


def scratch():
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    return folder


def describe(name, folder, **arguments):
    os.environ.update(private_network())
    arguments |= {"out": folder / "out", "rate": 0, "rviz": "false"}
    path = str(get_package_share_path("dcsam_ros") / "launch" / name)
    include = IncludeLaunchDescription(
        path, launch_arguments=[(k, str(v)) for k, v in arguments.items()]
    )
    return LaunchDescription([include, launch_testing.actions.ReadyToTest()]), {"folder": folder}


class Running(unittest.TestCase):
    def test_the_results_are_written(self, proc_output):
        proc_output.assertWaitFor("written to", timeout=PATIENCE)


class Ended(unittest.TestCase):
    def test_every_node_exits_cleanly(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)

"""Run with `launch_test`, in a workspace where dcsam_ros is built and sourced."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

import launch_testing
from ros import checks
from ros.launch_tests import common

from dcsam_ros.simulation import Scenario, simulate, write_drive


def generate_test_description():
    """A simulated log in KITTI's form: boxes, and poses in camera axes."""
    folder = common.scratch()
    write_drive(simulate(Scenario(frames=200, boxes=True)), folder / "log")
    return common.describe("kitti.launch.py", folder, data=folder / "log")


class TestRun(common.Running):
    pass


@launch_testing.post_shutdown_test()
class TestResults(common.Ended):
    def test_the_map_is_that_of_the_offline_run(self, folder):
        checks.assert_same_map(
            folder / "out", checks.run_offline(folder / "log", folder / "offline")
        )

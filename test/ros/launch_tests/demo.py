"""Run with `launch_test`, in a workspace where dcsam_ros is built and sourced."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

import launch_testing
from ros import checks
from ros.launch_tests import common


def generate_test_description():
    return common.describe("demo.launch.py", common.scratch(), frames=checks.DEMO_FRAMES)


class TestRun(common.Running):
    pass


@launch_testing.post_shutdown_test()
class TestResults(common.Ended):
    def test_the_town_is_mapped(self, folder):
        checks.assert_demo_mapped(folder / "out")

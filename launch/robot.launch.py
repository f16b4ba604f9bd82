"""The live system on your own robot's topics. docs/your-robot.md has examples."""

from dcsam_ros.ros import launching, plans


def generate_launch_description():
    return launching.describe(plans.robot, plans.RobotArguments())

"""The live system on your own robot's topics. docs/your-robot.md has examples."""

from dcsam_ros.ros.bringup import arguments, description, plans


def generate_launch_description():
    return description.describe(plans.robot, arguments.RobotArguments())

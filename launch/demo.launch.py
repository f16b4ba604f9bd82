"""Plays a drive through a simulated town to the SLAM node."""

from dcsam_ros.ros.bringup import arguments, description, plans


def generate_launch_description():
    return description.describe(plans.demo, arguments.DemoArguments())

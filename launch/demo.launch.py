"""Plays a drive through a simulated town to the SLAM node."""

from dcsam_ros.ros import launching, plans


def generate_launch_description():
    return launching.describe(plans.demo, plans.DemoArguments())

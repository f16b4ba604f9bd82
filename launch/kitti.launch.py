"""The live system on KITTI: plays `data` and exits, or listens on kitti2bag's topics."""

from dcsam_ros.ros.bringup import arguments, description, plans


def generate_launch_description():
    return description.describe(plans.kitti, arguments.KittiArguments())

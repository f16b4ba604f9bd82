"""The live system on KITTI: plays `data` and exits, or listens on kitti2bag's topics."""

from dcsam_ros.ros import launching, plans


def generate_launch_description():
    return launching.describe(plans.kitti, plans.KittiArguments())

"""The nodes' executables. They load ROS only once they run, so that its absence is one line."""

import sys
from functools import partial
from importlib import import_module


def _run(module: str) -> None:
    try:
        main = import_module(f"dcsam_ros.ros.{module}").main
    except ImportError as error:
        package = (error.name or "").partition(".")[0]
        if not package.endswith(("rclpy", "_msgs", "_srvs", "_interfaces")):
            raise
        sys.exit(
            f"error: this node needs ROS 2, and cannot import {package}; source your ROS "
            "installation, or use `dcsam run`, which needs none"
        )
    main()


slam = partial(_run, "slam_node.node")
player = partial(_run, "player.node")
odometry = partial(_run, "perception.odometry_node")
detector = partial(_run, "perception.detector_node")
fleet = partial(_run, "fleet_node.node")

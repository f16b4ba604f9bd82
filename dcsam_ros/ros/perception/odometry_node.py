"""Stereo odometry as a node."""

import time

import gtsam
import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node

from dcsam_ros.io.events import OdometryEvent
from dcsam_ros.io.msgs import encode
from dcsam_ros.io.params.node_settings import OdometryNodeSettings
from dcsam_ros.io.params.presets import ODOMETRY_NODE
from dcsam_ros.perception import OdometrySettings, StereoOdometry
from dcsam_ros.ros.common.diagnostics import Monitor
from dcsam_ros.ros.common.flow_control import NEVER
from dcsam_ros.ros.common.parameters import NODE_OPTIONS, declare_from_file
from dcsam_ros.ros.common.runtime import running
from dcsam_ros.ros.common.tf import Transforms
from dcsam_ros.ros.msgs.drafts import build
from dcsam_ros.ros.perception.stereo_input import StereoFrame, StereoInput
from dcsam_ros.slam.core.geometry import inverse


class OdometryNode(Node):
    def __init__(self) -> None:
        super().__init__(ODOMETRY_NODE, **NODE_OPTIONS)
        self._tracking, self._settings = declare_from_file(
            self, ODOMETRY_NODE, OdometrySettings(), OdometryNodeSettings()
        )
        self._monitor = monitor = Monitor(self)
        self._publisher = self.create_publisher(Odometry, "odom", 100)
        monitor.progress.outputs[self._publisher] = NEVER
        self._transforms = Transforms(self, monitor, self._settings.publish_tf)
        if self._settings.base_frame or self._settings.publish_tf:
            self._transforms.listen()
        self._restart()
        StereoInput(self, monitor, self._track, self._settings, depth=5, restart=self._restart)

    def _restart(self) -> None:
        self._odometry: StereoOdometry | None = None
        self._previous: OdometryEvent | None = None
        self._odom_T_start = np.eye(4)

    def _track(self, frame: StereoFrame) -> None:
        camera = frame.header.frame_id or "camera"
        base = self._settings.base_frame or camera
        base_T_camera = self._transforms.tree.lookup(base, camera, frame.stamp)
        if base_T_camera is None:
            text = f"images, because TF does not join '{base}' to '{camera}'"
            self._monitor.drop("images without a mounting", text)
            return
        assert frame.stereo
        if self._odometry is None or frame.stereo != self._odometry.stereo:
            # With a new calibration, go on from the last pose.
            self._odometry = StereoOdometry(frame.stereo, self._tracking)
            last = self._previous.odom_T_body if self._previous else np.eye(4)
            self._odom_T_start = last @ base_T_camera

        started = time.perf_counter()
        step = self._odometry.track(frame.stamp, *frame.rectified(frame.pixels()))
        adjoint = gtsam.Pose3(base_T_camera).AdjointMap()
        odom_T_base = self._odom_T_start @ step.odom_T_camera @ inverse(base_T_camera)
        event = OdometryEvent(frame.stamp, odom_T_base, adjoint @ step.covariance @ adjoint.T)
        message = build(encode.odometry(event, self._previous, self._settings.odom_frame, base))
        message.header.stamp = frame.header.stamp
        self._publisher.publish(message)
        self._transforms.publish(message.header, base, odom_T_base)

        self._previous = event
        self._monitor.progress.outputs[self._publisher] = frame.stamp
        self._monitor.metrics = {
            "inliers": step.inliers,
            "frame time (ms)": round(1000 * (time.perf_counter() - started), 1),
        }
        if step.lost:
            self._monitor.counts["frames lost"] += 1
            self._monitor.warn("lost", "odometry is lost, and coasts with a wide covariance")


def main() -> None:
    with running() as spinner:
        spinner.spin(OdometryNode())

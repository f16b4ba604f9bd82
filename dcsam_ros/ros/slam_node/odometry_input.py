"""The SLAM node's odometry, from its topic or from TF."""

import time
from collections.abc import Callable

import gtsam
from geometry_msgs.msg import Point, TransformStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node

from dcsam_ros.io.msgs.decode import decode_pose, seconds
from dcsam_ros.io.msgs.tf_tree import TfTree, frame_name
from dcsam_ros.ros.common.diagnostics import Monitor
from dcsam_ros.ros.common.runtime import every
from dcsam_ros.ros.common.subscriptions import Input
from dcsam_ros.slam.core.geometry import inverse, sizes

DISCOVERY_SECONDS = 1.0  # for which the topic must have had no publisher, before TF is used
AGREEMENT = 0.1, 0.2  # radians and metres by which TF and the topic may differ


class OdometryInput:
    def __init__(
        self,
        node: Node,
        monitor: Monitor,
        tree: TfTree,
        tf_frame: str,
        accept: Callable[[Odometry], None],
    ) -> None:
        """With a `tf_frame`, the topic is not read. Without, TF stands in for a missing one."""
        self._monitor, self._tree, self._accept = monitor, tree, accept
        self._logger, self._only_tf = node.get_logger(), bool(tf_frame)
        own = f"{node.get_namespace()}/odom".strip("/")
        self._parents = {frame_name(tf_frame)} if tf_frame else {"odom", own}
        self._link: tuple[str, str] | None = None  # that is being followed
        self._topic: Input | None = None
        self._published = time.monotonic()  # when the topic last had a publisher
        self._unchecked: Odometry | None = None
        self.name = f"/tf from '{tf_frame}' to a base_link or base_footprint"
        self.last_arrival = time.monotonic()
        every(node, 1.0, self._compare)

    def listen(self) -> None:
        self._published = self.last_arrival = time.monotonic()
        if not self._only_tf:
            self._topic = self._monitor.subscribe(Odometry, "odom", self._on_message, 1000)
            self.name = self._topic.name
        self._monitor.expect(self)

    def add_link(self, link: TransformStamped) -> None:
        """Take any link of /tf."""
        ends = frame_name(link.header.frame_id), frame_name(link.child_frame_id)
        if ends[0] not in self._parents or self._has_topic():
            return
        if self._link is None and self._tree.up(ends[1]):
            self._link = ends
            self._logger.info("the odometry is TF from '{}' to '{}'".format(*ends))
        if ends == self._link:
            message = Odometry(header=link.header, child_frame_id=link.child_frame_id)
            offset, pose = link.transform.translation, message.pose.pose
            pose.position = Point(x=offset.x, y=offset.y, z=offset.z)
            pose.orientation = link.transform.rotation
            self.last_arrival = time.monotonic()
            self._accept(message)

    def _has_topic(self) -> bool:
        if self._topic and self._topic.connected:
            self._published = time.monotonic()
        return not self._only_tf and time.monotonic() < self._published + DISCOVERY_SECONDS

    def _on_message(self, message: Odometry) -> None:
        self._published = self.last_arrival = time.monotonic()
        self._accept(message)
        self._unchecked = self._unchecked or message

    def _compare(self) -> None:
        """Other nodes put the correction on top of TF, so it must be made for that odometry."""
        message, self._unchecked = self._unchecked, None
        if message is None:
            return
        odom, body, stamp = message.header.frame_id, message.child_frame_id, seconds(message)
        odom_T_body = self._tree.lookup(odom, body, stamp)
        if odom_T_body is None or not self._tree.covers(odom, body, stamp):
            return
        error = gtsam.Pose3(inverse(odom_T_body) @ decode_pose(message.pose.pose))
        angle, distance = sizes(gtsam.Pose3.Logmap(error))
        if angle > AGREEMENT[0] or distance > AGREEMENT[1]:
            self._monitor.warn(
                "two odometries",
                f"{self.name} and TF differ by {distance:.2f} m and {angle:.2f} rad on '{odom}' "
                f"to '{body}'; use the topic of the node that publishes TF, or set 'tf_odometry'",
            )

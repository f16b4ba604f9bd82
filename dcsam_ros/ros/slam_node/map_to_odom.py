"""The transform from the map to the odometry's frame, kept as new as the rest of TF."""

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.time import Time
from std_msgs.msg import Header

from dcsam_ros.arrays import Transform
from dcsam_ros.io.msgs.decode import nanoseconds
from dcsam_ros.io.msgs.tf_tree import frame_name
from dcsam_ros.io.params.node_settings import SlamNodeSettings
from dcsam_ros.ros.common.runtime import every
from dcsam_ros.ros.common.tf import Transforms

REPEAT_SECONDS = 0.05
COAST_SECONDS = 5.0  # after the last pose; a correction of a dead odometry must not look new


class MapToOdom:
    """Sent with each pose and, since a look-up needs all links at its time, in between."""

    def __init__(self, node: Node, transforms: Transforms, settings: SlamNodeSettings) -> None:
        self._transforms, self._frame = transforms, settings.map_frame
        self._clock, self._tolerance = node.get_clock(), round(1e9 * settings.transform_tolerance)
        if self._tolerance:
            every(node, REPEAT_SECONDS, self._repeat)
        self.restart()

    def restart(self) -> None:
        self._map_T_odom: Transform | None = None
        self._odom = ""
        # In nanoseconds: the stamps of the last pose and link, and the clock at that pose.
        self._posed, self._sent, self._posed_at = 0, -1, 0

    def set(self, odometry: Header, map_T_odom: Transform) -> None:
        self._map_T_odom, self._odom = map_T_odom, frame_name(odometry.frame_id) or "odom"
        self._posed = odometry.stamp.sec * 10**9 + odometry.stamp.nanosec
        self._posed_at = self._clock.now().nanoseconds
        self._send(self._posed)

    def follow(self, link: TransformStamped) -> None:
        """Take any link of /tf. That of the odometry may be faster than its topic."""
        if frame_name(link.header.frame_id) == self._odom:
            self._send(nanoseconds(link))

    def _repeat(self) -> None:
        """Only the clock's pace is used, so it need not be that of the stamps."""
        stamp = self._posed + self._clock.now().nanoseconds - self._posed_at
        if stamp >= self._sent + 1e9 * REPEAT_SECONDS / 2:
            self._send(stamp)

    def _send(self, stamp: int) -> None:
        if self._map_T_odom is not None and self._sent < stamp <= self._posed + 1e9 * COAST_SECONDS:
            self._sent = stamp
            dated = Time(nanoseconds=stamp + self._tolerance).to_msg()
            header = Header(stamp=dated, frame_id=self._frame)
            self._transforms.publish(header, self._odom, self._map_T_odom)

"""The transform from `earth` to the map (REP 105). It is static, as a map has one datum."""

import numpy as np
from rclpy.node import Node
from rclpy.publisher import Publisher
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from dcsam_ros.io.params.node_settings import SlamNodeSettings
from dcsam_ros.ros.common.subscriptions import latched
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.slam import Correction


class EarthToMap:
    def __init__(self, node: Node, settings: SlamNodeSettings) -> None:
        self._node, self._settings = node, settings
        self._publisher: Publisher | None = None
        self._sent = np.zeros((4, 4))

    def follow(self, correction: Correction) -> None:
        earth_T_map, settings = correction.earth_T_world, self._settings
        is_wanted = settings.publish_tf and settings.earth_frame and correction.localized
        if not is_wanted or earth_T_map is None or np.array_equal(earth_T_map, self._sent):
            return
        if self._publisher is None:
            self._publisher = self._node.create_publisher(TFMessage, "/tf_static", latched())
        earth, self._sent = Header(frame_id=settings.earth_frame), earth_T_map
        self._publisher.publish(conversion.transform(earth, settings.map_frame, earth_T_map))

"""The map's topics. Their cost grows with the map, so the estimator's process publishes them."""

import rclpy
from nav_msgs.msg import Path
from rclpy.duration import Duration
from rclpy.signals import SignalHandlerOptions
from vision_msgs.msg import Detection3DArray
from visualization_msgs.msg import MarkerArray

from dcsam_ros.arrays import Array
from dcsam_ros.ros.common.runtime import allow_large_images
from dcsam_ros.ros.common.subscriptions import latched
from dcsam_ros.ros.estimator.protocol import Setup
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.ros.msgs.cache import PerLandmark
from dcsam_ros.ros.msgs.markers import MarkerPainter
from dcsam_ros.slam import Config, SemanticMap
from dcsam_ros.slam.config import ObjectConfig

TOPICS = {"~/path": Path, "~/landmarks": Detection3DArray, "~/markers": MarkerArray}
LARGEST_MARKER = 0.04  # share of the reach, where a height may be only a guess


class MapPublisher:
    """A node that only publishes, and so is never spun."""

    def __init__(self, setup: Setup) -> None:
        allow_large_images()  # a map is as large as one
        rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
        self._node = rclpy.create_node(
            f"{setup.node_name}_map",
            namespace=setup.namespace,
            enable_rosout=False,
            start_parameter_services=False,
            parameter_overrides=[rclpy.Parameter("start_type_description_service", value=False)],
        )
        self._publishers = {
            topic: self._node.create_publisher(kind, setup.topics[topic], latched())
            for topic, kind in TOPICS.items()
        }
        self._frame = setup.settings.map_frame
        self._up = conversion.map_T_level(setup.settings.optical_axes)[:3, 2]
        self._detections = PerLandmark(conversion.detection)
        self._objects: ObjectConfig | None = None
        self.configure(setup.config)

    def configure(self, config: Config) -> None:
        """A run that learns its settings finds its classes and its size as it goes."""
        if (objects := config.objects) != self._objects:
            heights = [min(h, LARGEST_MARKER * objects.max_range) for h in objects.heights]
            self._objects = objects
            self._painter = MarkerPainter(objects.classes, heights, self._up)

    def publish(self, world: SemanticMap, odometry: Array) -> None:
        stamp = float(world.stamps[-1]) if len(world.stamps) > world.first else 0.0
        header = conversion.header(stamp, self._frame)
        detections = self._detections(world.landmarks)
        self._publishers["~/path"].publish(conversion.path(header, world))
        self._publishers["~/landmarks"].publish(conversion.landmarks(header, detections))
        self._publishers["~/markers"].publish(self._painter.markers(header, world, odometry))

    def close(self) -> None:
        for publisher in self._publishers.values():
            publisher.wait_for_all_acked(Duration(seconds=0.3))
        self._node.destroy_node()
        rclpy.shutdown()

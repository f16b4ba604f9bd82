"""Which images a detector's boxes come from, as far as the ROS graph tells."""

from contextlib import suppress

from rclpy.node import Node, NodeNameNonExistentError

from dcsam_ros.io.msgs.types import IMAGES


def image_topics(node: Node, detections: str, camera_info: str) -> list[str]:
    """The images that the detector reads or, failing that, those beside its calibration."""
    read = []
    for one in node.get_publishers_info_by_topic(detections):
        with suppress(NodeNameNonExistentError, RuntimeError):  # it may not be discovered yet
            read += node.get_subscriber_names_and_types_by_node(one.node_name, one.node_namespace)
    folder = camera_info.rpartition("/")[0] + "/"
    beside = [
        (topic, types)
        for topic, types in node.get_topic_names_and_types()
        if topic.startswith(folder)
        and topic.removeprefix(folder).removesuffix("/compressed").count("/") == 0
        and node.count_publishers(topic)
    ]
    for topics in read, beside:
        images = [name for name, types in topics if set(types) & set(IMAGES)]
        if pictures := [name for name in images if "depth" not in name]:
            # Of a stereo pair and the like, only the camera of this calibration counts.
            return [name for name in pictures if name.startswith(folder)] or pictures
    return []

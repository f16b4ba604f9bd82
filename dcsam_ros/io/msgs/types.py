"""The names of the message types that are read and written."""

ODOMETRY = ("nav_msgs/msg/Odometry",)
BOXES = "vision_msgs/msg/Detection2DArray"
POSITIONS = "vision_msgs/msg/Detection3DArray"
IMAGES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
CAMERA_INFO = ("sensor_msgs/msg/CameraInfo",)
FIXES = ("sensor_msgs/msg/NavSatFix",)
TRANSFORMS = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")


def type_name(kind: type) -> str:
    """rosbags names a message's type in its class, and rclpy by its module."""
    package = kind.__module__.partition(".")[0]
    return getattr(kind, "__msgtype__", f"{package}/msg/{kind.__name__}")

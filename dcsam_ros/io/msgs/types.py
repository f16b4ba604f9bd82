"""The names of the message types that are read and written."""

ODOMETRY = ("nav_msgs/msg/Odometry",)
BOXES = "vision_msgs/msg/Detection2DArray"
POSITIONS = "vision_msgs/msg/Detection3DArray"
DETECTIONS = (BOXES, POSITIONS)
IMAGES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
CAMERA_INFO = ("sensor_msgs/msg/CameraInfo",)
TRANSFORMS = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")

"""The nodes that turn images into odometry and detections."""

"""ROS messages by their fields alone, for bags and nodes alike."""

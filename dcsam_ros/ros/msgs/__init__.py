"""Building rclpy's messages."""

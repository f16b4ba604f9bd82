"""From raw odometry and detections to keyframes and tracks. It knows of no graph."""

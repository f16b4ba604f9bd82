"""The ROS 2 nodes: thin shells over the estimator and perception. Only this imports ROS."""

"""The SLAM node's second process: it solves, and saves and publishes the map."""

"""Learns the settings from odometry and detections alone. docs/auto.md describes how."""

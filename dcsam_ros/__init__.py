"""Semantic SLAM on a discrete-continuous factor graph solver."""

"""Geometry, variables and attributes: the values that all other parts share."""

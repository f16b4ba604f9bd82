"""The node that aligns the maps of running robots."""

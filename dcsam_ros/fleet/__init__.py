"""One map from those of several robots. docs/fleet.md explains the method."""

from dcsam_ros.fleet.merging import Link, Merged, merge_maps

__all__ = ["Link", "Merged", "merge_maps"]

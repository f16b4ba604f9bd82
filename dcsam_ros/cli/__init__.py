"""The `dcsam` command."""

from dcsam_ros.cli.main import main

__all__ = ["main"]

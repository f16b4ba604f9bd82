"""Presets: ROS parameter files that the node and the command read alike."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from dcsam_ros.slam.config import Config

PRESETS = Path(__file__).parents[2] / "config"


def load_config(name_or_file: str | Path = "kitti") -> Config:
    """Read a preset by its name, or any parameter file by its path."""
    preset = PRESETS / f"{name_or_file}.yaml"
    path = preset if preset.is_file() else Path(name_or_file)
    parameters = yaml.safe_load(path.read_text())["dcsam"]["ros__parameters"]
    return Config().updated(dict(_dotted(parameters)))


def _dotted(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value

"""The fleet node's parameters, which its launch file reads without ROS."""

from dataclasses import dataclass

from dcsam_ros.errors import ConfigError
from dcsam_ros.io.msgs.tf_tree import frame_name
from dcsam_ros.settings import Settings, setting


@dataclass(frozen=True)
class FleetSettings(Settings):
    fleet_frame: str = setting("fleet", "Name of the shared frame.")
    period: float = setting(2.0, "Shortest time between alignments, in seconds.", positive=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not frame_name(self.fleet_frame):
            raise ConfigError("fleet_frame must not be empty")

"""The nodes' own parameters. They share files with settings that are also read without ROS."""

import re
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, Transform, rigid_transform
from dcsam_ros.errors import ConfigError
from dcsam_ros.io.bag.topic_selection import Topics
from dcsam_ros.io.files.text import split_fields
from dcsam_ros.perception.config import DepthSettings
from dcsam_ros.settings import Settings, setting

_NAME = r"(/?[A-Za-z_]\w*)(/[A-Za-z_]\w*)*"


def _undistort(what: str) -> str:
    text = f"When to undistort {what}: always, never, or auto to go by topic names."
    return setting("auto", text, choices=("auto", "always", "never"))


@dataclass(frozen=True)
class SlamNodeSettings(Settings):
    config: str = setting("kitti", "Preset or parameter file that other parameters change.")
    out: str = setting("", "Folder for the saved map and the results. Empty to write nothing.")
    map: str = setting("", "A saved map to find the robot in and extend.")
    localize: bool = setting(False, "Leave the saved map as it is.")
    start_pose: str = setting(
        "",
        "Where the robot starts in `map`: last, first, 'x y yaw' or 'x y z qx qy qz qw'. "
        "Empty to search.",
    )
    save_period: float = setting(60.0, "Seconds between saves of the map to `out`. 0 for never.")
    truth: str = setting("", "True poses (KITTI or TUM), only to report errors in the results.")
    autostart: bool = setting(True, "Configure and activate without a lifecycle manager.")
    map_frame: str = setting("map", "Name of the map's frame.")
    publish_tf: bool = setting(True, "Publish the transform from the map to the odometry's frame.")
    transform_tolerance: float = setting(
        0.0, "Seconds by which that transform is dated ahead.", high=60.0
    )
    tf_odometry: str = setting(
        "", "A frame, such as odom, below which TF has the odometry. The topic is then not read."
    )
    sensors: str = setting(
        "", "Names of further sensors, with spaces between them. Each has topics under its name."
    )
    optical_axes: bool = setting(False, "The odometry has y down, not z up. For RViz only.")
    mounting: str = setting(
        "", "The sensor's pose on the body, as 'x y z qx qy qz qw'. Empty to take it from TF."
    )
    undistort: str = _undistort("boxes")
    map_period: float = setting(1.0, "Shortest time between map messages, in seconds.")
    max_backlog: int = setting(
        500,
        "Messages waiting for the estimator at which detections are shed. "
        "At four times as many, odometry is shed too.",
        positive=True,
    )
    depth: DepthSettings = field(default_factory=DepthSettings)
    gnss_antenna: str = setting(
        "", "The antenna's place on the body, as 'x y z'. Empty to take it from TF."
    )
    earth_frame: str = setting("earth", "The map's parent, with GNSS. Empty for none.")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.body_T_sensor()
        self.antenna()
        if not self.map_frame:
            raise ConfigError("map_frame must not be empty")
        if self.start_pose not in ("", "first", "last"):
            self.start_numbers()
        if not all(re.fullmatch(_NAME, name) for name in self.sensor_names()):
            raise ConfigError(f"sensors must be names that can begin a topic, not {self.sensors!r}")

    def sensor_names(self) -> list[str]:
        return list(dict.fromkeys(self.sensors.replace(",", " ").split()))

    def body_T_sensor(self) -> Transform | None:
        try:
            return _pose(_numbers(self.mounting)) if self.mounting else None
        except ValueError:
            raise ConfigError(
                f"mounting must be 'x y z qx qy qz qw', not {self.mounting!r}"
            ) from None

    def antenna(self) -> tuple[float, ...] | None:
        if not self.gnss_antenna:
            return None
        try:
            x, y, z = _numbers(self.gnss_antenna).tolist()
        except ValueError:
            raise ConfigError(f"gnss_antenna must be 'x y z', not {self.gnss_antenna!r}") from None
        return x, y, z

    def start_numbers(self) -> tuple[Transform, bool]:
        """A `start_pose` that is given in numbers, and whether it has only x, y and yaw."""
        try:
            if len(numbers := _numbers(self.start_pose)) != 3:
                return _pose(numbers), False
        except ValueError:
            forms = "last, first, 'x y yaw' or 'x y z qx qy qz qw'"
            raise ConfigError(f"start_pose must be {forms}, not {self.start_pose!r}") from None
        x, y, yaw = numbers
        return rigid_transform(Rotation.from_euler("z", yaw).as_matrix(), (x, y, 0.0)), True


def _numbers(text: str) -> Array:
    return np.asarray_chkfinite(split_fields(text), dtype=float)


def _pose(numbers: Array) -> Transform:
    return rigid_transform(Rotation.from_quat(numbers[3:]).as_matrix(), numbers[:3])


@dataclass(frozen=True)
class StereoNodeSettings(Settings):
    config: str = setting("kitti", "Preset or parameter file that other parameters change.")
    compressed: bool = setting(False, "Read each image from its topic's `compressed` subtopic.")
    undistort: str = _undistort("images")


@dataclass(frozen=True)
class OdometryNodeSettings(StereoNodeSettings):
    odom_frame: str = setting("odom", "Name of the odometry's frame.")
    base_frame: str = setting("", "The frame to track, found through TF. Empty for the camera's.")
    publish_tf: bool = setting(True, "Publish the transform from `odom_frame` to the tracked one.")


@dataclass(frozen=True)
class DetectorNodeSettings(StereoNodeSettings):
    stereo: bool = setting(True, "Also read the right image, and give each object a position.")
    depth: DepthSettings = field(default_factory=DepthSettings)


@dataclass(frozen=True)
class PlayerSettings(Topics):
    data: str = setting("", "A log, a KITTI folder or a bag.")
    rate: float = setting(1.0, "Times real time. 0 is as fast as the nodes go, dropping nothing.")
    nodes: str = setting("dcsam", "Names of the nodes to wait for, with spaces between them.")
    prefer_images: bool = setting(False, "Play the images of an input that also has odometry.")
    undistort: str = _undistort("a bag's boxes and images")

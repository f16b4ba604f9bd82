"""The arguments of the launch files."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple, TypeVar

import yaml

from dcsam_ros.io.bag.topic_selection import Topics
from dcsam_ros.io.params.node_settings import SlamNodeSettings
from dcsam_ros.settings import Settings, setting

S = TypeVar("S", bound=Settings)


class SensorTopics(NamedTuple):
    """Those that a sensor lacks are empty."""

    detections: str
    detections_3d: str
    depth: str
    image: str
    right_image: str
    camera_info: str
    right_camera_info: str


@dataclass(frozen=True)
class Arguments(Settings):
    config: str = setting(
        "kitti", "A preset (auto for any robot, kitti, paper, indoor, park) or a parameter file."
    )
    out: str = setting("", "Folder for the saved map and the results.")
    rviz: bool = setting(True, "Start RViz.")


@dataclass(frozen=True)
class PlayArguments(Arguments):
    rate: float = setting(1.0, "Times real time. 0 is as fast as possible, dropping nothing.")


@dataclass(frozen=True)
class DemoArguments(PlayArguments):
    out: str = setting("out/demo", "Folder for the simulated log and the results.")
    seed: int = setting(0, "Which town and drive to simulate.")
    frames: int = setting(1500, "Length of the drive, at 10 frames a second.", low=2)


@dataclass(frozen=True)
class MapArguments(Arguments):
    saved_map: str = setting("", "A saved map to find the robot in and extend.")
    map: str = setting("", "The same, unless it is a YAML file: that is Nav2's occupancy grid.")
    localize: bool = setting(False, "Leave the saved map as it is.")
    save_period: float = setting(
        SlamNodeSettings.save_period, "Seconds between saves of the map to `out`. 0 for never."
    )


@dataclass(frozen=True)
class ModelArguments(MapArguments):
    model: str = setting("", "The YOLO model's file or folder. By default a small COCO model.")
    device: str = setting("", "Where the model runs, such as cpu or cuda:0.")


@dataclass(frozen=True)
class KittiArguments(Topics, ModelArguments, PlayArguments):
    data: str = setting("", "A log, KITTI folder or bag. Empty to listen on kitti2bag's topics.")
    truth: str = setting("", "True poses (KITTI or TUM), only to report errors.")


@dataclass(frozen=True)
class RobotArguments(ModelArguments):
    odom: str = setting("", "Your odometry's topic. Empty for stereo odometry, or with `nav2` TF.")
    detections: str = setting("", "Your detector's topic. Empty for YOLO on `image`.")
    detections_3d: str = setting("", "Your 3D detector's topic.")
    image: str = setting("", "The camera's image; the left one of a stereo pair.")
    camera_info: str = setting("", "Its calibration. By default camera_info beside `image`.")
    right_image: str = setting("", "The right image of a stereo pair.")
    right_camera_info: str = setting("", "By default camera_info beside `right_image`.")
    depth: str = setting("", "A depth image that is registered to the camera.")
    compressed: bool = setting(False, "Read the images' `compressed` subtopics.")
    base_frame: str = setting("base_link", "The frame that stereo odometry tracks.")
    use_sim_time: bool = setting(False, "Follow /clock, as for `ros2 bag play --clock`.")
    namespace: str = setting("", "The nodes' namespace.")
    params_file: str = setting("", "A parameter file, which other nodes may share.")
    map_frame: str = setting("map", "Name of the map's frame.")
    publish_tf: bool = setting(True, "Publish the transform from the map to the odometry's frame.")
    start_pose: str = setting("", "Where the robot starts in the saved map, such as last.")
    nav2: bool = setting(False, "Stand in for AMCL or slam_toolbox.")
    gnss: str = setting("", "Your GNSS receiver's topic. By default fix.")

    def sensors(self) -> list[SensorTopics]:
        """Commas separate the topics of several sensors."""
        lists = (getattr(self, name).replace(" ", "").split(",") for name in SensorTopics._fields)
        return [SensorTopics(*row) for row in zip_longest(*lists, fillvalue="")]


def parsed(defaults: S, texts: Mapping[str, str]) -> S:
    """Read launch arguments, which are all text."""
    values: dict[str, Any] = {}
    for name, default, _ in defaults.parameters():
        try:
            as_text = isinstance(default, str)
            values[name] = texts[name] if as_text else yaml.safe_load(texts[name])
        except yaml.YAMLError:
            values[name] = texts[name]
    return defaults.updated(values)

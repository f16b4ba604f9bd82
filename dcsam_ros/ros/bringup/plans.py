"""Which nodes to start, and how to wire them. For the launch files and the demo alike."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import yaml

from dcsam_ros.errors import ConfigError
from dcsam_ros.io.bag.topic_selection import Topics
from dcsam_ros.io.params.node_settings import SlamNodeSettings
from dcsam_ros.io.params.presets import DETECTOR_NODE, ODOMETRY_NODE, SLAM_NODE
from dcsam_ros.io.sources import open_input
from dcsam_ros.settings import Settings, setting
from dcsam_ros.simulation import Scenario, simulate, write_drive

S = TypeVar("S", bound=Settings)


@dataclass(frozen=True)
class Process:
    executable: str
    parameters: dict[str, Any]  # empty text is left out, so that a parameter file can set it
    remappings: dict[str, str] = field(default_factory=dict)
    required: bool = True  # whether the others end with it

    def ros_arguments(self) -> list[str]:
        arguments = []
        for name, value in self.parameters.items():
            if value != "":
                arguments += ["-p", f"{name}:={json.dumps(value, ensure_ascii=False)}"]
        for name, topic in self.remappings.items():
            arguments += ["-r", f"{name}:={topic}"]
        return arguments


@dataclass(frozen=True)
class Plan:
    processes: list[Process]
    simulated_time: bool = True
    odometry_topic: str = "odom"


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
    map: str = setting("", "A saved map to find the robot in and extend.")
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
    odom: str = setting("", "Your odometry's topic. Empty for stereo odometry.")
    detections: str = setting("", "Your detector's Detection2DArray. Empty for YOLO on `image`.")
    detections_3d: str = setting("", "Your detector's Detection3DArray, instead.")
    image: str = setting("", "The camera's rectified image; the left one of a stereo pair.")
    camera_info: str = setting("", "Its calibration. By default camera_info beside `image`.")
    right_image: str = setting("", "The rectified right image of a stereo pair.")
    right_camera_info: str = setting("", "By default camera_info beside `right_image`.")
    depth: str = setting("", "A depth image that is registered to the camera.")
    compressed: bool = setting(False, "Read the images' `compressed` subtopics.")
    base_frame: str = setting("base_link", "The frame that stereo odometry tracks.")
    use_sim_time: bool = setting(False, "RViz follows /clock, as for `ros2 bag play --clock`.")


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


def kitti(arguments: KittiArguments) -> Plan:
    slam: dict[str, Any] = {"truth": arguments.truth, "optical_axes": True}
    cameras = _cameras(
        arguments.left_topic or "/kitti/camera_gray_left/image_raw",
        arguments.right_topic or "/kitti/camera_gray_right/image_raw",
        arguments.camera_info_topic,
        arguments.right_info_topic,
    )
    on_images = [
        _slam(arguments, slam, {"camera_info": cameras["left/camera_info"]}),
        # kitti2bag's /tf gives the camera a parent already.
        _odometry(arguments, {"publish_tf": bool(arguments.data)}, cameras),
        _detector(arguments, {}, cameras, required=True),
    ]
    if not arguments.data:
        return Plan(on_images)

    player = {name: getattr(arguments, name) for name, _, _ in Topics().parameters()}
    player |= {"data": arguments.data, "rate": arguments.rate}
    player["prefer_images"] = bool(arguments.model)
    with open_input(arguments.data, arguments, prefer_images=player["prefer_images"]) as source:
        if source.has_images:
            player["nodes"] = f"{SLAM_NODE} {ODOMETRY_NODE} {DETECTOR_NODE}"
            return Plan([*on_images, Process("dcsam_player", player, cameras)])
        slam["optical_axes"] = source.optical_axes
    return Plan([_slam(arguments, slam, {}), Process("dcsam_player", player)])


def demo(arguments: DemoArguments) -> Plan:
    log = Path(arguments.out).expanduser() / "log"
    write_drive(simulate(Scenario(seed=arguments.seed, frames=arguments.frames)), log)
    return kitti(
        KittiArguments(
            config=arguments.config,
            out=arguments.out,
            rate=arguments.rate,
            data=str(log),
            truth=str(log / "truth" / "poses.txt"),
        )
    )


def robot(arguments: RobotArguments) -> Plan:
    own_detector = arguments.detections or arguments.detections_3d
    if not arguments.odom and not (arguments.image and arguments.right_image):
        raise ConfigError("give odom:=TOPIC, or image:= and right_image:= for stereo odometry")
    if not own_detector and not arguments.image:
        raise ConfigError("give image:=TOPIC for YOLO, or detections:= or detections_3d:=")
    cameras = _cameras(
        arguments.image, arguments.right_image, arguments.camera_info, arguments.right_camera_info
    )
    inputs = {
        name: topic
        for name in ("odom", "detections", "detections_3d", "depth")
        if (topic := getattr(arguments, name))
    }
    if "left/camera_info" in cameras:
        inputs["camera_info"] = cameras["left/camera_info"]
    processes = [_slam(arguments, {}, inputs)]
    images = {"compressed": True} if arguments.compressed else {}
    if not arguments.odom:
        tracked = {"base_frame": arguments.base_frame}
        processes.append(_odometry(arguments, images | tracked, cameras))
    if not own_detector:
        stereo = {"stereo": bool(arguments.right_image and not arguments.depth)}
        processes.append(_detector(arguments, images | stereo, cameras, required=False))
    return Plan(processes, arguments.use_sim_time, arguments.odom or "odom")


def _cameras(left: str, right: str, left_info: str = "", right_info: str = "") -> dict[str, str]:
    topics = {}
    for side, image, info in (("left", left, left_info), ("right", right, right_info)):
        if image:
            topics[f"{side}/image_rect"] = image
        if image or info:
            topics[f"{side}/camera_info"] = info or str(Path(image).with_name("camera_info"))
    return topics


def _slam(arguments: MapArguments, parameters: dict[str, Any], topics: dict[str, str]) -> Process:
    common = {"config": arguments.config, "out": arguments.out}
    for name in ("map", "localize", "save_period"):
        # A default is left out, so that a parameter file can set it.
        if (value := getattr(arguments, name)) != getattr(MapArguments, name):
            common[name] = value
    return Process("dcsam_node", common | parameters, topics)


def _odometry(arguments: Arguments, parameters: dict[str, Any], topics: dict[str, str]) -> Process:
    return Process("dcsam_odometry", {"config": arguments.config} | parameters, topics)


def _detector(
    arguments: ModelArguments, parameters: dict[str, Any], topics: dict[str, str], required: bool
) -> Process:
    common = {"config": arguments.config, "model": arguments.model, "device": arguments.device}
    return Process("dcsam_detector", common | parameters, topics, required)

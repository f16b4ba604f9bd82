"""Which nodes to start, and how to wire them. For the launch files and the demo alike."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from dcsam_ros.errors import ConfigError
from dcsam_ros.io.bag.topic_selection import Topics
from dcsam_ros.io.params.presets import DETECTOR_NODE, ODOMETRY_NODE, SLAM_NODE, given_values
from dcsam_ros.ros.bringup.arguments import (
    Arguments,
    DemoArguments,
    KittiArguments,
    MapArguments,
    ModelArguments,
    RobotArguments,
    SensorTopics,
)

_NODES = {"dcsam_node": SLAM_NODE, "dcsam_odometry": ODOMETRY_NODE, "dcsam_detector": DETECTOR_NODE}
_FOR_NAV2 = {"transform_tolerance": 0.5, "odometry.planar": True}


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
                if isinstance(value, list) and any(type(item) is float for item in value):
                    value = [float(x) if type(x) is int else x for x in value]  # ROS allows no mix
                arguments += ["-p", f"{name}:={json.dumps(value, ensure_ascii=False, default=str)}"]
        for name, topic in self.remappings.items():
            arguments += ["-r", f"{name}:={topic}"]
        return arguments


@dataclass(frozen=True)
class Plan:
    processes: list[Process]
    simulated_time: bool = True
    odometry_topic: str = "odom"
    remarks: tuple[str, ...] = ()
    shared_remappings: dict[str, str] = field(default_factory=dict)  # RViz needs them too

    @property
    def level_frame(self) -> str:
        return f"{self.processes[0].parameters.get('map_frame', 'map')}_level"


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
        return Plan(on_images, remarks=_remarks(arguments))

    player = {name: getattr(arguments, name) for name, _, _ in Topics().parameters()}
    player |= {"data": arguments.data, "rate": arguments.rate}
    player["prefer_images"] = bool(arguments.model)
    player["undistort"] = given_values(arguments.config, SLAM_NODE, "/").get("undistort", "")
    with _environment_kept():
        from dcsam_ros.io.sources import open_input

        with open_input(arguments.data, arguments, prefer_images=player["prefer_images"]) as source:
            has_images, slam["optical_axes"] = source.has_images, source.optical_axes
    if has_images:
        player["nodes"] = f"{SLAM_NODE} {ODOMETRY_NODE} {DETECTOR_NODE}"
        processes = [*on_images, Process("dcsam_player", player, cameras)]
    else:
        processes = [_slam(arguments, slam, {}), Process("dcsam_player", player)]
    return Plan(processes, remarks=_remarks(arguments))


def demo(arguments: DemoArguments) -> Plan:
    log = Path(arguments.out).expanduser() / "log"
    with _environment_kept():
        from dcsam_ros.simulation import Scenario, simulate, write_drive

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
    first, *further = arguments.sensors()
    images = {"compressed": True} if arguments.compressed else {}
    inputs, others = {"odom": arguments.odom} if arguments.odom else {}, []
    if not (arguments.odom or arguments.nav2):  # a robot with Nav2 has an odometry on TF
        if not (first.image and first.right_image):
            raise ConfigError(
                "give odom:=TOPIC, or image:= and right_image:= for stereo odometry, "
                "or nav2:=true for the odometry on TF"
            )
        tracked = {"base_frame": arguments.base_frame}
        others.append(_odometry(arguments, images | tracked, _cameras_of(first)))
    inputs |= {"fix": arguments.gnss} if arguments.gnss else {}
    names = [f"sensor_{number}" for number, _ in enumerate(further, start=2)]
    for name, sensor in zip(["", *names], [first, *further], strict=True):
        inputs |= _slam_inputs(name, sensor)
        if sensor.detections or sensor.detections_3d:
            continue
        if not sensor.image:
            raise ConfigError("give image:=TOPIC for YOLO, or detections:= or detections_3d:=")
        topics = _cameras_of(sensor)
        if name:
            topics |= {"__node": f"{DETECTOR_NODE}_{name}", "detections": f"{name}/detections"}
        stereo = {"stereo": bool(sensor.right_image and not sensor.depth)}
        others.append(_detector(arguments, images | stereo, topics, required=False))
    own = _changed(arguments, "map_frame", "publish_tf", "start_pose")
    slam = _slam(arguments, own | {"sensors": " ".join(names)}, inputs)
    # Nav2 keeps each robot's TF in its namespace.
    shared = {"/tf": "tf", "/tf_static": "tf_static"} if arguments.nav2 else {}
    processes = [
        replace(one, parameters=_layered(arguments, one), remappings=one.remappings | shared)
        for one in (slam, *others)
    ]
    odometry = arguments.odom or "odom"
    return Plan(processes, arguments.use_sim_time, odometry, _remarks(arguments), shared)


def _slam_inputs(name: str, sensor: SensorTopics) -> dict[str, str]:
    topics = {key: getattr(sensor, key) for key in ("detections", "detections_3d", "depth")}
    topics["camera_info"] = _cameras_of(sensor).get("left/camera_info", "")
    return {f"{name}/{key}".lstrip("/"): topic for key, topic in topics.items() if topic}


def _cameras_of(sensor: SensorTopics) -> dict[str, str]:
    return _cameras(sensor.image, sensor.right_image, sensor.camera_info, sensor.right_camera_info)


def _layered(arguments: RobotArguments, process: Process) -> dict[str, Any]:
    """Launch arguments come before `params_file`, that before `config`, and that before `nav2`.

    ROS would not find a section such as `dcsam` in a namespace, so the file is read here.
    """
    node, namespace = _NODES[process.executable], "/" + arguments.namespace.strip("/")
    values = given_values(arguments.params_file, node, namespace) if arguments.params_file else {}
    given = process.parameters | _changed(arguments, "use_sim_time")
    for name, value in given.items():
        if value != "" and (name not in values or value != getattr(RobotArguments, name, None)):
            values[name] = value
    if arguments.nav2 and node == SLAM_NODE:
        chosen = given_values(values["config"], node, namespace) | values
        needed: dict[str, Any] = _FOR_NAV2 | ({} if arguments.odom else {"tf_odometry": "odom"})
        if chosen.get("map"):  # Nav2 cannot drive to where the robot would find itself
            needed["start_pose"] = "last"
        values |= {name: value for name, value in needed.items() if name not in chosen}
    return values


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Loading OpenCV points Qt at its own plugins, which would abort RViz."""
    before = os.environ.copy()
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def _cameras(left: str, right: str, left_info: str = "", right_info: str = "") -> dict[str, str]:
    topics = {}
    for side, image, info in (("left", left, left_info), ("right", right, right_info)):
        if image:
            topics[f"{side}/image_rect"] = image
        if image or info:
            topics[f"{side}/camera_info"] = info or str(Path(image).with_name("camera_info"))
    return topics


def _changed(arguments: Arguments, *names: str) -> dict[str, Any]:
    """A default is left out, so that a parameter file can set it."""
    values = {name: getattr(arguments, name) for name in names}
    return {name: x for name, x in values.items() if x != getattr(type(arguments), name)}


def _is_grid(file: str) -> bool:
    return file.lower().endswith((".yaml", ".yml"))


def _remarks(arguments: MapArguments) -> tuple[str, ...]:
    if arguments.saved_map or not _is_grid(arguments.map):
        return ()
    return (f"{arguments.map} is left to Nav2; a map of objects is given as saved_map",)


def _slam(arguments: MapArguments, parameters: dict[str, Any], topics: dict[str, str]) -> Process:
    saved = arguments.saved_map or ("" if _is_grid(arguments.map) else arguments.map)
    common = {"config": arguments.config, "out": arguments.out, "map": saved}
    common |= _changed(arguments, "localize", "save_period")
    return Process("dcsam_node", common | parameters, topics)


def _odometry(arguments: Arguments, parameters: dict[str, Any], topics: dict[str, str]) -> Process:
    return Process("dcsam_odometry", {"config": arguments.config} | parameters, topics)


def _detector(
    arguments: ModelArguments, parameters: dict[str, Any], topics: dict[str, str], required: bool
) -> Process:
    common = {"config": arguments.config, "model": arguments.model, "device": arguments.device}
    return Process("dcsam_detector", common | parameters, topics, required)

"""A whole simulated drive: a log and its truth."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.io.files.csv_tables import write_table
from dcsam_ros.io.files.detections import ORIENTATION, SIZE
from dcsam_ros.io.files.trajectories import write_poses
from dcsam_ros.io.logs import Log, write_log
from dcsam_ros.io.msgs.tf_tree import BODY_T_OPTICAL
from dcsam_ros.simulation.detector import CAMERA, NO_OBJECT, detect, offset_passes
from dcsam_ros.simulation.motion import Lane, Road, drift
from dcsam_ros.simulation.receiver import place_town, receive
from dcsam_ros.simulation.room import boxes, camera_path, furniture, visibility
from dcsam_ros.simulation.routes import plan_route
from dcsam_ros.simulation.scenario import Room, Scenario
from dcsam_ros.simulation.vehicles import CLASSES, days_later, park, sight_parked, sight_traffic
from dcsam_ros.slam import Detection


@dataclass(frozen=True, eq=False)
class Truth:
    """What really happened, in the frame of the first pose, where the odometry starts too."""

    poses: Array  # N x 4 x 4, world_T_body
    positions: Array  # M x 3, the centre of each object that stands still
    classes: list[str]  # of each of those
    objects: np.ndarray  # by Detection.id: below M if still, from M on if moving, -1 if false
    static: np.ndarray  # by Detection.id: whether it shows an object that stands still
    # Only a room's objects have these:
    sizes: Array | None = None  # M x 3, full extents along the object's axes, of which z is up
    orientations: Array | None = None  # M x 3 x 3, world_R_object
    shapes: list[str] | None = None  # "cuboid" or "cylinder"
    earth_T_world: Transform | None = None  # only a town has it


@dataclass(frozen=True, eq=False)
class Drive:
    log: Log
    truth: Truth


def simulate(scenario: Scenario | Room | None = None) -> Drive:
    """Drive a scenario. Poses have x forward and z up, or camera axes if there are boxes."""
    if isinstance(scenario, Room):
        return _film_room(scenario)
    return _drive_town(scenario or Scenario())


def _drive_town(scenario: Scenario) -> Drive:
    # Each part has a stream of its own, so that a setting of one leaves the others as they were.
    streams = np.random.default_rng(scenario.seed).spawn(6)
    streets, parking, traffic, sensor, wheels, receiver = streams
    route = plan_route(scenario, streets)
    road = Road(route)
    progress = road.progress(scenario)
    poses = road.poses(progress)

    parked = park(route, road, scenario, parking)
    if scenario.day:
        parked = days_later(parked, route, road, scenario, parking)
        today = np.random.default_rng([scenario.seed, scenario.day])
        parking, traffic, sensor, wheels = today.spawn(4)
    detections, objects = observe_vehicles(
        parked, road, poses, progress, scenario, (parking, traffic, sensor)
    )

    stamps, earth_T_town = np.arange(len(poses), dtype=float) / scenario.rate, place_town(receiver)
    receiver = today if scenario.day else receiver
    body_T_pose = BODY_T_OPTICAL if scenario.boxes else np.eye(4)
    fixes = receive(stamps, poses, body_T_pose, earth_T_town, receiver) if scenario.gnss else ()
    if scenario.boxes:
        poses = poses @ BODY_T_OPTICAL
    world_T_town = np.linalg.inv(poses[0])
    poses = world_T_town @ poses
    log = Log(
        stamps=stamps,
        odometry=drift(poses, scenario, wheels),
        detections=detections,
        camera=CAMERA if scenario.boxes else None,
        fixes=fixes,
    )
    truth = Truth(
        poses=poses,
        positions=parked["position"] @ world_T_town[:3, :3].T + world_T_town[:3, 3],
        classes=[CLASSES[kind] for kind in parked["kind"]],
        objects=objects,
        static=(objects != NO_OBJECT) & (objects < len(parked)),
        earth_T_world=earth_T_town @ np.linalg.inv(world_T_town),
    )
    return Drive(log, truth)


def observe_vehicles(
    parked: np.ndarray,
    road: Lane,
    poses: Array,
    progress: Array,
    scenario: Scenario,
    streams: Sequence[Generator],
) -> tuple[list[list[Detection]], np.ndarray]:
    """Add moving vehicles, and return each frame's detections with the objects that they show."""
    parking, traffic, sensor = streams
    standing = sight_parked(parked, poses, progress, scenario, parking)
    moving, passing = sight_traffic(road, poses, progress, scenario, traffic)
    passing["object"] += len(parked)
    passing["visit"] += standing["visit"].max(initial=0) + 1
    sightings = np.concatenate([standing, passing])
    offset_passes(sightings, poses, scenario, sensor)
    vehicles = np.concatenate([parked, moving])
    return detect(vehicles, sightings, len(poses), scenario, sensor)


def _film_room(room: Room) -> Drive:
    furnishing, moving, sensor, drifting = np.random.default_rng(room.seed).spawn(4)
    solids = furniture.furnish(furnishing)
    stamps = np.arange(room.frames, dtype=float) / room.rate
    poses = camera_path.poses(stamps, room, moving)
    views = visibility.observe(solids, poses, boxes.CAMERA)
    detections, objects = boxes.detect(solids, views, room, sensor)

    world_T_room = np.linalg.inv(poses[0])
    poses = world_T_room @ poses
    odometry = drift(poses, room, drifting, camera_path.FREE_AXES[room.camera])
    world_T_objects = world_T_room @ np.array([solid.room_T_object for solid in solids])
    truth = Truth(
        poses=poses,
        positions=world_T_objects[:, :3, 3],
        classes=[solid.class_name for solid in solids],
        objects=objects,
        static=objects != NO_OBJECT,
        sizes=np.array([solid.size for solid in solids]),
        orientations=world_T_objects[:, :3, :3],
        shapes=[solid.kind.shape for solid in solids],
    )
    return Drive(Log(stamps, odometry, detections, boxes.CAMERA), truth)


def write_drive(drive: Drive, folder: str | Path) -> None:
    """Write the log, with a `truth` folder beside its files."""
    write_log(drive.log, folder)
    truth, inner = drive.truth, Path(folder) / "truth"
    write_poses(inner / "poses.txt", truth.poses)
    labels = np.column_stack([truth.objects, truth.static]).tolist()
    write_table(inner / "objects.csv", ["object", "static"], labels)
    header, values = ["object", "class_name", "x", "y", "z"], truth.positions.round(4)
    if truth.sizes is not None and truth.orientations is not None:
        header += [*SIZE, *ORIENTATION]
        quaternions = Rotation.from_matrix(truth.orientations).as_quat()
        values = np.hstack([values, truth.sizes.round(4), quaternions.round(6)])
    rows = ([index, name, *values[index].tolist()] for index, name in enumerate(truth.classes))
    write_table(inner / "landmarks.csv", header, rows)

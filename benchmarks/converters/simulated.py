"""The simulator's vehicles and GNSS fixes, along the true path of a real drive.

The path is one of KITTI's: its poses have camera axes, and the first one is taken to be level.
"""

from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree

from dcsam_ros.arrays import Array, rigid_transform
from dcsam_ros.io.files.trajectories import read_poses, write_poses
from dcsam_ros.io.logs import read_log
from dcsam_ros.io.msgs.tf_tree import BODY_T_OPTICAL
from dcsam_ros.simulation import Scenario, receiver
from dcsam_ros.simulation.detector import NO_OBJECT
from dcsam_ros.simulation.drive import observe_vehicles
from dcsam_ros.simulation.motion import SENSOR_HEIGHT, left_of
from dcsam_ros.simulation.vehicles import KERB_METRES, SPACE_METRES, draw_vehicles
from dcsam_ros.slam.core.datum import geodetic

from .common import write_labels, write_odometry, write_positions, write_table
from .kitti import PERIOD

CLEARANCE = 3.0  # between a parked vehicle's centre and the path


class DrivenRoad:
    """The road under a path, with z up. Places are given by arc length."""

    def __init__(self, world_T_body: Array) -> None:
        self._poses, self._plan = world_T_body, KDTree(world_T_body[:, :2, 3])
        steps = np.diff(world_T_body[:, :3, 3], axis=0, prepend=world_T_body[:1, :3, 3])
        self.progress = np.cumsum(np.linalg.norm(steps, axis=1))
        self.length = float(self.progress[-1])

    def place(self, along: Array, left: Array | float = 0.0) -> Array:
        ahead, here = (
            np.column_stack([np.interp(along, self.progress, x) for x in self._poses[:, :2, i].T])
            for i in (0, 3)
        )
        return here + np.reshape(left, (-1, 1)) * left_of(ahead)

    def lift(self, points: Array, height: Array | float) -> Array:
        ground = self._poses[self._plan.query(points)[1], 2, 3] - SENSOR_HEIGHT
        return np.column_stack([points, ground + height])

    def spaces(self, rng: Generator) -> Array:
        """Parking spaces along both kerbs. A street that is driven again gets no further ones."""
        along = np.repeat(np.arange(0, self.length, SPACE_METRES), 2)
        left = np.resize([KERB_METRES, -KERB_METRES], len(along)) + rng.normal(0, 0.25, len(along))
        spaces = self.place(along + rng.uniform(-1, 1, len(along)), left)
        spaces = spaces[self._plan.query(spaces)[0] > CLEARANCE]
        later = KDTree(spaces).query_pairs(2 / 3 * SPACE_METRES, output_type="ndarray")[:, 1]
        return np.delete(spaces, later, axis=0)


def simulated_cars(source: Path, out: Path, odometry: Path, seed: int = 0) -> None:
    """Simulated detections of vehicles along a true path, with a real odometry of that drive."""
    truth, scenario = read_poses(source)[1], Scenario()
    write_odometry(out, PERIOD * np.arange(len(truth)), read_poses(odometry)[1][: len(truth)])
    write_poses(out / "truth/poses.txt", truth)
    poses, rng = _upright(truth), np.random.default_rng(seed)
    road = DrivenRoad(poses)
    spaces = road.spaces(rng)
    taken = spaces[rng.random(len(spaces)) < scenario.occupancy]
    parked = draw_vehicles(len(taken), scenario, rng)
    parked["position"] = road.lift(taken, parked["height"] / 2)
    frames, objects = observe_vehicles(parked, road, poses, road.progress, scenario, rng.spawn(3))
    found = (
        (frame, one.class_name, one.confidence, one.position @ BODY_T_OPTICAL[:3, :3])
        for frame, detections in enumerate(frames)
        for one in detections
    )
    write_positions(out, found)
    write_labels(out, ((number, NO_OBJECT < number < len(parked)) for number in objects))


def simulated_fixes(source: Path, out: Path, seed: int = 0) -> None:
    """Simulated fixes for a log with a truth. Their own truth gets `-truth` after the name."""
    stamps, rng = read_log(source).stamps, np.random.default_rng(seed)
    poses = _upright(read_poses(source / "truth/poses.txt")[1])
    earth_T_world = receiver.place_town(rng)
    # The antenna is at the camera.
    carriers = poses @ rigid_transform(np.eye(3), -np.array(receiver.ANTENNA))
    fixes = [
        (e.stamp, e.fix) for e in receiver.receive(stamps, carriers, np.eye(4), earth_T_world, rng)
    ]
    header = "t,latitude,longitude,altitude"
    rows = (
        [t, fix.latitude, fix.longitude, fix.altitude, fix.sigma_horizontal, fix.sigma_vertical]
        for t, fix in fixes
    )
    write_table(out, f"{header},sigma_horizontal,sigma_vertical", rows)
    truth = np.column_stack([stamps, geodetic(earth_T_world, poses[:, :3, 3])])
    write_table(out.with_stem(f"{out.stem}-truth"), header, truth.tolist())


def _upright(camera_poses: Array) -> Array:
    return BODY_T_OPTICAL @ camera_poses @ np.linalg.inv(BODY_T_OPTICAL)

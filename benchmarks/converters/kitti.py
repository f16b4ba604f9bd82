"""Odometries and detections that others computed from KITTI's drives."""

import json
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.special import expit

from dcsam_ros.arrays import Array, rigid_transform
from dcsam_ros.io.files.trajectories import write_poses

from .common import UNLABELLED, write_labels, write_odometry, write_positions, write_table

PERIOD = 0.1  # nominal
# libviso2's poses are of the left colour camera, and boxes are in the frame of the left grey one.
COLOUR_T_GREY = rigid_transform(np.eye(3), [0.0622, 0, 0])
MIN_SCORE = 1.0  # PointRCNN's scores are logits
VEHICLES = ("Car", "Van", "Truck")
LABEL_METRES = 2.0  # how near a labelled vehicle must be to a detection that shows it
STATIC_METRES = 1.0  # the root mean square spread of a parked vehicle's labels in the world
Labels = dict[int, dict[int, Array]]  # the centre of each vehicle, by frame and then by number


def libviso2(source: Path, out: Path) -> None:
    """Only the log's odometry.txt."""
    write_poses(out / "odometry.txt", _path(source, "poses_est", np.eye(4)))


def boxes(source: Path, out: Path) -> None:
    """Only the log's detections.csv, from a JSON file for each frame."""
    frames = (json.loads(path.read_text()) for path in sorted(source.glob("[0-9]*.json")))
    rows = (
        [
            frame["frame_id"],
            found["class_id"],
            found["class_name"],
            found["confidence"],
            *found["bbox"],
        ]
        for frame in frames
        for found in frame["detections"]
    )
    write_table(out / "detections.csv", "frame,class_id,class_name,confidence,x1,y1,x2,y2", rows)


def tracking(source: Path, out: Path, labels: Path, poses: Path) -> None:
    """PointRCNN's cars, with KITTI's tracking labels and libviso2's file of the same drive."""
    odometry, truth = (_path(poses, name, COLOUR_T_GREY) for name in ("poses_est", "poses_gt"))
    write_odometry(out, PERIOD * np.arange(len(odometry)), odometry)
    write_poses(out / "truth/poses.txt", truth)
    rows = np.loadtxt(source, delimiter=",", ndmin=2)
    found = [
        (int(row[0]), "car", expit(row[6]), _centre(row[7:13]))
        for row in rows[rows[:, 6] > MIN_SCORE]
    ]
    write_positions(out, found)
    vehicles = _read_labels(labels)
    parked = _parked(vehicles, truth)
    shown = [_nearest(vehicles[frame], centre) for frame, _, _, centre in found]
    write_labels(out, ((number, number in parked) for number in shown))


def _path(source: Path, name: str, camera_T_body: Array) -> Array:
    poses = loadmat(source)[name].transpose(2, 0, 1) @ camera_T_body
    return np.linalg.inv(poses[0]) @ poses


def _centre(box: Array) -> Array:
    """A box is its height, width and length, and the middle of its floor. y points down."""
    return box[3:] - [0, box[0] / 2, 0]


def _read_labels(path: Path) -> Labels:
    vehicles: Labels = defaultdict(dict)
    for frame, number, kind, *fields in map(str.split, path.read_text().splitlines()):
        if kind in VEHICLES:
            vehicles[int(frame)][int(number)] = _centre(np.array(fields[7:13], float))
    return vehicles


def _parked(vehicles: Labels, world_T_camera: Array) -> set[int]:
    places = defaultdict(list)
    for frame, centres in vehicles.items():
        for number, centre in centres.items():
            places[number].append(world_T_camera[frame, :3] @ [*centre, 1])
    return {n for n, own in places.items() if np.linalg.norm(np.std(own, axis=0)) < STATIC_METRES}


def _nearest(centres: dict[int, Array], place: Array) -> int:
    distances = [(float(np.linalg.norm(centre - place)), n) for n, centre in centres.items()]
    return min([*distances, (LABEL_METRES, UNLABELLED)])[1]

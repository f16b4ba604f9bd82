"""Small exact scenes: a robot with x forward and z up, and objects that it sees without noise."""

from itertools import count

import gtsam
import numpy as np

from dcsam_ros.slam import Config, Detection, SemanticSlam


def pose(x=0.0, y=0.0, yaw=0.0):
    return gtsam.Pose3(gtsam.Rot3.Yaw(yaw), np.array([x, y, 0.0])).matrix()


def straight(frames, speed=8.0, rate=10.0):
    return [pose(speed * frame / rate) for frame in range(frames)]


def block(laps, length=90.0, radius=12.0):
    """A stadium-shaped track, driven anticlockwise in steps of 0.8 m."""
    bend = round(np.pi * radius / 0.8)
    half = [pose(0.8)] * round(length / 0.8) + [pose(0.8, 0, np.pi / bend)] * bend
    poses = [pose()]
    for step in (half * 2 * int(np.ceil(laps)))[: round(2 * len(half) * laps)]:
        poses.append(poses[-1] @ step)
    return poses


def drifting(poses, yaw_per_metre):
    odometry = [poses[0]]
    for before, after in zip(poses, poses[1:], strict=False):  # noqa: RUF007
        step = np.linalg.solve(before, after)
        odometry.append(odometry[-1] @ step @ pose(yaw=yaw_per_metre * np.linalg.norm(step[:3, 3])))
    return odometry


def irregular_row(start, end, seed):
    """Cars on both sides of the x axis, with uneven gaps."""
    rng = np.random.default_rng(seed)
    xs = start + np.cumsum(rng.uniform(4, 12, 100))
    return [(x, rng.choice([-1, 1]) * rng.uniform(3, 5), 0.0) for x in xs[xs < end]]


class Camera:
    """Sees what is ahead and within 25 m, and remembers which object each detection showed."""

    def __init__(self):
        self.objects = {}
        self._ids = count()

    def see(self, world_T_body, objects, name="car"):
        detections = []
        for number, position in enumerate(objects):
            point = np.linalg.solve(world_T_body, np.r_[position, 1])[:3]
            if point[0] > abs(point[1]) and np.linalg.norm(point) < 25:
                detections.append(Detection(name, 0.9, point, id=next(self._ids)))
                self.objects[detections[-1].id] = number
        return detections


def feed(slam, poses, objects, odometry=None, start=0.0):
    """Drive at 10 Hz. `objects` is a list of positions, or a function that gives it for a frame."""
    camera = Camera()
    for frame, world_T_body in enumerate(poses):
        stamp = start + frame / 10
        slam.add_odometry(stamp, (odometry or poses)[frame])
        present = objects(frame) if callable(objects) else objects
        slam.add_detections(stamp, camera.see(world_T_body, present))
    return camera


def run(poses, objects, odometry=None, config=None, **changes):
    """Settings are given with `__` in place of the dot."""
    changes = {name.replace("__", "."): value for name, value in changes.items()}
    slam = SemanticSlam((config or Config()).updated(changes))
    feed(slam, poses, objects, odometry)
    return slam.finish()


def play(slam, log, frames=slice(None), from_origin=False):
    origin = np.linalg.inv(log.odometry[frames][0]) if from_origin else np.eye(4)
    for frame in range(len(log.stamps))[frames]:
        slam.add_odometry(log.stamps[frame], origin @ log.odometry[frame])
        slam.add_detections(log.stamps[frame], log.detections[frame], log.camera)
    return slam.finish()


def positions(result):
    return np.array([landmark.position for landmark in result.map.landmarks])

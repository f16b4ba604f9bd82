"""Messages of a robot that drives along x at 2 m/s, past one parked car."""

import numpy as np

from dcsam_ros.io.events import OdometryEvent
from dcsam_ros.io.files.kitti_calibration import projection_matrix
from dcsam_ros.io.msgs import encode
from dcsam_ros.io.msgs.tf_tree import BODY_T_OPTICAL
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.ros.msgs.drafts import build
from dcsam_ros.slam import Camera, Detection

START = 1_317_000_000.0  # 2011: far from the wall clock
SPEED = 2.0
CAR = np.array([20.0, 3.0, 0.5])
CAMERA = Camera(400.0, 400.0, 320.0, 120.0, 640, 240)
MOUNTING = BODY_T_OPTICAL.copy()
MOUNTING[:3, 3] = 1.0, 0.0, 1.2


def pose_at(elapsed):
    pose = np.eye(4)
    pose[0, 3] = SPEED * elapsed
    return pose


def odometry(elapsed, start=START):
    event = OdometryEvent(start + elapsed, pose_at(elapsed))
    return build(encode.odometry(event, None, "odom", "base_link"))


def car_seen(elapsed, body_T_sensor=None):
    world_T_sensor = pose_at(elapsed) @ (np.eye(4) if body_T_sensor is None else body_T_sensor)
    return np.linalg.solve(world_T_sensor, [*CAR, 1.0])[:3]


def car_box(elapsed, height=1.5, width=1.8):
    x, y, z = car_seen(elapsed, MOUNTING)
    u, v = CAMERA.cx + CAMERA.fx * x / z, CAMERA.cy + CAMERA.fy * y / z
    half_u, half_v = CAMERA.fx * width / z / 2, CAMERA.fy * height / z / 2
    return u - half_u, v - half_v, u + half_u, v + half_v


def positions(elapsed, start=START, name="car", frame="base_link", body_T_sensor=None):
    seen = Detection(name, 0.9, car_seen(elapsed, body_T_sensor))
    return build(encode.positions(conversion.header(start + elapsed, frame), [seen]))


def boxes(elapsed, start=START, frame="camera", **fields):
    seen = Detection("car", 0.9, **{"box": car_box(elapsed)} | fields)
    return build(encode.boxes(conversion.header(start + elapsed, frame), [seen]))


def camera_info(stamp=START, frame="camera", camera=CAMERA, baseline=0.0):
    header = conversion.header(stamp, frame)
    return build(encode.camera_info(header, camera, projection_matrix(camera, baseline)))

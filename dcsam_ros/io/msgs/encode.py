"""What a written bag and the player put into their messages alike."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from dcsam_ros.arrays import Array
from dcsam_ros.errors import InputError
from dcsam_ros.io.events import OdometryEvent, StereoEvent
from dcsam_ros.io.files.kitti_calibration import projection_matrix

# The names that kitti2bag uses; each frame's topics are in the namespace /kitti/FRAME.
LEFT_FRAME, RIGHT_FRAME = "camera_gray_left", "camera_gray_right"


def check_stamp(stamp: float) -> None:
    if not 0 <= stamp < 2**31:
        raise InputError(f"a ROS message cannot hold the time {stamp:g} s; it must be 0 to 2^31")


def twist(event: OdometryEvent, previous: OdometryEvent | None) -> tuple[Array, Array, Array]:
    """The step from `previous` for each second: linear, angular, and their 6x6 covariance."""
    covariance = np.zeros((6, 6))
    if previous is None or (seconds := event.stamp - previous.stamp) <= 0:
        return np.zeros(3), np.zeros(3), covariance
    step = np.linalg.solve(previous.odom_T_body, event.odom_T_body)
    turn = Rotation.from_matrix(step[:3, :3]).as_rotvec()
    if event.step_covariance is not None:
        covariance = np.roll(event.step_covariance, 3, axis=(0, 1))  # ROS has translation first
    return step[:3, 3] / seconds, turn / seconds, covariance / seconds**2


def stereo_views(event: StereoEvent) -> Iterator[tuple[str, np.ndarray, Array]]:
    """The frame, pixels and projection matrix of the left camera, then of the right one."""
    stereo = event.stereo
    yield LEFT_FRAME, event.left, projection_matrix(stereo.left)
    right = projection_matrix(stereo.left, stereo.baseline)
    right[0, 2] -= stereo.disparity_offset
    yield RIGHT_FRAME, event.right, right

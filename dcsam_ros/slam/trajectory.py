"""The full-rate trajectory between the keyframes."""

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from dcsam_ros.arrays import Array
from dcsam_ros.slam.core.geometry import inverse


def corrected(stamps: Array, odometry: Array, keyframe_stamps: Array, world_T_odom: Array) -> Array:
    """Place odometry poses in the world, blending each keyframe's correction into the next."""
    before = np.maximum(np.searchsorted(keyframe_stamps, stamps, side="right") - 1, 0)
    after = np.minimum(before + 1, len(keyframe_stamps) - 1)
    span = keyframe_stamps[after] - keyframe_stamps[before]
    elapsed = np.maximum(stamps - keyframe_stamps[before], 0)
    fraction = (elapsed / np.where(span > 0, span, np.inf))[:, None]
    early, late = world_T_odom[before] @ odometry, world_T_odom[after] @ odometry
    difference = inverse(early) @ late
    turn = Rotation.from_matrix(difference[:, :3, :3]).as_rotvec()
    difference[:, :3, :3] = Rotation.from_rotvec(fraction * turn).as_matrix()
    difference[:, :3, 3] *= fraction
    return early @ difference


def resampled(stamps: Array, poses: Array, offset: float) -> Array:
    """The poses `offset` seconds after each stamp. The ends are held."""
    if not offset or len(stamps) < 2:
        return poses
    at, shifted = np.clip(stamps + offset, stamps[0], stamps[-1]), poses.copy()
    shifted[:, :3, :3] = Slerp(stamps, Rotation.from_matrix(poses[:, :3, :3]))(at).as_matrix()
    shifted[:, :3, 3] = np.transpose([np.interp(at, stamps, axis) for axis in poses[:, :3, 3].T])
    return shifted

"""Comparing a trajectory with true poses."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from dcsam_ros.arrays import Array, Transform, rigid_transform
from dcsam_ros.errors import InputError
from dcsam_ros.io.files.trajectories import read_poses

_SAME_SECONDS = 1e-3


class TruthFile:
    """True poses: KITTI rows, one for each odometry pose, or TUM rows at any rate."""

    def __init__(self, path: str | Path) -> None:
        self.path = path
        self.stamps, self.poses = read_poses(path)

    def bind(self, stamps: Array) -> None:
        """Tie the poses to an input's frames, so that they still fit if some are left out.

        This also refuses a truth that does not fit before a long run, not after it.
        """
        poses = self.at(stamps)
        known = np.isfinite(poses).all(axis=(1, 2))
        self.stamps, self.poses = stamps[known], poses[known]

    def at(self, stamps: Array) -> Array:
        """Row by row if the counts are equal, else by time, with NaN beyond the file's ends."""
        if len(self.poses) == len(stamps):
            return self.poses
        if self.stamps is not None and len(self.stamps) > 1:
            first, last = self.stamps[[0, -1]]
            inside = (stamps >= first - _SAME_SECONDS) & (stamps <= last + _SAME_SECONDS)
            if inside.any():
                poses = np.full((len(stamps), 4, 4), np.nan)
                poses[inside] = _interpolate(self.stamps, self.poses, stamps[inside])
                return poses
        clock = "" if self.stamps is None else ", and their times do not overlap"
        raise InputError(
            f"{self.path}: there are {len(self.poses)} true poses for {len(stamps)} frames{clock}"
        )


def _interpolate(stamps: Array, poses: Array, wanted: Array) -> Array:
    wanted = wanted.clip(stamps[0], stamps[-1])
    rotations = Slerp(stamps, Rotation.from_matrix(poses[:, :3, :3]))(wanted).as_matrix()
    positions = np.transpose([np.interp(wanted, stamps, x) for x in poses[:, :3, 3].T])
    return rigid_transform(rotations, positions)


def rigid_fit(poses: Array, onto: Array) -> Transform:
    """The transform that best lays one trajectory's positions on another's (Kabsch)."""
    source, target = poses[:, :3, 3], onto[:, :3, 3]
    known = np.isfinite(source + target).all(axis=1)
    source, target = source[known], target[known]
    u, _, vt = np.linalg.svd((target - target.mean(0)).T @ (source - source.mean(0)))
    rotation = u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt
    return rigid_transform(rotation, target.mean(0) - rotation @ source.mean(0))


def trajectory_error(poses: Array, truth: Array) -> tuple[float, float]:
    """Root mean square error in metres and in degrees, after a rigid fit."""
    known = np.isfinite(truth).all(axis=(1, 2))
    fitted, truth = rigid_fit(poses, truth) @ poses[known], truth[known]
    metres = np.linalg.norm(fitted[:, :3, 3] - truth[:, :3, 3], axis=1)
    cosines = (np.einsum("nij,nij->n", fitted[:, :3, :3], truth[:, :3, :3]) - 1) / 2
    degrees = np.degrees(np.arccos(cosines.clip(-1, 1)))
    return float(np.sqrt(np.mean(metres**2))), float(np.sqrt(np.mean(degrees**2)))

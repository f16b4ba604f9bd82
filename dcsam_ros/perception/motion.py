"""The camera's motion between two stereo frames, from matched stereo pixels."""

from dataclasses import dataclass

import cv2
import numpy as np

from dcsam_ros.arrays import Array, Transform
from dcsam_ros.perception.config import OdometrySettings
from dcsam_ros.perception.stereo import StereoCamera


@dataclass(frozen=True, eq=False)
class Motion:
    old_T_new: Transform
    covariance: Array  # 6x6, rotation first, in the new frame
    inliers: int


def estimate_motion(
    stereo: StereoCamera, before: Array, after: Array, settings: OdometrySettings
) -> Motion | None:
    """RANSAC for a start, then robust Gauss-Newton on both images. None without enough support."""
    if len(before) < settings.min_inliers:
        return None
    points = stereo.triangulate(before)
    old_T_new = _consensus(stereo, points, after, settings.inlier_tolerance)
    if old_T_new is None:
        return None
    for _ in range(10):
        pixels, jacobian = reproject(stereo, points, old_T_new)
        error = pixels - after
        squared = (error**2).sum(axis=1) / settings.inlier_tolerance**2
        inliers = int((squared < 1).sum())
        if inliers < settings.min_inliers:
            return None
        root = 1 / (1 + squared * 2)
        a = (jacobian * root[:, None, None]).reshape(-1, 6)
        b = (error * root[:, None]).ravel()
        information = a.T @ a + 1e-6 * np.eye(6)
        step = -np.linalg.solve(information, a.T @ b)
        old_T_new = old_T_new @ transform(step)
        if np.abs(step).max() < 1e-5:
            break
    return Motion(old_T_new, np.linalg.inv(information), inliers)


def reproject(stereo: StereoCamera, points: Array, old_T_new: Transform) -> tuple[Array, Array]:
    """Stereo pixels of old points in the new frame, and their N x 3 x 6 Jacobian."""
    moved = points @ np.linalg.inv(old_T_new).T
    p, w = moved[:, :3], moved[:, 3]
    z = np.maximum(p[:, 2], 1e-3)
    fx, fy = stereo.left.fx, stereo.left.fy
    by_point = np.zeros((len(p), 3, 3))
    by_point[:, 0, 0] = by_point[:, 2, 0] = fx / z
    by_point[:, 1, 1] = fy / z
    by_point[:, 0, 2] = -fx * p[:, 0] / z**2
    by_point[:, 1, 2] = -fy * p[:, 1] / z**2
    by_point[:, 2, 2] = -fx * (p[:, 0] - stereo.baseline * w) / z**2
    jacobian = np.concatenate([np.cross(by_point, p[:, None]), -w[:, None, None] * by_point], 2)
    return stereo.project(moved), jacobian


def transform(twist: Array) -> Transform:
    """A rotation vector and a translation as a matrix."""
    matrix = np.eye(4)
    matrix[:3, :3] = cv2.Rodrigues(twist[:3])[0]
    matrix[:3, 3] = twist[3:]
    return matrix


def twist(matrix: Transform) -> Array:
    return np.concatenate([cv2.Rodrigues(matrix[:3, :3])[0].ravel(), matrix[:3, 3]])


def _consensus(
    stereo: StereoCamera, points: Array, after: Array, tolerance: float
) -> Transform | None:
    c = stereo.left
    nearest = np.maximum(points[:, 3:], 0.1 / (c.fx * stereo.baseline))
    found, rotation, translation, _ = cv2.solvePnPRansac(
        points[:, :3] / nearest,
        np.ascontiguousarray(after[:, :2]),
        np.array([[c.fx, 0, c.cx], [0, c.fy, c.cy], [0, 0, 1]]),
        np.zeros(4),
        iterationsCount=200,
        reprojectionError=tolerance,
        confidence=0.9999,
        flags=cv2.SOLVEPNP_AP3P,
    )
    if not found:
        return None
    return np.asarray(np.linalg.inv(transform(np.append(rotation, translation))), float)

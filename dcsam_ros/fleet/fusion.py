"""Decides which landmarks of maps that lie in one frame are the same object."""

import numpy as np
from scipy.spatial import KDTree

from dcsam_ros.arrays import Array, Rows
from dcsam_ros.fleet.drives import Drives
from dcsam_ros.slam.core.geometry import GATE, IDENTITY, gaussian, transposed

NEIGHBOURS = 6
MIN_ALIKE = 1e-3


def same_objects(
    points: Array, covariances: Array, classes: Array, maps: Rows, distinct: Rows
) -> Rows:
    """For each landmark the first row that shows its object. The closest are fused first.

    `distinct` lists the pairs that are known to be two objects. Landmarks that all come from one
    of the `maps` are left as that map has them.
    """
    owners, sizes = np.arange(len(points)), np.ones(len(points))
    points, covariances, classes = points.copy(), covariances.copy(), classes.copy()
    sources = [{number} for number in maps.tolist()]
    while len(rows := np.unique(owners)) > 1:
        near = KDTree(points[rows]).query(points[rows], min(NEIGHBOURS + 1, len(rows)))[1]
        pairs = np.unique(np.sort(np.c_[rows.repeat(near.shape[1]), rows[near.ravel()]]), axis=0)
        a, b = pairs.T
        costs = gaussian(points[a] - points[b], covariances[a] + covariances[b])[0]
        costs -= 2 * np.log(np.maximum((classes[a] * classes[b]).sum(axis=1), MIN_ALIKE))
        ruled_out, fused = set(map(tuple, np.sort(owners[distinct]).tolist())), set[int]()
        for kept, other in pairs[np.argsort(costs, kind="stable")[: (costs < GATE).sum()]].tolist():
            both = sources[kept] | sources[other]
            if kept == other or len(both) == 1 or (kept, other) in ruled_out:
                continue
            if fused.isdisjoint((kept, other)):
                # Its errors are largely those of the drives, so a mean is no surer than its parts.
                share = sizes[other] / (sizes[kept] + sizes[other])
                for values in (points, covariances, classes):
                    values[kept] += share * (values[other] - values[kept])
                owners[owners == other], sources[kept] = kept, both
                sizes[kept] += sizes[other]
            # Both wait for the next round in any case, since a worse partner must not come first.
            fused |= {kept, other}
        if not fused:
            break
    return owners


def fuse_duplicates(drives: Drives, rows: Rows) -> Drives:
    """Among the landmarks of these rows."""
    saved = drives.saved
    landmarks, owners, rivals = saved["landmarks"], saved["tracks"]["landmark"], saved["rivals"]
    maps, same = np.zeros(len(landmarks), int), np.arange(len(landmarks))
    maps[owners] = drives.track_maps
    # One that several maps share already is foreign to each.
    shared = owners[maps[owners] != drives.track_maps]
    maps[shared] = -1 - shared
    distinct = owners[np.c_[rivals["track"], rivals["other"]]]
    distinct = np.searchsorted(rows, distinct[np.isin(distinct, rows).all(axis=1)])
    classes = saved.landmark_attributes().probabilities
    points, covariances = landmarks["position"][rows], _local_covariances(drives)[rows]
    same[rows] = rows[same_objects(points, covariances, classes[rows], maps[rows], distinct)]
    return drives.with_owners(same[owners])


def _local_covariances(drives: Drives) -> Array:
    """Of each landmark against the poses that saw it: that of its surest pass."""
    saved = drives.saved
    measurements = saved["measurements"]
    rotations = saved["keyframes"]["world_T_body"][measurements["keyframe"], :3, :3]
    covariances = rotations @ measurements["covariance"] @ transposed(rotations)
    covariances += drives.shared_sigmas[measurements["track"], None, None] ** 2 * IDENTITY
    order = np.argsort(np.trace(covariances, axis1=1, axis2=2), kind="stable")
    owners = saved["tracks"]["landmark"][measurements["track"][order]]
    return covariances[order[np.unique(owners, return_index=True)[1]]]

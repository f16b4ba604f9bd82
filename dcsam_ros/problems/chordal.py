"""Poses that fit a graph roughly, with no initial guess: chordal relaxation.

GTSAM's initialisers need diagonal or isotropic noise and a single connected part.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dcsam_ros.arrays import Array
from dcsam_ros.problems.pose_graph import Mask, PoseGraph


def chordal_poses(graph: PoseGraph, active: Mask) -> Array:
    """Solve for rotations as unconstrained matrices, round them, then solve for translations."""
    edges, size = graph.with_edges(active), graph.poses.shape[-1] - 1
    poses = np.zeros_like(graph.poses)
    poses[list(graph.anchors)] = list(graph.anchors.values())
    free = np.isin(np.arange(len(poses)), list(graph.anchors), invert=True)
    variances = np.diagonal(np.linalg.inv(edges.information), axis1=1, axis2=2)
    shifts, turns = (slice(2), slice(2, 3)) if graph.planar else (slice(3, 6), slice(3))

    # Transposed, R_j = R_i R_ij reads x_j = A x_i.
    maps = edges.measurements[:, :size, :size].swapaxes(1, 2)
    known = poses[:, :size, :size].swapaxes(1, 2)
    relaxed = _solve(edges, maps, 0 * maps, variances[:, turns].mean(axis=1), known, free)
    left, _, right = np.linalg.svd(relaxed.swapaxes(1, 2))
    left[:, :, -1] *= np.linalg.det(left @ right)[:, None]
    poses[:, :size, :size] = left @ right

    steps = poses[edges.ends[:, 0], :size, :size] @ edges.measurements[:, :size, size:]
    maps, known = np.ones((len(steps), 1, 1)), poses[:, None, :size, size]
    noise = variances[:, shifts].mean(axis=1)
    poses[:, :size, size] = _solve(edges, maps, steps.swapaxes(1, 2), noise, known, free)[:, 0]
    poses[:, size, size] = 1
    return poses


def factorize(hessian: sparse.spmatrix) -> sparse.linalg.SuperLU:
    """Factorise a positive definite matrix with little fill."""
    return splu(
        sparse.csc_matrix(hessian),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )


def _solve(
    edges: PoseGraph, maps: Array, offsets: Array, variances: Array, known: Array, free: Mask
) -> Array:
    """Fit x_j = map x_i + offset over all edges. `known` has the fixed x, and zeros elsewhere."""
    count, rows, columns = offsets.shape
    weights = variances[:, None, None] ** -0.5
    blocks = np.stack([-maps * weights, np.eye(rows) * weights], axis=1).reshape(-1, rows, rows)
    layout = blocks, edges.ends.flatten(), 2 * np.arange(count + 1)
    system = sparse.bsr_matrix(layout, shape=(count * rows, len(known) * rows)).tocsc()
    targets = (offsets * weights).reshape(-1, columns) - system @ known.reshape(-1, columns)
    system = system[:, np.repeat(free, rows)]
    solution = known.copy()
    solution[free] = (
        factorize(system.T @ system).solve(system.T @ targets).reshape(-1, rows, columns)
    )
    return solution

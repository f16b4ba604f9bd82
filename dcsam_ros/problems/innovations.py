"""What the rest of a pose graph predicts for each of its edges."""

import gtsam
import numpy as np
from scipy import sparse

from dcsam_ros.arrays import Array
from dcsam_ros.problems.chordal import factorize
from dcsam_ros.problems.evidence import Residuals, log_volumes
from dcsam_ros.problems.pose_graph import Mask, PoseGraph

_SAMPLES = 48


def innovations(graph: PoseGraph, values: gtsam.Values, active: Mask) -> Residuals:
    """Compare each edge with what the other active edges predict, at their optimum `values`.

    Exact marginals of distant pairs cost up to 0.1 s each. Solving the linearised problem for a
    few draws of the noise gives every edge's covariance at once, to about a fifth.
    """
    size, count = graph.information.shape[-1], len(graph.ends)
    jacobian, residuals = _linearized(graph, values)
    noise = np.random.default_rng(0).standard_normal((count, size, _SAMPLES))
    noise[~active] = 0
    used = jacobian[np.repeat(active, size)]
    errors = factorize(used.T @ used).solve(jacobian.T @ noise.reshape(-1, _SAMPLES))
    leftover = noise - (jacobian @ errors).reshape(noise.shape)

    # An inactive edge's residual varies by I + J P J', and an active one's by R = I - J P J'.
    # Leaving the active edge out would multiply its residual by the inverse of R.
    spread = leftover @ leftover.swapaxes(1, 2) / _SAMPLES
    spread += np.where(active, 1e-9, 1.0)[:, None, None] * np.eye(size)
    variances, axes = np.linalg.eigh(spread)
    variances = np.where(active[:, None], variances.clip(1e-9, 1.0), variances.clip(1.0))
    distances = (np.einsum("eij,ei->ej", axes, residuals) ** 2 / variances).sum(axis=1)
    growth = np.abs(np.log(variances)).sum(axis=1) / 2
    return Residuals(distances, growth + log_volumes(graph))


def _linearized(graph: PoseGraph, values: gtsam.Values) -> tuple[sparse.csr_matrix, Array]:
    """Return the whitened Jacobian, without the anchors' columns, and residuals of all edges."""
    size, factors = graph.information.shape[-1], gtsam.NonlinearFactorGraph()
    for factor in graph.factors + graph.anchor_factors():
        factors.push_back(factor)
    rows, columns, entries = factors.linearize(values).sparseJacobian_()
    shape = size * factors.size(), size * len(graph.ids) + 1
    indices = rows.astype(int) - 1, columns.astype(int) - 1
    system = sparse.csr_matrix((entries, indices), shape=shape)[: size * len(graph.ends)]
    free = np.repeat(np.isin(np.arange(len(graph.ids)), list(graph.anchors), invert=True), size)
    return system[:, np.flatnonzero(free)], system[:, -1].toarray().reshape(-1, size)

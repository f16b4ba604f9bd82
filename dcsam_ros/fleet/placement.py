"""Lays objects of one map on another, and weighs how well they fit against chance."""

import numpy as np

from dcsam_ros.arrays import Array, Rows, rigid_transform
from dcsam_ros.fleet.layout import CROWD, Layout
from dcsam_ros.slam.core.attributes import ODD_CLASS
from dcsam_ros.slam.core.geometry import transposed

# In units of the spacing:
SIGMAS = np.array([0.015, 0.03, 0.06])  # between an object's two positions; the best fit counts
COVERAGE = 0.5  # within which an object stands on ground that the other map has seen
LEVER = 0.5  # of the up axis, which settles the roll about a row of objects
SHARED = 0.7  # share of the objects on common ground that both maps have
MISS = float(np.log(1 - SHARED))
UNMATCHED = -1


def rigid_fits(source: Array, target: Array, weights: Array, lever: Array | float) -> Array:
    """The `target_T_source` of each set of points (... x K x 3), in frames that are about level."""
    weights = weights[..., None] + 1e-12
    from_, to = (
        (weights * x).sum(-2, keepdims=True) / weights.sum(-2, keepdims=True)
        for x in (source, target)
    )
    moments = transposed(weights * (target - to)) @ (source - from_)
    moments[..., 2, 2] += np.square(lever)
    u, _, vt = np.linalg.svd(moments)
    u[..., 2] *= np.linalg.det(u @ vt)[..., None]
    return rigid_transform(u @ vt, (to - from_ @ transposed(u @ vt))[..., 0, :])


def placed(b_T_a: Array, points: Array) -> Array:
    """Each set of points (... x K x 3) under its own transform."""
    return points @ transposed(b_T_a[..., :3, :3]) + b_T_a[..., None, :3, 3]


def refined(a: Layout, b: Layout, anchors: Rows, b_T_a: Array) -> Array:
    """Fit the patch of each anchor to the objects nearest to it."""
    source, spacing = a.points[a.patches[anchors]], a.spacing[anchors]
    for sigma in (2 * SIGMAS[-1], SIGMAS[-1]):
        distances, rows = b.tree.query(placed(b_T_a, source))
        weights = _kernel(distances / (sigma * spacing[:, None]))
        b_T_a = rigid_fits(source, b.points[rows], weights, LEVER * spacing)
    return b_T_a


def judged(a: Layout, b: Layout, rows: Rows, points: Array) -> tuple[Rows, Array]:
    """For sets of objects of `a` (N x K) at these points of `b`: their partners and log odds."""
    distances, partners = b.tree.query(points)
    spacing = np.minimum(a.spacing[rows], b.spacing[partners])
    classes = a.classes[rows]
    alike = np.maximum((classes * b.classes[partners]).sum(-1), ODD_CLASS)
    usual = np.maximum((classes * b.class_shares[partners]).sum(-1), 1 / CROWD)
    # Only the nearest of several objects can have a partner that they all claim.
    claimed = partners[:, :, None] == partners[:, None]
    is_first = ~(claimed & (distances[:, None] < distances[:, :, None])).any(axis=2)
    sigmas = SIGMAS[:, None, None] * np.median(spacing, axis=1, keepdims=True)
    density = CROWD / (np.pi * spacing**2)
    odds = _kernel(distances / sigmas) / (2 * np.pi * sigmas**2) / density * alike / usual
    gains = np.log(SHARED * odds * is_first + 1 - SHARED) * (distances < COVERAGE * spacing)
    best = gains[gains.sum(axis=2).argmax(axis=0), np.arange(len(rows))]
    return np.where(best > 0, partners, UNMATCHED), best


def _kernel(sigmas: Array) -> Array:
    """Student's t in the plane, with four degrees of freedom and a peak of one."""
    return (1 + sigmas**2 / 4) ** -3

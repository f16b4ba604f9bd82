"""Finds where the odometry was worse than its noise says, as on a road with nothing to see.

A loop's misfit would otherwise be spread over the whole map, and over the odometry's bias.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dcsam_ros.arrays import Array
from dcsam_ros.slam.core.estimate import Estimate
from dcsam_ros.slam.factors.odometry import OdometryEdge

# So many steps are judged together, since each takes only a small part of a loop's misfit.
STRETCH = 15
# In squared sigmas over the six axes: what a stretch has on average, and once in a thousand.
USUAL, IMPLAUSIBLE = 6.0, 22.5
ROUNDS = 2


def loosened(edges: list[OdometryEdge], estimate: Estimate) -> Iterator[list[OdometryEdge]]:
    """These consecutive steps with wider noise where they need it. Solve before taking the next.

    This is iterative reweighting, with one weight for the steps of a stretch.
    """
    covariances = np.array([edge.covariance for edge in edges])
    for _ in range(ROUNDS if edges else 0):
        values = estimate.values()
        errors = _summed(np.array([edge.factor.unwhitenedError(values) for edge in edges]))
        misfits = (errors * np.linalg.solve(_summed(covariances), errors[..., None])[..., 0]).sum(1)
        # What much of the drive has is a wrong setting or a bias, and marks no stretch as bad.
        factors = misfits / max(USUAL, np.quantile(misfits, 0.75))
        if factors.max() < IMPLAUSIBLE / USUAL:
            return
        yield [
            replace(edge, covariance=factor * edge.covariance) if factor > 1 else edge
            for edge, factor in zip(edges, factors, strict=True)
        ]


def _summed(values: Array) -> Array:
    """Over the stretch around each row."""
    padding = np.zeros((STRETCH // 2, *values.shape[1:]))
    padded = np.concatenate([padding, values, padding])
    return sliding_window_view(padded, STRETCH, axis=0).sum(axis=-1)

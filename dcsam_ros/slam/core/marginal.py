"""The joint Gaussian of some landmarks, on which all association rests."""

from dataclasses import dataclass

import numpy as np

from dcsam_ros.arrays import Array, Mask
from dcsam_ros.slam.core.compiled import compiled
from dcsam_ros.slam.core.geometry import GATE, transposed


@dataclass(frozen=True, eq=False)
class Marginal:
    """Of N landmarks, of which the first are the queries."""

    means: Array  # N x 3
    covariance: Array  # N x N x 3 x 3

    def pair_residuals(self, queries: int) -> tuple[Array, Array]:
        """Mean and covariance of the offset from each query to each landmark."""
        own = np.einsum("iiab->iab", self.covariance)
        cross = self.covariance[:queries]
        spread = own[:queries, None] + own - cross - transposed(cross)
        return self.means - self.means[:queries, None], spread + 1e-9 * np.eye(3)


@compiled
def gated_pairs(marginal: Marginal, possible: Mask, max_sigma: float) -> Mask:
    """The possible pairs (Q x N) that a search might accept, and no wider than `max_sigma`."""
    offsets, spread = (part[possible] for part in marginal.pair_residuals(len(possible)))
    variances, axes = np.linalg.eigh(spread)
    distances = ((offsets[:, None] @ axes)[:, 0] ** 2 / variances).sum(axis=1)
    kept = possible.copy()
    # Other pairs can move this one into its gate, so that is taken twice as large.
    kept[possible] = (distances < 2 * GATE) & (variances[:, -1] <= max_sigma**2)
    return kept

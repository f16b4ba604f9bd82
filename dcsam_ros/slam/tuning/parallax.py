"""What parallax says of the heights of objects that are seen as boxes."""

from dataclasses import dataclass, replace

import numpy as np

from dcsam_ros.arrays import Array, Rows
from dcsam_ros.slam.tuning import dead_reckoning as part
from dcsam_ros.slam.tuning.error_model import DEGREES_OF_FREEDOM, PAIR_WEIGHT, ErrorModel
from dcsam_ros.slam.tuning.pairs import Noise, Residuals

ROUNDS = 3
PRIOR_SIGMA = 10.0  # of a stretch; it only keeps the fit finite where the camera has not moved
MAX_SIGMA = 0.15  # share of a track's stretch, to which it must be known to count
MAX_STRETCH = 50.0
MEDIAN_TO_SIGMA = 1.48
# A spread that suits any room, and for how many tracks of each class it counts.
USUAL_SPREAD, USUAL_TRACKS = 0.5, 5


@dataclass(frozen=True, eq=False)
class Stretches:
    """For each track that has shown it, its class's height over its object's."""

    classes: Rows
    values: Array

    def by_class(self, classes: int) -> Array:
        """The median of each class, or 1."""
        medians = np.ones(classes)
        for index in np.unique(self.classes):
            medians[index] = np.median(self.values[self.classes == index])
        return medians

    def spread(self) -> float:
        """The relative sigma of an object's height, given its class."""
        medians = self.by_class(self.classes.max(initial=0) + 1)
        # The median of a class with a few tracks is one of those, and so tells nothing.
        counts = np.bincount(self.classes)[self.classes]
        errors = abs(self.values / medians[self.classes] - 1)[counts > 3]
        sigma = MEDIAN_TO_SIGMA * float(np.median(errors)) if len(errors) else 0.0
        each = float(np.median(counts)) if len(errors) else 0.0  # of a typical track's class
        return (each * sigma + USUAL_TRACKS * USUAL_SPREAD) / (each + USUAL_TRACKS)


NO_STRETCHES = Stretches(np.zeros(0, int), np.zeros(0))


def without_heights(
    pairs: Residuals, tracks: Rows, classes: Rows, model: ErrorModel
) -> tuple[Residuals, Stretches]:
    """Fit each track's height, and take all that a height could explain out of its pairs.

    `tracks` and `classes` have a row for each pair, and the track is -1 if it has no boxes.
    A wrong height makes an object slide as a wrong scale of the odometry would.
    """
    slides = pairs.jacobian[..., part.SCALE] * (tracks >= 0)[:, None]
    _, first, of = np.unique(tracks, return_index=True, return_inverse=True)
    others = np.where(np.arange(len(Noise)) == Noise.HEIGHT_FRACTION, 0.0, model.variances)
    spread, values = pairs.loadings @ others + model.floor, pairs.values
    axes, weights = values.shape[1], np.ones((len(values), 1))
    for _ in range(ROUNDS):
        weighted = PAIR_WEIGHT * weights * slides / spread
        information = np.bincount(of, (weighted * slides).sum(axis=1)) + PRIOR_SIGMA**-2
        shares = np.bincount(of, (weighted * pairs.values).sum(axis=1)) / information
        values = pairs.values - shares[of, None] * slides
        distances = (values**2 / spread).sum(axis=1, keepdims=True)
        weights = (DEGREES_OF_FREEDOM + axes) / (DEGREES_OF_FREEDOM + distances)
    alike = np.zeros((len(first), pairs.jacobian.shape[2]))
    np.add.at(alike, of, np.einsum("na,nak->nk", weighted, pairs.jacobian))
    jacobian = pairs.jacobian - slides[..., None] * (alike / information[:, None])[of, None]
    stretches = 1 - shares
    is_sure = (information**-0.5 < MAX_SIGMA * stretches) & (stretches < MAX_STRETCH)
    is_sure &= stretches > 1 / MAX_STRETCH
    found = Stretches(classes[first][is_sure], stretches[is_sure])
    return replace(pairs, values=values, jacobian=jacobian), found

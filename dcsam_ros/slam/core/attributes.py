"""All that is known of an object besides its position, and that helps to tell it from others."""

import statistics
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dcsam_ros.arrays import Array, Rows, Table
from dcsam_ros.slam.core.compiled import compiled

# A detector repeats its mistakes, so a track's sightings count as this many at most.
INDEPENDENT_SIGHTINGS = 4
# The relative sigma between two objects' apparent heights if they are one, and how often the view
# or something in the way makes them differ by any amount.
HEIGHT_SIGMA, ODD_HEIGHT = 0.25, 0.02
UNNAMED_CLASS = 4.0  # log odds against a class that has come later, at least
ODD_CLASS = 0.01  # how often a detector keeps to another label for a whole pass


@dataclass(eq=False, slots=True)
class Attributes:
    """Of one object, or of several with a row for each."""

    class_evidence: Array  # log likelihood of each class
    heights: Array  # how many passes have shown a height, and the sum of its logarithms

    @classmethod
    def of_classes(cls, evidence: Array) -> "Attributes":
        return cls(evidence, np.zeros((*evidence.shape[:-1], 2)))

    @classmethod
    def stack(cls, objects: Iterable["Attributes"]) -> "Attributes":
        rows = list(objects)
        return cls(np.array([a.class_evidence for a in rows]), np.array([a.heights for a in rows]))

    def __getitem__(self, rows: int | slice | Rows) -> "Attributes":
        return Attributes(self.class_evidence[rows], self.heights[rows])

    def with_classes(self, count: int) -> "Attributes":
        """With further classes up to this count, which no label has named so far."""
        evidence = self.class_evidence
        if not (more := count - evidence.shape[-1]):
            return self
        unnamed = np.minimum(evidence.min(axis=-1), evidence.max(axis=-1) - UNNAMED_CLASS)
        return Attributes(
            np.concatenate([evidence, unnamed[..., None].repeat(more, -1)], -1), self.heights
        )

    def with_extents(self, extents: Table) -> "Attributes":
        """With the height that these extents of one pass show."""
        heights = np.log(extents["extent"][extents["upright"]]).tolist()
        if not heights:
            return self
        return Attributes(self.class_evidence, np.array([1.0, statistics.median(heights)]))

    def fuse(self, other: "Attributes") -> "Attributes":
        """With independent evidence, as from another pass."""
        return Attributes(self.class_evidence + other.class_evidence, self.heights + other.heights)

    def fuse_label(self, evidence: Array, count: int) -> "Attributes":
        """With the label of a track's `count`-th sighting, which errs like the earlier ones."""
        fused = with_label(self.class_evidence, evidence, count, INDEPENDENT_SIGHTINGS)
        return Attributes(fused, self.heights)

    def log_likelihood(self, others: "Attributes") -> Array:
        """That each of these objects and each of the others are alike."""
        return likeness(self, others, ODD_CLASS, ODD_HEIGHT, HEIGHT_SIGMA)

    @property
    def probabilities(self) -> Array:
        """Of each class, under a uniform prior."""
        weights = np.exp(self.class_evidence - self.class_evidence.max(-1, keepdims=True))
        return weights / weights.sum(-1, keepdims=True)


@compiled
def with_label(known: Array, evidence: Array, count: int, independent: int) -> Array:
    return known + ((independent * evidence - known) / count if count > independent else evidence)


@compiled
def likeness(
    ones: Attributes, others: Attributes, odd_class: float, odd_height: float, height_sigma: float
) -> Array:
    by_class = np.maximum(ones.probabilities @ others.probabilities.T, odd_class)
    (count, total), (counts, totals) = ones.heights.T[..., None], others.heights.T
    ratios = (total * counts - totals * count) / np.maximum(count * counts, 1)
    by_height = np.maximum(np.exp(-0.5 * (ratios / height_sigma) ** 2), odd_height)
    return np.log(by_class * by_height)

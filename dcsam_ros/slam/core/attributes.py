"""All that is known of an object besides its position. Today that is its class."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dcsam_ros.arrays import Array

# A detector repeats its mistakes, so a track's sightings count as this many at most.
INDEPENDENT_SIGHTINGS = 4


@dataclass(eq=False, slots=True)
class Attributes:
    """Of one object, or of several with a row for each."""

    class_evidence: Array  # log likelihood of each class

    @classmethod
    def stack(cls, objects: Iterable["Attributes"]) -> "Attributes":
        return cls(np.array([one.class_evidence for one in objects]))

    def __getitem__(self, rows: int | slice | NDArray[np.intp]) -> "Attributes":
        return Attributes(self.class_evidence[rows])

    def fuse(self, other: "Attributes") -> "Attributes":
        """With independent evidence, as from another pass."""
        return Attributes(self.class_evidence + other.class_evidence)

    def fuse_sighting(self, sighting: "Attributes", count: int) -> "Attributes":
        """With a track's `count`-th sighting, which shares errors with the earlier ones."""
        if count <= INDEPENDENT_SIGHTINGS:
            return self.fuse(sighting)
        change = INDEPENDENT_SIGHTINGS * sighting.class_evidence - self.class_evidence
        return Attributes(self.class_evidence + change / count)

    def log_likelihood(self, others: "Attributes") -> Array:
        """That each of these objects and each of the others are alike."""
        return np.log(np.maximum(self.probabilities @ others.probabilities.T, 1e-12))

    @property
    def probabilities(self) -> Array:
        """Of each class, under a uniform prior."""
        weights = np.exp(self.class_evidence - self.class_evidence.max(-1, keepdims=True))
        return weights / weights.sum(-1, keepdims=True)

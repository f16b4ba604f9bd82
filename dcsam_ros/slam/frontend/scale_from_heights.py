"""The odometry's scale, from how tall parallax makes the objects of a class of known height."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

MAX_TRACKS, MIN_TRACKS = 4000, 10
USUAL_SPREAD = 0.12  # of single heights
PLACE_SIGMA = 0.012  # of their mean, from one town or detector to another
# A large difference has one of two causes, each with its prior and its sigma.
WRONG_SCALE, WRONG_HEIGHT = (0.2, 0.05), (0.1, 0.25)


class ScaleEvidence(NamedTuple):
    error: float  # share by which the odometry's distances should be longer
    sigma: float
    prior_sigma: float  # of the odometry's scale, which is wider if it has turned out to be wrong


class ScaleFromHeights:
    def __init__(self) -> None:
        self._errors: deque[float] = deque(maxlen=MAX_TRACKS)

    def add(self, found: float, known: float) -> None:
        self._errors.append(math.log(known / found))

    def evidence(self, scale_sigma: float) -> ScaleEvidence | None:
        """None if there are too few objects, or they cannot be of the known height."""
        if len(self._errors) < MIN_TRACKS or not scale_sigma:
            return None
        limits = np.median(self._errors) + np.array([-2, 2]) * USUAL_SPREAD
        error = float(np.clip(self._errors, *limits).mean())
        sigma = math.hypot(PLACE_SIGMA, USUAL_SPREAD / math.sqrt(len(self._errors)))

        def likelihood(cause: tuple[float, float]) -> float:
            spread = math.hypot(cause[1], sigma)
            return math.log(cause[0] / spread) - (error / spread) ** 2 / 2

        sound = 1 - WRONG_SCALE[0] - WRONG_HEIGHT[0], scale_sigma
        cause = max(sound, WRONG_SCALE, WRONG_HEIGHT, key=likelihood)
        if cause is WRONG_HEIGHT:
            return None
        return ScaleEvidence(math.expm1(error), sigma, max(cause[1], scale_sigma))

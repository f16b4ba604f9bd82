"""How noisy each of several sensors is, as a multiple of the configured noise."""

import math

import numpy as np

from dcsam_ros.slam.frontend.filter_steps import SUMMARY, Innovations, Match

# The median squared innovation that leaves the noise a margin, in sigmas: half that of a Gaussian.
MEDIAN = 1.2
RATE = 0.02  # of a factor's logarithm, for each sighting
MIN_FACTOR, MAX_FACTOR = 0.5, 20.0


class SensorNoise:
    """The settings describe a single sensor, so one that is alone keeps them."""

    def __init__(self) -> None:
        self._factors: dict[str, float] = {}

    def factor(self, sensor: str) -> float:
        return self._factors.setdefault(sensor, 1.0)

    def learn(self, sensor: str, innovations: Innovations, matches: list[Match]) -> None:
        """Take one frame's matches."""
        if len(self._factors) > 1:
            pairs = [match[2] for match in matches], [match[1] for match in matches]
            distances = innovations.distances[pairs][:, :SUMMARY].min(axis=1)
            step = math.exp(RATE * float(np.sign(distances - MEDIAN).sum()))
            self._factors[sensor] = min(max(step * self._factors[sensor], MIN_FACTOR), MAX_FACTOR)

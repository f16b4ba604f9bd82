"""Hybrid factors that hold unless the solver finds them wrong."""

import math
from collections.abc import Callable
from itertools import count
from typing import TypeAlias

import gtsam

from dcsam_ros.arrays import Array
from dcsam_ros.solver import Component, Discrete, HybridFactor

INLIER, NULL = 0, 1
_numbers = count()


class Hypothesis(HybridFactor):
    """It enters a graph as an inlier, and may switch only once the graph has settled on that."""

    __slots__ = ("switch",)

    def __init__(self, *modes: Component, switch: Discrete | None = None) -> None:
        """The inlier comes first, and then the null hypothesis."""
        self.switch = switch or Discrete(f"inlier {next(_numbers)}", len(modes))
        super().__init__(self.switch, modes)


RobustFactor: TypeAlias = gtsam.NonlinearFactor | Hypothesis


def active_factors(
    factor: RobustFactor, mode: Callable[[Discrete], int]
) -> tuple[gtsam.NonlinearFactor, ...]:
    """Those that it stands for in its present mode."""
    is_hybrid = isinstance(factor, Hypothesis)
    return factor.components[mode(factor.switch)].factors if is_hybrid else (factor,)


def with_null(
    make: Callable[[gtsam.noiseModel.Base], gtsam.NonlinearFactor],
    sigmas: Array,
    probability: float,
    width: float,
) -> RobustFactor:
    """A factor that, with this `probability`, has noise `width` times as wide."""
    factor = make(gtsam.noiseModel.Diagonal.Sigmas(sigmas))
    if probability == 0:
        return factor
    null = make(gtsam.noiseModel.Diagonal.Sigmas(width * sigmas))
    return Hypothesis(Component(factor), Component(null, math.log((1 - probability) / probability)))

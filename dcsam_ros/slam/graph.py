"""The SLAM problem's variables, and the edits that wait for the next solve."""

from collections.abc import Iterable, Sequence
from typing import Any

import gtsam
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.odometry import BIAS_SIZE
from dcsam_ros.solver import Discrete, HybridFactor, Solver, SolverOptions

# How far a change spreads through coupled discrete variables before the final solve.
DISCRETE_WINDOW = 40


def bias_key(stretch: int) -> int:
    return gtsam.symbol("b", stretch)


def tilt_key(stretch: int) -> int:
    return gtsam.symbol("u", stretch)


def pose_key(keyframe: int) -> int:
    return gtsam.symbol("x", keyframe)


def landmark_key(landmark: int) -> int:
    return gtsam.symbol("l", landmark)


def track_key(track: int) -> int:
    """Where an object appeared to be during one pass."""
    return gtsam.symbol("t", track)


class Graph:
    """Collects edits from all parts of the estimator, so that one solver update serves them."""

    def __init__(self, resolution: float, use_qr: bool = False) -> None:
        """Positions are linearised again when they have moved by `resolution` metres."""
        point = [resolution] * 3
        thresholds = {"x": [0.02] * 3 + point, "l": point, "t": point}
        # These enter their factors linearly.
        thresholds |= {"b": [1e9] * BIAS_SIZE, "u": [1e9] * 4}
        self.solver = Solver(
            SolverOptions(
                relinearize_threshold=thresholds,
                wildfire_threshold=1e-3,
                discrete_window=DISCRETE_WINDOW,
                use_qr=use_qr,
            )
        )
        self._added: dict[int, Any] = {}
        self._removed: list[Any] = []
        self._values = gtsam.Values()
        self._guess: dict[Discrete, int] = {}
        self._switched: dict[Discrete, int] = {}

    def insert(self, key: int, value: gtsam.Pose3 | Array) -> None:
        self._values.insert(key, value)

    def add(self, *factors: Any) -> None:
        self._added.update((id(factor), factor) for factor in factors)

    def remove(self, *factors: Any) -> None:
        for factor in factors:
            if self._added.pop(id(factor), None) is None:
                self._removed.append(factor)
            elif isinstance(factor, HybridFactor):
                self._guess.pop(factor.variables[0], None)

    def guess(self, variable: Discrete, mode: int) -> None:
        """Hold a mode until the next solve has settled, so that it gets a fair hearing."""
        self._guess[variable] = mode

    def solve(self) -> None:
        if self._added or self._removed:
            result = self.solver.update(
                list(self._added.values()), self._values, self._removed, self._guess
            )
            self._switched.update(result.switched)
            self._added, self._removed, self._values, self._guess = {}, [], gtsam.Values(), {}

    def converge(self) -> None:
        self.solve()
        self._switched.update(self.solver.converge().switched)

    def take_switched(self) -> dict[Discrete, int]:
        """The discrete variables that changed their mode since the last call."""
        switched, self._switched = self._switched, {}
        return switched

    def pose(self, keyframe: int) -> gtsam.Pose3:
        key = pose_key(keyframe)
        return self.solver.estimate([key]).atPose3(key)

    def vector(self, key: int) -> Array:
        return self.solver.estimate([key]).atVector(key)

    def points(self, keys: Sequence[int]) -> Array:
        values = self.solver.estimate(keys)
        return np.reshape([values.atPoint3(key) for key in keys], (-1, 3))

    def positions(self, landmarks: Iterable[int]) -> Array:
        return self.points([landmark_key(landmark) for landmark in landmarks])

"""The SLAM problem's variables, and the edits that wait for the next solve."""

from collections.abc import Iterable, Sequence
from itertools import filterfalse
from typing import Any

import gtsam
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.solver import Discrete, HybridFactor, MaxMixture, Solver, SolverOptions, UpdateResult

# How far a change spreads through coupled discrete variables before the final solve.
DISCRETE_WINDOW = 40
# Drift per metre (3), turn gain, scale and misalignment (3), each in units of its prior sigma.
BIAS_SIZE = 8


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

    def __init__(self, resolution: float) -> None:
        """Positions are linearised again when they have moved by `resolution` metres."""
        self.resolution = resolution
        point = [resolution] * 3
        thresholds = {"x": [0.02] * 3 + point, "l": point, "t": point}
        # These enter their factors linearly.
        thresholds |= {"b": [1e9] * BIAS_SIZE, "u": [1e9] * 4}
        self.solver = Solver(
            SolverOptions(
                relinearize_threshold=thresholds,
                wildfire_threshold=1e-3,
                tolerance=1e-4,
                discrete_window=DISCRETE_WINDOW,
                # A long way from its start, a map is too loose as a whole for Cholesky.
                qr_fallback=True,
            )
        )
        #: Counts the solves, so that estimates can be kept until the next one.
        self.version = 0
        self._added: dict[Any, None] = {}
        self._removed: list[Any] = []
        self._shelf: dict[Any, int | None] = {}  # with the mode of each mixture
        self._values = gtsam.Values()
        self._guess: dict[Discrete, int] = {}
        self._switched: dict[Discrete, int] = {}
        self._moved: set[int] = set()
        self._covariances: dict[int, Array] = {}

    def insert(self, key: int, value: gtsam.Pose3 | Array) -> None:
        self._values.insert(key, value)

    def retract(self, key: int) -> None:
        """Take back an initial value that the solver has not seen."""
        if self._values.exists(key):
            self._values.erase(key)

    def copy_values(self, other: "Graph", keys: Iterable[int]) -> None:
        """Start those of these variables that are new from another graph's estimate."""
        new = [key for key in keys if key not in self.solver and not self._values.exists(key)]
        self._values.insert(other.solver.estimate(new))

    def adopt(self, other: "Graph", factors: Iterable[Any]) -> None:
        """Add factors, whose new variables start from another graph's estimate."""
        factors = list(factors)
        self.copy_values(other, {key for factor in factors for key in factor.keys()})  # noqa: SIM118
        self.add(*factors)

    def add(self, *factors: Any) -> None:
        self._added.update(dict.fromkeys(factors))

    def remove(self, *factors: Any) -> None:
        for factor in factors:
            if factor in self._shelf:
                del self._shelf[factor]
            elif factor not in self._added:
                self._removed.append(factor)
            else:
                del self._added[factor]
                if isinstance(factor, HybridFactor):
                    self._guess.pop(factor.variables[0], None)

    def shelve(self, *factors: Any) -> None:
        """Keep factors out of the solver until `unshelve`, or until they are removed."""
        for factor in filterfalse(self._shelf.__contains__, factors):
            mode = self.mode(factor) if isinstance(factor, MaxMixture) else None
            self.remove(factor)
            self._shelf[factor] = mode

    def unshelve(self, *factors: Any) -> None:
        """Add shelved factors again, by default all of them."""
        for factor in factors or list(self._shelf):
            self.add(factor)
            if (mode := self._shelf.pop(factor)) is not None:
                self.guess(factor.variable, mode)

    def mode(self, mixture: MaxMixture) -> int:
        """A mixture that the solver has not seen is in its first mode."""
        return self.solver.mode(mixture.variable) if mixture in self.solver else 0

    def active(self, factor: Any) -> gtsam.NonlinearFactor:
        """The factor itself, or the one that a mixture has chosen."""
        if not isinstance(factor, MaxMixture):
            return factor
        return factor.components[self.mode(factor)].factors[0]

    def guess(self, variable: Discrete, mode: int) -> None:
        """Hold a mode until the next solve has settled, so that it gets a fair hearing."""
        self._guess[variable] = mode

    def solve(self, focus: Sequence[int] = ()) -> None:
        if self._added or self._removed or focus:
            edits = self._added, self._values, self._removed, self._guess
            self._note(self.solver.update(*edits, focus))
            self._added, self._removed, self._values, self._guess = {}, [], gtsam.Values(), {}

    def converge(self) -> None:
        self.solve()
        self._note(self.solver.converge())

    def take_switched(self) -> dict[Discrete, int]:
        """The discrete variables that changed their mode since the last call."""
        switched, self._switched = self._switched, {}
        return switched

    def take_moved(self) -> set[int]:
        """The keyframes that have moved noticeably since the last call."""
        moved, self._moved = map(gtsam.Symbol, self._moved), set()
        return {symbol.index() for symbol in moved if symbol.chr() == ord("x")}

    def poses(self, keyframes: Iterable[int]) -> Array:
        keys = [pose_key(keyframe) for keyframe in keyframes]
        values = self.solver.estimate(keys)
        return np.array([values.atPose3(key).matrix() for key in keys]).reshape(-1, 4, 4)

    def pose(self, keyframe: int) -> gtsam.Pose3:
        key = pose_key(keyframe)
        return self.solver.estimate([key]).atPose3(key)

    def vector(self, key: int) -> Array:
        return self.solver.estimate([key]).atVector(key)

    def points(self, keys: Sequence[int]) -> Array:
        values = self.solver.estimate(keys)
        return np.reshape([values.atPoint3(key) for key in keys], (-1, 3))

    def covariance(self, key: int) -> Array:
        if key not in self._covariances:
            self._covariances[key] = self.solver.covariance(key)
        return self._covariances[key].copy()

    def _note(self, result: UpdateResult) -> None:
        self.version += 1
        self._covariances = {}
        self._switched.update(result.switched)
        self._moved |= result.moved

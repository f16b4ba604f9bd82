"""Reading a solved graph. Nothing here changes it."""

from collections.abc import Callable, Iterable, Sequence

import gtsam
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.slam.core.keys import pose_key
from dcsam_ros.slam.core.marginal import Marginal
from dcsam_ros.solver import Discrete, Factor, Solver

MIN_REDUNDANCY = 1e-4  # share of the information on a residual that does not come from its factor
POINTS_AT_ONCE = 48
_UNIT = gtsam.noiseModel.Unit.Create(1)


class Estimate:
    def __init__(self, solver: Solver) -> None:
        #: Counts the solves, so that what follows from one can be kept until the next.
        self.version = 0
        self._solver = solver
        self._means: dict[int, Array] = {}
        self._covariances: dict[int, Array] = {}

    def __contains__(self, item: int | Discrete | Factor) -> bool:
        return item in self._solver

    def values(self, keys: Iterable[int] | None = None) -> gtsam.Values:
        return self._solver.estimate(keys)

    def poses(self, keyframes: Iterable[int]) -> Array:
        keys = [pose_key(keyframe) for keyframe in keyframes]
        return self._read(keys, _matrices).reshape(-1, 4, 4)

    def pose(self, keyframe: int) -> gtsam.Pose3:
        key = pose_key(keyframe)
        return self.values([key]).atPose3(key)

    def vector(self, key: int) -> Array:
        return self.values([key]).atVector(key)

    def points(self, keys: Sequence[int]) -> Array:
        return self._read(keys, gtsam.utilities.extractPoint3).reshape(-1, 3)

    def covariance(self, key: int, *others: int) -> Array:
        if others:
            return self._solver.covariance(key, *others)
        if key not in self._covariances:
            self._covariances[key] = self._solver.covariance(key)
        return self._covariances[key].copy()

    def point_covariances(self, keys: Sequence[int]) -> dict[int, Array]:
        """Each alone. Any marginal may have to eliminate a large clique, so several share that."""
        missing = [key for key in keys if key not in self._covariances]
        for start in range(0, len(missing), POINTS_AT_ONCE):
            part = missing[start : start + POINTS_AT_ONCE]
            joint = self._solver.covariance(*part).reshape(len(part), 3, len(part), 3)
            self._covariances.update(zip(part, np.einsum("iaib->iab", joint).copy(), strict=True))
        return {key: self._covariances[key].copy() for key in keys}

    def linearized(self, *keys: int) -> tuple[gtsam.GaussianFactorGraph, gtsam.Values]:
        return self._solver.linearized(*keys)

    def points_without(
        self, factors: Iterable[gtsam.NonlinearFactor], keys: list[int]
    ) -> Marginal | None:
        """The marginal that these points would have without some factors among them.

        It is None if next to nothing else holds the points together.
        """
        values, size = self.values(keys), len(keys)
        linear = gtsam.GaussianFactorGraph()
        for key in keys:  # so that each has its columns
            linear.push_back(gtsam.JacobianFactor(key, np.zeros((1, 3)), np.zeros(1), _UNIT))
        for factor in factors:
            linear.push_back(factor.linearize(values))
        jacobian, target = (part[size:] for part in linear.jacobian(gtsam.Ordering(keys)))
        covariance = self.covariance(*keys)
        cross = covariance @ jacobian.T
        redundancy = np.eye(len(target)) - jacobian @ cross
        if np.linalg.eigvalsh(redundancy)[0] < MIN_REDUNDANCY:
            return None
        gain = np.linalg.solve(redundancy, cross.T).T
        blocks = (covariance + gain @ cross.T).reshape(size, 3, size, 3).swapaxes(1, 2)
        return Marginal(self.points(keys) - (gain @ target).reshape(size, 3), blocks.copy())

    def mode(self, variable: Discrete) -> int:
        return self._solver.mode(variable)

    def probabilities(self, variable: Discrete) -> Array:
        return self._solver.probabilities(variable)

    def _read(self, keys: Sequence[int], extract: Callable[[gtsam.Values], Array]) -> Array:
        """`extract` has a row for each of the values, in the order of their keys."""
        means = self._means
        if missing := sorted({key for key in keys if key not in means}):
            means.update(zip(missing, extract(self.values(missing)), strict=True))
        return np.array([means[key] for key in keys])


def _matrices(poses: gtsam.Values) -> Array:
    rows = gtsam.utilities.extractPose3(poses)
    matrices = np.zeros((len(rows), 4, 4))
    matrices[:, :3, :3], matrices[:, :3, 3] = rows[:, :9].reshape(-1, 3, 3), rows[:, 9:]
    matrices[:, 3, 3] = 1
    return matrices

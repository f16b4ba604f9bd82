"""The continuous subproblem (equation 8b) in iSAM2, which sees only the active factors."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

import gtsam
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.solver.errors import SolverError, names, unconstrained
from dcsam_ros.solver.factors import Factor
from dcsam_ros.solver.graph import Swaps
from dcsam_ros.solver.options import SolverOptions

# In thresholds.
_FINE_STEP = 0.1


class ContinuousGraph:
    """iSAM2, the variables that no active factor involves, and a record of what has moved."""

    def __init__(self, options: SolverOptions) -> None:
        self.isam = gtsam.ISAM2(_parameters(options))
        self.updates = 0
        # Variables of inactive components wait here, for iSAM2 cannot hold them.
        self._parked = gtsam.Values()
        # Where each variable was when its hybrid factors were last scored.
        self._scored = gtsam.Values()
        self._options = options
        self._slots: dict[Factor, tuple[tuple[gtsam.NonlinearFactor, ...], list[int]]] = {}
        self._uses: Counter[int] = Counter()
        self._limits: dict[int, Array] = {}
        self._touched: set[int] = set()

    def insert(self, values: gtsam.Values) -> None:
        limits = self._options.relinearize_threshold
        for key, size in values.dims().items():
            if not isinstance(limits, Mapping):
                self._limits[key] = np.full(size, limits)
                continue
            self._limits[key] = np.array(limits.get(chr(key >> 56), ()), dtype=float)
            if len(self._limits[key]) != size:
                raise SolverError(f"relinearize_threshold needs {size} numbers for {names([key])}")
        self._parked.insert(values)
        self._scored.insert(values)

    def erase(self, keys: Iterable[int]) -> None:
        for key in keys:
            self._parked.erase(key)
            self._scored.erase(key)
            del self._limits[key]

    def estimate(self, keys: Collection[int]) -> gtsam.Values:
        """Return the current value of each of these distinct variables."""
        active = [key for key in keys if key in self._uses]
        values = self.isam.calculateEstimate(active)
        if len(active) < len(keys):
            values.insert(self._parked.extract([key for key in keys if key not in self._uses]))
        return values

    def covariance(self, keys: Sequence[int]) -> Array:
        for key in keys:
            if key not in self._uses:
                raise unconstrained(key)
        return np.array(self.isam.jointMarginalCovariance(keys).fullMatrix())

    def exchange(self, swaps: Swaps) -> bool:
        """Swap factors and take a Gauss-Newton step. Return whether the step was long."""
        graph, outgoing, change = gtsam.NonlinearFactorGraph(), [], Counter[int]()
        incoming = {}
        for owner, factors in swaps.items():
            before, slots = self._slots.get(owner, ((), []))
            if before == factors:
                continue
            self._slots.pop(owner, None)
            outgoing += slots
            for factor in before:
                change.subtract(factor.keys())
            for factor in factors:
                change.update(factor.keys())
                graph.push_back(factor)
            if factors:
                incoming[owner] = factors
        if not change:
            return False
        entering = [key for key in change if key not in self._uses]
        leaving = [key for key, count in change.items() if self._uses[key] + count == 0]
        initial = self._parked.extract(entering)
        self._parked.insert(self.isam.calculateEstimate(leaving))
        self._uses.update(change)
        for key in entering:
            self._parked.erase(key)
        for key in leaving:
            del self._uses[key]
        result = self.isam.update(graph, initial, outgoing)
        indices = iter(result.getNewFactorsIndices())
        for owner, factors in incoming.items():
            self._slots[owner] = factors, [next(indices) for _ in factors]
        return self._longest_step(result) > self._options.settle_ratio

    def settle(self, thorough: bool = False) -> bool:
        """Iterate until nothing needs linearising again. Return whether that was reached.

        A `thorough` iteration linearises everything, and the last step must be far shorter.
        """
        parameters = gtsam.ISAM2UpdateParams()
        parameters.forceFullSolve = thorough
        for _ in range(self._options.max_continuous_iterations):
            result = self.isam.update(gtsam.NonlinearFactorGraph(), gtsam.Values(), parameters)
            if result.getMarkedKeys().empty():
                return True
            if self._longest_step(result) <= _FINE_STEP and thorough:
                return True
        return False

    def take_moved(self) -> tuple[list[int], gtsam.Values]:
        """Return the variables that have moved since they were scored, and all that may have."""
        keys = sorted(key for key in self._touched if key in self._uses)
        self._touched = set()
        now = self.isam.calculateEstimate(keys)
        if not keys:
            return [], now
        distances = self._in_thresholds(keys, self._scored.extract(keys).localCoordinates(now))
        far = (distances > self._options.rescore_ratio).tolist()
        moved = [key for key, is_far in zip(keys, far, strict=True) if is_far]
        self._scored.update(now.extract(moved))
        return moved, now

    def _longest_step(self, result: gtsam.ISAM2Result) -> float:
        self.updates += 1
        keys = [key for key in result.getMarkedKeys() if key in self._uses]
        self._touched.update(keys)
        return float(self._in_thresholds(keys, self.isam.getDelta()).max()) if keys else 0.0

    def _in_thresholds(self, keys: list[int], steps: gtsam.VectorValues) -> Array:
        """Return each variable's longest coordinate, as a multiple of its threshold."""
        limits = [self._limits[key] for key in keys]
        sizes = np.fromiter(map(len, limits), int, len(keys))
        ratios = np.abs(steps.vector(keys)) / np.concatenate(limits)
        longest: Array = np.maximum.reduceat(ratios, np.cumsum(sizes) - sizes)
        if not np.isfinite(longest).all():
            culprit = keys[int(np.isfinite(longest).argmin())]
            raise SolverError(f"the step of variable {names([culprit])} is NaN or infinite")
        return longest


def _parameters(options: SolverOptions) -> gtsam.ISAM2Params:
    parameters = gtsam.ISAM2Params()
    parameters.relinearizeSkip = 1
    parameters.setFactorization("QR" if options.use_qr else "CHOLESKY")
    steps = gtsam.ISAM2GaussNewtonParams()
    steps.setWildfireThreshold(options.wildfire_threshold)
    parameters.setOptimizationParams(steps)
    if isinstance(options.relinearize_threshold, Mapping):
        limits = gtsam.ISAM2ThresholdMap()
        for character, row in options.relinearize_threshold.items():
            limits.insert((character, np.array(row, dtype=float)))
        parameters.setRelinearizeThreshold(limits)
    else:
        parameters.setRelinearizeThreshold(options.relinearize_threshold)
    return parameters

"""The continuous subproblem (equation 8b) in iSAM2, which sees only the active factors."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import accumulate, islice

import gtsam
import numpy as np

from dcsam_ros.arrays import Array
from dcsam_ros.solver.descent import descend
from dcsam_ros.solver.errors import SolverError, explained, names, unconstrained
from dcsam_ros.solver.factors import Factor
from dcsam_ros.solver.graph import Swaps
from dcsam_ros.solver.laplace import LOOSE
from dcsam_ros.solver.options import SolverOptions

# In thresholds.
_FINE_STEP = 0.1
# iSAM2 takes quadratic time to undo the elimination of many variables, so a batch solve does those.
_MAX_INCREMENTAL = 5000
# So does it when this many steps have not been clearly shorter than the one before.
_MAX_SETBACKS, _SHORTER, _SHORT_STEP = 2, 0.8, 3.0


class ContinuousGraph:
    """iSAM2, the variables that no active factor involves, and a record of what has moved."""

    def __init__(self, options: SolverOptions) -> None:
        self.updates = 0
        #: How many variables all updates have eliminated.
        self.eliminated = 0
        # Variables of inactive components wait here, for iSAM2 cannot hold them.
        self._inactive = gtsam.Values()
        # Where each variable was when its hybrid factors were last scored.
        self._scored = gtsam.Values()
        self._options = options
        self._slots: dict[Factor, tuple[tuple[gtsam.NonlinearFactor, ...], list[int]]] = {}
        self._uses: Counter[int] = Counter()
        self._limits: dict[int, Array] = {}
        self._touched: set[int] = set()
        self._start_isam()

    def insert(self, values: gtsam.Values) -> None:
        limits = self._options.relinearize_threshold
        for key, size in values.dims().items():
            if not isinstance(limits, Mapping):
                self._limits[key] = np.full(size, limits)
                continue
            self._limits[key] = np.array(limits.get(chr(key >> 56), ()), dtype=float)
            if len(self._limits[key]) != size:
                raise SolverError(f"relinearize_threshold needs {size} numbers for {names([key])}")
        self._inactive.insert(values)
        self._scored.insert(values)

    def erase(self, keys: Iterable[int]) -> None:
        for key in keys:
            self._inactive.erase(key)
            self._scored.erase(key)
            del self._limits[key]

    def estimate(self, keys: Collection[int]) -> gtsam.Values:
        """Return the current value of each of these distinct variables."""
        active = [key for key in keys if key in self._uses]
        values = self.isam.calculateEstimate(active)
        if len(active) < len(keys):
            values.insert(self._inactive.extract([key for key in keys if key not in self._uses]))
        return values

    def covariance(self, keys: Sequence[int]) -> Array:
        try:
            with explained():
                return np.array(self.isam.jointMarginalCovariance(self._active(keys)).fullMatrix())
        except SolverError:
            if not (self._options.use_qr or self._options.qr_fallback):
                raise
        # A marginal is eliminated in an order of its own, which can fail where the update did not.
        jacobian, _ = self.linearized(keys)[0].jacobian(gtsam.Ordering(list(keys)))
        root = np.linalg.inv(np.linalg.qr(jacobian, mode="r"))
        return root @ root.T

    def linearized(self, keys: Sequence[int]) -> tuple[gtsam.GaussianFactorGraph, gtsam.Values]:
        with explained():
            joint = self.isam.joint(self._active(keys), gtsam.EliminateQR)
        return joint, self._linearization_point.extract(keys)

    def linearization_point(self, keys: Sequence[int]) -> gtsam.Values:
        at = self._linearization_point.extract([key for key in keys if key in self._uses])
        at.insert(self._inactive.extract([key for key in keys if key not in self._uses]))
        return at

    def marginal(self, keys: Sequence[int]) -> tuple[Array, Array]:
        """Return the mean and the information of the step from the linearisation point."""
        active = [key for key in keys if key in self._uses]
        mean, information = np.zeros(0), np.zeros((0, 0))
        if active:
            mean = self.isam.getDelta().vector(active)
            information = self.isam.jointMarginalInformation(active).fullMatrix()
        if len(active) == len(keys):
            return mean, information
        held = np.array([key in self._uses for key in keys for _ in self._limits[key]])
        all_means, all_information = np.zeros(len(held)), np.eye(len(held)) / LOOSE**2
        all_means[held], all_information[np.ix_(held, held)] = mean, information
        return all_means, all_information

    def residual(self, factor: gtsam.NoiseModelFactor) -> Array:
        """Return an active factor's whitened residual as the last linear solve has it."""
        if (linear := factor.linearize(self._linearization_point)) is None:
            return np.zeros(factor.dim())
        return np.asarray(gtsam.JacobianFactor(linear).error_vector(self.isam.getDelta()))

    def restart(self, active: Swaps, values: gtsam.Values) -> None:
        """Start iSAM2 afresh with these factors, from these values of all variables."""
        self._slots, self._uses, self._inactive = {}, Counter(), gtsam.Values(values)
        self._start_isam()
        self.exchange(active)

    def exchange(self, swaps: Swaps) -> bool:
        """Swap factors and take a Gauss-Newton step. Return whether the step was long."""
        graph, outgoing, incoming = gtsam.NonlinearFactorGraph(), [], {}
        gained, lost = list[int](), list[int]()
        for owner, factors in swaps.items():
            before, slots = self._slots.get(owner, ((), []))
            if before == factors:
                continue
            self._slots.pop(owner, None)
            outgoing += slots
            for factor in before:
                lost += factor.keys()
            for factor in factors:
                gained += factor.keys()
                graph.push_back(factor)
            if factors:
                incoming[owner] = factors
        change = Counter(gained)
        change.subtract(lost)
        if not change:
            return False
        entering = [key for key in change if key not in self._uses]
        leaving = [key for key, count in change.items() if self._uses[key] + count == 0]
        initial = self._inactive.extract(entering)
        self._inactive.insert(self.isam.calculateEstimate(leaving))
        self._uses.update(change)
        for key in entering:
            self._inactive.erase(key)
        for key in leaving:
            del self._uses[key]
        if self._is_sweeping(graph, initial, outgoing):
            self._slots.update({owner: (factors, []) for owner, factors in incoming.items()})
            initial.insert(self.isam.calculateEstimate(list(self._uses.keys() - entering)))
            self._start_isam()
            result = self.isam.update(self._whole_graph(), initial)
        else:
            result = self.isam.update(graph, initial, outgoing)
            indices = iter(result.getNewFactorsIndices())
            for owner, factors in incoming.items():
                self._slots[owner] = factors, [next(indices) for _ in factors]
        return self._longest_step(result) > self._options.settle_ratio

    def settle(self, thorough: bool = False) -> bool:
        """Iterate until nothing needs linearising again. Return whether that was reached.

        A `thorough` iteration linearises everything, and the last step must be far shorter.
        """
        if thorough:
            return self._descend(self.isam.calculateEstimate(), _FINE_STEP)
        last, setbacks = math.inf, 0
        for _ in range(self._options.max_continuous_iterations):
            if setbacks == _MAX_SETBACKS or self._is_sweeping(*_nothing(), []):
                return self._descend(self._scored.extract(list(self._uses)), 1.0)
            result = self.isam.update()
            if result.getMarkedKeys().empty():
                return True
            step = self._longest_step(result)
            setbacks += step > max(_SHORTER * last, _SHORT_STEP)
            last = step
        return False

    def eliminate_last(self, keys: Sequence[int]) -> None:
        """Bring these variables to the root of the Bayes tree."""
        groups, listed = gtsam.KeyGroupMap(), gtsam.KeyList()
        for key in self._active(keys):
            groups.insert2(key, 1)
            listed.push_back(key)
        self._longest_step(self.isam.update(*_nothing(), [], groups, extraReelimKeys=listed))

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

    def _start_isam(self) -> None:
        self.isam = gtsam.ISAM2(_parameters(self._options))
        # A view of iSAM2's own values. While it lives, a Python factor is handed this very object;
        # otherwise GTSAM's wrapper would copy all values for each call.
        self._linearization_point = self.isam.getLinearizationPoint()

    def _is_sweeping(
        self, added: gtsam.NonlinearFactorGraph, initial: gtsam.Values, removed: list[int]
    ) -> bool:
        """Tell whether this update would undo too much of the elimination."""
        if len(self._uses) <= _MAX_INCREMENTAL or self.isam.empty():
            return False
        change = gtsam.ISAM2UpdateParams()
        change.removeFactorIndices = removed
        affected, _ = self.isam.predictUpdateInfo(added, initial, change)
        return len(affected) > max(_MAX_INCREMENTAL, len(self._uses) / 2)

    def _descend(self, start: gtsam.Values, tolerance: float) -> bool:
        """Solve in batch until a step is below `tolerance` thresholds, and start iSAM2 afresh."""
        graph, keys = self._whole_graph(), list(self._uses)
        if not keys:
            return True
        self._start_isam()  # first, so that the old one's memory is free
        values, converged = descend(
            graph,
            start,
            lambda step: bool(self._in_thresholds(keys, step).max() <= tolerance),
            self._options,
        )
        self._longest_step(self.isam.update(graph, values))
        return converged

    def _whole_graph(self) -> gtsam.NonlinearFactorGraph:
        """Number the slots anew, as a fresh iSAM2 will when it takes the returned graph."""
        graph, size = gtsam.NonlinearFactorGraph(), 0
        for factors, slots in self._slots.values():
            slots[:] = range(size, size := size + len(factors))
            for factor in factors:
                graph.push_back(factor)
        return graph

    def _active(self, keys: Sequence[int]) -> Sequence[int]:
        for key in keys:
            if key not in self._uses:
                raise unconstrained(key)
        return keys

    def _longest_step(self, result: gtsam.ISAM2Result) -> float:
        self.updates += 1
        marked = result.getMarkedKeys()
        # Its iterator would end with a C++ exception, which takes longer than all the rest.
        keys = [key for key in islice(marked, len(marked)) if key in self._uses]
        self._touched.update(keys)
        self.eliminated += len(keys)
        return float(self._in_thresholds(keys, self.isam.getDelta()).max()) if keys else 0.0

    def _in_thresholds(self, keys: list[int], steps: gtsam.VectorValues) -> Array:
        """Return each variable's longest coordinate, as a multiple of its threshold."""
        limits = [self._limits[key] for key in keys]
        starts = list(accumulate(map(len, limits), initial=0))[:-1]
        ratios = np.abs(steps.vector(keys)) / np.concatenate(limits)
        longest: Array = np.maximum.reduceat(ratios, starts)
        if not math.isfinite(longest.max()):
            culprit = keys[int(np.isfinite(longest).argmin())]
            raise SolverError(f"the step of variable {names([culprit])} is NaN or infinite")
        return longest


def _nothing() -> tuple[gtsam.NonlinearFactorGraph, gtsam.Values]:
    return gtsam.NonlinearFactorGraph(), gtsam.Values()


def _parameters(options: SolverOptions) -> gtsam.ISAM2Params:
    parameters = gtsam.ISAM2Params()
    parameters.relinearizeSkip = 1
    # Otherwise each removed factor leaves a slot that every later reordering visits.
    parameters.findUnusedFactorSlots = True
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

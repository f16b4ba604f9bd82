"""Incremental alternating minimisation (sections IV-A and IV-B)."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import gtsam
import numpy as np
from numpy.typing import NDArray

from dcsam_ros.arrays import Array
from dcsam_ros.solver import work
from dcsam_ros.solver.continuous import ContinuousGraph
from dcsam_ros.solver.conversion import AnyFactor, Factors, as_list, continuous_keys, converted
from dcsam_ros.solver.errors import SolverError, explained, finite_error, names, translated
from dcsam_ros.solver.factors import Choice, CustomHybridFactor, Discrete, Factor
from dcsam_ros.solver.graph import Guess, HybridGraph, Variable, require_values
from dcsam_ros.solver.options import SolverOptions
from dcsam_ros.solver.posterior import Posterior
from dcsam_ros.solver.trials import SearchReport
from dcsam_ros.solver.window import Change, Window


@dataclass
class UpdateResult:
    """What an update did."""

    #: The new mode of each variable that differs from its mode before, or from its guess.
    switched: dict[Discrete, int] = field(default_factory=dict)
    #: The continuous variables that moved by more than `rescore_ratio` thresholds.
    moved: set[int] = field(default_factory=set)
    #: Alternations of a discrete and a continuous step.
    iterations: int = 0
    #: iSAM2 updates that eliminated anything.
    linear_solves: int = 0
    #: False if an iteration limit ended the update.
    converged: bool = True
    #: False if a discrete step searched locally or was cut short by `discrete_window`.
    exact: bool = True
    #: What was tried beyond alternation.
    search: SearchReport = field(default_factory=SearchReport, kw_only=True)


class Solver:
    """Keeps the most probable estimate of a hybrid factor graph that changes over time."""

    def __init__(self, options: SolverOptions | None = None) -> None:
        self.options = options or SolverOptions()
        self._graph = HybridGraph(self.options.max_table_size)
        self._continuous = ContinuousGraph(self.options)
        self._window = Window()
        self._marginals: dict[Discrete, Array] = {}
        self._posterior: Posterior | None = None
        # What stands for each of GTSAM's own hybrid and discrete factors.
        self._converted: dict[AnyFactor, Factor] = {}
        # The problem as the last good update left it; cheap to keep, unlike a copy of iSAM2.
        self._factors: dict[Factor, None] = {}
        self._checkpoint = gtsam.Values()
        self._modes: dict[Discrete, int] = {}
        self._choices: dict[CustomHybridFactor, Choice] = {}

    def update(
        self,
        factors: Factors = (),
        values: gtsam.Values | None = None,
        remove: Factors = (),
        guess: Guess | None = None,
        focus: Iterable[int] = (),
    ) -> UpdateResult:
        """Add and remove factors, then alternate until no mode changes.

        `values` starts each new continuous variable. `remove` holds factor objects that were
        added before; variables left with no factor leave the problem. The modes in `guess` are
        held until the continuous variables have converged on them. The variables in `focus` are
        eliminated last, which makes their marginal cheap. If the update raises, the solver is as
        it was.
        """
        given, leaving = as_list(factors), as_list(remove)
        values = gtsam.Values() if values is None else values
        change = self._checked(given, leaving, values)
        result = self._atomically(partial(self._apply, change, guess, list(focus)))
        for factor in leaving:
            self._converted.pop(factor, None)
        pairs = zip(given, change.added, strict=True)
        self._converted.update({theirs: ours for theirs, ours in pairs if theirs is not ours})
        return result

    def converge(self) -> UpdateResult:
        """Alternate and search over the whole problem, including what updates pass over."""
        nothing = Change([], [], gtsam.Values(), gtsam.Values())
        return self._atomically(partial(self._apply, nothing, None, [], thorough=True))

    def estimate(self, keys: Iterable[int] | None = None) -> gtsam.Values:
        """Return these continuous variables, or all of them."""
        return self._continuous.estimate(self._graph.uses if keys is None else self._known(keys))

    def mode(self, variable: Variable) -> int:
        """Return the variable's mode in the most probable assignment."""
        return self._graph.mode(variable)

    def modes(self) -> dict[Discrete, int]:
        """Return the mode of every discrete variable, in the order in which they came."""
        return self._graph.modes()

    def chosen(self, factor: CustomHybridFactor) -> NDArray[np.integer]:
        """Return the private modes of a custom hybrid factor."""
        return self._choices[factor].modes

    def probabilities(self, variable: Variable) -> Array:
        """Return the variable's marginal, given the continuous estimate (equation 12a)."""
        variable = self._graph.variable(variable)
        if variable not in self._marginals:
            region, whole = self._graph.discrete.region(variable, self.options.discrete_window)
            values = self._continuous.estimate(self._graph.keys_around(region))
            found = self._graph.marginals(region, values)
            self._marginals.update(found if whole else {variable: found[variable]})
        return self._marginals[variable].copy()

    def posterior(self, variable: Variable) -> Array:
        """Return the variable's marginal with the continuous variables integrated out.

        The first call after an update takes a linear solve of the whole problem.
        """
        variable = self._graph.variable(variable)
        if self._posterior is None:
            self._posterior = Posterior(self._graph, self.estimate(), self.options)
        return self._posterior.probabilities(variable)

    def covariance(self, *keys: int) -> Array:
        """Return the joint covariance in this order, given the modes (equation 15)."""
        return self._continuous.covariance(self._distinct(keys))

    def linearized(self, *keys: int) -> tuple[gtsam.GaussianFactorGraph, gtsam.Values]:
        """Return the joint marginal as a linear graph, and the values that it is linear about."""
        return self._continuous.linearized(self._distinct(keys))

    def cost(self) -> float:
        """Return the objective. This visits every factor."""
        return self._graph.cost(self.estimate())

    def __contains__(self, item: int | Discrete | AnyFactor) -> bool:
        """Tell whether a continuous key, a discrete variable or a factor is in the problem."""
        if item in self._graph.uses or item in self._modes:
            return True
        return item in self._factors or item in self._converted

    def _known(self, keys: Iterable[int]) -> set[int]:
        distinct = set(keys)
        for key in distinct:
            if key not in self._graph.uses:
                raise SolverError(f"no factor involves variable {names([key])}")
        return distinct

    def _distinct(self, keys: tuple[int, ...]) -> tuple[int, ...]:
        if not keys or len(self._known(keys)) < len(keys):
            raise SolverError(f"a covariance needs distinct variables, not ({names(keys)})")
        return keys

    def _checked(
        self, given: list[AnyFactor], leaving: list[AnyFactor], values: gtsam.Values
    ) -> Change:
        """Catch the common mistakes while that still needs no rebuilding."""
        if not all(factor in self._factors or factor in self._converted for factor in leaving):
            raise SolverError("a factor to remove is not in the problem")
        if any(factor in self for factor in set(given).difference(leaving)):
            raise SolverError("a factor to add is in the problem already")
        keys = dict.fromkeys(key for factor in given for key in continuous_keys(factor))
        old = [key for key in keys if key in self._graph.uses]
        require_values((key for key in keys if key not in self._graph.uses), values)
        for key in values.keys():  # noqa: SIM118
            if key in self._graph.uses:
                raise SolverError(f"variable {names([key])} has a value already")
            if key not in keys:
                raise SolverError(f"variable {names([key])} has an initial value but no factor")
        start = self._continuous.estimate(old)
        start.insert(values)
        for factor in given:
            if isinstance(factor, gtsam.NonlinearFactor):
                finite_error(factor, start)
        added = [converted(factor, start) for factor in given]
        return Change(added, [self._converted.get(f, f) for f in leaving], start, values)

    def _atomically(self, change: Callable[[], UpdateResult]) -> UpdateResult:
        options = self.options
        try:
            try:
                return change()
            except (RuntimeError, SolverError):
                if options.use_qr or not options.qr_fallback:
                    raise
            self._rebuild(replace(options, use_qr=True))
            return change()
        except BaseException as error:
            with explained():
                self._restore(options)
            if type(error) is RuntimeError:
                raise translated(error) from error
            raise

    def _apply(
        self, change: Change, given: Guess | None, focus: list[int], thorough: bool = False
    ) -> UpdateResult:
        added, removed, _, values = change
        graph, continuous, result = self._graph, self._continuous, UpdateResult()
        estimates, visited = [values], dict[Discrete, None]()
        solves, eliminated = continuous.updates, continuous.eliminated
        self._posterior = None
        for factor in removed:
            graph.remove(factor)
        for factor in added:
            graph.add(factor)
        unused, retired = graph.forget_unused(removed)
        guess = graph.resolved(given)
        continuous.insert(values)
        modes_rest = self._alternate(guess, thorough, result, estimates, visited)
        continuous.erase(unused)
        if self.options.search and modes_rest:
            # The work of a thorough update lies in batch solves and in scoring every factor.
            handled = len(graph.factors) * 3 if thorough else len(added) * 2 + len(removed)
            steps = result.iterations + (continuous.updates - solves) / 2
            done = work.linear_solve(continuous.eliminated - eliminated) * 3
            self._window.budget.earn(done + work.FACTOR * handled + work.STEP * steps)
            self._search(None if thorough else change, result, estimates, visited)
        if focus:
            continuous.eliminate_last(focus)

        result.linear_solves = continuous.updates - solves
        for variable in visited:
            mode = graph.discrete.modes[variable]
            if guess.get(variable, self._modes.get(variable, mode)) != mode:
                result.switched[variable] = mode
            self._modes[variable] = mode
        for variable in retired:
            del self._modes[variable]
        for factor in removed:
            del self._factors[factor]
        self._factors.update(dict.fromkeys(added))
        for estimate in estimates:
            self._checkpoint.insert_or_assign(estimate)
        for key in unused:
            self._checkpoint.erase(key)
        self._choices = dict(graph.choices)
        self._marginals = {}
        return result

    def _search(
        self,
        change: Change | None,
        result: UpdateResult,
        estimates: list[gtsam.Values],
        visited: dict[Discrete, None],
    ) -> None:
        graph, continuous = self._graph, self._continuous
        for modes, values in self._window.improvements(
            graph, continuous, self.options, change, result.moved, result.search
        ):
            if values is not None:
                visited.update(dict.fromkeys(modes))
                graph.accept(modes)
                continuous.restart(graph.active_factors(), values)
                estimates.append(values)
            if not self._alternate(modes, change is None, result, estimates, visited):
                return

    def _alternate(
        self,
        guess: Mapping[Discrete, int],
        thorough: bool,
        result: UpdateResult,
        estimates: list[gtsam.Values],
        visited: dict[Discrete, None],
    ) -> bool:
        """Return whether the modes came to rest."""
        graph, continuous = self._graph, self._continuous
        window = None if thorough else self.options.discrete_window

        def discrete_step(held: Mapping[Discrete, int]) -> dict[Discrete, int]:
            moved, estimate = continuous.take_moved()
            estimates.append(estimate)
            result.moved.update(moved)
            graph.moved(graph.watchers if thorough else moved)
            graph.score(continuous.estimate({key for f in graph.stale for key in f.keys}))
            changes, exact = graph.discrete.propose(held, window)
            result.exact &= exact
            return changes

        if thorough:
            result.converged = continuous.settle(thorough)
            graph.discrete.dirty.update(dict.fromkeys(graph.discrete.terms))
        graph.expect_guess(guess)
        changes = discrete_step(guess)
        for _ in range(self.options.max_iterations):
            result.iterations += 1
            visited.update(dict.fromkeys(changes))
            long_step = continuous.exchange(graph.accept(changes))
            if settled := long_step or (thorough and bool(changes)):
                result.converged = continuous.settle(thorough)
            if guess:
                graph.expect_guess(guess)
                guess = {}
            changes = discrete_step({})
            if (changes or graph.has_new_choices) and not settled:
                # A half-finished Gauss-Newton step must not decide a mode.
                solves = continuous.updates
                result.converged = continuous.settle()
                if continuous.updates > solves:
                    changes = discrete_step({})
            if not changes and not graph.has_new_choices:
                graph.accept({})
                return True
        result.converged = False
        return False

    def _restore(self, options: SolverOptions) -> None:
        try:
            self._rebuild(options)
        except (RuntimeError, SolverError):
            # Cholesky may have held the old problem only in the order in which it was built.
            self._rebuild(replace(options, use_qr=True))

    def _rebuild(self, options: SolverOptions) -> None:
        """Return to the last good update. A failure leaves iSAM2 half changed."""
        self.options = options
        graph = self._graph = HybridGraph(self.options.max_table_size)
        continuous = self._continuous = ContinuousGraph(self.options)
        for factor in self._factors:
            graph.add(factor)
        graph.score(self._checkpoint)
        graph.restore(self._choices)
        continuous.insert(self._checkpoint)
        continuous.exchange(graph.accept(self._modes))
        continuous.settle()

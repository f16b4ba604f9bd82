"""Gauss-Newton over a whole graph, for trials and for steps that iSAM2 would take badly.

GTSAM's optimisers copy all values for each call of a Python factor, which takes quadratic time.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import gtsam

from dcsam_ros.solver.laplace import hold
from dcsam_ros.solver.options import SolverOptions

_HALVINGS = 12
# Of the gain that the linear model promises. A step that gains less has overshot, and such steps
# can swing to and fro for long.
_SUFFICIENT = 0.3
# A trial ends after this many steps that have not lowered its least error.
_MAX_SETBACKS = 3


def descend(
    graph: gtsam.NonlinearFactorGraph,
    values: gtsam.Values,
    is_short: Callable[[gtsam.VectorValues], bool],
    options: SolverOptions,
) -> tuple[gtsam.Values, bool]:
    """Return the values after steps that each lower the error, and whether they came to an end."""
    ordering, error = gtsam.Ordering.ColamdNonlinearFactorGraph(graph), graph.error(values)
    method = [gtsam.EliminateQR] if options.use_qr else []
    for _ in range(options.max_continuous_iterations):
        linear = graph.linearize(values)
        step = linear.optimize(ordering, *method)
        if is_short(step):
            return values.retract(step), True
        promised = linear.error(values.zeroVectors()) - linear.error(step)
        for halvings in range(_HALVINGS):
            trial = values.retract(step)
            if (lower := graph.error(trial)) < error - _SUFFICIENT * promised / 2**halvings:
                break
            step = step.scale(0.5)
        else:
            return values, True
        values, gain, error = trial, error - lower, lower
        # A direction that the factors hardly constrain can take long steps for no gain.
        if gain < options.tolerance * error:
            return values, True
    return values, False


class Trial(NamedTuple):
    values: gtsam.Values
    #: Infinite if the graph could not be solved.
    error: float
    solves: int


def probe(
    graph: gtsam.NonlinearFactorGraph,
    values: gtsam.Values,
    target: float,
    options: SolverOptions,
    singular: bool = False,
) -> Trial:
    """Find out in few steps whether the error can fall below `target`.

    The steps are not damped. The first may well raise the error, as when it turns a part of a path
    along straight lines, and the next repairs that, where damped steps would take many.
    A graph that is known to be `singular` is held by loose priors.
    """
    ordering = gtsam.Ordering.ColamdNonlinearFactorGraph(graph)
    method = [gtsam.EliminateQR] if options.use_qr or singular else []
    held = values.extract(graph.keyVector()).dims() if singular else {}
    best, setbacks, solves = values, 0, 0
    least = last = before = math.inf
    try:
        while solves < options.max_continuous_iterations and setbacks < _MAX_SETBACKS:
            solves += 1
            linear = graph.linearize(values)
            hold(linear, held)
            step = linear.optimize(ordering, *method)
            values = values.retract(step)
            error, promised = graph.error(values), linear.error(step)
            if error < least:
                best, least = values, error
            else:
                setbacks += 1
            # What further steps may gain shows in how far the linear model is from the truth.
            doubt = min(abs(error - promised), abs(last - error))
            if doubt < options.tolerance * (1 + error) or (
                solves > 1 and doubt < 1e-3 * abs(error - target)
            ):
                break
            if solves > 1 and min(promised, error) - target > 3 * abs(promised - before):
                break
            last, before = error, promised
    except (RuntimeError, ArithmeticError, ValueError):
        # These modes leave a variable undetermined, or lead to where a factor is not defined.
        pass
    return Trial(best, least, solves)

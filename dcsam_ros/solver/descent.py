"""Gauss-Newton over a whole graph, for steps that iSAM2 would take slowly or too far.

GTSAM's optimisers copy all values for each call of a Python factor, which takes quadratic time.
"""

from collections.abc import Callable

import gtsam

from dcsam_ros.solver.options import SolverOptions

_HALVINGS = 12
# Of the gain that the linear model promises. A step that gains less has overshot, and such steps
# can swing to and fro for long.
_SUFFICIENT = 0.3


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

"""Gauss-Newton over a whole graph, for steps that iSAM2 would take slowly or too far.

GTSAM's optimisers copy all values for each call of a Python factor, which takes quadratic time.
"""

from collections.abc import Callable

import gtsam

_HALVINGS = 12
_MIN_GAIN = 1e-4  # as a share of the error


def descend(
    graph: gtsam.NonlinearFactorGraph,
    values: gtsam.Values,
    is_short: Callable[[gtsam.VectorValues], bool],
    max_iterations: int,
    use_qr: bool,
) -> tuple[gtsam.Values, bool]:
    """Return the values after steps that each lower the error, and whether they came to an end."""
    ordering, error = gtsam.Ordering.ColamdNonlinearFactorGraph(graph), graph.error(values)
    method = [gtsam.EliminateQR] if use_qr else []
    for _ in range(max_iterations):
        step = graph.linearize(values).optimize(ordering, *method)
        if is_short(step):
            return values.retract(step), True
        for _ in range(_HALVINGS):
            trial = values.retract(step)
            if (lower := graph.error(trial)) < error:
                break
            step = step.scale(0.5)
        else:
            return values, True
        values, gain, error = trial, error - lower, lower
        # A direction that the factors hardly constrain can take long steps for no gain.
        if gain < _MIN_GAIN * error:
            return values, True
    return values, False

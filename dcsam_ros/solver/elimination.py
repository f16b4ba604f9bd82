"""Inference in one connected set of cost tables. Variables are numbered from zero."""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcsam_ros.arrays import Array

# Stands in for an infinite cost in the local search, which must be able to count violations.
_FORBIDDEN = 1e9
# A mode changes only for a gain above rounding, so that ties cannot oscillate.
MIN_GAIN = 1e-9
_MAX_PASSES = 8


class Table(NamedTuple):
    scope: tuple[int, ...]
    costs: Array


class _Plan(NamedTuple):
    order: list[int]
    held: set[int]  # Kept at their current mode, to make the rest cheap enough.


class _Bucket(NamedTuple):
    scope: tuple[int, ...]  # The eliminated variable, then its neighbours in elimination order.
    costs: Array
    message: Array


def total_cost(tables: Sequence[Table], modes: Sequence[int]) -> float:
    return float(sum(costs[tuple(modes[v] for v in scope)] for scope, costs in tables))


def minimize(
    sizes: Sequence[int], tables: Sequence[Table], modes: list[int], max_table: int
) -> tuple[list[int], bool]:
    """Return modes that cost no more than `modes`, and whether they are surely the best.

    If elimination needs a table above `max_table` entries, hold a few variables, solve for the
    others exactly, and repeat with different ones held until that gains nothing.
    """
    times_held = [0] * len(sizes)
    plan = _plan(sizes, tables, max_table, times_held)
    exact = not plan.held
    if not exact:
        tables = [Table(scope, np.minimum(costs, _FORBIDDEN)) for scope, costs in tables]
        modes = _one_at_a_time(tables, modes)
    cost = total_cost(tables, modes)
    untried = set(range(len(sizes)))
    for _ in range(_MAX_PASSES):
        candidate = list(modes)
        for scope, costs, _message in reversed(_eliminate(sizes, tables, modes, plan, soft=False)):
            column = costs.T[tuple([candidate[v] for v in scope[:0:-1]])]
            candidate[scope[0]] = int(column.argmin())
        if (lower := total_cost(tables, candidate)) < cost - MIN_GAIN:
            modes, cost, untried = candidate, lower, set(plan.held)
        untried &= plan.held
        if not untried:
            break
        for variable in plan.held:
            times_held[variable] += 1
        plan = _plan(sizes, tables, max_table, times_held)
    return (modes if exact else _one_at_a_time(tables, modes)), exact


def _one_at_a_time(tables: Sequence[Table], modes: list[int]) -> list[int]:
    """Change single variables until no such change lowers the cost."""
    modes, around, waiting = list(modes), _by_variable(tables), set(range(len(modes)))
    while waiting:
        variable = waiting.pop()
        costs = _given_the_rest(variable, around[variable], modes)
        # Beside a forbidden entry, rounding exceeds MIN_GAIN.
        if (least := costs.min()) < costs[modes[variable]] - MIN_GAIN - 1e-14 * abs(least):
            modes[variable] = int(costs.argmin())
            waiting.update(other for table in around[variable] for other in table.scope)
    return modes


def _by_variable(tables: Sequence[Table]) -> dict[int, list[Table]]:
    around: dict[int, list[Table]] = {}
    for table in tables:
        for variable in table.scope:
            around.setdefault(variable, []).append(table)
    return around


def _given_the_rest(variable: int, tables: Sequence[Table], modes: Sequence[int]) -> Array:
    slices = [_conditioned(table, set(table.scope) - {variable}, modes).costs for table in tables]
    return np.asarray(sum(slices))


def marginalize(
    sizes: Sequence[int], tables: Sequence[Table], modes: Sequence[int], max_table: int
) -> list[Array]:
    """Return every variable's probabilities by sum-product, in one pass up and one down.

    Where that needs too large a table, they are conditional on the `modes` of a few variables.
    """
    plan = _plan(sizes, tables, max_table, [0] * len(sizes))
    beliefs: dict[int, Table] = {}
    for scope, costs, message in reversed(_eliminate(sizes, tables, modes, plan, soft=True)):
        if len(scope) > 1:
            parent = beliefs[scope[1]]
            others = tuple(i for i, v in enumerate(parent.scope) if v not in scope)
            # Where the message is infinite, so is all of `costs` already.
            costs = costs + _soft_min(parent.costs, others) - np.nan_to_num(message, posinf=0.0)
        beliefs[scope[0]] = Table(scope, costs)
    around = _by_variable(tables) if plan.held else {}
    for variable in plan.held:
        beliefs[variable] = Table((variable,), _given_the_rest(variable, around[variable], modes))
    joints = (beliefs[variable].costs for variable in range(len(sizes)))
    return [probabilities(_soft_min(costs, tuple(range(1, costs.ndim)))) for costs in joints]


def probabilities(costs: Array) -> Array:
    weights = np.exp(costs.min() - costs)
    return weights / weights.sum()


def _conditioned(table: Table, fixed: set[int], modes: Sequence[int]) -> Table:
    """Return the slice of the table at the modes of the fixed variables."""
    if fixed.isdisjoint(table.scope):
        return table
    index = tuple(modes[v] if v in fixed else slice(None) for v in table.scope)
    return Table(tuple(v for v in table.scope if v not in fixed), table.costs[index])


def _soft_min(costs: Array, axes: tuple[int, ...]) -> Array:
    return -np.logaddexp.reduce(-costs, axis=axes) if axes else costs


def _plan(
    sizes: Sequence[int], tables: Sequence[Table], max_table: int, times_held: Sequence[int]
) -> _Plan:
    """Order the variables greedily, smallest table first."""
    neighbours: dict[int, set[int]] = {variable: set() for variable in range(len(sizes))}
    for scope, _ in tables:
        for variable in scope:
            neighbours[variable].update(scope)

    def weight(variable: int) -> int:
        return math.prod([sizes[v] for v in neighbours[variable]])

    plan = _Plan([], set())
    weights = [weight(variable) for variable in neighbours]
    queue = sorted(zip(weights, neighbours, strict=True))
    while neighbours:
        entries, variable = heapq.heappop(queue)
        if variable not in neighbours or entries != weights[variable]:
            continue
        fits = entries <= max(max_table, sizes[variable])
        if fits:
            plan.order.append(variable)
        else:
            heapq.heappush(queue, (entries, variable))
            variable = max(
                neighbours[variable], key=lambda v: (-times_held[v], len(neighbours[v]), v)
            )
            plan.held.add(variable)
        around = neighbours.pop(variable) - {variable}
        for other in around:
            neighbours[other].discard(variable)
            if fits:
                neighbours[other] |= around
            weights[other] = weight(other)
            heapq.heappush(queue, (weights[other], other))
    return plan


def _eliminate(
    sizes: Sequence[int], tables: Sequence[Table], modes: Sequence[int], plan: _Plan, soft: bool
) -> list[_Bucket]:
    """Minimise or (if `soft`) sum out one variable after another."""
    rank = {variable: position for position, variable in enumerate(plan.order)}
    waiting: dict[int, list[Table]] = {variable: [] for variable in plan.order}
    for table in tables:
        scope, costs = _conditioned(table, plan.held, modes)
        if len(scope) > 1:
            axes = sorted(range(len(scope)), key=[rank[v] for v in scope].__getitem__)
            scope, costs = tuple(scope[axis] for axis in axes), costs.transpose(axes)
        if scope:
            waiting[scope[0]].append(Table(scope, costs))
    buckets = []
    for variable in plan.order:
        parts = waiting.pop(variable)
        scope = tuple(sorted({variable}.union(*(p.scope for p in parts)), key=rank.__getitem__))
        costs = np.zeros([sizes[v] for v in scope])
        for part in parts:
            costs += part.costs.reshape([sizes[v] if v in part.scope else 1 for v in scope])
        message = _soft_min(costs, (0,)) if soft else costs.min(axis=0)
        if len(scope) > 1:
            waiting[scope[1]].append(Table(scope[1:], message))
        buckets.append(_Bucket(scope, costs, message))
    return buckets

import itertools

import gtsam
import numpy as np
import pytest
from solver import models

from dcsam_ros.solver import Discrete, DiscreteFactor, Solver, SolverOptions, solve

NOTHING = gtsam.Values()


def dense_problem(seed, size=7):
    rng = np.random.default_rng(seed)
    variables = [Discrete(f"d{i}", 2 + i % 2) for i in range(size)]
    pairs = itertools.combinations(variables, 2)
    return variables, [
        DiscreteFactor([e, d], rng.uniform(0.05, 1, (e.cardinality, d.cardinality)))
        for d, e in pairs
    ]


@pytest.mark.parametrize("seed", range(3))
def test_elimination_is_exact_on_a_complete_graph(seed):
    variables, factors = dense_problem(seed)
    solution = solve(factors)
    costs = [models.cost(factors, NOTHING, modes) for modes in models.assignments(variables)]
    assert solution.exact
    assert solution.cost == pytest.approx(min(costs))
    for variable, expected in models.enumerated_marginals(factors, NOTHING, variables).items():
        assert solution.probabilities(variable) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(5))
def test_local_search_says_so_and_leaves_no_single_change_that_helps(seed):
    variables, factors = dense_problem(seed, size=14)
    solution = solve(factors, options=SolverOptions(max_table_size=30))
    modes = {variable: solution.mode(variable) for variable in variables}
    assert not solution.exact
    for variable in variables:
        assert solution.probabilities(variable).sum() == pytest.approx(1)
        for mode in range(variable.cardinality):
            assert models.cost(factors, NOTHING, modes | {variable: mode}) > solution.cost - 1e-9


@pytest.mark.parametrize("size", [8, 12, 25])
def test_local_search_satisfies_exclusions_from_an_impossible_start(size):
    variables = [Discrete(f"sighting{i}", size) for i in range(size)]
    factors = [DiscreteFactor(d, 0.5 ** np.arange(size)) for d in variables]
    factors += [DiscreteFactor(p, 1 - np.eye(size)) for p in itertools.combinations(variables, 2)]
    solver = Solver()
    assert not solver.update(factors).exact
    assert sorted(map(solver.mode, variables)) == list(range(size))


def test_a_chain_of_ten_thousand_does_not_underflow():
    chain = [Discrete(f"d{i}", 2) for i in range(10_000)]
    sticky = 1e-200 * np.array([[0.9, 0.1], [0.1, 0.9]])
    factors = [DiscreteFactor(pair, sticky) for pair in itertools.pairwise(chain)]
    solution = solve([*factors, DiscreteFactor(chain[0], [0, 1])])
    assert solution.exact
    assert {solution.mode(variable) for variable in chain} == {1}
    for index in (0, 1, 7, 9999):
        assert solution.probabilities(chain[index])[1] == pytest.approx(0.5 + 0.5 * 0.8**index)


def test_a_window_limits_how_far_a_change_reaches_until_convergence():
    chain = [Discrete(f"d{i}", 2) for i in range(30)]
    factors = [DiscreteFactor(pair, [[9, 1], [1, 9]]) for pair in itertools.pairwise(chain)]
    solver = Solver(SolverOptions(discrete_window=5))
    assert solver.update(factors).exact

    result = solver.update([DiscreteFactor(chain[-1], [0, 1])])
    assert not result.exact
    assert set(result.switched) <= set(chain[-6:])
    assert solver.probabilities(chain[-1]) == pytest.approx([0, 1])
    assert solver.converge().exact
    assert {solver.mode(variable) for variable in chain} == {1}

import gtsam
import numpy as np
import pytest
from gtsam.symbol_shorthand import X
from solver import models
from solver.models import between, prior, scalars

from dcsam_ros.solver import (
    Choice,
    Component,
    CustomHybridFactor,
    Discrete,
    DiscreteFactor,
    Estimate,
    HybridFactor,
    MaxMixture,
    Solver,
    SolverError,
    SolverOptions,
    residual_factor,
    solve,
)


def tangled_poses(seed):
    """Mixtures of wild relative poses from a wild start, where Gauss-Newton overshoots."""
    rng, values = np.random.default_rng(seed), gtsam.Values()

    def pose():
        return gtsam.Pose2(*rng.uniform(-3, 3, 3))

    def noise():
        return gtsam.noiseModel.Diagonal.Sigmas(rng.uniform(0.05, 2, 3))

    factors = [gtsam.PriorFactorPose2(0, pose(), noise())]
    for key in range(8):
        values.insert(key, pose())
        for other in ((key + 1) % 8, (key + 3) % 8):
            options = [gtsam.BetweenFactorPose2(key, other, pose(), noise()) for _ in range(3)]
            factors.append(MaxMixture(options))
    variables = [mixture.variable for mixture in factors[1:]]
    for _ in range(30):
        pair = [variables[i] for i in rng.choice(len(variables), 2, replace=False)]
        factors.append(DiscreteFactor(pair, rng.uniform(0.1, 1, (3, 3))))
    return factors, values, variables


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("max_table_size", [9, 10**6])
def test_the_cost_never_rises(seed, max_table_size):
    factors, start, variables = tangled_poses(seed)
    options = SolverOptions(max_table_size=max_table_size, max_continuous_iterations=3)
    solution = solve(factors, start, options)
    assert np.diff(solution.costs).max() <= 1e-9
    assert solution.costs[-1] < solution.costs[0]
    assert solution.exact == (max_table_size > 9)
    modes = {variable: solution.mode(variable) for variable in variables}
    assert solution.cost == pytest.approx(models.cost(factors, solution.values, modes))


@pytest.mark.parametrize("seed", range(10))
def test_batch_and_incremental_solvers_agree(seed):
    factors, start, variables = models.random_problem(seed)
    solution, solver = solve(factors, start), Solver()
    solver.update(factors, start)
    assert solution.status == "converged"
    assert solution.values.equals(solver.estimate(), 1e-6)
    assert solution.covariance(2, 0) == pytest.approx(solver.covariance(2, 0))
    assert [*map(solution.mode, variables)] == [*map(solver.mode, variables)]


def test_the_status_tells_of_the_iteration_limit():
    mixture, start = MaxMixture([prior(0, 0.0, 1.0), prior(0, 0.0, 8.0)]), scalars([-2.5])
    assert solve([mixture], start, SolverOptions(max_iterations=1)).status == "iteration limit"
    assert solve([mixture], start).costs == pytest.approx([3.0472, 0.9189, 0.9189], abs=1e-4)
    assert start.atDouble(0) == -2.5


@pytest.mark.parametrize("seed", range(5))
def test_marginals_of_any_estimate(seed):
    factors, values, variables = models.random_problem(seed)
    modes = dict.fromkeys(variables, 0)
    estimate = Estimate(factors, values, modes)
    for variable, expected in models.enumerated_marginals(factors, values, variables).items():
        assert estimate.probabilities(variable) == pytest.approx(expected)
    hessian = models.conditional(factors, modes)[0].linearize(values).hessian()[0]
    assert estimate.covariance(0, 1, 2, 3) == pytest.approx(np.linalg.inv(hessian))
    assert estimate.cost == pytest.approx(models.cost(factors, values, modes))


def test_a_python_residual_has_the_jacobians_of_the_native_factor():
    values, noise = gtsam.Values(), gtsam.noiseModel.Isotropic.Sigma(1, 0.5)
    values.insert(0, gtsam.Pose3(gtsam.Rot3.Ypr(0.3, -1.0, 2.0), [1, 2, 3]))
    values.insert(1, np.array([4.0, -1.0, 0.5]))
    kinds = {0: gtsam.Pose3, 1: np.ndarray}
    ours = residual_factor(lambda pose, point: pose.range(point) - 4, kinds, noise)
    native = gtsam.RangeFactor3D(0, 1, 4.0, noise)
    expected = native.linearize(values).augmentedJacobian()
    assert ours.linearize(values).augmentedJacobian() == pytest.approx(expected, abs=1e-7)


def test_a_python_residual_as_a_component():
    roots = [
        residual_factor(lambda x, c=c: x * x - c, {0: float}, models.noise(1)) for c in (2, 50)
    ]
    assert solve([MaxMixture(roots)], scalars([1.0])).values.atDouble(0) == pytest.approx(2**0.5)


class NearestInteger(CustomHybridFactor):
    def choose(self, values):
        whole = round(values.atDouble(self.keys[0]))
        return Choice(np.array([whole]), Component(prior(self.keys[0], float(whole))))


def test_a_custom_discrete_step_in_both_solvers():
    rounding, solver = NearestInteger([0]), Solver()
    factors = [prior(0, 6.8), rounding]
    assert solve(factors, scalars([0.0])).chosen(rounding) == [6]
    solver.update(factors, scalars([0.0]))
    assert solver.estimate().atDouble(0) == pytest.approx(6.4)

    with pytest.raises(SolverError, match="not fully constrained"):
        solver.update([prior(0, 99.0), between(1, 2, 0.0)], scalars({1: 0, 2: 0}))
    assert solver.chosen(rounding) == [6]
    solver.update(remove=[rounding])
    assert solver.estimate().atDouble(0) == pytest.approx(6.8)


D = Discrete("d", 2)
MISTAKES = {
    "x1 has no initial value": lambda: solve([prior(X(1), 0.0)]),
    "x[12] is not fully constrained": lambda: solve(
        [between(X(1), X(2), 1.0)], scalars({X(1): 0, X(2): 0})
    ),
    "on x1 has the error nan": lambda: solve([prior(X(1), 0.0)], scalars({X(1): np.nan})),
    "d has 2 modes in one factor and 3": lambda: solve(
        [DiscreteFactor(D, [1, 1]), DiscreteFactor(Discrete("d", 3), [1, 1, 1])]
    ),
    r"table on d has the shape \(3,\)": lambda: DiscreteFactor(D, [1, 1, 1]),
    "table on d needs finite": lambda: DiscreteFactor(D, [1, np.nan]),
    "table on d needs .* none negative": lambda: DiscreteFactor(D, [1, -1]),
    "table on d needs .* above zero": lambda: DiscreteFactor(D, [0, 0]),
    "d needs a list of 2 components": lambda: HybridFactor(D, [prior(0, 0.0)]),
    "lists a variable twice": lambda: DiscreteFactor([D, D], np.eye(2)),
    "d has no mode 2": lambda: solve([DiscreteFactor(D, [1, 1])], guess={D: 2}),
    "no factor involves discrete variable d": lambda: Solver().probabilities(D),
    "no factor involves variable x1": lambda: Solver().covariance(X(1)),
    "to remove is not in the problem": lambda: Solver().update(remove=[prior(0, 0.0)]),
    "Component is not a factor": lambda: solve([Component()]),
    "max_iterations must be at least 1": lambda: SolverOptions(max_iterations=0),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_errors_name_the_cause(message):
    with pytest.raises(SolverError, match=message):
        MISTAKES[message]()

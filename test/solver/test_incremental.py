import gtsam
import numpy as np
import pytest
from gtsam.symbol_shorthand import L, X
from solver import models
from solver.models import between, prior, scalars

from dcsam_ros.solver import (
    Component,
    Discrete,
    DiscreteFactor,
    HybridFactor,
    MaxMixture,
    Solver,
    SolverError,
    SolverOptions,
    residual_factor,
    semantic_bearing_range,
)

PLANAR = gtsam.noiseModel.Diagonal.Sigmas([0.05, 0.05, 0.02])
SIGHTING = gtsam.noiseModel.Diagonal.Sigmas([0.05, 0.3])


def solved(factors, values=None, **options):
    solver = Solver(SolverOptions(**options))
    solver.update(factors, values)
    return solver


def value(solver, key):
    return solver.estimate([key]).atDouble(key)


@pytest.mark.parametrize("seed", range(25))
def test_agrees_with_enumeration(seed):
    factors, start, variables = models.random_problem(seed)
    solver = solved(factors, start)
    values, modes = solver.estimate(), {d: solver.mode(d) for d in variables}

    best = min(models.assignments(variables), key=lambda m: models.cost(factors, values, m))
    assert modes == best
    assert values.equals(models.optimum(factors, start, modes), 1e-9)
    assert solver.cost() == pytest.approx(models.cost(factors, values, modes))
    for variable, expected in models.enumerated_marginals(factors, values, variables).items():
        assert solver.probabilities(variable) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(10))
def test_the_best_of_all_guesses_is_the_global_optimum(seed):
    factors, start, variables = models.random_problem(seed)
    optima = [(m, models.optimum(factors, start, m)) for m in models.assignments(variables)]
    modes, values = min(optima, key=lambda pair: models.cost(factors, pair[1], pair[0]))
    solver = Solver()
    result = solver.update(factors, start, guess=modes)
    assert not result.switched
    assert solver.estimate().equals(values, 1e-9)


def test_narrow_and_wide_gaussians_include_their_normalisers():
    mixture = MaxMixture([prior(0, 0.0, 1.0), prior(0, 0.0, 8.0)])
    assert mixture.costs(scalars([0.0])) == pytest.approx([0.9189, 2.9984], abs=1e-4)

    first = solved([mixture], scalars([-2.5]), max_iterations=1)
    assert first.mode(mixture.variable) == 1
    assert first.update().switched == {mixture.variable: 0}
    solver = solved([mixture], scalars([-2.5]))
    assert solver.mode(mixture.variable) == 0
    assert value(solver, 0) == pytest.approx(0.0)


def test_further_updates_change_nothing():
    solver = solved([prior(0, 0.0), MaxMixture([prior(0, 1.0), prior(0, 9.0)])], scalars([0.0]))
    for step in (solver.update, solver.converge, solver.update):
        assert not step().switched
        assert value(solver, 0) == pytest.approx(0.5)
        assert solver.covariance(0) == pytest.approx(0.5)


@pytest.mark.parametrize("planar", [True, False])
def test_class_evidence_accumulates(planar):
    label, values = Discrete("class", 2), gtsam.Values()
    if planar:
        pose, bearing, noise = gtsam.Pose2(), gtsam.Rot2(), SIGHTING
        anchor = gtsam.PriorFactorPose2(X(0), pose, PLANAR)
    else:
        pose, bearing = gtsam.Pose3(), gtsam.Unit3(np.array([1.0, 0, 0]))
        noise = gtsam.noiseModel.Isotropic.Sigma(3, 0.1)
        anchor = gtsam.PriorFactorPose3(X(0), pose, gtsam.noiseModel.Isotropic.Sigma(6, 0.1))
    values.insert(X(0), pose)
    values.insert(L(0), np.array([4.0, 0.5] if planar else [4.0, 0.5, 0.2]))

    def sighting(likelihood):
        return semantic_bearing_range(X(0), {L(0): label}, bearing, 5.0, noise, likelihood)

    solver = solved([anchor, DiscreteFactor(label, [0.9, 0.1]), sighting([0.9, 0.1])], values)
    for likelihood in [[0.9, 0.1]] + [[0.1, 0.9]] * 5:
        solver.update([sighting(likelihood)])
    assert solver.mode(label) == 1
    assert solver.probabilities(label)[1] == pytest.approx(81 / 82)
    assert solver.estimate().atVector(L(0))[:2] == pytest.approx([5, 0], abs=1e-3)


def two_landmarks():
    """A loosely known pose between landmarks to its left and right."""
    labels, values = {L(0): Discrete("left", 2), L(1): Discrete("right", 2)}, gtsam.Values()
    values.insert(X(0), gtsam.Pose2(0, 0.2, 0))
    loose = gtsam.noiseModel.Diagonal.Sigmas([0.1, 3.0, 0.001])
    factors = [gtsam.PriorFactorPose2(X(0), gtsam.Pose2(0, 0.2, 0), loose)]
    for key, side in zip(labels, (1.0, -1.0), strict=True):
        values.insert(key, np.array([5.0, side]))
        tight = gtsam.noiseModel.Isotropic.Sigma(2, 0.01)
        factors.append(gtsam.PriorFactorPoint2(key, np.array([5.0, side]), tight))
    return solved(factors, values), labels


def test_later_geometry_corrects_an_association():
    solver, labels = two_landmarks()
    ahead = semantic_bearing_range(X(0), labels, gtsam.Rot2(), 5.0, SIGHTING, [0.5, 0.5])
    solver.update([ahead])
    assert solver.mode(ahead.variable) == 0

    result = solver.update([gtsam.PriorFactorPose2(X(0), gtsam.Pose2(0, -1, 0), PLANAR)])
    assert result.switched == {ahead.variable: 1}
    assert solver.estimate().atPose2(X(0)).y() == pytest.approx(-1, abs=0.01)


def test_later_class_evidence_corrects_an_association():
    solver, labels = two_landmarks()
    vague = gtsam.noiseModel.Diagonal.Sigmas([0.5, 0.3])
    ahead = semantic_bearing_range(X(0), labels, gtsam.Rot2(), 5.0, vague, [0.95, 0.05])
    solver.update([ahead])
    assert solver.mode(ahead.variable) == 0

    result = solver.update([DiscreteFactor(labels[L(0)], [0.001, 0.999])])
    assert result.switched == {ahead.variable: 1, labels[L(0)]: 1}


def circle(steps=40, seed=0):
    """Yield the updates of a noisy lap whose every sighting of the centre may be false."""
    rng = np.random.default_rng(seed)
    step = gtsam.Pose2.Expmap(np.array([10, 0, 1]) * 2 * np.pi / steps)
    pose, values = gtsam.Pose2(), gtsam.Values()
    values.insert(X(0), pose)
    values.insert(L(0), np.array([0.0, 10.0]))
    centre = gtsam.BearingRangeFactor2D(X(0), L(0), gtsam.Rot2(np.pi / 2), 10.0, SIGHTING)
    yield [gtsam.PriorFactorPose2(X(0), pose, PLANAR), centre], values
    wide = gtsam.noiseModel.Diagonal.Sigmas([50.0, 300.0])
    for i in range(1, steps + 1):
        measured = step.retract(rng.normal(0, [0.02, 0.02, 0.005]))
        pose, values = pose * measured, gtsam.Values()
        values.insert(X(i), pose)
        seen = X(i), L(0), gtsam.Rot2(np.pi / 2), 10 + rng.normal(0, 0.1) + 8 * (i % 5 == 0)
        mixture = MaxMixture([gtsam.BearingRangeFactor2D(*seen, n) for n in (SIGHTING, wide)])
        yield [gtsam.BetweenFactorPose2(X(i - 1), X(i), measured, PLANAR), mixture], values


def test_incremental_equals_batch_and_covariance_equals_a_dense_inverse():
    solver, factors, start = Solver(SolverOptions(relinearize_threshold=1e-5)), [], gtsam.Values()
    for new, values in circle():
        solver.update(new, values)
        factors += new
        start.insert(values)
    assert solver.converge().converged
    assert solver.converge().linear_solves == 1
    modes = {f.variable: solver.mode(f.variable) for f in factors if isinstance(f, MaxMixture)}
    assert list(modes.values()) == [0, 0, 0, 0, 1] * 8

    graph = models.conditional(factors, modes)[0]
    settings = gtsam.LevenbergMarquardtParams()
    settings.setRelativeErrorTol(1e-12)
    settings.setAbsoluteErrorTol(0)
    batch = gtsam.LevenbergMarquardtOptimizer(graph, start, settings).optimize()
    assert solver.estimate().equals(batch, 1e-4)

    keys = [X(17), L(0), X(3)]
    ordering = gtsam.Ordering(keys + [key for key in list(batch.keys()) if key not in keys])
    dense = np.linalg.inv(graph.linearize(batch).hessian(ordering)[0])
    assert solver.covariance(*keys) == pytest.approx(dense[:8, :8], abs=1e-5)


def test_an_ordinary_update_is_one_linear_solve_and_scores_nothing_far_away():
    calls = []

    def watched(factor, values, jacobians):
        calls.append(jacobians)
        if jacobians is not None:
            jacobians[0] = np.eye(1)
        return np.array([values.atDouble(0)])

    old = MaxMixture([gtsam.CustomFactor(models.noise(1.0), [0], watched), Component(cost=9.0)])
    solver = solved([prior(0, 0.0), old], scalars([0.0]))
    for i in range(1, 30):
        if i == 10:
            calls.clear()
        new = [between(i - 1, i, 1.0), MaxMixture([prior(i, i + 0.01), Component(cost=9.0)])]
        guess = {new[1].variable: 0} if i % 2 else None
        assert solver.update(new, scalars({i: i + 0.05}), guess=guess).linear_solves == 1
    assert not calls


def test_a_large_correction_settles_before_modes_are_judged():
    """Bending this path shut takes several steps; after one, every sighting looks false."""
    loose = gtsam.noiseModel.Diagonal.Sigmas([0.01, 0.01, 0.1])
    tight = gtsam.noiseModel.Isotropic.Sigma(2, 0.01)
    pose, values = gtsam.Pose2(), gtsam.Values()
    factors = [gtsam.PriorFactorPose2(X(0), pose, PLANAR)]
    for i in range(31):
        values.insert(X(i), pose)
        values.insert(L(i), pose.transformFrom(np.array([5.0, 0.0])))
        seen = X(i), L(i), gtsam.Rot2(), 5.0
        factors.append(gtsam.BearingRangeFactor2D(*seen, gtsam.noiseModel.Unit.Create(2)))
        factors.append(MaxMixture([gtsam.BearingRangeFactor2D(*seen, tight), Component()]))
        step = gtsam.Pose2(2, 0, 2 * np.pi / 30 * 0.85)
        factors += [gtsam.BetweenFactorPose2(X(i), X(i + 1), step, loose)] * (i < 30)
        pose = pose * step
    solver = solved(factors, values)

    result = solver.update([gtsam.BetweenFactorPose2(X(0), X(30), gtsam.Pose2(), PLANAR)])
    assert result.linear_solves > 2
    assert (result.iterations, result.switched) == (1, {})


def test_a_guess_turns_a_shared_switch_on_and_later_evidence_turns_it_off():
    solver = solved([prior(0, 0.0, 10.0), prior(1, 0.0, 10.0)], scalars([0, 0]), search=False)
    switch = Discrete("closure", 2)
    matches = [HybridFactor(switch, [Component(cost=2.0), prior(k, 8.0, 0.5)]) for k in (0, 1)]
    solver.update(matches)
    assert solver.mode(switch) == 0
    assert not solver.update(guess={switch: 1}).switched
    assert value(solver, 1) == pytest.approx(8, abs=0.1)

    assert solver.update([prior(0, 0.0, 0.1)]).switched == {switch: 0}
    assert value(solver, 1) == pytest.approx(0)


def test_a_variable_of_an_inactive_component_waits_at_its_value():
    switch = Discrete("switch", 2)
    link = HybridFactor(switch, [Component(), between(0, 1, 2.0)])
    off = DiscreteFactor(switch, [1, 0])
    solver = solved([prior(0, 0.0), link, off], scalars([0, 7]))
    assert value(solver, 1) == 7
    with pytest.raises(SolverError, match="variable 1 is not fully constrained"):
        solver.covariance(1)

    on = DiscreteFactor(switch, [0, 1])
    solver.update([on], remove=[off])
    assert value(solver, 1) == pytest.approx(2)
    solver.update([off], remove=[on])
    assert value(solver, 1) == pytest.approx(2)


def test_variables_leave_with_their_last_factor_and_may_return():
    anchor, mixture = prior(0, 0.0), MaxMixture([between(0, 1, 1.0), between(0, 1, 5.0)])
    solver = solved([anchor, mixture], scalars([0, 1]))
    solver.update([prior(0, 3.0)], remove=[anchor, mixture])
    assert solver.estimate().equals(scalars([3.0]), 1e-9)
    assert 1 not in solver
    assert mixture.variable not in solver

    solver.update([mixture], scalars({1: 9.0}))
    assert value(solver, 1) == pytest.approx(8)


def test_exclusion_keeps_two_sightings_apart():
    first, second = (MaxMixture([prior(0, z), prior(1, z)]) for z in (0.1, 0.4))
    anchors = [prior(0, 0.0, 0.01), prior(1, 2.0, 0.01)]
    solver = solved([*anchors, first, second], scalars([0, 2]))
    result = solver.update([DiscreteFactor([first.variable, second.variable], 1 - np.eye(2))])
    assert result.switched == {second.variable: 1}


def test_thresholds_for_each_key_character():
    limits = {"x": [0.1, 0.1, 0.01], "l": [0.1, 0.1]}
    solver = Solver(SolverOptions(relinearize_threshold=limits))
    for factors, values in circle():
        solver.update(factors, values)
    assert solver.estimate().atPoint2(L(0)) == pytest.approx([0, 10], abs=0.3)
    with pytest.raises(SolverError, match="needs 1 numbers for b0"):
        key = gtsam.symbol("b", 0)
        solver.update([prior(key, 0.0)], scalars({key: 0}))


def nan_jacobian(factor, values, jacobians):
    if jacobians is not None:
        jacobians[0] = np.full((1, 1), np.nan)
    return np.ones(1)


FAULTS = {
    "x7 has no initial value": lambda: ([between(0, X(7), 1.0)], None),
    "x7 has an initial value but no factor": lambda: ([], scalars({X(7): 0})),
    "0 has a value already": lambda: ([prior(0, 0.0)], scalars([0])),
    "x[78] is not fully constrained": lambda: (
        [prior(0, 50.0, 0.1), between(X(7), X(8), 1.0)],
        scalars({X(7): 0, X(8): 0}),
    ),
    "factor on x7 has the error nan": lambda: ([prior(X(7), 0.0)], scalars({X(7): np.nan})),
    "factor on 1 has the error nan": lambda: ([MaxMixture([prior(1, np.nan)])], None),
    r"variable \d ": lambda: ([gtsam.CustomFactor(models.noise(1), [1], nan_jacobian)], None),
    "d0 has . modes in one factor and 5": lambda: (
        [DiscreteFactor(Discrete("d0", 5), np.ones(5))],
        None,
    ),
    "no mode of e with": lambda: (
        [DiscreteFactor(Discrete("e", 2), table) for table in ([0, 1], [1, 0])],
        None,
    ),
    "the factor on 0: GTSAM failed": lambda: (
        [gtsam.PriorFactorPose2(0, gtsam.Pose2(), PLANAR)],
        None,
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_failed_update_names_the_variable_and_changes_nothing(message):
    factors, start, variables = models.random_problem(3)
    solver, twin = solved(factors, start), solved(factors, start)
    with pytest.raises(SolverError, match=message):
        solver.update(*FAULTS[message](), remove=[factors[5]])

    for _ in range(2):
        assert solver.estimate().equals(twin.estimate(), 1e-9)
        assert solver.covariance(0, 3) == pytest.approx(twin.covariance(0, 3))
        for variable in variables:
            assert solver.mode(variable) == twin.mode(variable)
            assert solver.probabilities(variable) == pytest.approx(twin.probabilities(variable))
        for each in (solver, twin):
            each.update([prior(2, 6.0, 0.5), factors[5]], remove=[factors[5]])


@pytest.mark.parametrize("seed", range(10))
def test_any_order_of_adding_and_removing_ends_at_a_local_optimum(seed):
    rng = np.random.default_rng(seed)
    factors, start, variables = models.random_problem(seed)
    anchors, optional = factors[:4], factors[4:]
    solver = solved(anchors, start, relinearize_threshold=1e-6)
    for _ in range(15):
        toggled = [factor for factor in optional if rng.random() < 0.3]
        removed = [factor for factor in toggled if factor in solver]
        solver.update([factor for factor in toggled if factor not in solver], remove=removed)

        present, values = [factor for factor in factors if factor in solver], solver.estimate()
        modes = {variable: solver.mode(variable) for variable in variables if variable in solver}
        best = min(models.cost(present, values, m) for m in models.assignments(list(modes)))
        assert solver.cost() == pytest.approx(best)
        assert values.equals(models.optimum(present, start, modes), 1e-6)


def test_a_linear_marginal_is_the_same_gaussian_wherever_the_focus_is():
    chain = [prior(0, 0.0, 1.0), *(between(n, n + 1, 1.0, 1.0) for n in range(9))]
    solver = solved(chain, scalars(range(10)))
    for focus in ([], [2, 5], [9]):
        solver.update(focus=focus)
        linear, at = solver.linearized(2, 5)
        information = linear.hessian(gtsam.Ordering([2, 5]))[0]
        np.testing.assert_allclose(np.linalg.inv(information), [[3, 3], [3, 6]], atol=1e-9)
        assert at.retract(linear.optimize()).atDouble(5) == pytest.approx(5)
    with pytest.raises(SolverError, match="variable 77"):
        solver.update(focus=[77])


def test_gauss_newton_steps_that_run_away_are_damped():
    # From 2 onwards, each undamped step on the arc tangent overshoots by more.
    noise = gtsam.noiseModel.Unit.Create(1)
    solver = solved([residual_factor(np.arctan, {0: float}, noise)], scalars([2.0]))
    assert value(solver, 0) == pytest.approx(0, abs=0.01)


def test_python_factors_are_not_handed_a_copy_of_all_values_each():
    seen = []

    def residual(factor, values, jacobians):
        seen.append(values)  # kept alive, so that a copy cannot reuse an address
        if jacobians is not None:
            jacobians[0] = np.eye(1)
        return np.array([values.atDouble(factor.keys()[0]) - 5])

    noise = gtsam.noiseModel.Unit.Create(1)
    factors = [gtsam.CustomFactor(noise, [key], residual) for key in range(100)]
    solver = solved(factors, scalars([0.0] * 100))
    solver.converge()
    assert value(solver, 99) == pytest.approx(5)
    assert len(set(map(id, seen))) < 10


def test_a_problem_too_loose_for_cholesky_goes_over_to_qr():
    factors, start = [prior(0, 1.0, 1e4), between(0, 1, 2.0, 1e-3)], scalars([0.0, 0.0])
    with pytest.raises(SolverError, match="not fully constrained"):
        solved(factors, start)
    assert value(solved(factors, start, qr_fallback=True), 1) == pytest.approx(3)


@pytest.mark.parametrize("mistake", ["variable", "mode", "focus", "unconstrained", "interrupt"])
def test_an_update_that_qr_cannot_save_leaves_the_solver_on_cholesky(mistake):
    def interrupt_once_solving(x):
        if x != 0.0:
            raise KeyboardInterrupt
        return x - 1

    factors, start, variables = models.random_problem(3)
    solver, twin = (solved(factors, start, qr_fallback=True) for _ in range(2))
    stopping = residual_factor(interrupt_once_solving, {9: float}, gtsam.noiseModel.Unit.Create(1))
    new, pair = gtsam.Values(), gtsam.Values()
    for values, key in ((new, 9), (pair, 8), (pair, 9)):
        values.insert(key, 0.0)
    arguments = {
        "variable": {"guess": {Discrete("mistyped", 2): 0}},
        "mode": {"guess": {variables[0]: 99}},
        "focus": {"focus": [77]},
        "unconstrained": {"factors": [between(8, 9, 1.0)], "values": pair},
        "interrupt": {"factors": [stopping], "values": new},
    }[mistake]
    with pytest.raises(KeyboardInterrupt if mistake == "interrupt" else SolverError):
        solver.update(**arguments, remove=[factors[5]])

    assert solver.options == twin.options
    assert factors[5] in solver and 9 not in solver
    assert solver.estimate().equals(twin.estimate(), 1e-9)
    assert [solver.mode(d) for d in variables] == [twin.mode(d) for d in variables]


def test_an_update_that_reaches_most_of_a_large_graph_gives_the_same_result(monkeypatch):
    def run():
        chain = [between(key, key + 1, 1.0) for key in range(20)]
        solver = solved([anchor := prior(0, 0.0), *chain], scalars([0.0] * 21))
        solver.update([prior(0, 5.0), between(0, 20, 21.0)], remove=[anchor])
        solver.update(remove=chain[3:4])
        return solver.estimate(), solver.covariance(4, 9)

    values, covariance = run()
    monkeypatch.setattr("dcsam_ros.solver.continuous._MAX_INCREMENTAL", 3)
    assert run()[0].equals(values, 1e-9)
    assert run()[1] == pytest.approx(covariance)


def test_converge_is_not_cut_short_by_a_large_error_elsewhere():
    noise = gtsam.noiseModel.Unit.Create(1)
    factors = [
        residual_factor(lambda x: x**3 - 8, {0: float}, noise),
        prior(1, 99.0),
        prior(1, -99.0),
    ]
    solver = solved(factors, scalars([2.3, 0.0]), relinearize_threshold=1e-6, settle_ratio=1e9)
    solver.converge()
    assert value(solver, 0) == pytest.approx(2, abs=1e-9)

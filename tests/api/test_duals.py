"""Dual values, against those of CVXPY on Clarabel, and against the conditions that define them."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxonline as co
from benchmarks.field_models import exact
from tests.fixtures.runs import polytope
from tests.problems.test_field_models import solved_ticks
from tests.spies import watch_solvers

RNG = np.random.default_rng(13)
ROWS, GOAL = RNG.standard_normal((2, 3)), 2 * RNG.standard_normal((2, 3, 3))
WEIGHTS = np.array([[0.2, 0.5], [0.3, 0.25], [0.5, 0.25]])

# Each binds a matrix X, with a parameter p near 1, and has one multiplier.
REAL = {
    "bounds": lambda X, p: [X <= p, X >= -0.5 * p],
    "merged rows": lambda X, p: [
        -3 * X <= 1,
        2 * X <= p,
        X <= 0.55,
        ROWS @ X <= p - 1,
        2 * ROWS @ X <= 0,
    ],
    "fixed entries": lambda X, p: [-2 * X[0, 1:] == p, X <= 0.3, cp.sum(X) == -p],
    "moving rows": lambda X, p: [p * ROWS @ X <= -0.1, p * X[0] == 1 + X[1]],
    "classes": lambda X, p: [cp.NonNeg(X[0] - p), cp.Zero(X[2] - p), cp.NonNeg(1 - X[1])],
    "abs": lambda X, p: [2 * cp.abs(X.T - 0.1) <= p],
    "pos": lambda X, p: [cp.pos(X[:2]) + X[1:] <= p],
    "max": lambda X, p: [cp.max(X, axis=0) <= 0.1 * p, cp.max(cp.abs(X)) <= 1.5],
    "l1 ball": lambda X, p: [3 * cp.norm(X, 1, axis=0) <= p],
    "l2 ball": lambda X, p: [cp.norm(X, 2, axis=1) <= p, cp.norm(X[:, 0]) <= 0.5],
    "norm below affine": lambda X, p: [2 * cp.norm(X[1:], 2, axis=0) <= X[0] + p],
    "squares": lambda X, p: [cp.sum_squares(X[0]) <= p, cp.square(X[1:]) <= p / 4],
    "moving weight": lambda X, p: [3 * p * cp.abs(X[0]) <= 1, cp.norm(2 * p * X[1]) <= 1],
    "smooth atom": lambda X, p: [cp.exp(X[:2]) + cp.square(X[1:]) <= p],
    "scalar atoms": lambda X, p: [cp.quad_over_lin(X[0], X[1, 0]) <= p, cp.geo_mean(X[2]) >= p],
    "concave side": lambda X, p: [cp.log(X[:, :2]) >= p - 1, cp.lambda_max(X + X.T) <= 8],
    "not DPP": lambda X, p: [p * p * X[0] <= 0.1, cp.norm(X[1] / p) <= 1],
    "second-order": lambda X, p: [cp.SOC(X[0, 0] / 10 + p / 2, X[1]), cp.SOC(p, X[2])],
    "second-order rows": lambda X, p: [cp.SOC(X[:, 0] + p, X[:, 1:], axis=1)],
    "second-order columns": lambda X, p: [cp.SOC(X[0] + p, X[1:], axis=0)],
    "semidefinite": lambda X, p: [X + X.T >> p * np.eye(3), cp.trace(X) == 3],
    "exponential": lambda X, p: [cp.ExpCone(X[0], X[1] + 4 * p, X[2])],
    "power": lambda X, p: [cp.PowCone3D(X[0], X[1], X[2] + 3 * p, 0.3)],
    "power, N-D": lambda X, p: [cp.PowConeND(X[:, :2], X[:2, 2] + 6 * p, WEIGHTS)],
}
COMPLEX = {
    "complex equality": lambda Z, p: [ROWS @ Z == p * (1 + 2j), cp.real(Z[0]) <= 0.1],
    "modulus": lambda Z, p: [cp.abs(Z) <= p],
    "Hermitian": lambda Z, p: [cp.hermitian_wrap(Z + Z.H) >> p * np.eye(3)],
}
OPTIONS = {"one step": {}, "auto": {"tol": "auto"}, "Hessian": {"metric": "hessian"}}


def projection(constrain, is_complex=False, sense=cp.Minimize):
    X, p = cp.Variable((3, 3), complex=is_complex), cp.Parameter(pos=True, value=1.0, name="p")
    cost = cp.sum_squares(X - (GOAL[0] + 1j * GOAL[1] if is_complex else GOAL[0]))
    return cp.Problem(sense(cost if sense is cp.Minimize else -cost), constrain(X, p))


def expected_duals(problem, tick):
    exact(problem, tick)
    return copy.deepcopy([constraint.dual_value for constraint in problem.constraints])


def assert_same_dual(found, expected, atol=2e-4):
    assert isinstance(found, list) == isinstance(expected, list)
    for mine, theirs in zip(*(v if isinstance(v, list) else [v] for v in (found, expected))):
        assert np.shape(mine) == np.shape(theirs)
        assert_allclose(mine, theirs, rtol=2e-4, atol=atol)


def assert_optimal_multipliers(problem, duals):
    """The problem holds its minimiser. That must minimise the Lagrangian, at the same value."""
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    best, point = sign * problem.value, {v: v.value for v in problem.variables()}
    lagrangian = sign * problem.objective.expr
    for constraint, dual in zip(problem.constraints, duals):
        if not isinstance(constraint, cp.constraints.Equality):
            assert np.min(dual) >= -1e-7 * max(np.max(dual), 1)
            dual = np.maximum(dual, 0)
        lagrangian += cp.sum(cp.multiply(dual, constraint.expr))
    size = max(abs(best), 1e-3)
    distance = sum(cp.sum_squares((v - x) / (1 + abs(x).max())) for v, x in point.items())
    exact(relaxed := cp.Problem(cp.Minimize(lagrangian / size + distance)))
    assert relaxed.value == pytest.approx(best / size, abs=1e-5)


@pytest.mark.parametrize("name", REAL | COMPLEX)
def test_every_kind_of_constraint_under_every_prox(name):
    sense = cp.Maximize if len(name) % 2 else cp.Minimize
    problem = projection((REAL | COMPLEX)[name], name in COMPLEX, sense)
    ticks = [{"p": 0.9}, {"p": 1.2}]
    trackers = [co.compile(problem, **options) for options in OPTIONS.values()]
    results = [[tracker.step(tick) for tracker in trackers] for tick in ticks]
    results[-1].append(trackers[0].reference())
    for tick, of_tick in zip(ticks, results):  # all are read after the parameter has moved on
        expected = expected_duals(problem, tick)
        assert max(np.abs(v.value).max() for v in problem.constraints[0].dual_variables) > 0.1
        problem.param_dict["p"].value = 5.0
        for result in of_tick:
            for constraint, dual in zip(problem.constraints, expected):
                assert_same_dual(result.dual(constraint), dual)


@pytest.mark.filterwarnings("ignore:.* a sparse CVXPY expression")
@pytest.mark.parametrize(
    "kind",
    [{}, {"PSD": True}, {"diag": True}, {"sparsity": ([0, 1, 2], [0, 1, 2])}, {"complex": True}],
    ids=str,
)
def test_the_kept_solve_follows_every_kind_of_parameter(kind):
    x, M = cp.Variable(3), cp.Parameter((3, 3), name="M", **kind)
    cost = (
        cp.quad_form(x, M)
        if "PSD" in kind
        else cp.sum_squares(cp.real(M) @ x if M.is_complex() else M @ x)
    )
    limits = [cp.SOC(cp.Constant(2), x), (cp.imag(M) if M.is_complex() else M) @ x >= 1]
    problem = cp.Problem(cp.Minimize(cost - 9 * x[0]), limits)
    tracker = co.compile(problem)
    for k in range(3):
        value = np.diag([1.0, 2 + k, 3])
        if not ("diag" in kind or "sparsity" in kind):
            value[0, 1] = value[1, 0] = 0.2 * (k % 2)  # zeros come and go
        tick = {"M": value * (1 + 2j if "complex" in kind else 1)}
        step = tracker.step(tick)
        for limit, dual in zip(limits, expected_duals(problem, tick)):
            assert_same_dual(step.dual(limit), dual)


@pytest.mark.parametrize("axis", [None, 0, 1])
def test_a_cone_of_complex_vectors_has_the_dual_that_stationarity_gives(axis):
    """CVXPY has none to compare with."""
    goal = GOAL[0, :2] + 1j * GOAL[1, :2] if axis is not None else GOAL[0, 0] + 1j * GOAL[1, 0]
    Z, bound = (
        cp.Variable(goal.shape, complex=True),
        np.ones(goal.shape[1 - axis] if axis is not None else 1),
    )
    cone = cp.SOC(bound, Z, axis=axis or 0)
    step = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(Z - goal)), [cone]), tol=1e-8).step()
    of_bound, of_vectors = step.dual(cone)
    assert_allclose(np.reshape(of_vectors, goal.shape), 2 * (step[Z] - goal), atol=1e-4)
    assert_allclose(of_bound, np.linalg.norm(2 * (step[Z] - goal), axis=axis), atol=1e-4)
    assert of_bound.dtype == float


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_multipliers_that_are_not_unique_belong_together(options):
    def twice(X, p):
        return [X <= p, 2 * X <= 2 * p, X[0] == 1, cp.abs(X) <= 1, *[X[1] >= -0.2] * 2]

    problem = projection(twice)
    step, distinct = co.compile(problem, **options).step(), problem.constraints[:-1]
    exact(problem := cp.Problem(problem.objective, distinct))
    assert_optimal_multipliers(problem, [step.dual(constraint) for constraint in distinct])


@pytest.mark.parametrize("name", ["car", "dispatch", "cvar", "factor_portfolio", "multi_period"])
def test_the_prices_of_field_models_are_optimal_and_need_no_solve(name, monkeypatch):
    *_, (step, solved) = solved_ticks(name)
    calls = watch_solvers(monkeypatch)
    duals = [step.dual(c) for c in step._auditor.plan.model.problem.constraints]
    assert calls == []
    assert_optimal_multipliers(solved, duals)


@pytest.mark.parametrize(
    "options",
    [
        {"margin": 0.05, "tol": "auto"},
        {"metric": "hessian", "prox_solver": "OSQP", "prox_iters": 3},
        {"metric": "hessian", "prox_solver": "OSQP", "tol": 0.3},
        {"metric": "hessian", "gradient": co.Noisy(1.0, seed=0)},
    ],
    ids=["margin", "capped", "loose", "noisy"],
)
def test_an_inexact_tick_has_the_multipliers_of_the_problem_as_written(options):
    problem, tick = polytope()
    step = co.compile(problem, **options).step(tick(1))
    for constraint, dual in zip(problem.constraints, expected_duals(problem, tick(1))):
        assert_same_dual(step.dual(constraint), dual, atol=1e-5)


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_a_limit_that_is_absent_has_no_price(options):
    x, upper, radius = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    limits = [x <= upper, cp.norm(x) <= radius]
    tracker = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), limits), **options)
    step = tracker.step({upper: [1, np.inf], radius: np.inf})
    assert_allclose(step.dual(limits[0]), [4, 0], atol=1e-6)
    assert step.dual(limits[1]) == pytest.approx(0, abs=1e-6)


def test_duals_cost_one_solve_when_read_and_change_nothing(monkeypatch):
    problem, twin = (projection(REAL["bounds"]) for _ in range(2))
    calls, tracker, untouched = watch_solvers(monkeypatch), co.compile(problem), co.compile(twin)
    step, (upper, lower) = tracker.step({"p": 1.0}), problem.constraints
    pickle.dumps(step)
    assert calls == []
    first, solves = step.dual(upper), len(calls)
    first[:] = np.nan
    assert np.isfinite(step.dual(upper)).all() and step.dual(lower).any()
    assert len(calls) == solves > 0
    assert upper.dual_value is None and problem.status is None
    untouched.step({"p": 1.0})
    assert_allclose(*(next(iter(t.step({"p": 2.0}).values())) for t in (tracker, untouched)), 0)


@pytest.mark.parametrize("duplicate", [copy.copy, lambda r: pickle.loads(pickle.dumps(r))])
def test_a_copy_has_the_duals_that_were_read(duplicate):
    problem = projection(REAL["bounds"])
    tracker, (upper, lower) = co.compile(problem), problem.constraints
    for result in (tracker.step(), tracker.reference()):
        with pytest.raises(co.Error, match="read before"):
            duplicate(result).dual(upper)
        result.dual(upper)
        assert_allclose(duplicate(result).dual(lower), result.dual(lower), 0)


def test_only_a_constraint_of_the_problem_has_a_dual():
    problem = projection(REAL["bounds"])
    step, (X,) = co.compile(problem).step(), problem.variables()
    for stranger in (X <= 1, X, "p"):
        with pytest.raises(KeyError, match="not a constraint of this problem"):
            step.dual(stranger)

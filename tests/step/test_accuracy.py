"""With `tol`, "ok" means right, in any units, and whether or not g is strongly convex."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import cvxonline as co
from benchmarks.field_models import exact
from benchmarks.workloads import WORKLOADS
from tests.spies import methods, watch_solvers


def clarabel(problem):
    """Return the optimal value and the variables by name, from a problem of its own."""
    fresh = cp.Problem(problem.objective, problem.constraints)
    point = exact(fresh)
    return fresh.value, point


@pytest.mark.parametrize("tol", [1e-3, 1e-6, "auto"])
def test_a_battery_in_watts_leaves_the_start(tol):
    power, price = cp.Variable(2), cp.Parameter(2, value=np.array([1e-4, 3e-4]))
    cost = price @ power + cp.square(cp.sum(power))
    problem = cp.Problem(cp.Minimize(cost), [cp.abs(power) <= 3000])
    problem.solve(method="online", tol=tol)
    assert problem.status == cp.OPTIMAL
    assert_allclose(power.value, [3000 - 5e-5, -3000], atol=1e-2, rtol=0)


def test_a_small_gradient_does_not_pass_for_convergence():
    x, z, r = cp.Variable(), cp.Variable(), cp.Parameter(value=0.2)
    problem = cp.Problem(cp.Minimize(1e-4 * (x - r) ** 2 + cp.abs(z) ** 1.5))
    step = co.compile(problem, tol=1e-4).step()
    assert step.status == "ok"
    assert step[x] == pytest.approx(0.2, abs=1e-3)


@pytest.mark.parametrize("scale", [1e-8, 1e-4, 1, 1e6])
def test_a_gentle_slope_is_followed_to_its_end(scale):
    x = cp.Variable(2)
    cost = scale * (cp.square(x[0] - 1) + 1e-4 * x[1])
    step = co.compile(cp.Problem(cp.Minimize(cost), [x[1] >= -1000]), tol=1e-4).step()
    assert step.status == "ok"
    assert_allclose(step[x], [1, -1000], atol=1e-3, rtol=0)


def test_a_trust_region_step_with_a_heavy_penalty():
    state, push, fudge = cp.Variable((2, 5)), cp.Variable((1, 5)), cp.Variable((2, 4))
    peak, radius = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    guess = cp.Parameter((2, 5), value=np.vstack([np.linspace(4, 0, 5), np.zeros(5)]))
    A, B = np.array([[1, 0.2], [0, 1]]), np.array([[0], [0.2]])
    constraints = [
        state[:, 0] == [4, 0],
        state[:, -1] == 0,
        state[:, 1:] == A @ state[:, :-1] + B @ push[:, :-1] + fudge,
        cp.abs(push) <= peak,
        cp.sum_squares(state - guess) + cp.sum_squares(push) <= radius,
    ]
    cost = peak + 1e5 * cp.norm(fudge, "inf") + 1e-3 * radius
    problem = cp.Problem(cp.Minimize(cost), constraints)
    step = co.compile(problem, tol=1e-4).step()
    assert step.objective == pytest.approx(clarabel(problem)[0], rel=1e-3)


def test_an_unused_slack_with_a_huge_price_costs_no_digits():
    u, slack, floor = cp.Variable(2), cp.Variable(nonneg=True), cp.Parameter(value=-0.5)
    cost = cp.sum_squares(u - [-1, 0.3]) + 1e8 * slack
    problem = cp.Problem(cp.Minimize(cost), [u[0] + slack >= floor, cp.abs(u) <= 1])
    step = co.compile(problem, tol=1e-4).step()
    assert step.status == "ok"
    assert_allclose(step[u], [-0.5, 0.3], atol=1e-4)


@pytest.mark.parametrize(("hours", "solver"), [(288, None), (48, "OSQP"), (48, "PIQP")])
def test_a_day_of_storage_as_prices_slide(hours, solver):
    power, energy, price = cp.Variable(hours), cp.Variable(hours + 1), cp.Parameter(hours)
    limits = [energy[0] == 5, energy[1:] == energy[:-1] + power / 4, energy >= 1, energy <= 9]
    cost = price @ power + 1e-3 * cp.sum_squares(power)
    problem = cp.Problem(cp.Minimize(cost), [*limits, cp.abs(power) <= 5])
    tracker = co.compile(problem, tol=1e-4, prox_solver=solver)
    for k in range(3):
        step = tracker.step({price: np.sin((np.arange(hours) + k) / 4)})
        assert step.status == "ok"
        assert step.violation < 1e-6
        assert step.objective == pytest.approx(clarabel(problem)[0], rel=1e-6)


RNG = np.random.default_rng(0)
A, G, TALL = (RNG.standard_normal(shape) for shape in [(12, 6), (4, 6), (150, 80)])
# For each, the size of x, and the cost and the constraints for x and a drifting b of 12 entries.
SHAPES = {
    "lasso": (6, lambda x, b: (cp.sum_squares(A @ x - b) + cp.norm1(x), [])),
    "large box": (
        80,
        lambda x, b: (cp.sum_squares(TALL @ x - 5 * TALL[:, :12] @ b), [x >= -1, x <= 1]),
    ),
    "singular QP": (
        6,
        lambda x, b: (cp.sum_squares(A[:2] @ x) + b[:6] @ x, [G @ x <= 1, cp.abs(x) <= 2]),
    ),
    "LP": (6, lambda x, b: (b[:6] @ x, [G @ x <= 1, cp.abs(x) <= 2])),
    "cone": (6, lambda x, b: (b[:6] @ x, [cp.norm(A @ x - 0.1) <= 1, x >= -0.2])),
    "logistic": (6, lambda x, b: (cp.sum(cp.logistic(np.vstack([A[:6], -A[:6]]) @ x - b)), [])),
    "log": (6, lambda x, b: ((2 + b[:6]) @ x - cp.sum(cp.log(x)), [cp.sum(x) <= 2])),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("weight", "unit"), [(1, 1), (1e-8, 1), (1e8, 1), (1, 1e-5), (1, 1e5), (1e-6, 1e4), (1e6, 1e-4)]
)
def test_auto_is_right_at_any_scale(shape, weight, unit):
    size, parts = SHAPES[shape]
    x, plain, b = cp.Variable(size), cp.Variable(size, name="plain"), cp.Parameter(12)
    cost, constraints = parts(x / unit, b)
    tracker = co.compile(cp.Problem(cp.Minimize(weight * cost), constraints), tol="auto")
    cost, constraints = parts(plain, b)
    unscaled = cp.Problem(cp.Minimize(cost), constraints)
    for k in range(3):
        step = tracker.step({b: np.sin(np.arange(1, 13) + 0.2 * k)})
        expected = exact(unscaled)["plain"]
        assert step.status == "ok"
        assert norm(step[x] / unit - expected) <= 1e-4 * norm(expected)
        assert step.objective / weight == pytest.approx(unscaled.value, rel=1e-6)


# Each is bounded when the slope is zero.
UNBOUNDED = {
    "flat direction": lambda x, slope: (cp.square(x[0] - 1) + 1e-4 * slope * x[1], []),
    "slanted flat direction": lambda x, slope: (cp.square(x[0] - x[1]) + slope * x[0], [x <= 3]),
    "linear on a box": lambda x, slope: (x[0] + slope * x[1], [x[0] >= 1, x[1] <= 0]),
    "linear on rows": lambda x, slope: (x[0] + slope * x[1], [x[0] >= 1, x[1] <= 2 * x[0]]),
    "linear on a cone": lambda x, slope: (x[0] + 3 * slope * x[1], [cp.norm(x + 1) <= 2 * x[0]]),
    "logistic": lambda x, slope: (cp.sum(cp.logistic(x) + cp.logistic(-x)) + 2 * slope * x[1], []),
    "exp": lambda x, slope: (cp.exp(x[0]) - x[0] + slope * x[1], []),
}


@pytest.mark.parametrize("name", UNBOUNDED)
@pytest.mark.parametrize(("tol", "scale"), [(1e-4, 1), (1e-4, 1e-4), ("auto", 1e4)])
def test_an_unbounded_problem_says_so(name, tol, scale):
    x, slope = cp.Variable(2), cp.Parameter()
    cost, constraints = UNBOUNDED[name](x, slope)
    tracker = co.compile(cp.Problem(cp.Minimize(scale * cost), constraints), tol=tol)
    for k in (1, 2):  # from cold, and then in a run
        with pytest.raises(co.StepError, match=r"\bis unbounded"):
            tracker.step({slope: 1.0})
        step = tracker.step({slope: 0.0})
        assert (step.k, step.status) == (k, "ok")


@pytest.mark.parametrize("weight", [0, 1])
@pytest.mark.parametrize("tol", ["auto", 1e-6])
def test_a_logarithm_that_falls_for_ever_is_not_ok(weight, tol):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(weight * cp.square(x[1]) - cp.log(x[0])))
    with pytest.raises(co.StepError):
        co.compile(problem, tol=tol).step()


@pytest.mark.parametrize("tol", [1e-6, "auto"])
def test_a_descent_ray_does_not_hide_a_conflict(tol):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(x[2]), [x[0] + x[1] >= 2, x[0] + 2 * x[1] <= 1, x[1] >= 0])
    with pytest.raises(co.InfeasibleError):
        co.compile(problem, tol=tol).step()


@pytest.mark.parametrize("limit", [1e-4, 1, 1e4, 1e8])
def test_a_cone_whose_entries_differ_in_size(limit):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(x[0]), [cp.square(x[0]) <= x[1], x[1] <= limit])
    step = co.compile(problem, tol="auto").step()
    assert step.status == "ok"
    assert step[x][0] == pytest.approx(np.sqrt(limit), rel=1e-5)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_a_row_that_changes_its_units_during_a_run_still_binds(factor):
    x, row, side = cp.Variable(3), cp.Parameter(3), cp.Parameter()
    problem = cp.Problem(cp.Minimize(-cp.sum(x)), [row @ x <= side, x >= 0, x[0] - x[1] <= 5])
    tracker = co.compile(problem, tol="auto")
    for unit, limit in [(1, 4), (factor, 2), (1, 3)]:
        step = tracker.step({row: unit * np.array([2.0, 3, 1]), side: unit * limit})
        assert step.status == "ok"
        assert_allclose(step[x], [0, 0, limit], atol=1e-6)


LINEAR = {
    "box": lambda x: (0, [x >= -1, x <= 3000]),
    "simplex": lambda x: (0, [x >= 0, cp.sum(x) == 1]),
    "ball": lambda x: (0, [cp.norm(x) <= 50]),
    "polytope": lambda x: (0, [G @ x <= 1, cp.abs(x) <= 200]),
    "ellipsoid": lambda x: (0, [cp.norm(A @ x - 0.1) <= 1]),
    "least deviations": lambda x: (3 * cp.norm1(A @ x - np.arange(12)), []),
}


@pytest.mark.parametrize("name", LINEAR)
def test_with_a_linear_g_the_default_tick_is_the_minimiser(name):
    x, price = cp.Variable(6, name="x"), cp.Parameter(6)
    term, constraints = LINEAR[name](x)
    problem = cp.Problem(cp.Minimize(price @ x + term), constraints)
    tracker = co.compile(problem)
    for values in np.random.default_rng(1).uniform(-1, 1, (4, 6)):
        step = tracker.step({price: values})
        value, point = clarabel(problem)
        assert step.status == "ok"
        assert step.objective == pytest.approx(value, rel=1e-6)
        assert norm(step[x] - point["x"]) <= 1e-4 * norm(point["x"])


def logistic_with_intercept():
    rng = np.random.default_rng(2)
    features = rng.standard_normal((200, 20))
    signs = np.sign(features @ rng.standard_normal(20) + 1 + 3 * rng.standard_normal(200))
    w, intercept, offset = cp.Variable(20), cp.Variable(), cp.Parameter(200)
    losses = cp.logistic(-cp.multiply(signs, features @ w + intercept + offset))
    problem = cp.Problem(cp.Minimize(cp.sum(losses) / 200 + 0.01 * cp.norm1(w)))
    return problem, lambda k: {offset: 0.3 * np.sin(np.arange(200) + 0.05 * k)}


def wide_lasso():
    rng = np.random.default_rng(3)
    rows, truth = rng.standard_normal((60, 300)) / 60**0.5, np.zeros(300)
    truth[:5] = 3, -2, 2, -3, 4
    x, b = cp.Variable(300), cp.Parameter(60)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(rows @ x - b) + 0.6 * cp.norm1(x)))
    return problem, lambda k: {b: rows @ truth + 0.1 * np.sin(np.arange(60) + 0.05 * k)}


@pytest.mark.parametrize("model", [logistic_with_intercept, wide_lasso])
@pytest.mark.parametrize("tol", [1e-4, "auto"])
def test_with_no_strong_convexity_gradient_steps_still_do_the_work(model, tol, monkeypatch):
    (problem, tick), solvers = model(), watch_solvers(monkeypatch)
    tracker = co.compile(problem, tol=tol)
    tracker.step(tick(0))
    solvers.clear()  # a cold start may need one
    for k in range(1, 9):
        step = tracker.step(tick(k))
        assert step.status == "ok"
        if k % 4 == 0:
            value, point = clarabel(problem)
            assert step.objective == pytest.approx(value, rel=1e-6)
            assert norm(np.hstack([step[name] - point[name] for name in point])) <= 1e-4
    tried, left_out = methods(tracker)
    assert tracker.strong_convexity == 0
    assert "Barzilai-Borwein" in tried[0]
    assert left_out == solvers == []


def test_a_few_warm_projections_are_preferred_to_a_cone_solve():
    problem, ticks = WORKLOADS["network"](scale=10)
    tracker = co.compile(problem, tol=1e-4)
    assert [tracker.step(next(ticks)).status for _ in range(5)] == ["ok"] * 5
    assert "Barzilai-Borwein" in methods(tracker)[0][0]


@pytest.mark.parametrize("size", [1, 3, 12])
def test_a_norm_that_reaches_zero_is_not_unbounded(size):
    rng, z = np.random.default_rng(size), cp.Variable(size, complex=True)
    A = np.eye(size) / (1 + 1j) + np.triu(rng.standard_normal((size, size)), 1) / 10
    step = co.compile(cp.Problem(cp.Minimize(cp.norm1(A @ z - 1))), tol="auto").step()
    assert step.status == "ok"
    assert_allclose(A @ step[z], 1, atol=1e-7)

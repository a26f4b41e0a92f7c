import itertools

import cvxpy as cp
import numpy as np
import pytest

import cvxonline as co
from benchmarks.workloads import WORKLOADS
from cvxonline._api import stepping
from cvxonline._step import stopping
from tests.streams import SETS, Stream, design, distance, norm, settle, take


@pytest.mark.parametrize("name", WORKLOADS)
def test_each_workload_tracks_and_then_reaches_the_minimiser(name):
    problem, ticks = WORKLOADS[name](seed=2)
    tracker = co.compile(problem)
    for tick in take(ticks, 100):
        step = tracker.step(tick)
    best = tracker.reference()
    assert distance(step, best) < 0.1 * norm(best) and step.violation < 1e-8
    step = settle(tracker)
    assert distance(step, best) < 1e-6 * norm(best)
    assert step.objective == pytest.approx(best.objective, rel=1e-7)


@pytest.mark.parametrize("name", WORKLOADS)
def test_tol_is_met_in_few_steps_on_each_workload(name):
    problem, ticks = WORKLOADS[name](seed=3)
    tracker = co.compile(problem, tol=1e-4)
    steps = [tracker.step(tick) for tick in take(ticks, 30)]
    assert all(step.status == "ok" and step.error_bound <= 1e-4 for step in steps)
    assert distance(steps[-1], tracker.reference()) <= steps[-1].error_bound + 1e-8
    assert np.median([step.steps for step in steps]) <= 15


@pytest.mark.parametrize("kind", ["none", "l1 and box", "polytope", "differences"])
@pytest.mark.parametrize("metric", [None, "hessian"])
def test_a_qp_of_condition_1e6_reaches_tol_in_a_few_steps(kind, metric):
    stream = Stream(kind, condition=1e6)
    tracker = co.compile(stream.problem, tol=1e-6, metric=metric)
    for _ in range(4):
        step = tracker.step(stream.tick())
        assert step.status == "ok" and step.steps <= 3
    assert np.linalg.norm(step["x"] - tracker.reference()["x"]) <= 1e-6


def test_one_newton_step_solves_a_qp():
    stream = Stream("l1 and box", condition=1e4)
    step = co.compile(stream.problem, metric="hessian").step()
    np.testing.assert_allclose(step["x"], stream.minimiser(), atol=1e-7)


CURVED = {
    "logistic": lambda r, x: cp.sum(cp.logistic(10 * r)) + 1e-3 * cp.sum_squares(x),
    "huber": lambda r, x: cp.sum(cp.huber(20 * r, 0.1)),
    "exp": lambda r, x: cp.sum(cp.exp(r) + cp.exp(-2 * r)),
    "barrier": lambda r, x: cp.sum(x) - cp.sum(cp.log(9 - r)) - cp.sum(cp.log(9 + r)),
    "log_sum_exp": lambda r, x: cp.log_sum_exp(cp.hstack([r, -r])) + 1e-2 * cp.sum_squares(x),
}


@pytest.mark.parametrize("name", CURVED)
@pytest.mark.parametrize("options", [{"metric": "hessian", "steps": 60}, {"tol": 1e-7}])
def test_curved_problems_converge_from_far_away(name, options):
    rng, x = np.random.default_rng(0), cp.Variable(4)
    cost = CURVED[name](design(rng, 12, 4, 100) @ x - rng.standard_normal(12), x)
    tracker = co.compile(
        cp.Problem(cp.Minimize(cost + 0.1 * cp.norm1(x))), x0={x: np.full(4, 5.0)}, **options
    )
    step = tracker.step()
    assert step.status == "ok"
    np.testing.assert_allclose(step[x], tracker.reference()[x], atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_newton_steps_on_an_exact_solver_prove_their_own_answer(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    cost = CURVED["logistic"](design(rng, 12, 4, 100) @ x - rng.standard_normal(12), x)
    problem = cp.Problem(cp.Minimize(cost + 0.1 * cp.norm1(x)))
    tracker = co.compile(problem, x0={x: np.full(4, 5.0)}, tol=1e-7, native=False)
    step = tracker.step()
    assert step.status == "ok"
    assert step.error_bound <= 1e-7
    assert step.prox_iters < 200  # an interior point, after them, would take 500
    np.testing.assert_allclose(step[x], tracker.reference()[x], atol=1e-6)


@pytest.mark.parametrize("seed", [2, 6, 15, 19])
def test_a_hessian_that_no_solver_can_take_gives_way_to_a_gradient_step(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    cost = CURVED["exp"](design(rng, 12, 4, 100) @ x - rng.standard_normal(12), x)
    problem, x.value = cp.Problem(cp.Minimize(cost + 0.1 * cp.norm1(x))), np.full(4, 5.0)
    before = problem.objective.value
    assert co.compile(problem, metric="hessian", steps=20).step().objective < 1e-3 * before


@pytest.mark.parametrize("kind", ["none", "l1 and box", "polytope", "overlap"])
def test_momentum_needs_far_fewer_steps(kind):
    stream = Stream(kind, condition=2000, size=1e3 if kind == "none" else 1)
    tracker = co.compile(stream.problem, accelerate=True)
    error = np.linalg.norm(settle(tracker, 700)["x"] - tracker.reference()["x"])
    assert error < 1e-5 * stream.size


def test_the_diagonal_metric_undoes_bad_scaling_and_keeps_the_closed_form():
    rng, x = np.random.default_rng(0), cp.Variable(6)
    units = np.geomspace(1e-2, 1e2, 6)
    cost = cp.sum_squares(design(rng, 9, 6, 4) * units @ x - 1) + 0.01 * cp.norm1(x)
    tracker = co.compile(cp.Problem(cp.Minimize(cost), [x >= -20]), metric="diagonal", steps=60)
    np.testing.assert_allclose(tracker.step()[x] * units, tracker.reference()[x] * units, atol=1e-6)
    assert "closed form: l1" in tracker.explain()


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize(
    "options", [{"metric": "diagonal"}, {"metric": "diagonal", "accelerate": True}, {"predict": 3}]
)
def test_every_method_has_the_minimiser_as_its_fixed_point(kind, options):
    stream = Stream(kind)
    step = settle(co.compile(stream.problem, **options), 150)
    np.testing.assert_allclose(step["x"], stream.minimiser(), atol=1e-6)


def test_without_strong_convexity_tol_is_on_the_residual_and_says_so():
    rng, x = np.random.default_rng(0), cp.Variable(20)
    A, b = rng.standard_normal((8, 20)), rng.standard_normal(8)
    tracker = co.compile(
        cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + 0.1 * cp.norm1(x))), tol=1e-7
    )
    step = tracker.step()
    gradient, signs = A.T @ (A @ step[x] - b), np.sign(np.round(step[x], 7))
    residual = np.where(signs, gradient + 0.1 * signs, np.maximum(abs(gradient) - 0.1, 0))
    assert step.status == "ok" and step.error_bound == np.inf and np.linalg.norm(residual) <= 2e-7
    assert "stationarity residual" in tracker.explain()


def test_tol_solves_a_linear_program():
    x = cp.Variable(2)
    problem = cp.Problem(
        cp.Maximize(cp.sum(x)), [x >= 0, x[0] + 2 * x[1] <= 400, 3 * x[0] + x[1] <= 600]
    )
    step = co.compile(problem, tol=1e-8).step()
    assert step.status == "ok" and step.steps < 20
    np.testing.assert_allclose(step[x], [160, 120])


@pytest.mark.parametrize(
    "options", [{"tol": 1e-9, "steps": 2}, {"tol": 1e-30}, {"tol": 1e-6, "margin": 0.1}]
)
def test_a_tolerance_that_is_not_met_is_reported(options):
    step = co.compile(Stream().problem, **options).step()
    assert step.status == "capped" and step.error_bound > options["tol"]
    assert step.steps <= options.get("steps", 1000)


def test_a_time_limit_ends_the_tick_before_it_passes(monkeypatch):
    clock = itertools.count()  # each reading takes one second
    for module in (stopping, stepping):
        monkeypatch.setattr(module, "perf_counter", lambda: float(next(clock)))
    stream = Stream(condition=200)
    steps = [
        co.compile(stream.problem, time_limit=limit, x0=np.zeros(6)).step()
        for limit in (0.1, 8, 1e6)
    ]
    assert [step.status for step in steps] == ["capped", "capped", "ok"]
    assert steps[0].steps == 1 and 5 <= steps[1].steps <= 7
    assert steps[0].error_bound > steps[1].error_bound > 1e-9 > steps[2].error_bound


def mean_error(problem, ticks, exact, **options):
    tracker = co.compile(problem, x0=np.zeros(len(exact[0])), **options)
    errors = [np.linalg.norm(tracker.step(tick)["x"] - x) for tick, x in zip(ticks, exact)]
    return np.mean(errors[len(errors) // 2 :])


def exact_path(problem, ticks):
    tracker = co.compile(problem, tol=1e-9)
    return [tracker.step(tick)["x"] for tick in ticks]


@pytest.mark.parametrize("order", [2, 3, 5])
def test_prediction_cuts_the_lasso_error(order):
    problem, ticks = WORKLOADS["lasso"]()
    ticks = take(ticks, 200)
    exact = exact_path(problem, ticks)
    assert mean_error(problem, ticks, exact, predict=order) < mean_error(problem, ticks, exact) / 10


@pytest.mark.parametrize("order", [2, 4, 8])
@pytest.mark.parametrize("motion", ["noise", "jumps", "alternating"])
def test_prediction_is_safe_where_the_past_is_no_guide(order, motion):
    stream = Stream("none", condition=30)
    draws = stream.rng.standard_normal((120, 9))
    rows = {
        "noise": np.arange(120),
        "jumps": np.arange(120) // 10,
        "alternating": np.arange(120) % 2,
    }
    ticks = [{"b": b} for b in draws[rows[motion]]]
    exact = exact_path(stream.problem, ticks)
    plain = mean_error(stream.problem, ticks, exact)
    assert mean_error(stream.problem, ticks, exact, predict=order) < 1.2 * plain


def test_prediction_is_safe_as_parameters_race_to_the_edge_of_their_range():
    x, weight, room = cp.Variable(2), cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(x - 3) + weight * cp.norm1(x) - cp.sum(cp.log(x + 1e-3))
    tracker = co.compile(cp.Problem(cp.Minimize(cost), [x >= 0, cp.sum(x) <= room]), predict=3)
    for value in (9, 6, 3, 0.1, 0, 0, 5):
        step = tracker.step({weight: value, room: value})
        assert step.violation < 1e-9 and np.isfinite(step.objective)


def test_a_newton_step_finds_a_minimiser_that_is_far_away_or_in_uneven_units():
    rng, x = np.random.default_rng(0), cp.Variable(5)
    for units, size in ((np.ones(5), 1e9), (np.geomspace(1, 1e8, 5), 1.0)):
        A, best = design(rng, 8, 5) * units, size * rng.standard_normal(5) / units
        problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - A @ best)))
        step = co.compile(problem, metric="hessian", steps=2, x0=np.zeros(5)).step()
        np.testing.assert_allclose(step[x], best, rtol=1e-8)


def test_a_small_cost_does_not_pass_for_stationary():
    x = cp.Variable(2)
    step = co.compile(cp.Problem(cp.Minimize(1e-9 * cp.norm1(x - [30, 40]))), tol=1e-6).step()
    np.testing.assert_allclose(step[x], [30, 40])


@pytest.mark.parametrize("condition", [1e10, 1e12])
def test_the_bound_allows_for_rounding_in_the_gradient(condition):
    rng, x = np.random.default_rng(0), cp.Variable(6)
    A = np.round(design(rng, 9, 6, condition) * 2**10) / 2**10
    best = rng.integers(-3, 4, 6)
    step = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - A @ best))), tol=1e-9).step()
    assert step.status == "capped" and np.linalg.norm(step[x] - best) <= step.error_bound


def test_tol_stays_true_when_a_matrix_loses_its_curvature_between_ticks():
    rng, n = np.random.default_rng(0), 40
    x, P, q = cp.Variable(n), cp.Parameter((n, n), PSD=True), cp.Parameter(n)
    tracker = co.compile(cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 - q @ x)), tol=1e-4)
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    for least in (1, 1, 0.9, 0.81, 0.79, 0.02, 0.02, 1):
        matrix = basis * np.append(least, np.linspace(2, 3, n - 1)) @ basis.T
        step = tracker.step({P: matrix, q: rng.standard_normal(n)})
        error = np.linalg.norm(step[x] - np.linalg.solve(matrix, q.value))
        assert error <= step.error_bound <= 1e-4

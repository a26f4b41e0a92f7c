"""A part of a model in small units is solved as well beside Unix times as it is alone."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxonline as co
from cvxonline._errors import UnboundedError
from cvxonline._solvers.workspace import Workspace
from tests.claims.fine_parts import MILLISECONDS, SECONDS, Features, Model

ROUTES = {"default": {}, "python": {"native": False}, "reference": None}


def answers(problem, options, advance, ticks=3):
    """Yield each tick's answer, or None if it was refused. With no options it is the reference."""
    tracker = co.compile(problem, tol="auto", **(options or {}))
    for k in range(ticks):
        advance(k)
        try:
            answer = tracker.reference() if options is None else tracker.step()
        except co.StepError as error:
            assert not isinstance(error, (co.InfeasibleError, UnboundedError))
            yield None
        else:
            yield answer if options is None or answer.status == "ok" else None


def misses(features, options, seed=0):
    """Return each tick's miss, or nan if it was refused."""
    model = Model(features, seed)
    found = answers(model.problem, options, lambda k: model.advance())
    return np.array([model.miss(a[model.x], a[model.times]) if a else np.nan for a in found])


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("clock", ["fixed", "schedule", "smoothed"])
@pytest.mark.parametrize(("part", "is_curved"), [("rows", False), ("rows", True), ("ball", True)])
def test_the_times_lend_their_rounding_to_no_other_row(part, is_curved, clock, route):
    is_idle = clock != "fixed"
    for unit, now in ((1.0, SECONDS), *product((1e3, 1e-2, 1e-4), (SECONDS, MILLISECONDS))):
        features = Features(part, clock, unit, now, is_curved=is_curved, has_idle_rows=is_idle)
        assert (misses(features, ROUTES[route]) < 1e-5).all()


@pytest.mark.parametrize("route", ROUTES)
def test_no_random_model_is_wrong_and_nine_in_ten_are_solved(route):
    first = 100 * list(ROUTES).index(route)
    seeds = range(first, first + 20)
    found = np.array([misses(Features.drawn(seed), ROUTES[route], seed) for seed in seeds])
    assert not (found > 1e-5).any()
    assert np.isnan(found).mean() <= 0.1


TRAPS = {
    "an idle cone has drifted as far as the times": (315, "python"),
    "the cones are balanced at the point of a failed solve": (639, "python"),
    "no slope is left but that of a cone's level": (2041, "python"),
    "the times get new units once a solve has stalled": (2263, "python"),
    "SCS ends outside an exponential cone": (780, "reference"),
}


@pytest.mark.parametrize("trap", TRAPS)
def test_a_hard_model_is_right_or_refused(trap):
    seed, route = TRAPS[trap]
    assert not (misses(Features.drawn(seed), ROUTES[route], seed) > 1e-5).any()


@pytest.mark.parametrize("part", ["lasso", "ball", "soft maximum"])
def test_a_far_free_minimum_is_reached_although_other_entries_have_near_sides(part):
    features = Features(part, "smoothed", 1e-2, SECONDS, size=15, has_idle_rows=True)
    assert (misses(features, ROUTES["python"]) < 1e-5).all()


@pytest.mark.parametrize(("part", "is_curved"), [("rows", False), ("rows", True), ("ball", True)])
def test_a_part_with_an_offset_of_its_own_is_judged_by_that(part, is_curved):
    features = Features(part, "fixed", 1.0, MILLISECONDS, origin=5e6, is_curved=is_curved)
    assert (misses(features, ROUTES["python"]) < 1e-5).all()


@pytest.mark.parametrize("options", [{"accelerate": True}, {"steps": 3000}])
def test_gradient_steps_go_on_while_a_small_entry_moves(options):
    assert (misses(Features("plain", "tracked", 1.0, MILLISECONDS), options) < 1e-5).all()


def assert_two_parts_are_solved(route, has_ball, is_curved, units, levels, weight=1.0):
    """No row ties the parts. The second is linear, and its prices take each level in turn."""
    rng, price = np.random.default_rng(0), cp.Parameter(6)
    slope, (G, H) = 5 * rng.normal(size=6), rng.normal(size=(2, 12, 6))

    def stated(first, second, weight):
        cost = slope @ first + price @ second + (cp.sum_squares(first) if is_curved else 0)
        both = cp.hstack([first, second])
        limits = [G @ first <= 1, H @ second <= 1, both >= -3, both <= 3]
        return cp.Problem(cp.Minimize(weight * cost), limits + [cp.norm(first) <= 0.5] * has_ball)

    def advance(k):
        price.value = levels[k] * rng.normal(size=6)

    x, y, first, second = (cp.Variable(6) for _ in range(4))
    problem, plain = stated(x / units[0], y / units[1], weight), stated(first, second, 1)
    for answer in answers(problem, ROUTES[route], advance, len(levels)):
        best = plain.solve(solver=cp.CLARABEL)
        first.value, second.value = answer[x] / units[0], answer[y] / units[1]
        assert plain.objective.value == pytest.approx(best, abs=1e-5)
        assert max(np.max(limit.violation()) for limit in plain.constraints) < 1e-5


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("has_ball", [False, True])
@pytest.mark.parametrize("units", [(1e-6, 1e3), (1e6, 1e-6)])
def test_a_linear_part_that_stands_alone_may_be_in_any_units(units, has_ball, route):
    assert_two_parts_are_solved(route, has_ball, True, units, (1, 1))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("weight", [1e-12, 1e-8, 1e12])
def test_so_may_the_objective_of_such_a_model(weight, route):
    assert_two_parts_are_solved(route, True, True, (1, 1), (1, 1), weight)


@pytest.mark.parametrize("route", ["default", "python"])
@pytest.mark.parametrize("has_ball", [False, True])
@pytest.mark.parametrize("is_curved", [False, True])
def test_prices_that_are_only_noise_do_not_set_its_units(is_curved, has_ball, route):
    assert_two_parts_are_solved(route, has_ball, is_curved, (1, 1), (1e-17, 1, 1e-12))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("origin", [0, 1e6])
def test_shares_whose_prices_are_only_noise_still_add_up(origin, route):
    rng, x, y, price = np.random.default_rng(0), cp.Variable(6), cp.Variable(6), cp.Parameter(6)
    cost = cp.sum_squares(x - rng.normal(size=6)) + price @ (y - origin)
    limits = [cp.norm(x) <= 0.5, y >= origin, cp.sum(y - origin) == 1]

    def advance(k):
        price.value = (1e-17, 1, 1e-12)[k] * rng.normal(size=6)

    for answer in answers(cp.Problem(cp.Minimize(cost), limits), ROUTES[route], advance):
        shares = answer[y] - origin
        assert (shares.sum(), min(shares.min(), 0)) == pytest.approx((1, 0), abs=1e-6)
        assert price.value @ shares == pytest.approx(price.value.min(), abs=1e-5)


@pytest.mark.parametrize("route", ["default", "python"])
@pytest.mark.parametrize(
    ("has_turnover", "first"),
    [(False, (1, 0, 1e-30)), (False, (1e-17, 1e-17, 1)), (True, (1e-17, 1, 1))],
)
def test_noise_at_the_first_tick_spoils_no_later_one(has_turnover, first, route):
    """`first` scales the returns of one sleeve, the prices of another, and the second's budget."""
    rng, x, y = np.random.default_rng(0), cp.Variable(6), cp.Variable(4)
    returns, price, budget = cp.Parameter(6), cp.Parameter(4), cp.Parameter()
    cost = price @ y - returns @ x
    cost += 0.1 * cp.norm1(x - 1 / 6) if has_turnover else cp.sum_squares(x)
    limits = [x >= 0, cp.sum(x) == 1, y >= 0, cp.sum(y) == budget, y <= 1]
    problem = cp.Problem(cp.Minimize(cost), limits)

    def advance(k):
        of_returns, of_price, budget.value = (1, 1, 1) if k else first
        returns.value, price.value = of_returns * rng.normal(size=6), of_price * rng.normal(size=4)

    for step in answers(problem, ROUTES[route], advance):
        assert step.violation < 1e-6
        assert step.objective == pytest.approx(problem.solve(solver=cp.CLARABEL), abs=1e-6)


def test_noise_in_the_data_is_no_fine_part(monkeypatch):
    """A back-test feeds in holdings of 1e-12, which an interior point gave for zero."""
    rng, weights, runs = np.random.default_rng(0), cp.Variable(30, nonneg=True), []
    held = np.where(np.arange(30) < 5, 0.2, 1e-12 * rng.random(30))
    risk = cp.sum_squares(rng.normal(size=(30, 30)) @ weights) / 30
    cost = risk + 0.5 * cp.norm1(weights - held) - rng.normal(size=30) @ weights / 5
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(weights) == 1, cp.norm(weights) <= 0.9])
    solve = Workspace.solve_scaled
    monkeypatch.setattr(Workspace, "solve_scaled", lambda *given: runs.append(1) or solve(*given))
    step = co.compile(problem, tol="auto", native=False).step()
    assert step.status == "ok"
    assert 1 <= len(runs) <= 3
    assert step.objective == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)


@pytest.mark.parametrize("native", [None, False])
@pytest.mark.parametrize("form", ["vector", "scalars", "linear"])
def test_a_demand_that_has_died_away_is_no_fine_part(form, native):
    target, demand, spare = cp.Parameter(4), cp.Parameter(), cp.Variable()
    x = cp.hstack([cp.Variable() for _ in range(4)]) if form == "scalars" else cp.Variable(4)
    cost = -target @ x if form == "linear" else cp.sum_squares(x - target)
    limits = [cp.norm(x) <= 1, cp.log_sum_exp(x) <= 1.8, spare >= demand]
    problem = cp.Problem(cp.Minimize(cost + spare + spare**2), limits)
    tracker = co.compile(problem, tol="auto", native=native)
    for k in range(6):
        target.value, demand.value = np.full(4, 1 + k / 10), 1e-3**k
        step = tracker.step()
        assert step.status == "ok"
        assert step.objective == pytest.approx(problem.solve(solver=cp.CLARABEL), abs=1e-6)


@pytest.mark.parametrize("native", [None, False])
@pytest.mark.parametrize("cost", [cp.norm1, cp.norm])
def test_a_speed_that_has_died_away_is_no_fine_part(cost, native):
    """The dynamics tie it to a position, whose rounding it takes on."""
    A, B, goal = np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]]), np.array([[10.0], [0]])
    path, push, state = cp.Variable((2, 31)), cp.Variable((1, 30)), cp.Parameter(2, value=[0, 0])
    rules = [path[:, 0] == state, path[:, 1:] == A @ path[:, :-1] + B @ push, cp.abs(push) <= 1]
    problem = cp.Problem(
        cp.Minimize(cost(cp.vec(path - goal, "F")) + 0.1 * cp.sum_squares(push)), rules
    )
    tracker = co.compile(problem, tol="auto", native=native)
    for _ in range(60):
        step = tracker.step()
        assert step.status == "ok"
        state.value = A @ state.value + B @ step[push][:, 0]
    assert state.value == pytest.approx(goal[:, 0], abs=1e-6)


@pytest.mark.parametrize(("native", "start"), [(None, 1.7), (False, 1.7), (None, 2.9)])
def test_a_controller_with_norms_for_costs_comes_to_rest_at_zero(native, start):
    A, B = np.array([[1, 0.5], [0, 0.6]]), np.array([[0.1], [0.5]])
    path, push, state = (
        cp.Variable((2, 9)),
        cp.Variable((1, 8)),
        cp.Parameter(2, value=[start, 0.3]),
    )
    rules = [path[:, 0] == state, path[:, 1:] == A @ path[:, :-1] + B @ push, cp.abs(push) <= 1]
    cost = cp.sum(cp.norm(path, axis=0)) + 0.1 * cp.sum_squares(push)
    tracker = co.compile(cp.Problem(cp.Minimize(cost), rules), tol="auto", native=native)
    for _ in range(15):
        step = tracker.step()
        assert step.status == "ok"
        state.value = A @ state.value + B @ step[push][:, 0]
    assert state.value == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("share", [1.0, 0.5])
def test_gradient_steps_end_at_an_exact_fit_with_or_without_zeros(share):
    rng, x = np.random.default_rng(0), cp.Variable(10)
    A, truth = rng.normal(size=(30, 10)), rng.normal(size=10) * (rng.random(10) < share)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - A @ truth)))
    step = co.compile(problem, tol="auto", step_size="backtracking").step()
    assert step.status == "ok"
    assert step[x] == pytest.approx(truth, abs=1e-9)

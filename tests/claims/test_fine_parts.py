"""A part of a model in small units is solved as well beside Unix times as it is alone."""

from contextlib import suppress

import cvxpy as cp
import numpy as np
import pytest

import cvxonline as co
from cvxonline._solvers.workspace import Workspace

SIZE = 6
# Each takes the times and the present, and gives a cost and constraints.
CLOCKS = {
    "fixed": lambda t, now: (0, [t == now]),
    "schedule": lambda t, now: ((t[-1] - now) / 600, [t[0] >= now, cp.diff(t) >= 600, t >= 0]),
    "smoothed": lambda t, now: (cp.sum_squares(t - now) + cp.sum_squares(cp.diff(t) - 1), []),
}


def part(kind, z, price):
    rng = np.random.default_rng(0)
    F, G = rng.normal(size=(SIZE + 2, SIZE)), rng.normal(size=(2 * SIZE, SIZE))
    cost = price @ z + (0 if kind == "linear" else cp.sum_squares(F @ z))
    limits = [z >= -3, z <= 3] + [G @ z <= 1] * (kind != "box")
    return cost, limits + [cp.norm(z) <= 1] * (kind == "ball")


def misses(kind, clock, unit, now, solve, origin=0.0):
    """Yield each tick's miss of the part's own optimum. `solve` makes a function that returns x."""
    x, times, z = cp.Variable(SIZE), cp.Variable(20), cp.Variable(SIZE)
    price, present, rng = cp.Parameter(SIZE), cp.Parameter(), np.random.default_rng(1)
    (cost, limits), (delay, order) = part(kind, (x - origin) / unit, price), clock(times, present)
    tick = solve(cp.Problem(cp.Minimize(cost + delay), limits + order), x)
    cost, limits = part(kind, z, price)
    alone, price.value = cp.Problem(cp.Minimize(cost), limits), 8 * rng.normal(size=SIZE)
    for k in range(3):
        price.value, present.value = price.value + rng.normal(size=SIZE), now + k / 2
        best = alone.solve(solver=cp.CLARABEL)
        z.value = (tick() - origin) / unit
        yield max(abs(cost.value / best - 1), *(np.max(limit.violation()) for limit in limits))


def stepping(**options):
    def solve(problem, x):
        tracker = co.compile(problem, tol="auto", **options)

        def tick():
            step = tracker.step()
            assert step.status == "ok"
            return step[x]

        return tick

    return solve


def by_reference(problem, x):
    tracker = co.compile(problem)
    return lambda: tracker.reference()[x]


ROUTES = {"default": stepping(), "python": stepping(native=False), "reference": by_reference}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("kind", ["linear", "quadratic", "ball"])
def test_the_times_lend_their_rounding_to_no_other_row(kind, clock, route):
    is_beyond_clarabel = (kind, clock) == ("ball", "schedule")  # so it may be refused
    for unit, now in ((1e3, 1.76e9), (1e-4, 1.76e9), (1e-2, 1.76e12), (1e-4, 1.76e12)):
        with suppress(*[co.StepError] * (is_beyond_clarabel and unit < 1)):
            for miss in misses(kind, CLOCKS[clock], unit, now, ROUTES[route]):
                assert miss < 1e-5


@pytest.mark.parametrize("kind", ["linear", "quadratic", "ball"])
def test_a_part_with_an_offset_of_its_own_is_judged_by_that(kind):
    assert max(misses(kind, CLOCKS["fixed"], 1.0, 1.76e12, ROUTES["python"], origin=5e6)) < 1e-5


@pytest.mark.parametrize("options", [{"accelerate": True}, {"steps": 3000}])
def test_gradient_steps_go_on_while_a_small_entry_moves(options):
    def tracked(times, now):
        return cp.sum_squares(times - now), []

    assert max(misses("box", tracked, 1.0, 1.76e12, stepping(**options))) < 1e-5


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


@pytest.mark.parametrize("share", [1.0, 0.5])
def test_gradient_steps_end_at_an_exact_fit_with_or_without_zeros(share):
    rng, x = np.random.default_rng(0), cp.Variable(10)
    A, truth = rng.normal(size=(30, 10)), rng.normal(size=10) * (rng.random(10) < share)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - A @ truth)))
    step = co.compile(problem, tol="auto", step_size="backtracking").step()
    assert step.status == "ok"
    assert step[x] == pytest.approx(truth, abs=1e-9)

"""What the sparse kernel learns, measured in factorisations."""

import cvxpy as cp
import numpy as np
import pytest

import cvxonline as co
from tests.native.cone_models import MODELS, build, values
from tests.native.marks import needs_c

pytestmark = [needs_c, pytest.mark.usefixtures("sparse_only")]
STAGES, NEWTON_ROUNDS = 40, 12


def warm_and_cold(problem, ticks):
    """Return each tick's factorisations in a run and from a cold start, and the run's tracker."""
    warm, cold = (co.compile(problem, tol="auto", native=True) for _ in range(2))
    counts = []
    for tick in ticks:
        cold.reset()
        ours, theirs = warm.step(tick), cold.step(tick)
        assert ours.is_native and ours.objective == pytest.approx(theirs.objective, rel=1e-6)
        counts.append((ours.prox_iters, theirs.prox_iters))
    return *np.transpose(counts), warm


@pytest.mark.parametrize("name", sorted(MODELS.keys() - {"equalities"}))
def test_a_drift_costs_less_than_cold_starts_and_a_jump_little_more(name):
    warm, cold, _ = warm_and_cold(build(name)[0], [{"p": values(k)} for k in range(60)])
    assert warm[2:].mean() < 0.75 * cold[2:].mean()
    assert warm[10::10].mean() < cold[10::10].mean() + NEWTON_ROUNDS


def stages_as(form):
    """Return two states at each stage, as a matrix whose columns are the stages."""
    if form == "list":
        return cp.vstack([cp.Variable(2) for _ in range(STAGES)]).T
    if form == "stacked":
        return cp.reshape(cp.Variable(2 * STAGES), (2, STAGES), order="F")
    return cp.Variable((2, STAGES)) if form == "columns" else cp.Variable((STAGES, 2)).T


def smoother(form):
    x, seen = stages_as(form), cp.Parameter((2, STAGES), name="seen")
    cost = cp.sum_squares(x - seen) + cp.sum_squares(x[0] - x[1]) / 10
    return cp.Problem(cp.Minimize(cost), [cp.abs(cp.diff(x, axis=1)) <= 0.6])


@pytest.mark.parametrize("form", ["columns", "rows", "list", "stacked"])
def test_a_rolling_window_is_noticed_however_it_is_written(form):
    stream = np.random.default_rng(0).standard_normal((2, 2 * STAGES))
    ticks = [{"seen": stream[:, k : k + STAGES]} for k in range(STAGES)]
    warm, cold, tracker = warm_and_cold(smoother(form), ticks)
    assert "It has seen a rolling window" in tracker.explain()
    assert warm[8:].mean() < 0.5 * cold[8:].mean()
    tracker.reset()
    assert "its next solve starts cold" in tracker.explain()


def test_a_window_that_stands_still_is_not_shifted():
    start, drift = np.random.default_rng(0).standard_normal((2, 2, STAGES))
    ticks = [{"seen": start + 0.01 * k * drift} for k in range(20)]
    tracker = warm_and_cold(smoother("columns"), ticks)[2]
    assert "It has seen no rolling window" in tracker.explain()
    assert "first tries Newton steps" in tracker.explain()


def test_newton_steps_that_keep_failing_are_left_out():
    data = np.random.default_rng(0).standard_normal((30, 2, STAGES))
    x, price = cp.Variable((2, STAGES)), cp.Parameter((2, STAGES), name="price")
    rules = [cp.abs(x) <= 1, cp.abs(cp.diff(x, axis=1)) <= 0.6]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(price, x))), rules)
    warm, cold, tracker = warm_and_cold(problem, [{"price": prices} for prices in data])
    assert "leaves out Newton steps" in tracker.explain()
    assert warm[10:].mean() < 1.5 * cold[10:].mean()

"""One warning says that one step lags, and how far. A tracker that keeps up gets none."""

import re
import warnings

import cvxpy as cp
import numpy as np
import pytest
from numpy.linalg import norm

import cvxonline as co
from benchmarks.field_models import MODELS
from tests.spies import watch_solvers
from tests.streams import SETS, Stream


def warnings_of(tracker, ticks):
    """Return each warning's tick and text."""
    found = []
    for k, tick in enumerate(ticks, 1):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tracker.step(tick)
        found += [(k, str(warning.message)) for warning in caught]
    return found


def moving(size):
    return cp.Variable(size), cp.Parameter(size)


def heavy_slack(weight=1e4, **options):
    u, slack, goal = cp.Variable(), cp.Variable(), cp.Parameter(name="goal", value=0.0)
    problem = cp.Problem(cp.Minimize((u - goal) ** 2 + weight * (slack - 1) ** 2))
    return co.compile(problem, x0={u: 0.0, slack: 1.0}, **options)


@pytest.mark.parametrize("options", [{}, {"predict": 2}, {"closed_form": False}])
def test_a_lag_is_reported_once_with_its_size_and_remedy(options):
    ((k, text),) = warnings_of(heavy_slack(**options), [{"goal": 1.0}] * 200)
    assert k <= 30
    assert 'tol="auto"' in text
    assert 0.6 < float(re.search(r"by (\d+)%", text)[1]) / 100 <= 2**-0.5 + 0.01


def test_a_lag_of_entries_with_no_curvature_is_reported():
    problem, ticks = MODELS["charging"]()
    ((_, text),) = warnings_of(co.compile(problem), ticks[:22])
    assert "One step lags" in text


def test_a_lag_that_begins_late_is_reported():
    ticks = [{"goal": float(k > 150)} for k in range(300)]
    assert len(warnings_of(heavy_slack(), ticks)) == 1


@pytest.mark.parametrize(
    "options", [{"steps": 1}, {"step_size": 1e-5}, {"step_size": "backtracking"}, {"tol": 1e-6}]
)
def test_a_chosen_step_gets_no_warning(options):
    assert warnings_of(heavy_slack(1e5, **options), [{"goal": 1.0}] * 70) == []


def test_bad_conditioning_alone_gets_no_warning():
    assert warnings_of(heavy_slack(1e8), [{"goal": 1e-3 * np.sin(k)} for k in range(70)]) == []


@pytest.mark.parametrize("kind", SETS)
def test_a_tracker_within_one_percent_gets_no_warning(kind):
    stream = Stream(kind, condition=5, drift=0.002)
    assert warnings_of(co.compile(stream.problem), [stream.tick() for _ in range(50)]) == []


@pytest.mark.parametrize("kind", ["polytope", "overlap"])
def test_looking_changes_no_iterate_and_takes_one_prox_a_tick(kind, monkeypatch):
    stream, calls = Stream(kind, condition=300), watch_solvers(monkeypatch)
    watched, chosen = co.compile(stream.problem), co.compile(stream.problem, steps=1)
    for _ in range(40):
        tick, before = stream.tick(), len(calls)
        x = watched.step(tick)["x"]
        assert len(calls) - before <= 2
        np.testing.assert_array_equal(x, chosen.step(tick)["x"])


@pytest.mark.parametrize("loss", [cp.sum_squares, lambda r: cp.sum(cp.huber(r))])
def test_two_weak_directions_among_stiff_ones_are_seen_to_lag(loss):
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((8, 8)))[0]
    A, x, goal = np.r_[np.linspace(1, 0.5, 6), 1e-3, 1e-3][:, None] * turn, *moving(8)
    tracker = co.compile(cp.Problem(cp.Minimize(loss(A @ (x - goal)))))
    ticks = [{goal: 1 + np.sin(k / 50 + np.arange(8)) / 2} for k in range(30)]
    assert len(warnings_of(tracker, ticks)) == 1


@pytest.mark.parametrize("norm_", [cp.norm, cp.norm1])
def test_a_solution_that_is_zero_gets_no_warning(norm_):
    G, (x, goal) = np.random.default_rng(0).standard_normal((12, 8)), moving(8)
    tracker = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(x - goal) + 50 * norm_(G @ x))))
    assert warnings_of(tracker, [{goal: np.sin(k / 50 + np.arange(8))} for k in range(50)]) == []


def test_a_solution_that_settles_at_zero_gets_no_warning():
    x, goal = moving(8)
    cost = cp.sum_squares(cp.multiply(np.linspace(1, 1.3, 8), x - goal))
    ticks = [{goal: np.full(8, float(k < 5))} for k in range(150)]
    assert warnings_of(co.compile(cp.Problem(cp.Minimize(cost))), ticks) == []


def test_a_long_chain_of_unweighted_states_is_seen_to_lag():
    n = 900
    flow, level = cp.Variable(n), cp.Variable(n + 1)
    cost = np.repeat([1, 5, 2], n // 3) @ flow + 100 * cp.sum_squares(flow)
    limits = [cp.diff(level) == flow, level[0] == 0, level >= 0, level <= 1, level[n] == 1]
    tracker = co.compile(cp.Problem(cp.Minimize(cost), limits))
    ((k, _),) = warnings_of(tracker, [{}] * 30)
    assert k <= 30
    assert norm(tracker.step()[level] - (best := tracker.reference()[level])) > 0.04 * norm(best)

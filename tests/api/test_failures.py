"""A tick that raises leaves everything as it was, and the run goes on as if it had not come."""

import contextlib
import itertools
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cvxonline as co
from cvxonline._prox.blocks import SolverBlock
from tests.fixtures.runs import RUNS, black_box, cone, estimate, flat, lasso, path, polytope, start


def held(problem):
    return [leaf._value for leaf in problem.variables() + problem.parameters()]


@contextlib.contextmanager
def fails_cleanly(problem, error, match=None):
    before = held(problem)
    with pytest.raises(error, match=match):
        yield
    assert all(now is then for now, then in zip(held(problem), before))


def assert_same_future(tracker, twin, tick, first):
    assert repr(tracker) == repr(twin)
    assert_allclose(path(tracker, tick, first, 8), path(twin, tick, first, 8), atol=1e-10)


@pytest.mark.parametrize("before", [0, 3])
@pytest.mark.parametrize("name", RUNS)
def test_a_bad_tick(name, before):
    (problem, tracker, tick), (_, twin, _) = start(name), start(name)
    path(tracker, tick, 0, before), path(twin, tick, 0, before)
    with fails_cleanly(problem, co.ParameterError):
        tracker.step(tick(30) | {"unknown": 1})
    assert_same_future(tracker, twin, tick, before)


def test_the_labels_of_a_failed_tick_are_forgotten():
    _, tracker, tick = start("labelled")
    with pytest.raises(co.ParameterError):
        tracker.step({"mean": pd.Series([1, 2, 3], index=list("xyz")), "unknown": 1})
    assert tracker.step(tick(0)).k == 1


@pytest.mark.parametrize("solver", [None, "DAQP", "OSQP", "SCS", "CLARABEL"])
def test_an_infeasible_tick(solver):
    (problem, tick), (other, _) = polytope(), polytope()
    tracker, twin = (co.compile(p, prox_solver=solver) for p in (problem, other))
    path(tracker, tick, 0, 3), path(twin, tick, 0, 3)
    with fails_cleanly(problem, co.InfeasibleError, "demand"):
        tracker.step(tick(30) | {"demand": 6})
    assert_same_future(tracker, twin, tick, 3)


@pytest.mark.parametrize("name", ["capped DAQP", "capped OSQP", "capped SCS", "CLARABEL"])
def test_a_capped_solver_raises_or_shows_an_infeasible_tick(name):
    _, tracker, tick = start(name)
    path(tracker, tick, 0, 3)
    with contextlib.suppress(co.InfeasibleError):
        step = tracker.step({"demand": 6})
        assert step.status == "capped" and step.violation > 0.1
    for _ in range(200):
        step = tracker.step(tick(3))
    assert_allclose(step["x"], tracker.reference()["x"], atol=0.05)


class Panic(BaseException):
    """Like Clarabel's, it is no `Exception`."""


@pytest.mark.parametrize("error", [co.StepError, Panic, MemoryError])
@pytest.mark.parametrize("name", ["DAQP", "capped OSQP", "capped SCS"])
def test_a_solver_that_fails_after_its_work(name, error, monkeypatch):
    (problem, tracker, tick), (_, twin, _) = start(name), start(name)
    path(tracker, tick, 0, 3), path(twin, tick, 0, 3)
    solve = SolverBlock.prox

    def fail(*args):
        solve(*args)
        raise error

    with monkeypatch.context() as patch, fails_cleanly(problem, error):
        patch.setattr(SolverBlock, "prox", fail)
        tracker.step(tick(30))
    assert_same_future(tracker, twin, tick, 3)


@pytest.mark.parametrize("model", [lasso, polytope, cone])
def test_values_too_large_to_step_with(model):
    (problem, tick), (other, _) = model(), model()
    tracker, twin = co.compile(problem), co.compile(other)
    path(tracker, tick, 0, 3), path(twin, tick, 0, 3)
    with fails_cleanly(problem, co.StepError):
        tracker.step({"b": np.full(8, 1e200)})
    assert_same_future(tracker, twin, tick, 3)


@pytest.mark.parametrize("fault", [ZeroDivisionError, np.nan])
@pytest.mark.parametrize("where", ["callback", "estimator", "cost"])
def test_a_user_function_that_fails(where, fault):
    faults = []

    def faulty(function):
        def call(*args):
            if faults and fault is ZeroDivisionError:
                raise fault
            return fault if faults else function(*args)

        return call

    def build():
        problem, tick = lasso()
        if where == "callback":
            shift = cp.CallbackParam(faulty(lambda: problem.param_dict["b"].value[0]))
            cost = problem.objective.expr + shift * problem.var_dict["x"][0]
            return problem, co.compile(cp.Problem(cp.Minimize(cost))), tick
        bandit = co.Bandit(4, 0.01, seed=0, cost=faulty(black_box))
        gradient = bandit if where == "cost" else faulty(estimate)
        return problem, co.compile(problem, gradient=gradient), tick

    (problem, tracker, tick), (_, twin, _) = build(), build()
    path(tracker, tick, 0, 3), path(twin, tick, 0, 3)
    faults.append(fault)
    with fails_cleanly(problem, fault if fault is ZeroDivisionError else co.Error):
        tracker.step(tick(30))
    faults.clear()
    assert_same_future(tracker, twin, tick, 3)


def interrupted(call, place, modules="cvxonline"):
    """Raise KeyboardInterrupt at the first run of the package's `place`-th distinct line."""
    seen = set()

    def trace(frame, event, _):
        if not frame.f_globals.get("__name__", "cvxonline").startswith(modules):
            return None
        if event == "line":
            seen.add((frame.f_code, frame.f_lineno))
            if len(seen) > place:
                raise KeyboardInterrupt
        return trace

    previous, errors = sys.gettrace(), np.geterr()
    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(previous)
        np.seterr(**errors)  # a trace, unlike a signal, can interrupt the end of a `with`
    return False


@pytest.mark.parametrize("name", [name for name in RUNS if name not in ("CLARABEL", "margin")])
def test_ctrl_c_at_any_line(name):
    (problem, tracker, tick), (_, twin, _) = start(name, native=False), start(name, native=False)
    tracker.step(tick(0)), twin.step(tick(0))
    for place in itertools.count():
        before, values = held(problem), tick(30 + place % 7)
        if not interrupted(lambda values=values: tracker.step(values), place):
            break
        assert all(now is then for now, then in zip(held(problem), before)), place
        step, expected = tracker.step(tick(place % 9)), twin.step(tick(place % 9))
        assert step.k == expected.k
        assert_allclose(flat(step), flat(expected), atol=1e-10, err_msg=f"line {place}")
    assert place > 40


@pytest.mark.parametrize("name", ["plain", "DAQP", "capped OSQP"])
def test_ctrl_c_in_the_first_tick(name):
    _, twin, tick = start(name)
    expected = path(twin, tick, 0, 2)
    for place in itertools.count(0, 23):
        problem, tracker, _ = start(name)
        before = held(problem)
        if not interrupted(lambda tracker=tracker: tracker.step(tick(30)), place):
            break
        assert all(now is then for now, then in zip(held(problem), before)), place
        assert_allclose(path(tracker, tick, 0, 2), expected, atol=1e-10, err_msg=f"line {place}")


def test_ctrl_c_in_a_restore(tmp_path):
    (problem, tracker, tick), (_, saved, _) = start("structured"), start("structured")
    path(saved, tick, 0, 5), saved.save(tmp_path / "run.npz")
    tracker.step(tick(0)), tracker.save(tmp_path / "other.npz")
    modules = ("cvxonline._api.tracker", "cvxonline._input.intake")
    for place in itertools.count():
        before = held(problem)
        if not interrupted(lambda: tracker.restore(tmp_path / "run.npz"), place, modules):
            break
        assert "k=1," in repr(tracker)
        assert all(now is then for now, then in zip(held(problem), before)), place
    assert_array_equal(path(tracker, tick, 5, 7), path(saved, tick, 5, 7))

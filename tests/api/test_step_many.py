"""`step_many` gives what a loop of `step` gives."""

import pickle
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import cvxonline as co
from tests.native.marks import needs_c

A = np.random.default_rng(0).standard_normal((8, 4))
STATUS = {co.ParameterError: "invalid", co.InfeasibleError: "infeasible"}


def model(cone=False):
    x, b, top = cp.Variable(4, name="x"), cp.Parameter(8, name="b"), cp.Parameter(name="top")
    weight = cp.Parameter(nonneg=True, name="weight", value=0.3)
    limits = [x >= -1, x[0] + x[1] <= top, x[1] + x[2] <= 0.5]
    limits += [cp.SOC(2 + x[3], x[:3])] * cone
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + weight * cp.norm1(x)), limits)


def table(count, bad=()):
    k = np.arange(count)
    rows = {"b": 3 * np.sin(0.1 * k[:, None] + np.arange(8)), "top": np.cos(0.07 * k)}
    for number, row in enumerate(bad):
        rows["top"][row] = -3.0 if number % 2 else np.nan
    return rows


def by_loop(tracker, rows):
    found = []
    for values in zip(*rows.values()):
        try:
            found.append(tracker.step(dict(zip(rows, values))))
        except co.Error as error:
            found.append(error)
    return found


def assert_same(steps, loop, atol):
    assert len(steps) == len(loop)
    assert steps.status.tolist() == [STATUS.get(type(s)) or s.status for s in loop]
    assert [tick - 1 for tick, _ in steps.failures] == [
        row for row, s in enumerate(loop) if isinstance(s, co.Error)
    ]
    for found, read in [(steps["x"], lambda s: s["x"]), (steps.objective, lambda s: s.objective)]:
        expected = [found[0] * np.nan if isinstance(s, co.Error) else read(s) for s in loop]
        assert_allclose(found, expected, atol=atol, rtol=atol)


@pytest.mark.parametrize("cone", [False, True])
@pytest.mark.parametrize(
    "options",
    [{}, {"steps": 3}, {"step_size": 0.02}, {"tol": "auto"}, {"tol": 1e-4}, {"predict": 2}],
    ids=str,
)
def test_it_is_the_loop(options, cone):
    problems = model(cone), model(cone)
    mine, theirs = (co.compile(problem, **options) for problem in problems)
    rows = table(130 if mine._native else 25, bad=(0, 10, 11, 12, -1))
    steps, loop = mine.step_many(rows), by_loop(theirs, rows)
    assert_same(steps, loop, 1e-6 if cone else 1e-11)
    assert steps.is_native.tolist() == [getattr(s, "is_native", False) for s in loop]
    assert cone or steps.prox_iters.tolist() == [getattr(s, "prox_iters", 0) for s in loop]
    for leaf, other in zip(*(p.variables() + p.parameters() for p in problems)):
        assert_allclose(leaf.value, other.value, atol=1e-6)
    after, expected = mine.step({"weight": 1.0}), theirs.step({"weight": 1.0})
    assert after.k == expected.k
    assert_allclose(after["x"], expected["x"], atol=1e-6)


@pytest.mark.parametrize("options", [{"steps": 1}, {"tol": "auto"}], ids=str)
def test_duals_and_bounds_are_those_of_a_solve(options):
    problem, rows = model(cone=True), table(8, bad=[3])
    steps = co.compile(problem, **options).step_many(rows)
    linear, cone = problem.constraints[1], problem.constraints[3]
    found, (head, tail) = steps.dual(linear), steps.dual(cone)
    assert np.isnan([found[3], *tail[3].ravel(), steps.error_bound[3], steps.violation[3]]).all()
    for row in (0, 5, 7):
        for name, column in rows.items():
            problem.param_dict[name].value = column[row]
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        assert found[row] == pytest.approx(linear.dual_value, abs=1e-4)
        for mine, theirs in zip((head, tail), cone.dual_value):
            assert_allclose(mine[row], theirs, atol=1e-4)
        error = np.linalg.norm(steps["x"][row] - problem.var_dict["x"].value)
        assert error - 1e-5 <= steps.error_bound[row] <= 4 * error + 1e-4
        assert steps.violation[row] < 1e-7
    with pytest.raises(KeyError, match="not a constraint"):
        steps.dual(cp.Variable() >= 0)


@pytest.mark.filterwarnings("ignore:workers= has no effect")
@pytest.mark.parametrize("form", ["table", "list", "generator"])
@pytest.mark.parametrize("where", ["here", "threads", "executor"])
def test_any_form_of_ticks_anywhere(form, where):
    problem, rows = model(), table(60, bad=(0, 30, 31, -1))
    tracker, loop = co.compile(problem, tol="auto"), by_loop(co.compile(model(), tol="auto"), rows)

    def refilling():
        buffer = np.zeros(8)
        for b, top in zip(*rows.values()):
            buffer[:] = b
            vars(problem.param_dict["top"])["_value"] = top  # the setter would refuse a NaN
            yield {"b": buffer}

    listed = [dict(zip(rows, values)) for values in zip(*rows.values())]
    ticks = {"table": rows, "list": listed, "generator": refilling()}[form]
    with ThreadPoolExecutor(2) as pool:
        ways = {"here": {}, "threads": {"workers": 3}, "executor": {"executor": pool}}
        steps = tracker.step_many(ticks, **ways[where])
    assert_same(steps, loop, 1e-7)
    assert "must be finite" in str(steps.failures[0].error) or "missing" in str(steps.failures[0])
    assert_allclose(problem.var_dict["x"].value, loop[-2]["x"], atol=1e-7)
    limit = problem.constraints[0]
    assert_allclose(steps.dual(limit)[40], tracker.reference(listed[40]).dual(limit), atol=1e-5)
    assert tracker.step(listed[5]).k == 57


def test_a_generator_may_close_a_loop_but_not_on_workers():
    problem = model()

    def plant():
        b = np.ones(8)
        for _ in range(5):
            yield {"b": b, "top": 1.0}
            b = b - 0.5 * A @ problem.var_dict["x"].value

    tracker = co.compile(problem, tol="auto")
    expected = [tracker.step(values)["x"] for values in plant()]
    assert_allclose(tracker.step_many(plant())["x"], expected, atol=1e-9)
    with pytest.raises(co.ParameterError, match="read a variable"):
        tracker.step_many(plant(), workers=2)
    assert "_value" not in vars(cp.Variable)


def test_workers_need_a_tol_and_say_when_they_cannot_help():
    with pytest.raises(co.ParameterError, match="each tick steps from the last"):
        co.compile(model()).step_many(table(3), workers=2)
    with pytest.raises(co.ParameterError, match="workers must be"):
        co.compile(model()).step_many(table(3), workers=0)
    with pytest.warns(co.TrackingWarning, match="no effect: ticks run in Python"):
        co.compile(model(), tol="auto", native=False).step_many(table(3), workers=2)


def test_readings_and_structured_leaves():
    def build():
        X, D = (
            cp.Variable((2, 2), symmetric=True, name="x"),
            cp.Parameter((2, 2), diag=True, name="D"),
        )
        goal, output = cp.Parameter((2, 2), name="goal", value=np.eye(2)), cp.sum(X, axis=0)
        cost = cp.sum_squares(X - goal - D) + cp.sum_squares(output)
        D.value = sp.eye_array(2)
        return co.compile(cp.Problem(cp.Minimize(cost), [X <= 1]), measured=[output]), output

    rng = np.random.default_rng(0)
    goals, readings = rng.standard_normal((9, 2, 2)), rng.standard_normal((9, 2))
    for more in ({}, {"D": [sp.diags_array(row) for row in readings]}):
        (mine, output), (theirs, other) = build(), build()
        steps = mine.step_many({"goal": goals, output: readings, **more})
        assert_same(steps, by_loop(theirs, {"goal": goals, other: readings, **more}), 1e-12)


def test_results_own_their_values_and_pickle():
    rows = table(150)
    steps = co.compile(problem := model(), tol="auto").step_many(rows)
    expected = [s.objective for s in by_loop(co.compile(model(), tol="auto"), rows)]
    rows["b"][:], steps["x"][:] = 0, 0
    problem.param_dict["weight"].value = 9.0
    copy = pickle.loads(pickle.dumps(steps))
    assert_allclose(copy.objective, expected)
    assert_array_equal(copy[problem.var_dict["x"]], steps["x"])
    assert repr(copy) == "Steps(ticks=150, ok=150)"
    with pytest.raises(co.Error, match="only if that was read"):
        copy.dual(problem.constraints[0])


@needs_c
def test_workers_may_have_no_ticks_to_share():
    assert len(co.compile(model(), tol="auto").step_many([], workers=2)) == 0


def test_no_ticks_and_only_bad_ones():
    tracker = co.compile(problem := model())
    for ticks in (table(0), [], {"b": []}):
        steps = tracker.step_many(ticks)
        assert steps.dates is None
        assert (steps["x"].shape, steps.to_frame().shape) == ((0, 4), (0, 7))
    with pytest.warns(co.TrackingWarning, match="Every tick failed.*'top'"):
        steps = tracker.step_many({"b": table(2)["b"]})
    assert np.isnan(steps.dual(problem.constraints[0])).sum() == 8


def test_a_long_step_is_warned_of_as_in_a_loop():
    x, a = cp.Variable(), cp.Parameter(nonneg=True, name="a")
    tracker = co.compile(cp.Problem(cp.Minimize(a * cp.square(x - 1))), step_size=0.5)
    with pytest.warns(co.TrackingWarning, match="exceeds 2/L"):
        tracker.step_many({a: [1.0] * 50 + [2.5] + [1.0] * 5})


@needs_c
def test_python_does_no_work_for_a_tick():
    tracker, calls = co.compile(model(), tol="auto"), []
    sys.setprofile(lambda frame, event, arg: calls.append(event))
    try:
        steps = tracker.step_many(table(20_000))
    finally:
        sys.setprofile(None)
    assert steps.is_native.all()
    assert calls.count("call") < 3000


@pytest.fixture
def ctrl_c_raises():
    """A shell starts background jobs with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@needs_c
@pytest.mark.usefixtures("ctrl_c_raises")
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_leaves_the_tracker_as_it_was(workers, monkeypatch):
    tracker = co.compile(problem := model(), tol="auto")
    first = tracker.step({"b": np.ones(8), "top": 0.0})
    seen = []

    def advance(bar, count=1):
        seen.append(count)
        if len(seen) == 3:
            threading.Thread(target=signal.raise_signal, args=[signal.SIGINT]).start()

    monkeypatch.setattr("cvxonline._optional.Progress.advance", advance)
    with pytest.raises(KeyboardInterrupt):
        tracker.step_many(table(500_000), workers=workers)
    assert sum(seen) < 500_000
    assert_array_equal(problem.var_dict["x"].value, first["x"])
    again = tracker.step()
    assert again.k == 2
    assert_allclose(again["x"], first["x"], atol=1e-12)


def test_a_long_run_shows_progress(capsys, monkeypatch):
    co.compile(model()).step_many(table(5))
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("cvxonline._optional._PATIENCE_SECONDS", 0.0)
    co.compile(model()).step_many(table(5))
    assert "/5" in capsys.readouterr().err


def test_a_capped_tick_that_has_no_duals_spoils_no_other():
    problem = model()
    tracker = co.compile(problem, closed_form=False, prox_solver="OSQP", prox_iters=2)
    steps = tracker.step_many({"b": table(3)["b"], "top": [1.0, -2.5, 1.0]})
    assert np.isnan(steps.dual(problem.constraints[1])).tolist() == [False, True, False]

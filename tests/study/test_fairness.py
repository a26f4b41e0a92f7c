"""Closed loops, CVXPY's solves as entries, and what a summary must own up to."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxonline as co
from tests.study.test_study import STREAM, lasso, ticks

M = np.array([[1, 0.3], [0, 0.4]])


def controller():
    u, s = cp.Variable(2, name="u"), cp.Parameter(2, name="s")
    cost = cp.sum_squares(s + M @ u) + 0.1 * cp.sum_squares(u)

    def plant():
        state = np.array([2.0, -1.0])
        for _ in range(8):
            yield {"s": state}
            state = state + M @ u.value

    return cp.Problem(cp.Minimize(cost), [cp.abs(u) <= 0.2]), plant


def cell(summary, label):
    (line,) = [line for line in summary.splitlines() if line.startswith(f"{label}  ")]
    return line.removeprefix(label).split()


@pytest.mark.parametrize("order", [1, -1])
def test_each_entry_drives_its_own_plant(order):
    problem, plant = controller()
    makers = {
        "slow": lambda: co.compile(problem, step_size=0.01, x0={"u": [0, 0]}),
        "exact": lambda: co.compile(problem, tol="auto"),
        "batch": lambda: co.Batch(problem, cp.CLARABEL),
    }
    runs = co.compare({name: makers[name]() for name in list(makers)[::order]}, plant)
    slow = makers["slow"]()
    assert_allclose(runs["slow"].objective, [slow.step(values).objective for values in plant()])
    solved = []
    for values in plant():
        problem.param_dict["s"].value = values["s"]
        solved.append(problem.solve(cp.CLARABEL))
    for name in ("exact", "batch"):
        assert_allclose(runs[name].objective, solved, atol=1e-6)
    assert "compare the sums of the objective" in runs.summary().replace("\n ", "")


def test_a_loop_that_one_entry_would_drive_is_warned_of():
    (problem, plant), other = controller(), controller()[0]
    with pytest.warns(co.TrackingWarning, match="one entry drives the loop for all"):
        co.compare({n: co.compile(problem, steps=n) for n in (1, 2)}, plant())
    with pytest.warns(co.TrackingWarning, match="'copy' does not drive it"):
        co.compare({"own": co.compile(problem), "copy": co.compile(other)}, plant)
    assert not co.run(co.compile(problem), plant()).failures
    assert "_value" not in vars(cp.Variable)


def test_a_batch_is_that_solve_with_caches_of_its_own(monkeypatch):
    (problem, x, b), (twin, y, c) = lasso(), lasso()
    loose = {"solver": cp.SCS, "eps": 1e-2}
    entries = {"loose": co.Batch(problem, **loose), "step": co.compile(problem)}
    entries["tight"] = co.Batch(problem, cp.CLARABEL)
    with co.warm() as report:
        runs = co.compare(entries, ticks())
    assert (report.calls, problem.status) == (0, None)
    for row, c.value in enumerate(STREAM):
        twin.solve(**loose)
        assert_allclose(runs["loose"][x][row], y.value, atol=1e-12)
        assert runs["loose"].prox_iters[row] == twin.solver_stats.num_iters
    assert runs["tight"].error.max() < 1e-5 < runs["loose"].error.max()
    assert_allclose(x.value, runs["step"][x][-1])
    assert_allclose(b.value, STREAM[-1])
    times = {name: np.median(run.tick_time) for name, run in runs.items()}
    fastest = min(["loose", "tight"], key=times.get)
    gains = [
        float(gain.replace(",", "")) for gain in cell(runs.summary(), f"speed-up over {fastest}")
    ]
    assert gains == pytest.approx([times[fastest] / time for time in times.values()], abs=0.051)


def test_a_batch_that_fails_is_recorded_like_a_tracker():
    x, top = cp.Variable(), cp.Parameter(name="top")
    problem = cp.Problem(cp.Minimize(cp.square(x - 2)), [x >= 0, x <= top])
    run = co.run(co.Batch(problem), {top: [1.0, np.nan, 0.5, -1.0]})
    assert run.status.tolist() == ["ok", "invalid", "ok", "infeasible"]
    assert x.value == pytest.approx(0.5, abs=1e-5)


def test_a_batch_that_cannot_tell_infeasible_from_unbounded_claims_neither(monkeypatch):
    x, top = cp.Variable(), cp.Parameter(name="top")
    batch = co.Batch(cp.Problem(cp.Minimize(cp.square(x - 2)), [x <= top]))
    monkeypatch.setattr(cp.Problem, "status", cp.settings.INFEASIBLE_OR_UNBOUNDED)
    with pytest.warns(co.TrackingWarning, match="infeasible_or_unbounded"):
        assert co.run(batch, {top: [1.0]}).status.tolist() == ["failed"]


def test_the_summary_names_the_cold_reference_the_starts_and_what_it_cannot_resolve():
    problem, x, _ = lasso()
    entries = {"zero": co.compile(problem), "given": co.compile(problem, tol="auto", x0=np.ones(4))}
    entries["old"] = co.compile(problem)
    entries["old"].step(ticks()[0])
    entries["late"] = co.compile(problem)
    runs = co.compare(entries, ticks())
    summary, first = runs.summary(), runs["zero"].reference[x][0]
    assert cell(summary, "started from") == ["zero", "x0", "tick", "1", ".value"]
    assert runs["given"].start_error == pytest.approx(np.linalg.norm(first - 1))
    assert "started from different points" in summary
    assert [mean.endswith("*") for mean in cell(summary, "error, mean")] == [0, 1, 0, 0]
    assert len(cell(summary, "speed-up over the cold reference")) == 4
    exact = runs["given"]
    assert (exact.error <= exact.error_bound + exact.reference.accuracy).all()
    assert exact.reference.accuracy < 1e-7


def test_floats_as_names_are_short_and_distinct():
    problem = lasso()[0]
    runs = co.compare({a: co.compile(problem) for a in (1 / 3, 0.33337, 2000.0)}, ticks()[:2])
    assert runs.summary().splitlines()[2].split() == ["0.3333", "0.3334", "2000"]


def test_each_plant_starts_from_values_that_the_last_edited_in_place():
    x, b = cp.Variable(), cp.Parameter(2, value=np.ones(2))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - b) + cp.square(x)))

    def plant():
        for _ in range(4):
            yield None
            b.value += x.value

    first, second = co.compare({n: co.compile(problem) for n in "ab"}, plant).values()
    assert_allclose(first.objective, second.objective)


@pytest.mark.parametrize("order", [1, -1])
def test_a_batch_leaves_no_failed_value_for_the_others(order):
    x, top = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.square(x - 2)), [x >= 0, x <= top])
    entries = [("tracker", co.compile(problem)), ("batch", co.Batch(problem))][::order]
    stream = [{top: 1.0}, {top: -1.0}, {}]
    for run in [*co.compare(dict(entries), stream).values(), co.run(co.Batch(problem), stream)]:
        assert run.status.tolist() == ["ok", "infeasible", "ok"]
        assert "(partial)" in run.summary()


def test_readings_reach_only_the_tracker_that_measures():
    x = cp.Variable()
    output = 2 * x
    problem = cp.Problem(cp.Minimize(cp.square(output - 1)))
    entries = {"feedback": co.compile(problem, measured=[output]), "model": co.compile(problem)}
    runs = co.compare(entries | {"batch": co.Batch(problem)}, [{output: 0.5}])
    assert [run[x][0] for run in runs.values()] == pytest.approx([0.25, 0.5, 0.5])

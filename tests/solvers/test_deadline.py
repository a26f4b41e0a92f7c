"""`time_limit` inside the solvers. The limits are tiny or ample, or the clock is a fake."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import cvxonline as co
from cvxonline._api import stepping
from cvxonline._solvers.choice import SOLVERS
from cvxonline._solvers.deadline import Deadline
from cvxonline._step import stopping
from tests.spies import replace_solve, watch_solvers

N, TINY = 60, 1e-9
CASES = [("lp", "HIGHS"), ("cone", "SCS"), ("cone", "CLARABEL"), ("cone", None), ("qp", None)]
CASES += [("qp", name) for name in SOLVERS if name != "HIGHS"]
every_case = pytest.mark.parametrize(("kind", "solver"), CASES)


class Clock:
    """Stands still, unless each reading is given a length."""

    def __init__(self, monkeypatch):
        self.now = self.reading = 0.0
        for module in (stopping, stepping):
            monkeypatch.setattr(module, "perf_counter", self)

    def __call__(self):
        self.now += self.reading
        return self.now


def model(kind):
    rng = np.random.default_rng(0)
    x, c = cp.Variable(N, name="x"), cp.Parameter(N, name="c")
    rules = [rng.standard_normal((3 * N, N)) @ x <= 1, cp.abs(x) <= 1]
    if kind == "cone":
        rules.append(cp.norm(x) <= 0.8)
    cost = c @ x if kind == "lp" else cp.sum_squares(x - c)
    c.value = 3 * rng.standard_normal(N)
    return cp.Problem(cp.Minimize(cost), rules), c


def tracked(kind, solver, limit, **options):
    problem, c = model(kind)
    options |= {"tol": "auto", "time_limit": limit, "prox_solver": solver, "native": False}
    return co.compile(problem, **options), problem, c


def setbacks(tracker):
    state = tracker._last.state
    starts = (state.prox, state.newton, state.whole)
    return state.setbacks | {k: v for warm in starts if warm for k, v in warm[-1].setbacks.items()}


@every_case
def test_a_tiny_limit_ends_the_first_run_and_is_no_failure(monkeypatch, kind, solver):
    tracker, _, c = tracked(kind, solver, TINY)
    calls = watch_solvers(monkeypatch)
    for k in range(4):
        step = tracker.step({c: (-1) ** k * c.value})
        assert step.status == "capped" and len(calls) == k + 1
        assert np.abs(step["x"]).max() <= 1 and not setbacks(tracker)
    assert solver in (None, calls[0])


@every_case
def test_an_ample_limit_changes_no_answer(kind, solver):
    runs = []
    for limit in (None, 1e4):
        tracker, _, c = tracked(kind, solver, limit)
        runs.append([tracker.step({c: c.value + 0.1})["x"] for _ in range(4)])
    np.testing.assert_array_equal(*runs)


@every_case
def test_a_tick_with_time_is_right_wherever_the_last_was_ended(monkeypatch, kind, solver):
    clock, (tracker, problem, c) = Clock(monkeypatch), tracked(kind, solver, 1e4)
    for readings in (1, 2, 3, 5, 8):
        c.value = np.roll(c.value, 1)
        best = problem.solve(cp.HIGHS if kind == "lp" else cp.CLARABEL)
        clock.reading = 1e4 / readings
        cut = tracker.step()
        clock.reading = 0.0
        step = tracker.step()
        assert step.status == "ok" and np.isfinite(cut["x"]).all()
        for each in (step, cut) if cut.status == "ok" else (step,):
            assert each.objective == pytest.approx(best, rel=1e-6) and each.violation < 1e-6


@pytest.mark.parametrize(("kind", "solver"), [case for case in CASES if case[0] != "lp"])
def test_the_work_of_ended_ticks_adds_up(kind, solver):
    tracker, problem, _ = tracked(kind, solver, TINY)
    steps = [tracker.step() for _ in range(150)]
    problem.solve(cp.CLARABEL)
    errors = [np.linalg.norm(step["x"] - problem.var_dict["x"].value) for step in steps]
    assert errors[-1] < errors[0] / 20


@pytest.mark.parametrize("solver", ["PIQP", "CLARABEL"])
def test_an_ended_interior_point_does_not_spoil_a_better_answer(monkeypatch, solver):
    clock, (tracker, _, c) = Clock(monkeypatch), tracked("qp", solver, 1e4)
    before, clock.reading = tracker.step(), 1e4
    step = tracker.step({c: c.value + 1e-3})
    assert step.status == "capped"
    np.testing.assert_allclose(step["x"], before["x"], atol=1e-3)


def test_what_is_read_later_has_no_deadline():
    tracker, problem, _ = tracked("cone", None, TINY)
    step = tracker.step()
    problem.solve(cp.CLARABEL)
    distance = np.linalg.norm(step["x"] - problem.var_dict["x"].value)
    assert step.prox_error == pytest.approx(distance, rel=1e-3) and distance <= step.error_bound


def test_feasible_is_kept():
    step = tracked("cone", None, TINY, feasible=True)[0].step()
    assert step.status == "capped" and step.violation <= 1e-8


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_warm_says_user_limit():
    problem, _ = model("cone")
    for _ in range(3):
        assert np.isfinite(problem.solve(cp.CLARABEL, method="warm", time_limit=TINY))
        assert problem.status == cp.USER_LIMIT
        assert problem.solver_stats.solver_name == "CVXONLINE"


@pytest.mark.parametrize("options", [{}, {"metric": "hessian"}, {"step_size": "backtracking"}])
def test_an_ended_tick_stays_where_the_atoms_have_a_value(options):
    rng = np.random.default_rng(0)
    x, c = cp.Variable(30), cp.Parameter(30, nonneg=True, value=rng.uniform(0.01, 1, 30) ** 4)
    rules = [rng.uniform(0, 1, (20, 30)) @ x <= 1, cp.norm(x) <= 0.5]
    problem = cp.Problem(cp.Maximize(c @ cp.log(x)), rules)
    tracker = co.compile(problem, time_limit=TINY, **options)
    assert all(np.isfinite(tracker.step().objective) for _ in range(8))


def awkward(case):
    x, p = cp.Variable(3), cp.Parameter(value=1.0)
    if case == "unbounded":
        return cp.Problem(cp.Minimize(p * x[0]), [cp.norm(x[1:]) <= 1 - x[0], x[1] + x[2] >= 3])
    excess = 0.1 if case == "infeasible" else 3e-8
    rules = [x[0] + 0.3 * x[1] >= (0.7 + excess) * p, x[0] + 0.3 * x[1] + x[2] <= 0.7, x[2] >= 0]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [*rules, cp.norm(x) <= 5])


@pytest.mark.parametrize("case", ["rounding", "infeasible", "unbounded"])
def test_time_may_run_out_at_any_point_of_a_long_search(monkeypatch, case):
    """The tick then gives the same verdict as with no limit, or is capped."""

    def outcome(limit):
        try:
            step = co.compile(awkward(case), tol="auto", time_limit=limit, native=False).step()
        except co.Error as error:
            return type(error)
        assert np.isfinite(step.objective)
        return step.status

    def left(deadline):
        deadline.was_reached = deadline.was_reached or next(looks) >= allowed
        return TINY if deadline.was_reached else 1e4

    monkeypatch.setattr(Deadline, "left", left)
    expected = outcome(None)
    for allowed in itertools.count():
        looks = itertools.count()
        found = outcome(1e4)
        if next(looks) <= allowed:
            break
        assert found in (expected, "capped")
    assert found == expected and allowed


def test_no_other_solver_is_tried_after_the_deadline(monkeypatch):
    def fail(honest, program, start, request):
        request.deadline.expire()
        raise co.StepError("it broke")

    replace_solve(monkeypatch, "PIQP", fail)
    tracker, calls = tracked("qp", "PIQP", 1e4)[0], watch_solvers(monkeypatch)
    assert tracker.step().status == "capped" and calls == ["PIQP"] and not setbacks(tracker)

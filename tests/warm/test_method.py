"""`problem.solve(method="warm")`, against a plain solve of a twin problem."""

import copy
import gc
import pickle
import signal
import warnings
import weakref

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS
from numpy.testing import assert_allclose

import cvxonline as co
from benchmarks.field_models import assign, exact
from cvxonline._audit.dual_solver import DualSolver
from cvxonline._model.internals import all_parameters
from tests.api.test_duals import assert_same_dual
from tests.fixtures.runs import barrier, cone, lasso, polytope
from tests.oracle import dense
from tests.spies import watch_solvers

OURS = "CVXONLINE"


def solve(problem, values, *args, **keywords):
    parameters = {parameter.name(): parameter for parameter in all_parameters(problem)}
    for name, value in values.items():
        parameters[name].value = value
    return problem.solve(*args, method="warm", **keywords)


def tracked(model):
    """Return a problem whose last solve was a tick, at `tick(1)`."""
    problem, tick = model()
    for k in range(2):
        solve(problem, tick(k))
    assert problem.solver_stats.solver_name == OURS
    return problem, tick


def assert_same_duals(problem, twin):
    for mine, theirs in zip(problem.constraints, twin.constraints, strict=True):
        assert_same_dual(mine.dual_value, theirs.dual_value)


def structured():
    goal = cp.Parameter((2, 2), name="goal")
    kinds = {"diag": True}, {"PSD": True}, {"hermitian": True}, {"sparsity": ([0, 1], [1, 1])}
    matrices, scalar = [cp.Variable((2, 2), **kind) for kind in kinds], cp.Variable(nonneg=True)
    cost = sum(cp.sum_squares(X - goal) for X in matrices) + cp.square(scalar - 2)
    problem = cp.Problem(cp.Minimize(cost), [scalar <= 1, matrices[0] <= 2.5])
    return problem, lambda k: {"goal": np.array([[3.0, 1], [k, 2]])}


def not_dpp():
    x, gain = cp.Variable(2), cp.Parameter(name="gain")
    problem = cp.Problem(cp.Minimize(cp.norm(gain * gain * x - 3) + cp.sum_squares(x)), [x <= 0.1])
    return problem, lambda k: {"gain": 1.0 + k}


def not_dpp_qp():
    x, gain = cp.Variable(2), cp.Parameter(name="gain")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(gain * gain * x - 3)), [x <= 0.1])
    return problem, lambda k: {"gain": 1.0 + k}


@pytest.mark.filterwarnings("ignore:Reading from a sparse")
@pytest.mark.parametrize("model", [lasso, polytope, cone, barrier, structured, not_dpp, not_dpp_qp])
def test_it_leaves_what_a_plain_solve_leaves(model):
    (problem, tick), (twin, _) = model(), model()
    for k in range(3):
        value = solve(problem, tick(k))
        exact(twin, tick(k))
        assert value == problem.value == pytest.approx(twin.value, rel=1e-6)
        assert isinstance(value, float) and problem.status == cp.OPTIMAL
        solution, stats = problem.solution, problem.solver_stats
        assert solution.status == cp.OPTIMAL and solution.opt_val == pytest.approx(value, rel=1e-6)
        assert stats.solve_time > 0 and stats.num_iters >= 1 and problem.compilation_time > 0
        assert stats.solver_name == OURS or not k
        for mine, theirs in zip(problem.variables(), twin.variables()):
            assert type(mine.value) is type(theirs.value)
            assert_allclose(dense(mine.value), dense(theirs.value), atol=3e-4, strict=True)
            assert_allclose(dense(solution.primal_vars[mine.id]), dense(mine.value))
        for constraint in problem.constraints:
            assert_allclose(solution.dual_vars[constraint.id], constraint.dual_value)
        assert_same_duals(problem, twin)


@pytest.mark.parametrize(
    ("args", "keywords"),
    [
        (("OSQP", True, False), {"eps_abs": 1e-3, "max_iter": 5}),
        ((), {"solver": "scs", "warm_start": False, "gp": False, "canon_backend": "SCIPY"}),
        ((), {"solver_path": ["CLARABEL", "OSQP"], "enforce_dpp": True}),
        ((), {"tol": 1e-7, "time_limit": 60, "ignore_dpp": True, "verbose": True}),
    ],
)
def test_the_arguments_of_a_plain_solve_are_accepted(args, keywords):
    (problem, tick), (twin, _) = polytope(), polytope()
    for k in range(3):
        solve(problem, tick(k), *args, **keywords)
        assert_allclose(problem.var_dict["x"].value, exact(twin, tick(k))["x"], atol=1e-6)
        assert (problem.status, problem.solver_stats.solver_name) == (cp.OPTIMAL, OURS)


def test_a_problem_that_is_solved_once_or_never_changes_is_not_compiled(monkeypatch):
    monkeypatch.setattr(co.Tracker, "__init__", lambda *_: pytest.fail("compiled"))
    for model in (polytope, cone):
        problem, tick = model()
        assert solve(problem, tick(0)) == pytest.approx(problem.solve("CLARABEL"), rel=1e-6)
    fixed = cp.Problem(cp.Minimize(cp.norm(cp.Variable(2) - 1) + 3))
    assert [fixed.solve("SCS", method="warm") for _ in range(3)] == pytest.approx([3] * 3, abs=1e-3)
    assert fixed.solver_stats.solver_name == "SCS"


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_infeasible_and_unbounded_ticks_have_a_status_and_the_next_recovers(sense):
    def model():
        x, slope, top = (
            cp.Variable(2, name="x"),
            cp.Parameter(name="slope"),
            cp.Parameter(name="top"),
        )
        sign = 1 if sense is cp.Minimize else -1
        return cp.Problem(sense(sign * (slope * x[0] + x[1])), [x >= 1, x[1] <= top])

    problem, twin = model(), model()
    for slope, top in [(1, 0), (1, 2), (1, 0), (2, 2), (-1, 2), (-1, 2), (1, 0), (3, 2)]:
        value = solve(problem, {"slope": slope, "top": top})
        assign(twin, {"slope": slope, "top": top})
        assert value == problem.value == pytest.approx(twin.solve())
        assert problem.status == twin.status
        assert (problem.var_dict["x"].value is None) == (twin.status != cp.OPTIMAL)
    assert problem.solver_stats.solver_name == OURS


@pytest.mark.parametrize("solves", [0, 2])
def test_other_failures_raise_what_a_plain_solve_raises(solves):
    problem, tick = polytope()
    for k in range(solves):
        solve(problem, tick(k))
    with pytest.raises(cp.error.ParameterError):
        solve(problem, {**tick(0), "b": None})
    with pytest.raises(cp.SolverError, match="not installed"):
        solve(problem, tick(0), solver="NO_SUCH_SOLVER")
    with pytest.raises(ValueError, match="contains NaN"):
        solve(
            problem := barrier()[0], {"price": np.full(3, np.inf)}, tol="auto" if solves else None
        )
    with pytest.raises(cp.error.DPPError):
        solve(not_dpp()[0], {"gain": 1.0}, enforce_dpp=True)
    concave = cp.Problem(cp.Maximize(cp.square(cp.Variable() - cp.Parameter(value=1))))
    for _ in range(2):
        with pytest.raises(cp.error.DCPError):
            concave.solve(method="warm")
    with pytest.raises(co.CompileError, match="tol must be"):
        problem.solve(method="warm", tol=-1)


class OwnSolver(SCS):
    def name(self):
        return "OWN"


def untrackable(name):
    """Return a problem with a parameter p, the keywords, and its value as a function of p."""
    x, p = (
        cp.Variable(pos=name != "integer", integer=name == "integer"),
        cp.Parameter(pos=True, name="p"),
    )
    if name == "shapes a cone":
        p.value = 0.5
        return cp.Problem(cp.Maximize(x), [cp.PowCone3D(4, 1, x, p)]), {}, lambda p: 4**p
    keywords = {"integer": {}, "custom solver": {"solver": OwnSolver()}}.get(name, {name: True})
    return cp.Problem(cp.Maximize(x), [x <= 10 * p]), keywords, lambda p: 10 * p


@pytest.mark.parametrize("name", ["integer", "gp", "qcp", "shapes a cone", "custom solver"])
def test_what_no_tracker_can_do_goes_to_the_plain_solve_with_one_warning(name):
    problem, keywords, value = untrackable(name)
    with pytest.warns(co.TrackingWarning, match=name) as caught:
        assert solve(problem, {"p": 0.5}, **keywords) == pytest.approx(value(0.5), rel=1e-4)
    assert [warning.filename for warning in caught] == [__file__]
    for p in (0.2, 0.7):
        assert solve(problem, {"p": p}, **keywords) == pytest.approx(value(p), rel=1e-4)


def test_a_time_limit_reaches_the_solver_of_an_integer_problem(monkeypatch):
    seen, plain = [], cp.Problem._solve
    monkeypatch.setattr(cp.Problem, "_solve", lambda p, **kw: seen.append(kw) or plain(p, **kw))
    with pytest.warns(co.TrackingWarning):
        solve(untrackable("integer")[0], {"p": 0.5}, time_limit=30, tol=1e-3)
    assert seen == [{"time_limit": 30}]


def test_a_tick_that_runs_out_of_time_says_so():
    problem, tick = lasso()
    with pytest.warns(UserWarning, match="^Solution may be inaccurate") as caught:
        assert np.isfinite(solve(problem, tick(0), time_limit=1e-9))
    assert [warning.filename for warning in caught] == [__file__]
    assert problem.status == cp.USER_LIMIT


def test_an_unconverged_tick_is_never_left_in_the_variables(monkeypatch):
    def fail(problem, **arguments):
        raise cp.SolverError

    problem, tick = tracked(barrier)
    before, value = problem.var_dict["x"].value, problem.value
    monkeypatch.setattr(co.Step, "status", "capped")
    monkeypatch.setattr(co.Step, "error_bound", np.inf)
    monkeypatch.setattr(cp.Problem, "_solve", fail)
    with pytest.raises(cp.SolverError):
        solve(problem, tick(9))
    assert problem.var_dict["x"].value is before and problem.value == value


@pytest.mark.parametrize("error", [co.StepError("no answer"), co.InfeasibleError(), IndexError()])
def test_a_failed_tick_goes_to_the_callers_solver_and_is_not_tried_for_ever(error, monkeypatch):
    (problem, tick), (twin, _), tries = tracked(polytope), polytope(), []

    def fail(tracker):
        tries.append(tracker)
        raise error

    monkeypatch.setattr(co.Tracker, "step", fail)
    with pytest.warns(co.TrackingWarning, match="A tick failed") as caught:
        for k in range(5):
            solve(problem, tick(k), "CLARABEL")
            exact(twin, tick(k))
            assert problem.value == pytest.approx(twin.value, rel=1e-6)
            assert problem.solver_stats.solver_name == "CLARABEL"
            assert_same_duals(problem, twin)
    assert len(caught) == 1 and len(tries) == 2


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError, TimeoutError, RuntimeError])
@pytest.mark.parametrize("stage", ["first solve", "compile", "tick", "duals"])
def test_no_fallback_hides_an_interruption(stage, error, monkeypatch):
    def handler(*_):
        signal.signal(signal.SIGINT, before)
        raise error

    problem, tick = polytope() if stage in ("first solve", "compile") else tracked(box)
    owner, name = {
        "first solve": (cp.Problem, "is_qp"),
        "compile": (co.Tracker, "__init__"),
        "tick": (co.Tracker, "step"),
        "duals": (DualSolver, "_multipliers_with"),
    }[stage]
    before = signal.signal(signal.SIGINT, handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(error):
            patch.setattr(owner, name, lambda *_: signal.raise_signal(signal.SIGINT))
            for k in range(2):
                solve(problem, tick(k))
            assert problem.constraints[0].dual_value > 0
    finally:
        signal.signal(signal.SIGINT, before)
    for k in range(2):
        solve(problem, tick(k))
    assert problem.solver_stats.solver_name == OURS


def box():
    """Its prox has a closed form, so a dual value takes a solve."""
    x, goal = cp.Variable(100, name="x"), cp.Parameter(100, name="goal")
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - goal)), [x <= 1, cp.SOC(cp.Constant(99), x)]
    )
    return problem, lambda k: {"goal": np.linspace(0, 2 + k, 100)}


@pytest.mark.parametrize("model", [polytope, box])
@pytest.mark.parametrize("duplicate", [lambda p: p, copy.copy, copy.deepcopy, pickle.dumps])
def test_unread_duals_outlive_new_values_and_copies(model, duplicate):
    (problem, tick), (twin, _) = tracked(model), model()
    exact(twin, tick(1))
    assign(problem, tick(30))
    if isinstance(other := duplicate(problem), bytes):
        assert b"cvxonline._" not in other
        other = pickle.loads(other)
    assert_same_duals(other, twin)
    assert_same_duals(problem, twin)
    exact(twin, tick(30))
    for _ in range(2):
        assert other.solve(method="warm") == pytest.approx(twin.value, rel=1e-6)
    assert_same_duals(other, twin)


def test_a_problem_pickles_after_a_plain_first_solve():
    problem, tick = cone()
    value = solve(problem, tick(0))
    assert pickle.loads(pickle.dumps(problem)).value == value


def test_unread_duals_cost_nothing_and_give_way_to_any_later_solve(monkeypatch):
    (problem, tick), (twin, _) = tracked(box), box()
    calls = watch_solvers(monkeypatch)
    for solved in (problem, twin):
        assign(solved, tick(5))
        solved.solve("CLARABEL")
    assert_same_duals(problem, twin)
    assert calls == []
    solve(problem, tick(6))
    problem.solve(method="online", steps=1)
    assert problem.constraints[0].dual_value is None


def test_a_failed_solve_for_the_duals_goes_to_the_callers_solver(monkeypatch):
    (problem, tick), (twin, _) = tracked(box), box()
    solve(problem, tick(2), solver="CLARABEL")
    monkeypatch.setattr(DualSolver, "_multipliers_with", lambda *_: 1 / 0)
    exact(twin, tick(2))
    assert_allclose(problem.constraints[0].dual_value, twin.constraints[0].dual_value, atol=1e-2)


def test_a_constraint_of_two_problems_has_the_dual_of_the_last_solve():
    x, goal = cp.Variable(), cp.Parameter(value=3.0)
    limit = x <= 1
    problems = [cp.Problem(cp.Minimize(w * cp.square(x - goal)), [limit]) for w in (1, 10)]
    for _ in range(3):
        for problem in problems:
            problem.solve(method="warm")
        assert limit.dual_value == pytest.approx(40)
        assert problems[0].solution.dual_vars[limit.id] == pytest.approx(4)


def test_a_loop_that_rebuilds_an_integer_problem_is_warned_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for _ in range(3):
            assert solve(untrackable("integer")[0], {"p": 0.5}) == pytest.approx(5)
    assert len(caught) == 1


def test_the_tracker_goes_with_its_problem():
    reference = weakref.ref(tracked(polytope)[0])
    gc.collect()
    assert reference() is None

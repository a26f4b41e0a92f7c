"""`co.warm()`, `python -m cvxonline` and `%load_ext cvxonline`."""

import os
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxonline as co
from benchmarks.field_models import assign
from cvxonline._native import extension
from tests.fixtures.runs import cone, polytope
from tests.project.test_examples import python
from tests.warm.test_rebuilt import is_tick, projection, sized


def kept_loop(model, count, *args, **keywords):
    """Return which calls were ticks."""
    (problem, tick), ticks = model(), []
    for k in range(count):
        assign(problem, tick(k))
        problem.solve(*args, **keywords)
        ticks.append(is_tick(problem))
    return ticks


def test_the_third_solve_is_the_first_tick():
    with co.warm() as report:
        assert kept_loop(polytope, 4) == [False, False, True, True]
        values = [sized(2, k).solve() for k in range(2, 7)]
    assert values == pytest.approx([2, 8, 18, 32, 50], rel=1e-4)
    assert (report.calls, report.ticks, sum(report.reasons.values())) == (9, 5, 4)
    assert str(report).startswith("cvxonline: 9 calls of solve(), 5 ticks, 4 plain solves\n")
    assert kept_loop(polytope, 4) == [False] * 4 and report.calls == 9


def test_a_new_problem_that_is_solved_a_few_times_uses_its_familys_tracker(monkeypatch):
    def outer(k):
        x, goal = cp.Variable(), cp.Parameter()
        problem = cp.Problem(cp.Minimize(cp.square(x - goal)), [x <= k])
        for goal.value in (10.0, 20.0, 30.0, 40.0):
            assert problem.solve() == pytest.approx((goal.value - k) ** 2, rel=1e-4)

    with co.warm():
        for k in range(1, 4):
            outer(k)
        monkeypatch.setattr(co.Tracker, "__init__", lambda *_: pytest.fail("compiled"))
        with co.warm() as report:
            outer(4)
    assert report.ticks == report.calls == 4


def test_cvxpy_is_left_as_it_was_by_nested_and_failing_blocks():
    classes = [*cp.Parameter.__mro__, *cp.Variable.__mro__, cp.Problem]
    before = [dict(vars(cls)) for cls in classes], dict(cp.Problem.REGISTERED_SOLVE_METHODS)
    with pytest.raises(KeyError), co.warm():
        with co.warm():
            pass
        assert any(kept_loop(polytope, 3))
        raise KeyError
    assert ([dict(vars(cls)) for cls in classes], cp.Problem.REGISTERED_SOLVE_METHODS) == before


def test_it_reaches_other_threads_and_solver_paths_and_leaves_named_methods(monkeypatch):
    monkeypatch.setitem(cp.Problem.REGISTERED_SOLVE_METHODS, "own", lambda problem: "mine")
    with co.warm(), ThreadPoolExecutor(1) as pool:
        assert pool.submit(kept_loop, polytope, 3, "OSQP").result()[-1]
        assert kept_loop(cone, 3, solver_path=["OSQP", "CLARABEL"])[-1]
        assert sized(2, 0).solve(method="own") == "mine"


def test_each_solver_that_is_named_sees_the_problem_and_its_options():
    problem, tick = polytope()
    assign(problem, tick(0))
    with co.warm():
        for solver in ("OSQP", "CLARABEL", "SCS", "HIGHS"):
            problem.solve(solver)
            assert problem.solver_stats.solver_name == solver
        assert kept_loop(lambda: (problem, tick), 3, "SCS") == [False, True, True]
        with pytest.raises(TypeError, match="no_such_option"):
            problem.solve("CLARABEL", no_such_option=1)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("CLARABEL", {"max_iter": 2}),
        ("SCS", {"max_iters": 3}),
        ("SCS", {"time_limit_secs": 5.0}),
        ("CLARABEL", {"tol_feas": 1e-11}),
        ("CLARABEL", {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11}),
        ("SCS", {"eps": 1e-10}),
        ("SCS", {"write_data_filename": os.devnull}),
    ],
)
def test_a_call_with_a_cap_or_a_tight_tolerance_gets_the_plain_solve(solver, options):
    with co.warm() as report:
        found = [projection(k).solve(solver, **options) for k in range(6)]
    assert found == [projection(k).solve(solver, **options) for k in range(6)]
    assert report.ticks == 0 and any("The call" in reason for reason in report.reasons)


def test_cvxpys_warnings_still_point_at_the_users_line():
    with co.warm(), pytest.warns(UserWarning, match="may be inaccurate") as caught:
        projection(1).solve("CLARABEL", max_iter=1)
    assert [warning.filename for warning in caught] == [__file__]


def test_ticks_that_take_longer_than_the_plain_solve_give_way_to_it(monkeypatch):
    monkeypatch.setattr(co.Step, "time", property(lambda step: 1e3, lambda step, time: None))
    with co.warm() as report:
        assert kept_loop(polytope, 8) == [False] * 2 + [True] * 3 + [False] * 3
        for k in range(8):
            sized(2, k).solve()
    assert report.ticks == 6 and "took longer than the plain solve" in str(report)


def test_options_that_a_tick_meets_leave_it_a_tick():
    with co.warm():
        assert kept_loop(cone, 3, "SCS", eps=1e-6, eps_infeas=1e-12, acceleration_lookback=5)[-1]
        is_exact = extension.core is not None
        assert kept_loop(polytope, 3, "OSQP", eps_abs=1e-11, eps_rel=1e-11)[-1] == is_exact


def test_what_no_tracker_can_do_is_reported_and_not_warned_of():
    with co.warm() as report:
        for k in range(4):
            n, x = cp.Variable(integer=True), cp.Variable(pos=True)
            assert cp.Problem(cp.Maximize(n), [n <= k + 0.5]).solve() == pytest.approx(k)
            cp.Problem(cp.Minimize(cp.ceil(x)), [x >= k + 0.5, x <= 9]).solve("HIGHS", qcp=True)
    assert report.calls == 8  # and none for the steps of a bisection
    assert "integer variables" in str(report) and "qcp=True" in str(report)


DECLARATIONS = [{}, {"nonneg": True}, {"pos": True}, {"nonpos": True}, {"complex": True}]
DECLARATIONS += [{"integer": True}, {"bounds": [0, 1]}, {"nonneg": True, "bounds": [0, 1]}]
OF_MATRICES = [{name: True} for name in ("symmetric", "PSD", "NSD", "diag", "hermitian")]
OF_MATRICES += [{"sparsity": ([0], [1])}, {"PSD": True, "nonneg": True}]
NUMBERS = [0, 2, -3, 0.5, -1e-12, -1e-3, np.float64(2), np.float32(-2), np.inf, np.nan, True, 1j]
MATRICES = [[[2, 1], [1, 2]], [[1, 2], [2, 1]], [[1, 0], [1e-3, 1]], [[1, np.nan], [0, 1]]]
MATRICES += [[[1, 1], [1, 1]], [[-1, 0], [0, -1]], [[np.inf, 0], [0, 1]], [[1e12, 0], [0, 1]]]


def outcome(leaf, value):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            leaf.value = value
        except Exception as error:
            return type(error), str(error)
    return repr(leaf._value), leaf._value is value, len(caught)


@pytest.mark.parametrize("declared", DECLARATIONS + OF_MATRICES, ids=str)
def test_the_quick_setter_takes_and_refuses_what_cvxpys_does(declared):
    values = [*NUMBERS, *map(np.array, NUMBERS), *(np.array([1, n]) for n in NUMBERS), None]
    values += [make(m) for m in MATRICES for make in (list, np.array, sp.csr_array)]
    values += [np.array(m, float, order="F") for m in MATRICES] + [np.zeros(0), np.ones(1)]
    shapes = [(2, 2)] if declared in OF_MATRICES else [(), (0,), (1,), (2,), (2, 2)]
    leaves = [cls(shape, **declared) for shape in shapes for cls in (cp.Parameter, cp.Variable)]
    expected = [outcome(leaf, value) for leaf in leaves for value in values]
    with co.warm():
        assert [outcome(leaf, value) for leaf in leaves for value in values] == expected


SCRIPT = """
import os, sys, cvxpy as cp, neighbour
assert os.path.isabs(__file__)
for k in range(4):
    x = cp.Variable()
    (problem := cp.Problem(cp.Minimize(cp.square(x - k - 1)))).solve()
print(__name__, sys.argv[1:], problem.solver_stats.solver_name)
sys.exit(3)
"""


def test_a_script_runs_as_it_would_alone(tmp_path):
    (folder := tmp_path / "project").mkdir()
    (folder / "neighbour.py").touch()
    (folder / "script.py").write_text(SCRIPT)
    arguments = "--report", "project/script.py", "--report", "-h"
    done = python("-m", "cvxonline", *arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (3, "__main__ ['--report', '-h'] CVXONLINE\n")
    assert done.stderr.startswith("cvxonline: 4 calls of solve(), 2 ticks")


def test_a_notebook_loads_and_unloads_the_extension(tmp_path):
    program = """
import cvxpy as cp
from IPython import InteractiveShell
plain, run = cp.Problem._solve, InteractiveShell.instance().run_cell
run("%load_ext cvxonline\\n%reload_ext cvxonline\\nimport cvxpy as cp")
run("for k in range(1, 5): cp.Problem(cp.Minimize(cp.abs(cp.Variable() - k))).solve()")
run("%warm_report\\n%unload_ext cvxonline")
assert cp.Problem._solve is plain
"""
    done = python("-c", program, cwd=tmp_path)
    assert done.returncode == 0 and "4 calls of solve(), 2 ticks" in done.stdout, done.stderr

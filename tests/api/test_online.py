"""`problem.solve(method="online")`."""

import copy
import gc
import pickle
import weakref

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cvxonline as co
from tests.fixtures.runs import barrier, lasso, polytope


def solve(problem, values, **keywords):
    for name, value in values.items():
        problem.param_dict[name].value = value
    return problem.solve(method="online", **keywords)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (barrier, dict),
        (lasso, lambda: {"accelerate": True, "step_size": float("0.01")}),
        (lasso, lambda: {"x0": {"x": np.ones(5)}, "gradient": co.Noisy(0.1, seed=0)}),
        (polytope, lambda: {"prox_solver": cp.OSQP, "prox_iters": 5}),
    ],
)
def test_each_solve_is_one_tick_of_one_tracker(model, options):
    problem, tick = model()
    twin = co.compile(model()[0], **options())
    for k in range(5):
        idle = {"warm_start": True, "verbose": False, "solver": None} if k % 2 else {}
        objective, step = solve(problem, tick(k), **options(), **idle), twin.step(tick(k))
        assert_array_equal(problem.var_dict["x"].value, step["x"])
        assert objective == problem.value == step.objective
        assert objective == pytest.approx(problem.objective.value)
        assert problem.status == cp.OPTIMAL_INACCURATE


def test_only_a_tolerance_that_is_met_is_optimal():
    problem, tick = lasso()
    solve(problem, tick(0), tol=1e-8, steps=1)
    assert problem.status == cp.OPTIMAL_INACCURATE
    objective = solve(problem, tick(0), tol=1e-8)
    assert problem.status == cp.OPTIMAL
    assert objective == pytest.approx(problem.solve(cp.CLARABEL))


def test_new_options_carry_on_from_the_current_point():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x)))
    for step_size, expected in ((0.25, 4), (0.25, 2), (0.125, 1.5)):
        problem.solve(method="online", step_size=step_size, x0={x: 8})
        assert x.value == pytest.approx(expected)


def test_an_option_edited_in_place_is_a_new_option():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x)), [limit := x >= 1])
    margins = {}
    for margin in (0.1, 0.5):
        margins[limit] = margin
        problem.solve(method="online", margin=margins)
        assert x.value == pytest.approx(1 + margin)


def test_a_failed_solve_loses_nothing():
    problem, tick = polytope()
    twin = co.compile(polytope()[0], accelerate=True)
    for k in range(4):
        objective = solve(problem, tick(k), accelerate=True)
        assert_allclose(problem.var_dict["x"].value, twin.step(tick(k))["x"], atol=1e-10)
        with pytest.raises(co.InfeasibleError):
            solve(problem, {"demand": 6}, steps=2)
        with pytest.raises(co.CompileError, match="Remove it"):
            problem.solve(method="online", solver=cp.OSQP)
        with pytest.raises(co.CompileError, match="keywords"):
            problem.solve(cp.OSQP, method="online")
        assert problem.value == objective


def test_the_tracker_goes_with_its_problem():
    problem, tick = polytope()
    solve(problem, tick(0))
    reference = weakref.ref(problem)
    del problem
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_a_copy_of_the_problem_tracks_by_itself(duplicate):
    problem, tick = polytope()
    solve(problem, tick(0))
    assert b"cvxonline._" not in pickle.dumps(problem)
    before, other = problem.var_dict["x"].value, duplicate(problem)
    objective = solve(other, tick(1))
    assert problem.var_dict["x"].value is before
    assert solve(problem, tick(1)) == pytest.approx(objective)


def test_a_tick_leaves_no_stale_dual_values():
    x, goal = cp.Variable(), cp.Parameter(value=3.0)
    limit = x <= 1
    problem = cp.Problem(cp.Minimize(cp.square(x - goal)), [limit])
    problem.solve(solver="CLARABEL")
    assert limit.dual_value == pytest.approx(4)
    goal.value = 0.0
    problem.solve(method="online")
    assert limit.dual_value is None and problem.solution is None
    stats = problem.solver_stats
    assert stats.solver_name == "CVXONLINE" and stats.solve_time > 0 and stats.num_iters == 1


def test_keywords_that_ask_for_nothing_are_accepted():
    problem, tick = lasso()
    idle = {"gp": False, "qcp": False, "requires_grad": False, "canon_backend": "SCIPY"}
    twin = co.compile(lasso()[0])
    for k, keywords in enumerate(({}, idle, {})):
        assert solve(problem, tick(k), **keywords) == twin.step(tick(k)).objective


@pytest.mark.parametrize(
    ("name", "value", "advice"),
    [
        ("solver", "OSQP", "Remove it"),
        *((name, 1e-6, "pass tol=") for name in ("eps", "eps_abs", "tol_gap_rel", "feastol")),
        ("max_iter", 50, "steps= or time_limit="),
        ("gp", True, "convex as written"),
        ("requires_grad", True, "does not differentiate"),
    ],
)
def test_a_leftover_keyword_gets_advice(name, value, advice):
    problem, tick = lasso()
    with pytest.raises(co.CompileError, match=f'{advice}.*method="warm"'):
        solve(problem, tick(0), **{name: value})


def test_a_failed_tick_reaches_a_handler_of_solver_errors():
    x, cost = cp.Variable(), cp.Parameter(value=1.0)
    with pytest.raises(cp.SolverError, match="unbounded"):
        cp.Problem(cp.Minimize(cost * x), [x <= 1]).solve(method="online")


def test_a_loop_that_rebuilds_its_problem_is_warned_once():
    def drive(**options):
        for goal in range(3):
            x = cp.Variable(2)
            cp.Problem(cp.Minimize(cp.sum_squares(x - goal))).solve(method="online", **options)

    with pytest.warns(co.TrackingWarning, match="no parameters") as caught:
        drive(verbose=False)
    assert [warning.filename for warning in caught] == [__file__]
    drive(tol="auto")  # a warning here would be an error

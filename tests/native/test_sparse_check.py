"""The sparse kernel's check alone, on right points and on wrong ones."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import cvxonline as co
from cvxonline._native.conic import program
from cvxonline._native.layout import Code
from tests.native.cone_models import MODELS, build, values
from tests.native.marks import needs_c

pytestmark = [needs_c, pytest.mark.usefixtures("sparse_only")]


@pytest.fixture
def judge(monkeypatch):
    """Solve a problem, and return its state and a function that checks that for any parameter."""

    def make(problem):
        solver = co.compile(problem, tol="auto", native=True)
        assert solver.step().is_native or solver.step().is_native
        monkeypatch.setattr(program, "Code", SimpleNamespace(SOLVE_CONIC=Code.CHECK_CONIC))
        solved, checker = (t._native.lowered for t in (solver, co.compile(problem, tol="auto")))
        state = solved.warms[0].state.of(solved.arena)

        def passes(value):
            checker.warms[0].state.of(checker.arena)[:] = state
            return checker.runner.advance((value,), False, 0.0) is not None

        return state, passes

    return make


@pytest.mark.parametrize("origin, unit", [(0, 1), (1e4, 1), (0, 1e-6), (0, 1e6)])
@pytest.mark.parametrize("name", MODELS)
def test_an_answer_passes_for_its_own_data_alone(name, origin, unit, judge):
    _, passes = judge(build(name, origin, unit)[0])
    assert passes(values(0))
    for entry in np.eye(len(values(0)))[:3]:
        assert not passes(values(0) + 1e-5 * entry)


@pytest.mark.parametrize("name", MODELS)
def test_a_point_beside_the_answer_fails(name, judge):
    state, passes = judge(build(name)[0])
    state[:3] += 1e-5 * np.array([1.0, -2.0, 0.5])
    assert not passes(values(0))


@pytest.mark.parametrize("slack", [1.0, 1e-7])
def test_a_row_that_is_away_from_its_side_may_not_have_a_multiplier(slack, judge):
    x, top = cp.Variable(2), cp.Parameter(2, value=np.ones(2))
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [x[0] + 2 * x[1] <= top[0], 2 * x[0] + x[1] <= 1])
    _, passes = judge(problem)
    assert passes(np.ones(2))
    assert not passes(np.array([1 + slack, 1]))

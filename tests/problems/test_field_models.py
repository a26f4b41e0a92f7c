"""Models from the field under `tol`, against Clarabel."""

import numpy as np
import pytest

import cvxonline as co
from benchmarks.field_models import MODELS, PLANTS, exact

TICKS = 4


def solved_ticks(name):
    """Yield a tracker's steps, each with a twin problem that Clarabel has solved at that tick."""
    if name in PLANTS:  # `MODELS` would run the whole loop first
        loop, twin = PLANTS[name](), PLANTS[name]()
        problem, other = loop.problem, twin.problem
        ticks = twin.run(lambda tick: exact(other, tick), TICKS).ticks
    else:
        (problem, ticks), (other, _) = MODELS[name](), MODELS[name]()
    tracker = co.compile(problem, tol="auto")
    for tick in ticks[:TICKS]:
        exact(other, tick)
        yield tracker.step(tick), other


def largest(values):
    return np.max(np.abs(values), where=np.isfinite(values), initial=0)


@pytest.mark.parametrize("name", MODELS)
def test_auto_matches_clarabel_in_objective_and_feasibility(name):
    for step, problem in solved_ticks(name):
        best, size = problem.value, max(largest(v.value) for v in problem.variables())
        sizes = [max(size, *(largest(a.value) for a in c.args)) for c in problem.constraints]
        for label, variable in problem.var_dict.items():
            variable.value = step[label]
        assert step.status == "ok"
        assert problem.objective.value == pytest.approx(best, rel=1e-6, abs=1e-10)
        assert step.objective == pytest.approx(best, rel=1e-6, abs=1e-10)
        for constraint, size in zip(problem.constraints, sizes):
            assert np.max(constraint.violation()) <= 1e-6 * size, constraint


@pytest.mark.parametrize("name", ["quadcopter", "car", "point_mass", "safety_filter"])
def test_the_closed_loop_costs_what_it_does_under_re_solves(name):
    twin, length = PLANTS[name](), 40
    expected = twin.run(lambda tick: exact(twin.problem, tick), length)
    norms = [np.sqrt(sum(np.sum(v**2) for v in point.values())) for point in expected.points]
    for tol in ("auto", 1e-4 * np.median(norms)):
        loop = PLANTS[name]()
        found = loop.run(co.compile(loop.problem, tol=tol).step, length)
        assert {step.status for step in found.points} == {"ok"}
        assert sum(found.costs) == pytest.approx(sum(expected.costs), rel=1e-3)
        assert min(found.margins) == pytest.approx(min(expected.margins), rel=1e-3, abs=1e-4)


def test_a_capped_active_set_keeps_the_iterates_of_the_release():
    """On a degenerate LP, the units that DAQP is given decide its ties."""
    problem, ticks = MODELS["cvar"]()
    tracker = co.compile(problem, prox_iters=5, prox_solver="DAQP", closed_form=False)
    last = [tracker.step(tick) for tick in ticks[:7]][-1]
    total = sum(np.abs(last[name]).sum() for name in problem.var_dict)
    assert total == pytest.approx(1.1158579276805, rel=1e-9)

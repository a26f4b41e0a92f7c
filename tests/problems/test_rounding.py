"""Constraints that conflict by single-precision rounding are met, and real conflicts raise."""

import copy

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cvxonline as co
from tests.problems import rounded_problems as rounded
from tests.spies import watch_solvers

SCALES = (1e-6, 1.0, 1e6)
ROUNDINGS = (1e-7, 3e-8)
# Where a plane touches a ball, the answer moves by the root of any change.
WELL_POSED = [*rounded.CLOSED_FORMS, *rounded.POLYHEDRA, *rounded.CONES[:2]]


def point(problem):
    return np.concatenate([np.ravel(variable.value) for variable in problem.variables()])


def check_route(case, scale, **options):
    """Compare with a tracker of the unrounded problem, tick by tick."""
    (problem, p, value), (unrounded, q, _) = case(scale), case(scale)
    tracker, exact = co.compile(problem, **options), co.compile(unrounded, **options)
    size = scale**2 if case is rounded.energy else scale
    for rounding in ROUNDINGS:
        step = tracker.step({p: value * (1 + rounding)})
        exact.step({q: value})
        assert step.status == "ok"
        assert 0 < step.violation < 3e-7 * size
        assert_allclose(point(problem), point(unrounded), rtol=0, atol=2e-6 * scale)
    with pytest.raises(co.InfeasibleError):
        tracker.step({p: value * (1 + 1e-5)})


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("case", WELL_POSED)
def test_default_step(case, scale):
    check_route(case, scale)


@pytest.mark.parametrize("case", [case for case in WELL_POSED if case is not rounded.cut_ball])
def test_accurate_tick_on_a_solver(case):
    check_route(case, 1.0, tol=1e-6, closed_form=False)


@pytest.mark.parametrize(
    "options",
    [
        *({"prox_solver": name} for name in ("OSQP", "SCS", "PIQP", "CLARABEL")),
        *({"metric": name} for name in ("diagonal", "hessian")),
        {"tol": "auto"},
        {"prox_iters": 50},
    ],
    ids=str,
)
def test_options(options):
    check_route(rounded.speed_limit, 1e3, **options)


def test_a_plane_that_touches_a_ball():
    problem, p, value = rounded.tangent_plane(1.0)
    co.compile(problem, tol=1e-3).step({p: value * (1 + 5e-8)})
    assert_allclose(point(problem), [0.36, 0.48], atol=1e-3)


def test_margin_and_prox():
    problem, p, _ = rounded.speed_limit(1.0)
    tracker = co.compile(problem, margin=0.3)
    assert tracker.step({p: np.float32(0.3)}).violation < 1e-7
    zeros = {variable: np.zeros(variable.shape) for variable in problem.variables()}
    assert tracker.prox(zeros, 1.0)[problem.variables()[0]][0] == pytest.approx(0.3)


@pytest.mark.parametrize("closed_form", [True, False])
def test_weights_that_sum_to_one_in_single_precision(closed_form):
    x, floors = cp.Variable(50), cp.Parameter(50)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= floors, cp.sum(x) == 1])
    tracker, sums = co.compile(problem, closed_form=closed_form), []
    for weights in np.random.default_rng(0).random((8, 50), np.float32):
        assert tracker.step({floors: weights / weights.sum()}).status == "ok"
        assert_allclose(x.value, floors.value, atol=3e-7)
        sums.append(floors.value.sum())
    assert max(sums) > 1 + 1e-8


@pytest.mark.parametrize("closed_form", [True, False])
def test_more_equations_than_unknowns(closed_form):
    rng, x, b = np.random.default_rng(0), cp.Variable(4), cp.Parameter(9)
    A = rng.normal(size=(9, 4))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [A @ x == b])
    tracker = co.compile(problem, closed_form=closed_form)
    for truth in rng.normal(size=(5, 4)):
        assert tracker.step({b: np.float32(A @ truth)}).status == "ok"
        assert_allclose(x.value, truth, atol=1e-6)


@pytest.mark.parametrize("closed_form", [True, False])
def test_large_rows_lend_no_allowance_to_small_ones(closed_form):
    x, floors = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= floors, x <= [1e6, 1e-3]])
    tracker = co.compile(problem, closed_form=closed_form)
    assert tracker.step({floors: [1e6 + 0.06, 0.0]}).violation == pytest.approx(0.03, abs=0.031)
    with pytest.raises(co.InfeasibleError):
        tracker.step({floors: [1e6 + 0.06, 1.001e-3]})


@pytest.mark.parametrize("options", [{}, {"tol": "auto"}], ids=str)
@pytest.mark.parametrize("seed", [21, 37, 68, 74, 86, 115, 170, 179])
def test_a_conflict_among_entries_of_very_different_units(seed, options):
    rng, n = np.random.default_rng(seed), 8
    units, z = 10 ** rng.uniform(-5, 5, n), rng.normal(size=n)
    G = rng.normal(size=(6, n)) * (rng.random((6, n)) < 0.6)
    G = np.vstack([G, -rng.random(6) @ G])  # no point is inside all of the rows
    x, sides = cp.Variable(n), cp.Parameter(7)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x / units)), [G / units @ x <= sides])
    step = co.compile(problem, **options).step({sides: G @ z - 1e-8 * abs(G @ z)})
    assert not options or step.status == "ok"
    with pytest.raises(co.InfeasibleError):
        co.compile(problem, **options).step({sides: G @ z - 1e-2})


EMPTY_TANKS = {
    "pinned": lambda x, level: [x[0] == level],
    "capped": lambda x, level: [x[0] <= level],
    "budget": lambda x, level: [cp.sum(x) == level],
    "pinned in a budget": lambda x, level: [x[0] == level, cp.sum(x) <= 1],
    "dynamics": lambda x, level: [x[0] == level, cp.diff(x) <= 0.1, cp.diff(x) >= -0.1],
    "cone": lambda x, level: [x[0] == level, cp.norm(cp.diff(x)) <= 0.1],
}


@pytest.mark.parametrize("options", [{}, {"tol": "auto"}, {"closed_form": False}], ids=str)
@pytest.mark.parametrize("capacity", [1e-6, 1.0, 1e7])
@pytest.mark.parametrize("kind", EMPTY_TANKS)
def test_a_level_that_rounds_below_a_limit_of_zero(kind, capacity, options):
    x, level, unit = cp.Variable(4), cp.Parameter(), min(capacity, 1.0)
    rules = [x >= 0, x <= capacity, *EMPTY_TANKS[kind](x, level)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - unit / 2)), rules)
    tracker = co.compile(problem, **options)
    expected = co.compile(problem, tol="auto").step({level: 0.0})[x]
    for rounding in (-1e-17, -1e-12, -1e-8):
        step = tracker.step({level: rounding * unit})
        assert_allclose(step[x], expected, rtol=0, atol=1e-5 * unit)
    with pytest.raises(co.InfeasibleError):
        tracker.step({level: -1e-4 * unit})


@pytest.mark.parametrize("closed_form", [True, False])
def test_a_small_variable_is_not_a_rounded_zero(closed_form):
    farads, volts, least = cp.Variable(), cp.Variable(), cp.Parameter()
    rules = [farads >= least, farads <= 1e-12, cp.abs(volts) <= 5, farads + volts <= 1]
    problem = cp.Problem(cp.Minimize(farads**2 + volts**2), rules)
    with pytest.raises(co.InfeasibleError):
        co.compile(problem, closed_form=closed_form).step({least: 5e-12})


@pytest.mark.parametrize("options", [{}, {"tol": "auto"}, {"closed_form": False}], ids=str)
@pytest.mark.parametrize("cap", [1.0, np.inf])
def test_a_big_m_term_does_not_make_its_side_a_rounded_zero(cap, options):
    x, z, side = cp.Variable(bounds=[0, cap]), cp.Variable(bounds=[0, 1]), cp.Parameter()
    problem = cp.Problem(cp.Minimize(x**2 + z**2), [x + 1e6 * z <= side])
    with pytest.raises(co.InfeasibleError):
        co.compile(problem, **options).step({side: -0.1})


@pytest.mark.parametrize("seed", range(12))
def test_several_budgets_at_rounded_zeros(seed):
    rng = np.random.default_rng(seed)
    x = cp.Variable(rng.integers(2, 7, 2).tolist(), bounds=[0, 1])
    budgets = -(10 ** rng.uniform(-17, -9, x.shape[1]))
    cost = cp.sum_squares(x - rng.random(x.shape))
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(x, axis=0) <= budgets])
    assert_allclose(co.compile(problem, tol="auto").step()[x], 0, atol=1e-8)


@pytest.mark.parametrize("level", [1e-30, 1e-60, 1e-100, -1e-100, 1e-200, -1e-300])
def test_a_level_that_has_decayed_to_nothing(level):
    stored, flow = cp.Variable(9, bounds=[0, 1]), cp.Variable(8, bounds=[-0.3, 0])
    rules = [stored[0] == level, stored[1:] == 0.99 * stored[:-1] + 0.9 * flow]
    cost = (0.7 + np.sin(np.arange(39, 47) / 5)) @ flow + 0.1 * cp.sum_squares(flow)
    tracker = co.compile(cp.Problem(cp.Minimize(cost), rules), tol="auto")
    assert_allclose([tracker.step()[flow], tracker.reference()[flow]], 0, atol=1e-8)


def test_a_big_m_switch_is_not_rounded():
    x, is_off = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(x**2), [x >= 0.1, x <= 1e6 * (1 - is_off)])
    with pytest.raises(co.InfeasibleError):
        co.compile(problem).step({is_off: 1.0})


def test_a_loop_that_rides_its_limit_neither_drifts_nor_searches(monkeypatch):
    problem, p, _ = rounded.speed_limit(1.0)
    tracker, push = co.compile(problem, tol=1e-6), problem.variables()[1]
    p.value = np.float32(0.6)
    tracker.step()
    calls = watch_solvers(monkeypatch)
    for _ in range(30):
        p.value = np.float32(p.value + push.value[0])
        assert tracker.step().violation < 3e-8
    assert calls.count("CLARABEL") <= 2 and set(calls) <= {"DAQP", "CLARABEL"}
    calls.clear()
    for speed in (0.5, 0.4, 0.3):
        assert tracker.step({p: speed}).violation < 1e-12
    assert calls == ["DAQP"] * 3


@pytest.mark.parametrize("case", [rounded.braking, rounded.speed_in_the_plane])
def test_a_restored_run_carries_on_identically(case, tmp_path):
    problem, p, value = case(1.0)
    tracker, restored = co.compile(problem, tol=1e-6), co.compile(problem, tol=1e-6)
    for rounding in ROUNDINGS:
        tracker.step({p: value * (1 + rounding)})
    tracker.save(tmp_path / "run.npz")
    restored.restore(tmp_path / "run.npz")
    copied, x = copy.deepcopy(tracker), problem.variables()[0]
    for rounding in (5e-8, -1e-2, 2e-8):
        values = {p.name(): value * (1 + rounding)}
        assert_array_equal(restored.step(values)[x], tracker.step(values)[x])
        assert copied.step(values).status == "ok"


@pytest.mark.parametrize(
    "case", [rounded.box, rounded.l2_ball, rounded.braking, rounded.speed_in_the_plane]
)
def test_feasible_keeps_its_promise_or_raises(case):
    problem, p, value = case(1.0)
    assert co.compile(problem, feasible=True).step({p: value + 1e-9}).violation <= 1e-8
    problem, p, value = case(1e6)
    with pytest.raises(co.InfeasibleError):
        co.compile(problem, feasible=True).step({p: value * (1 + 5e-8)})


@pytest.mark.parametrize("feasible, large", [(False, 1e6), (True, 1e6), (True, 1e9)])
def test_a_large_entry_hides_no_conflict(feasible, large):
    x = cp.Variable(3)
    rules = [x[1] + x[2] >= 1e-5, x[1] + 2 * x[2] <= 0, x[1:] <= 0, x[0] + x[1] >= 0]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [large, 0, 0])), rules)
    with pytest.raises(co.InfeasibleError):
        co.compile(problem, feasible=feasible).step()


@pytest.mark.parametrize("kind", ["rows", "equations", "ball"])
def test_feasible_beside_a_large_entry(kind):
    rng, x = np.random.default_rng(0), cp.Variable(5)
    A = np.c_[np.zeros(3), rng.normal(size=(3, 4))]
    small = {"rows": A @ x >= 1e-5, "equations": A @ x == 1e-5, "ball": cp.norm(A @ x - 1) <= 1}
    rules = [small[kind], x[0] + x[1] == 1e9]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [1e9, 0, 0, 0, 0])), rules)
    co.compile(problem, feasible=True).step()
    assert np.max(small[kind].violation()) <= 1e-8 and rules[1].violation() <= 1e-3

"""Rounding is forgiven and nothing else is, on every route and at any distance from the origin."""

from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import cvxonline as co
from benchmarks.field_models import PLANTS
from cvxonline._solvers.conflicts.shifting import Shifter

NOW = 1.76e9  # a Unix time
ROUTES = {
    "step": {},
    "auto": {"tol": "auto"},
    "python": {"tol": "auto", "native": False},
    "solver": {"closed_form": False},
    "OSQP": {"closed_form": False, "prox_solver": "OSQP"},
    "CLARABEL": {"tol": "auto", "closed_form": False, "prox_solver": "CLARABEL"},
    "feasible": {"feasible": True},
    "reference": None,
    "warm": None,
}


def is_feasible(problem, parameter, usual, value, route):
    """Take a tick at the usual value, and then one at the other."""
    if route == "warm":
        for parameter.value in (usual, usual, value):
            problem.solve(method="warm", solver="CLARABEL")
        assert problem.status in ("optimal", "infeasible")
        return problem.status == "optimal"
    tracker = co.compile(problem, **ROUTES[route] or {})
    tracker.step({parameter: usual})
    try:
        if route == "reference":
            tracker._plan.reference.solve([np.asarray(value, float)])
        else:
            assert tracker.step({parameter: value}).status == "ok"
    except co.InfeasibleError:
        return False
    return True


def schedule(shift):
    """Four jobs of ten minutes, in a window of 50 minutes and then of 25."""
    start, closes, opens = cp.Variable(4), cp.Parameter(), NOW + shift
    rules = [start[0] >= opens, start[1:] >= start[:-1] + 600, start[3] + 600 <= closes]
    rules.append(start[3] - start[0] <= 7 * 86400)  # an idle row lends no room
    lateness = cp.sum(cp.pos(start - opens - 300))
    return cp.Problem(cp.Minimize(lateness), rules), closes, opens + 3000, opens + 1500


def budget(shift):
    """It has no distance of its own, so only whole dollars tell it from rounding."""
    shift = np.ceil(shift)
    spend, least = cp.Variable(4), cp.Parameter(4)
    rules = [spend >= least, cp.sum(spend) <= 1e7 + 4 * shift]
    problem = cp.Problem(cp.Maximize(np.arange(1, 5) @ spend), rules)
    return problem, least, np.full(4, 2e6), np.full(4, 2.5e6 + 2 + shift)


def crossed_box(shift):
    x, low, high = cp.Variable(2), cp.Parameter(2), np.array([500_010, 5_400_010]) + shift
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - high + 1)), [x >= low, x <= high])
    return problem, low, high - 10, high + np.array([-10, 3])


def distant_ball(shift):
    """A mast that must stand within 20 m of a site, and north of a line 25 m from it."""
    x, line, site = cp.Variable(2), cp.Parameter(), np.array([5e5, 5.4e6]) + shift
    rules = [cp.norm(x - site) <= 20, x[1] >= line]
    return cp.Problem(cp.Minimize(x[0] - site[0]), rules), line, site[1], site[1] + 25


def equations(shift):
    """Three legs of a survey that miss closing by 2 m."""
    x, across = cp.Variable(3), cp.Parameter()
    rules = [x[0] == 5.4e6 + shift, x[1] == x[0] + 30, x[2] == x[1] + 40, x[2] == across]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 5.4e6)), rules)
    return problem, across, 5.4e6 + 70 + shift, 5.4e6 + 72 + shift


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("shift", [0.0, np.pi / 10])
@pytest.mark.parametrize("build", [schedule, budget, crossed_box, distant_ball, equations])
def test_a_conflict_between_large_numbers_is_infeasible(build, shift, route):
    if route == "OSQP" and build is distant_ball:
        route = "solver"
    assert not is_feasible(*build(shift), route)


@pytest.mark.parametrize("route", [route for route in ROUTES if route != "feasible"])
@pytest.mark.parametrize("unit", [1.0, 3.6, 1e3 / 3, 180 / np.pi])
def test_a_single_precision_state_on_its_limit_is_accepted_in_any_unit(unit, route):
    x, u, now = cp.Variable(6), cp.Variable(5), cp.Parameter()
    rules = [x[0] == now, x[1:] == x[:-1] + u, cp.abs(u) <= 0.1 * unit, cp.abs(x) <= 0.6 * unit]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - unit) + cp.sum_squares(u)), rules)
    assert is_feasible(problem, now, 0.0, float(np.float32(0.6)) * unit, route)
    assert not is_feasible(problem, now, 0.0, 0.60001 * unit, route)


@pytest.mark.parametrize("route", ROUTES)
def test_a_stock_just_below_zero_is_empty(route):
    sold, stock = cp.Variable(3, nonneg=True), cp.Parameter()
    problem = cp.Problem(cp.Maximize(np.array([3, 2, 1]) @ sold), [cp.sum(sold) <= stock])
    assert is_feasible(problem, stock, 40.0, -1e-10, route)
    assert not is_feasible(problem, stock, 40.0, -1e-5, route)


@pytest.mark.parametrize("name", ["quadcopter", "descent", "multi_period", "retirement"])
def test_a_feasible_problem_is_not_searched_for_a_conflict(name):
    loop = PLANTS[name]()
    with mock.patch.object(Shifter, "shifted") as search:
        loop.run(co.compile(loop.problem, tol="auto", native=False).step, 8)
    search.assert_not_called()


@pytest.mark.parametrize("native", [None, False])
def test_a_conflict_over_a_long_horizon_is_proved_at_every_tick(native):
    """Its proof has a thousand multipliers, so their norm is far above the largest."""
    flow = np.zeros((15, 15))
    flow[:6, 6:12], flow[[6, 8, 10], [12, 13, 14]] = np.eye(6), 1
    flow[6:12, :6] = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    A, B = np.hsplit(scipy.linalg.expm(0.3 * flow)[:12], [12])
    x, u, start = cp.Variable((12, 61)), cp.Variable((3, 60)), cp.Parameter(12)
    rules = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u]
    rules += [cp.abs(x[:6, 1:]) <= 3, cp.norm(u, axis=0) <= 0.6]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + 0.1 * cp.sum_squares(u)), rules)
    tracker = co.compile(problem, tol="auto", native=native)
    for position in (1.03, 1.04, 1.05):
        tracker.step({start: position * np.eye(12)[0]})
    for position in (9.21, 9.22, 9.23, 9.24):
        with pytest.raises(co.InfeasibleError):
            tracker.step({start: position * np.eye(12)[0]})


@pytest.mark.parametrize("build", [schedule, distant_ball])
def test_a_plain_conflict_needs_no_search_either(build):
    with mock.patch.object(Shifter, "shifted") as search:
        assert not is_feasible(*build(0.0), "auto")
    search.assert_not_called()

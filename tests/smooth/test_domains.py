"""Atoms with a domain mean what CVXPY's solvers mean, and no iterate leaves the domain."""

import cvxpy as cp
import numpy as np
import pytest

import cvxonline as co
from tests.rule_checks import Leaves, check_solves, compiled, value_of

pytestmark = pytest.mark.filterwarnings("ignore::cvxonline.TrackingWarning")

TARGET = np.array([-2.0, -0.5, 0.5, 2.0])


@pytest.mark.parametrize("approx", [True, False])
@pytest.mark.parametrize("p", [2, 3, 4, 6, 1.5, 4 / 3, 1.6])
@pytest.mark.parametrize("inner", [lambda x: x, lambda x: cp.exp(x) - 1], ids=["affine", "convex"])
def test_powers_mean_what_the_solver_means(p, approx, inner):
    x = cp.Variable(4)
    cost = cp.sum(cp.power(inner(x), p, approx=approx)) + 4 * cp.sum_squares(x - TARGET)
    if cost.is_dcp():
        _check_minimiser(cost, x)


def _check_minimiser(cost, x):
    _, tracker = compiled(cost, steps=40)
    step = tracker.step()
    assert np.isfinite(step.objective)
    best = tracker.reference()
    np.testing.assert_allclose(step[x], best[x], atol=2e-3)
    assert step.objective == pytest.approx(best.objective, abs=1e-3)


@pytest.mark.parametrize(
    "term",
    [
        lambda x: 0 * cp.sum(cp.entr(x)),
        lambda x: 0 * cp.harmonic_mean(x),
        lambda x: 0 * cp.sum(cp.power(x, 3)),
        lambda x: np.array([0, 1, 0, 1]) @ cp.power(x, 3),
        lambda x: cp.sum(cp.power(cp.hstack([x, cp.exp(x) - 1]), 3)),
        lambda x: cp.sum(cp.power(cp.cumsum(cp.hstack([x, np.zeros(300)])), 3)) / 300,
        lambda x: -cp.log_det(cp.reshape(x, (2, 2), order="C")),
    ],
)
def test_implicit_domains_are_kept(term):
    x = cp.Variable(4)
    _check_minimiser(term(x) + cp.sum_squares(x - TARGET), x)


def test_logarithms_in_an_empty_sum_keep_their_domains():
    x = cp.Variable()
    nothing = cp.sum(cp.log(x - 1) + cp.log(2 - x) + np.array([]))
    assert 1 <= co.compile(cp.Problem(cp.Maximize(nothing))).step()[x] <= 2


LEFT_OUT = {
    "empty term": lambda x: (cp.sum(cp.sqrt(x)[:0]), []),
    "empty argument": lambda x: (cp.sum(cp.sqrt(x[:0])), []),
    "empty, not convex": lambda x: (cp.sum((cp.sqrt(x) + cp.square(x))[:0]), []),
    "empty indicator": lambda x: (cp.sum(cp.transforms.indicator([x >= 1]) + np.array([])), []),
    "empty constraint": lambda x: (0, [cp.sqrt(x)[:0] >= 0]),
    "zero weight in a constraint": lambda x: (0, [0 * cp.sqrt(x) + x >= -1]),
    "zero weight alone": lambda x: (0, [0 * cp.sqrt(x) >= -1]),
}


@pytest.mark.parametrize("name", LEFT_OUT)
def test_an_atom_that_adds_nothing_keeps_its_domain(name):
    x = cp.Variable(4)
    term, constraints = LEFT_OUT[name](x)
    check_solves(cp.Problem(cp.Minimize(term + cp.sum_squares(x - TARGET)), constraints))


def test_matrix_frac_of_a_singular_matrix():
    x = cp.Variable(2)
    cost = cp.matrix_frac(x, cp.Constant(np.diag([1.0, 0.0]))) + cp.sum_squares(x - 2)
    np.testing.assert_allclose(compiled(cost, steps=5)[1].step()[x], [1, 0], atol=1e-2)


OPEN = {
    "log": lambda r: -cp.sum(cp.log(r)),
    "log1p": lambda r: -cp.sum(cp.log1p(r)),
    "entr": lambda r: -cp.sum(cp.entr(r)),
    "sqrt": lambda r: -cp.sum(cp.sqrt(r)),
    "inv_pos": lambda r: cp.sum(cp.inv_pos(r)),
    "kl_div": lambda r: cp.sum(cp.kl_div(1, r)),
    "kl_div of two": lambda r: cp.sum(cp.kl_div(r[:2], r[2:])),
    "geo_mean": lambda r: -cp.geo_mean(r),
    "log_det": lambda r: -cp.log_det(cp.bmat([[r[0], r[1]], [r[1], r[2]]])),
    "log of concave": lambda r: -cp.log(1 - cp.sum(r**2)),
    "log of log": lambda r: -cp.sum(cp.log(cp.log(r))),
    "exp of a barrier": lambda r: cp.sum(cp.exp(cp.inv_pos(r))),
}
OPTIONS = {
    "default": {},
    "fixed step": {"step_size": 0.2},
    "capped": {"closed_form": False, "prox_iters": 2},
}


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("name", OPEN)
def test_iterates_stay_inside_a_moving_domain(name, options):
    x, edge = cp.Variable(4), cp.Parameter(4)
    cost = OPEN[name](x - edge) + cp.sum_squares(x - edge - TARGET / 4)
    _, tracker = compiled(cost, [cp.sum(x - edge) <= 6], **OPTIONS[options])
    for jump in (0.0, 0.01, 3.0, -5.0, -4.9):
        for _ in range(2):
            step = tracker.step({edge: jump + np.arange(4)})
            assert np.isfinite(step.objective)
            assert step.objective == pytest.approx(value_of(cost))


@pytest.mark.parametrize("name", OPEN)
def test_reaches_the_minimiser_from_the_default_start(name):
    x = cp.Variable(4)
    cost = OPEN[name](x) + cp.sum_squares(x - TARGET / 4)
    check_solves(cp.Problem(cp.Minimize(cost), [cp.sum(x) <= 6]), atol=1e-3)


@pytest.mark.parametrize("axis", [0, 1])
def test_an_entry_with_no_weight_in_a_geometric_mean_may_be_negative(axis):
    X, goal = cp.Variable((3, 3)), np.array([[1, -0.4, 2], [-0.3, -1, -0.2], [0.5, -2, 1]])
    means = cp.geo_mean(X, [1, 0, 2], axis=axis)
    step = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(X - goal) - cp.sum(means)))).step()
    assert np.take(step[X], 1, axis) == pytest.approx(np.take(goal, 1, axis), abs=1e-5)
    assert step.violation < 1e-7


@pytest.mark.parametrize("options", [{}, {"step_size": 0.01}])
@pytest.mark.parametrize("name", ["log", "entr", "sqrt", "inv_pos", "exp of a barrier"])
def test_a_confined_term_starts_from_an_infeasible_point(name, options):
    x = cp.Variable(4)
    cost = OPEN[name](x) + cp.sum_squares(x - TARGET)
    _, tracker = compiled(cost, [x >= 0.5], x0={x: [0, -1, 0, 1]}, steps=1500, **options)
    assert tracker.nonsmooth.is_constant()
    np.testing.assert_allclose(tracker.step()[x], tracker.reference()[x], atol=1e-3)


def test_l_follows_bounds_that_move():
    x, cap = cp.Variable(2), cp.Parameter()
    _, tracker = compiled(cp.sum(cp.exp(x)) - 9 * cp.sum(x), [x <= cap])
    for value in (1.0, -1.0, 2.0):
        tracker.step({cap: value})
        assert tracker.lipschitz == pytest.approx(np.exp(value))


def test_l_follows_from_a_constraint_on_the_argument_itself():
    s = Leaves()
    A = s.c(3, 4)
    _, tracker = compiled(-cp.sum(cp.log(A @ s.x)), [A @ s.x >= 0.5])
    assert tracker.lipschitz == pytest.approx(4 * np.linalg.norm(A, 2) ** 2)


@pytest.mark.parametrize("seed", range(5))
def test_a_simplex_confines_a_log_and_proves_its_curvature(seed):
    rng = np.random.default_rng(seed)
    returns = rng.uniform(0.5, 1.6, (12, 4))
    bet, odds = cp.Variable(4), cp.Parameter(12, nonneg=True, value=rng.uniform(0.1, 1, 12))
    problem = cp.Problem(cp.Maximize(odds @ cp.log(returns @ bet)), [cp.sum(bet) == 1, bet >= 0])
    tracker = co.compile(problem, tol=1e-7)
    assert tracker.nonsmooth.is_constant()
    for point in [*np.eye(4), *rng.dirichlet(np.ones(4), 20)]:
        hessian = returns.T * (odds.value / (returns @ point) ** 2) @ returns
        least, *_, most = np.linalg.eigvalsh(hessian)
        assert 0 < tracker.strong_convexity <= least and most <= tracker.lipschitz < 10 * most
    np.testing.assert_allclose(tracker.step()[bet], tracker.reference()[bet], atol=1e-6)

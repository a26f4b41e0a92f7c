"""No bound, constant or status is false, whatever the scales, conditioning and options."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.linalg import norm

import cvxonline as co
from tests.claims.claims import FAMILIES, false_claims
from tests.streams import Stream

RARE_SEEDS = {
    3721: "a narrow wedge looks like a conflict by rounding, far from the answer",
    4923: "a narrow wedge looks empty, far from the answer",
    9410: "an entry's unit is 1e10 times its variable's",
    21543: "a capped run barely passes the check",
    21845: "the square of the Hessian's diagonal overflows",
    22462: "a cone with no multiplier touches a narrow wedge",
    33578: "feasible=True moves the small entries of a solver's answer",
    35182: "feasible=True finds no point in a narrow wedge, which proves no conflict",
    40242: "a cone meets a row at a narrow angle",
    52419: "a narrow wedge opens along an entry whose unit is 1e11 times its variable's",
    72408: "a cone meets a row at a narrow angle",
    400482: "feasible=True shifts dependent equations inexactly, which proves no conflict",
    72646: "ADMM barely passes the check, far along a flat direction",
    74332: "a cone meets a row at a narrow angle",
    101742: "a Newton step whose least curvature is lost in rounding looks unbounded",
    103217: "a large multiplier magnifies the rounding of its slack",
    110433: "a proof of a conflict does not reach as far as an entry's own unit",
    120544: "a proof of a conflict does not reach as far as a variable's own unit",
}


@pytest.mark.parametrize("seed", [*range(120), *RARE_SEEDS])
def test_every_claim_is_true(seed):
    assert list(false_claims(seed)) == []


@pytest.mark.parametrize("seed", [*range(25), 67])
def test_every_claim_is_true_with_several_cones(seed):
    assert list(false_claims(seed, "conic")) == []


@pytest.mark.parametrize(("family", "count"), [("moved", 60), ("moved-conic", 15)])
def test_every_claim_is_true_far_from_the_origin(family, count):
    assert [claim for seed in range(count) for claim in false_claims(seed, family)] == []


MOVED_TRAPS = {
    "a flat direction beside a second-order cone": ("moved", 48714),
    "a flat direction beside a semidefinite cone": ("moved", 39878),
    "the same, where a least-squares point is at its tip": ("moved", 44566),
    "a flat direction beside power and exponential cones": ("moved-conic", 23434),
    "an entry with only bounds, in a unit far from the others'": ("moved", 61706),
}


@pytest.mark.parametrize("trap", MOVED_TRAPS)
def test_a_distant_origin_does_not_coarsen_a_library_solve(trap):
    family, seed = MOVED_TRAPS[trap]
    case = FAMILIES[family](seed)
    tracker = co.compile(case.problem, tol="auto", native=False)
    for best, values in [case.tick() for _ in range(3)]:
        step = tracker.step(values)
        assert step.status == "ok"
        assert max(case.misses(case.point(step), best, values)) < 1e-5


@pytest.mark.parametrize("size", [2, 2000])
def test_a_weight_that_rounds_below_zero_gives_no_convexity(size):
    x, weights = cp.Variable(size), np.r_[np.ones(size - 1), 0.3 - 0.1 - 0.2]
    cost = cp.quad_form(x, cp.psd_wrap(np.diag(weights))) - cp.sum(x)
    tracker = co.compile(cp.Problem(cp.Minimize(cost), [x <= 100]), tol=1e-6)
    step = tracker.step()
    assert (tracker.strong_convexity, step.error_bound, step.status) == (0, np.inf, "ok")
    assert step[x][[0, -1]] == pytest.approx([0.5, 100])


@pytest.mark.parametrize("options", [{}, {"tol": 1e-7}, {"prox_solver": "OSQP"}])
@pytest.mark.parametrize("M", [1e4, 1e8, 1e10])
def test_a_tiny_violation_between_opposite_rows_is_a_long_way_off(M, options):
    x = cp.Variable(3)
    wedge = [M * x[0] <= x[1], -M * x[0] <= x[1], x[1] + x[2] <= 5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [0, -1e-5, 1])), wedge)
    step = co.compile(problem, **options).step()
    error = norm(step[x] - [0, 0, 1])
    assert error <= min(step.error_bound, step.prox_error) + 1e-12
    assert error <= 1e-7 or "tol" not in options or step.status == "capped"


@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}, {"prox_iters": 3, "closed_form": False}])
def test_an_unweighted_state_has_a_bound_through_the_dynamics(options):
    x, u, now = cp.Variable((2, 9)), cp.Variable(8), cp.Parameter(2, value=np.array([3.0, 0]))
    moves = [x[0, 1:] == x[0, :-1] + 0.1 * x[1, :-1], x[1, 1:] == x[1, :-1] + 0.1 * u]
    cost = cp.sum_squares(x[0]) + 0.01 * cp.sum_squares(u)
    problem = cp.Problem(cp.Minimize(cost), [x[:, 0] == now, cp.abs(u) <= 2, *moves])
    tracker = co.compile(problem, **options)
    step, best = tracker.step(), tracker.reference()
    error = np.hypot(norm(step[x] - best[x]), norm(step[u] - best[u]))
    assert tracker.strong_convexity == 0
    assert error - 1e-9 <= step.error_bound <= max(3 * error, 1e-6)


def test_equalities_that_leave_a_flat_direction_give_no_bound():
    x = cp.Variable(4)
    cost = cp.sum_squares(x[:2] - 1) + cp.square(x[0] + x[1]) + cp.abs(x[2])
    problem = cp.Problem(cp.Minimize(cost), [x[1] == x[2] + x[3], 2 * x[1] == 2 * x[2] + 2 * x[3]])
    assert co.compile(problem).step().error_bound == np.inf


@pytest.mark.parametrize("kind", ["none", "l1 and box", "polytope", "cones", "overlap"])
@pytest.mark.parametrize("condition", [1e3, 1e6])
def test_the_bound_is_close_however_ill_conditioned(kind, condition):
    stream = Stream(kind, condition=condition)
    step = co.compile(stream.problem).step()
    assert 1 - 1e-6 <= step.error_bound / norm(step["x"] - stream.minimiser()) <= 3


@pytest.mark.parametrize("seed", range(8))
def test_entropy_near_zero_has_a_true_bound(seed):
    rng = np.random.default_rng(seed)
    x, best = cp.Variable(6), 10 ** rng.uniform(-8, 0, 6)
    entropy = -cp.sum(cp.entr(x))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - best - (np.log(best) + 1) / 2) + entropy))
    step = co.compile(problem, nonsmooth=[entropy], tol=1e-7).step()
    assert norm(step[x] - best) <= step.error_bound + 1e-13


@pytest.mark.parametrize("level", [0.1, 0.3, 0.7])
def test_rounding_in_a_long_sum_is_no_convexity(level):
    group, x = np.arange(3000) % 3 == 0, cp.Variable(3)
    design = level * np.column_stack([np.ones(3000), group, ~group])
    tracker = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(design @ x - group))), tol="auto")
    assert (tracker.step().error_bound, tracker.strong_convexity) == (np.inf, 0)


@pytest.mark.parametrize("residual", [1e3, 1e9])
def test_the_bound_allows_for_terms_of_the_gradient_that_cancel(residual):
    slopes, x = np.array([0.3, 0.7, 1.1]), cp.Variable(3)
    b = cp.Parameter(6, value=np.r_[residual + np.arange(1, 4), np.full(3, -residual)])
    cost = cp.sum_squares(np.vstack([np.diag(slopes)] * 2) @ x - b)
    step = co.compile(cp.Problem(cp.Minimize(cost)), tol=1e-9, steps=500).step()
    error = norm(step[x] - np.arange(1, 4) / 2 / slopes)
    assert error <= step.error_bound
    assert error <= 1e-9 or step.status == "capped"


@pytest.mark.parametrize("closed_form", [True, False])
@pytest.mark.parametrize("growth", [1.02, 1.05, 1.1])
def test_an_unstable_chain_is_not_taken_for_dependent_rows(growth, closed_form):
    x = cp.Variable(300)
    cost = cp.sum_squares(x - growth ** np.arange(-299.0, 1))
    problem = cp.Problem(cp.Minimize(cost), [x[0] == 0, x[1:] == growth * x[:-1]])
    step = co.compile(problem, tol=1e-3, closed_form=closed_form).step()
    assert norm(step[x]) <= step.error_bound
    assert norm(step[x]) <= 1e-3 or step.status == "capped"


@pytest.mark.parametrize("seed", range(3))
def test_a_slack_row_does_not_pin_the_point_in_a_narrow_wedge(seed):
    rng, x, angle = np.random.default_rng(seed), cp.Variable(3), 2.0**-26
    axes, best = rng.integers(-3, 4, (3, 3)) + 5 * np.eye(3), rng.integers(-8, 9, 3)
    G = np.array([[1, angle, 0], [-1, angle, 0], [0, 1, 0]]) @ axes
    limits = [G @ x <= G @ best + [0, 0, 2.0**-23]]
    step = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(x - best - axes[1])), limits)).step()
    assert norm(step[x] - best) <= min(step.error_bound, step.prox_error)


@pytest.mark.parametrize(
    "along, across, angle, push, has_ball",
    [
        ([1, 0], [-3, 1], 2.0**-35, 2.0**-14, False),  # a bound and a budget
        ([3, 0, 0], [0, 2, -1], 2.0**-33, 2.0**-11, False),
        ([2, -1], [3, -3], 2.0**-33, 2.0**-13, True),
        ([-3, 1], [-2, 2], 2.0**-43, 2.0**-6, True),
    ],
)
def test_a_miss_by_rounding_in_a_narrow_wedge_counts(along, across, angle, push, has_ball):
    along, across, x = np.array(along), np.array(across), cp.Variable(len(along))
    G, best = np.array([along, angle * across - along]), np.array([-0.5, 0.25, 1])[: x.size]
    limits = [G @ x >= G @ best] + [cp.norm(x) <= 10] * has_ball
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - best + push * across)), limits)
    step = co.compile(problem).step()
    assert norm(step[x] - best) <= min(step.error_bound, step.prox_error) + 1e-13


@pytest.mark.parametrize("seed", [27, 89, 123])
def test_a_wild_answer_to_an_infeasible_tick_is_not_ok(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(8)
    units, z = 10 ** rng.uniform(-3, 3, 8), rng.normal(size=8)
    G = rng.normal(size=(6, 8)) * (rng.random((6, 8)) < 0.6)
    G = np.vstack([G, -rng.random(6) @ G])  # no point is inside all of the rows
    cost = cp.sum_squares(x / units - z)
    with pytest.raises(co.InfeasibleError):
        co.compile(cp.Problem(cp.Minimize(cost), [G / units @ x <= G @ z - 1e-2])).step()


@pytest.mark.parametrize("atom", [cp.entr, cp.sqrt, lambda r: -cp.kl_div(r, 1), lambda r: -(r**3)])
def test_violation_counts_an_atoms_domain(atom):
    x = cp.Variable(2)
    tracker = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.sum(atom(x)) >= -10]))
    data = tracker.step()._record.tick.data
    assert tracker._plan.violation(np.array([-0.25, 0.5]), data) == 0.25

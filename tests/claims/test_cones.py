"""The bound with cones is a certificate: true at any angle, and close to the answer's accuracy."""

from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from numpy.linalg import norm

import cvxonline as co
from cvxonline._audit.verification.dual_cones import into_dual_cones
from cvxonline._audit.verification.faces import Faces, packed
from cvxonline._solvers.adapters.scs_adapter import Scs
from cvxonline._solvers.program import Cones
from cvxonline._solvers.triples import into_triples

CONES = (
    Cones(second_order=(4,)),
    Cones(semidefinite=(3,)),
    Cones(exponential=1),
    Cones(power=(0.3,)),
)


def boundary(cones, rng):
    """Return a point on a smooth part of the boundary, and the inward normal, from the formulas."""
    if cones.second_order:
        v = rng.normal(size=3)
        s, normal = np.r_[norm(v), v], np.r_[norm(v), -v]
    elif cones.semidefinite:
        Q = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        s, normal = packed(Q * [0, 1, 2] @ Q.T), packed(Q * [1, 0, 0] @ Q.T)
    elif cones.exponential:
        r = rng.uniform(-8, 6)
        s, normal = np.array([r, 1, np.exp(r)]), np.array([-1, r - 1, np.exp(-r)])
    else:
        (x, y), sign = 10 ** rng.uniform(-2, 2, 2), rng.choice([-1, 1])
        z = x**0.3 * y**0.7
        s, normal = np.array([x, y, sign * z]), np.array([0.3 * z / x, 0.7 * z / y, -sign])
    return s / norm(s), normal / norm(normal)


@pytest.mark.parametrize("cones", CONES)
@pytest.mark.parametrize("depth", [-1e-8, 1e-8])
def test_a_face_has_the_tangent_plane_and_the_side_of_a_point_near_it(cones, depth):
    rng = np.random.default_rng(0)
    for s, normal in (boundary(cones, rng) for _ in range(100)):
        faces = Faces(cones, s + depth * normal, np.full(len(s), 1e-16))
        plane = faces.planes(np.array([1]))[0].toarray()[0]
        assert faces.reached() == [depth < 0]
        assert plane == pytest.approx(normal, abs=1e-4)
        assert plane @ faces.s == pytest.approx(depth, rel=1e-3)


@pytest.mark.parametrize("cones", CONES)
def test_multipliers_end_in_the_dual_cone_and_those_in_it_stay(cones):
    rng = np.random.default_rng(0)
    points, normals = map(np.array, zip(*(boundary(cones, rng) for _ in range(100))))
    for normal in normals:
        assert into_dual_cones(cones, normal) == pytest.approx(normal, abs=1e-12)
        for noise in (1e-6, 1.0):
            moved = into_dual_cones(cones, normal + noise * rng.normal(size=len(normal)))
            assert (points @ moved).min() >= -1e-14


@pytest.mark.parametrize("cones", [each for each in CONES if each.exponential or each.power])
def test_slacks_end_in_the_cone_and_those_in_it_stay(cones):
    rng = np.random.default_rng(0)
    points, normals = map(np.array, zip(*(boundary(cones, rng) for _ in range(100))))
    for point in points:
        into_triples(cones, kept := point.copy())
        assert kept == pytest.approx(point, abs=1e-12)
        for noise in (1e-6, 1.0):
            into_triples(cones, moved := point + noise * rng.normal(size=3))
            assert (normals @ moved).min() >= -1e-14


@pytest.mark.parametrize(
    ("cones", "point"),
    [(Cones(exponential=1), [1e-10, 1e-17, 0.0]), (Cones(power=(2 / 3,)), [2.0, 0.0, -1e-4])],
)
def test_a_point_that_is_just_outside_a_steep_face_hardly_moves(cones, point):
    into_triples(cones, moved := np.array(point))
    assert moved == pytest.approx(point, abs=1e-10)


def test_a_multiplier_that_goes_to_the_flat_face_is_in_the_dual_cone():
    u, v, w = into_dual_cones(Cones(exponential=1), np.array([-1.0, -1.0, 0.0]))
    assert (u, min(v, 0), min(w, 0)) == (0, 0, 0)


@pytest.mark.parametrize("solver", ["SCS", "CLARABEL"])
@pytest.mark.parametrize("angle", 2.0 ** -np.array([3, 7, 10]))
def test_a_plane_that_nearly_touches_a_ball_has_a_true_bound(angle, solver):
    x, best = cp.Variable(3), np.array([1 - angle**2, 2 * angle, 0])
    limits = [cp.norm(x) <= 1 + angle**2, x[0] >= best[0]]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - best - [0, angle, 0])), limits)
    step = co.compile(problem, prox_solver=solver, closed_form=False).step()
    assert norm(step[x] - best) <= min(step.error_bound, step.prox_error) + 1e-13
    assert step.error_bound <= max(3 * norm(step[x] - best), 1e-8)


@pytest.mark.parametrize("side", [6, 30])  # the larger has a face that is not written out
def test_a_correlation_matrix_of_low_rank_meets_a_tight_tol(side):
    rng, rank = np.random.default_rng(0), side // 3
    V = rng.normal(size=(side, rank))
    V /= norm(V, axis=1)[:, None]
    null, X = np.linalg.svd(V)[0][:, rank:], cp.Variable((side, side), symmetric=True)
    target = V @ V.T - null @ null.T + np.diag(rng.normal(size=side))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [X >> 0, cp.diag(X) == 1])
    step = co.compile(problem, tol=1e-8).step()
    assert norm(step[X] - V @ V.T) - 1e-13 <= step.error_bound <= 1e-8


@pytest.mark.parametrize("options", [{}, {"tol": 1e-4}])
@pytest.mark.parametrize("slope", 2.0 ** np.array([0, 10, 20]))
@pytest.mark.parametrize("atom", [cp.max, lambda r: cp.norm(cp.pos(r))])
def test_a_steep_auxiliary_has_a_true_bound(atom, slope, options):
    x, best = cp.Variable(3), np.array([1, -0.5, 2])
    T, shares = np.array([[1, 2, 0], [0, -1, 3], [2, 0, -1]]), np.array([0.5, 0.25, 0.25])
    cost = cp.sum_squares(x - best - shares @ T / 2) + atom(slope * T @ (x - best)) / slope
    step = co.compile(cp.Problem(cp.Minimize(cost)), prox_solver="SCS", **options).step()
    assert norm(step[x] - best) - 1e-13 <= step.error_bound <= 1e-4


@pytest.mark.parametrize("options", [{}, {"tol": 1e-8}, {"tol": 1e-5}])
@pytest.mark.parametrize("multiplier", 2.0 ** np.array([-25, -20, -15]))
def test_a_small_multiplier_on_large_auxiliaries_has_a_true_bound(multiplier, options):
    x, best = cp.Variable(3), np.array([1 / 128, 1 / 256, 1 / 16])
    cost = cp.sum_squares(x - best + multiplier / best**2)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(cp.inv_pos(x)) <= 400])
    step = co.compile(problem, **options).step()
    assert norm(step[x] - best) <= step.error_bound <= 1e-4


@pytest.mark.parametrize("cap", range(6, 14))
def test_an_interior_point_that_is_almost_solved_at_its_cap_counts_as_capped(cap):
    x, best = cp.Variable(3), np.array([1 / 128, 1 / 256, 1 / 16])
    cost = cp.sum_squares(x - best + 2.0**-15 / best**2)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(cp.inv_pos(x)) <= 400])
    with mock.patch.object(Scs, "solve", side_effect=AssertionError("it went past the cap")):
        step = co.compile(problem, prox_solver="CLARABEL", prox_iters=cap, metric="hessian").step()
    assert (step.status, step.prox_iters) == ("capped", cap)


def test_an_answer_of_zero_that_needs_no_solver_has_a_bound():
    x = cp.Variable(3)
    limit = cp.norm(np.array([[1, 2, 0], [0, 1, 3]]) @ x) <= np.array([1, 2, 3]) @ x
    step = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(x)), [limit]), tol=1e-6).step()
    assert (step.status, step.error_bound, step.prox_error) == ("ok", 0, 0)

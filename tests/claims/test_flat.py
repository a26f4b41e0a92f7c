"""With no strong convexity, "ok" under `tol` still means the least objective."""

import cvxpy as cp
import numpy as np
import pytest

import cvxonline as co

# Each cone on three entries, and a point on the boundary of its dual for each r.
CONES = {
    "exponential": (lambda s: cp.ExpCone(*s), lambda r: [-1, r - 1, np.exp(-r)]),
    "semidefinite": (lambda s: cp.bmat([s[:2], s[1:]]) >> 0, lambda r: [1, 2 * r, r * r]),
    "orthant": (lambda s: cp.hstack(s) >= 0, lambda r: [1, -r, 0.5]),
}
# Each smooth term, with its value and its gradient.
TERMS = {
    "squares": (cp.sum_squares, lambda s: (s @ s, 2 * s)),
    "log": (lambda s: -cp.sum(cp.log(s)), lambda s: (-np.log(s).sum(), -1 / s)),
    "softmax": (cp.log_sum_exp, lambda s: (np.log(np.exp(s).sum()), np.exp(s) / np.exp(s).sum())),
}


@pytest.mark.parametrize(
    "cone, seed, stiffness, options",
    [
        ("exponential", 0, 4096, {}),
        ("exponential", 1, 64, {"prox_solver": "CLARABEL", "prox_iters": 50}),
        ("exponential", 4, 64, {"prox_solver": "SCS"}),
        ("exponential", 20, 4096, {"prox_iters": 50}),
        ("semidefinite", 18, 1, {}),
        ("orthant", 23, 4096, {"prox_solver": "OSQP"}),
    ],
)
def test_answers_do_not_drift_along_a_flat_direction(cone, seed, stiffness, options):
    rng, x, (inside, dual) = np.random.default_rng(seed), cp.Variable(8), CONES[cone]
    A, offset, q = rng.normal(size=(5, 8)), cp.Parameter(3), cp.Parameter(8)
    A[0] *= stiffness
    limits = [inside([A[i] @ x + offset[i] for i in range(3)]), A[3:] @ x <= 1]
    tracker = co.compile(cp.Problem(cp.Minimize(q @ x), limits), tol="auto", **options)
    for _ in range(50):
        y, shift = np.array(dual(rng.uniform(-4, 0))), A[:3] @ rng.normal(size=8)
        step = tracker.step({offset: shift, q: y @ A[:3]})
        assert step.objective == pytest.approx(-y @ shift, abs=1e-5 * abs(y) @ abs(shift))
        assert abs(step[x]).max() <= 1e4 * stiffness


@pytest.mark.parametrize("size, stiffness, seed", [(8, 4096, 2), (8, 4096, 6), (100, 1e5, 3)])
@pytest.mark.parametrize("term", TERMS)
def test_a_stiff_direction_does_not_hide_the_slope_along_the_others(term, size, stiffness, seed):
    rng, x, (atom, by_hand) = np.random.default_rng(seed), cp.Variable(size), TERMS[term]
    A, offset, q = rng.normal(size=(3, size)), cp.Parameter(3), cp.Parameter(size)
    A[0] *= stiffness
    tracker = co.compile(cp.Problem(cp.Minimize(q @ x + atom(A @ x + offset))), tol="auto")
    for _ in range(4):
        image, best = A @ rng.normal(size=size), rng.uniform(0.5, 2, 3)
        value, gradient = by_hand(best)
        step = tracker.step({offset: best - image, q: -gradient @ A})
        assert step.objective == pytest.approx(value - gradient @ image, rel=1e-7)


@pytest.mark.parametrize("seed", [1, 10])
def test_auxiliaries_that_cost_nothing_do_not_drift(seed):
    rng, x, target = np.random.default_rng(seed), cp.Variable(8), cp.Parameter(8)
    weights, size = cp.Parameter(8, nonneg=True), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(x - target) / 2 + weights @ cp.abs(x)
    problem = cp.Problem(cp.Minimize(cost), [x >= -size, x <= size])
    tracker = co.compile(problem, prox_solver="PIQP", tol="auto")
    for c in np.repeat(10.0 ** rng.integers(-4, 7, 10), 5):
        step = tracker.step(
            {target: c * rng.normal(size=8), weights: np.arange(8) % 2 * c, size: c}
        )
        assert abs(step._record.moves[-1].warm[-1].start.answer.u).max() <= 1e9


@pytest.mark.parametrize("offset", [1e4, 1e5, 1e6])
def test_a_constant_that_cancels_the_objective_does_not_hide_its_error(offset):
    x, best, weights = cp.Variable(3), np.array([3, 0, 4]), np.array([1, 2, 3])
    y, target = x - offset, best + weights * np.sign(best) + best / 5
    cost = cp.sum_squares(y - target) / 2 + weights @ cp.abs(y) + cp.norm(y)
    step = co.compile(cp.Problem(cp.Minimize(cost)), tol="auto").step()
    assert step.objective == pytest.approx(28.5, abs=1e-3)

"""Seeded leaves to build table rows from, and the checks that every row must pass."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxonline as co
from cvxonline._model.internals import everything, kind
from tests.oracle import dense


class Leaves:
    """x (4), y (4), t (), X (3, 4), S (3, 3) and T (2, 3, 4) are variables."""

    def __init__(self):
        self.rng = np.random.default_rng(0)
        self.x, self.y, self.t = self.v(4), self.v(4), self.v()
        self.X, self.S, self.T = self.v(3, 4), self.v(3, 3), self.v(2, 3, 4)

    def v(self, *shape, **attributes):
        return cp.Variable(shape, **attributes)

    def p(self, *shape, **attributes):
        return cp.Parameter(shape, **attributes)

    def c(self, *shape):
        return self.rng.standard_normal(shape)

    def positive(self, *shape):
        return self.rng.uniform(0.5, 1.5, shape)

    def complex(self, *shape):
        return self.c(*shape) + 1j * self.c(*shape)

    def sparse(self, m, n, density=0.4):
        return sp.random_array((m, n), density=density, random_state=self.rng, format="csr")

    def definite(self, n):
        root = self.c(n, n)
        return root @ root.T / n + 0.1 * np.eye(n)


def draw(leaf, rng, low=None):
    """Return a dense value with the leaf's attributes, and entries above `low` if given."""
    has = leaf.attributes
    value = rng.standard_normal(leaf.shape)
    if low is not None or leaf.is_nonneg() or leaf.is_nonpos():
        value = rng.uniform(low or 0.5, 1.5, leaf.shape) * (-1 if leaf.is_nonpos() else 1)
    if leaf.is_complex():
        value = value * (not leaf.is_imag()) + 1j * rng.standard_normal(leaf.shape)
    if has["PSD"] or has["NSD"]:
        value = value @ value.conj().mT + 0.1 * np.eye(leaf.shape[-1])
        return value if has["PSD"] else -value
    if has["symmetric"] or has["hermitian"]:
        return (value + (value.conj() if has["hermitian"] else value).mT) / 2
    if has["diag"]:
        return np.diag(np.diag(value))
    if has["sparsity"]:
        kept = np.zeros(leaf.shape, bool)
        kept[leaf.sparse_idx] = True
        return value * kept
    return value


def put(leaf, value):
    """Give a leaf a value that may be a little outside its attributes."""
    leaf.save_value(np.asarray(value))


def value_of(expression):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return float(np.real(dense(expression.value)).item())


def kinds_in(*trees):
    return {kind(tree) for tree in everything(*trees)}


def compiled(cost, constraints=(), **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = cp.Problem(cp.Minimize(cost), list(constraints))
        return problem, co.compile(problem, **options)


def inner(left, right):
    return sum(np.vdot(left[v], right[v]).real for v in left)


def check_smooth(cost, constraints=(), low=None, tight=False):
    """Check that a cost is all in g, and its value, gradient, L and mu, at two ticks.

    The entries of test points lie in [low, 1.5] if `low` is given. `tight` asks that L and mu be
    the extreme eigenvalues of the Hessian, which must be constant.
    """
    problem, tracker = compiled(cost, constraints)
    assert tracker.nonsmooth.is_constant(), tracker.explain()
    rng, variables = np.random.default_rng(1), problem.variables()

    def g(point):
        for variable in variables:
            put(variable, point[variable])
        return value_of(tracker.smooth)

    def moved(point, length, direction):
        return {v: point[v] + length * direction[v] for v in variables}

    for _ in range(2):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tracker.reset({v: draw(v, rng, low) for v in variables})
            step = tracker.step({p: draw(p, rng) for p in problem.parameters()})
        np.testing.assert_allclose(step.objective, value_of(cost), rtol=1e-9, atol=1e-9)
        L, mu = tracker.lipschitz, tracker.strong_convexity
        assert 0 <= mu <= L * (1 + 1e-12)
        for _ in range(2):
            here, there = ({v: draw(v, rng, low) for v in variables} for _ in range(2))
            gradient, d = tracker.gradient(here), moved(there, -1, here)
            slope = (g(moved(here, 1e-6, d)) - g(moved(here, -1e-6, d))) / 2e-6
            noise = 1e-8 * (1 + abs(g(here)))
            np.testing.assert_allclose(inner(d, gradient), slope, rtol=1e-6, atol=noise)
            for length in (1, 1e-3):
                u = moved(tracker.gradient(moved(here, length, d)), -1, gradient)
                assert inner(u, u) ** 0.5 <= L * length * inner(d, d) ** 0.5 * (1 + 1e-7) + 1e-12
                assert inner(d, u) >= mu * length * inner(d, d) * (1 - 1e-7) - 1e-10
        if tight:
            least, most = _extreme_curvatures(tracker, rng)
            np.testing.assert_allclose([mu, L], [least, most], atol=1e-9 * (1 + most))
    return tracker


def _extreme_curvatures(tracker, rng):
    plan = tracker._plan
    data, size = tracker._now().data, plan.g.size
    at = rng.standard_normal(size)
    hessian = [
        plan.g.gradient(at + unit, data) - plan.g.gradient(at, data) for unit in np.eye(size)
    ]
    return np.linalg.eigvalsh(hessian)[[0, -1]]


def check_solves(problem, values=None, atol=2e-4, ticks=600, **options):
    """Check that a tracker reaches CVXPY's answer, and return its last step."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tracker = co.compile(problem, **options)
        step = tracker.step(values)
        for _ in range(ticks):
            before, step = step, tracker.step()
            if all(np.allclose(before[v], step[v], rtol=0, atol=1e-9) for v in step):
                break
        fresh = cp.Problem(problem.objective, problem.constraints)
        best = fresh.solve(cp.CLARABEL, ignore_dpp=True)
        for variable in problem.variables():
            np.testing.assert_allclose(step[variable], dense(variable.value), atol=5 * atol)
        np.testing.assert_allclose(step.objective, best, atol=atol, rtol=atol)
        assert step.violation < atol
    return step

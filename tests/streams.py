"""Small drifting problems, and independent solves of them, shared by the runtime's tests."""

import itertools

import cvxpy as cp
import numpy as np

TIGHT = {"eps_abs": 1e-11, "eps_rel": 1e-11, "max_iters": 200_000}


def design(rng, m, n, condition=10.0):
    """An m-by-n matrix A for which A'A has eigenvalues from 1 to `condition`."""
    left, _ = np.linalg.qr(rng.standard_normal((m, n)))
    right, _ = np.linalg.qr(rng.standard_normal((n, n)))
    return left * np.geomspace(1, condition**0.5, n) @ right


def minimiser(objective, constraints, x):
    """Solve with SCS, whose answers are closer in x than an interior-point method's."""
    before = x.value
    cp.Problem(cp.Minimize(objective), constraints).solve(
        solver="SCS", ignore_dpp=True, warm_start=False, **TIGHT
    )
    found = x.value
    x.save_value(before)
    return found


def distance(point, other):
    return float(np.sqrt(sum(np.sum(abs(point[v] - other[v]) ** 2) for v in other)))


def norm(point):
    return float(np.sqrt(sum(np.sum(abs(point[v]) ** 2) for v in point)))


def take(ticks, count):
    return list(itertools.islice(ticks, count))


def settle(tracker, ticks=300):
    for _ in range(ticks):
        step = tracker.step()
    return step


SETS = {
    "none": lambda x, size: (0, []),
    "l1 and box": lambda x, size: (0.3 * size * cp.norm1(x), [x >= -size, x <= size / 2]),
    "polytope": lambda x, size: (0, [cp.diff(x) <= 0.3 * size, cp.sum(x) == size, x >= -size]),
    "differences": lambda x, size: (0.5 * size * cp.norm1(cp.diff(x, 2)), [x <= size]),
    "cones": lambda x, size: (0, [cp.norm(x[1:]) <= size, cp.norm(cp.diff(x)) <= size]),
    "overlap": lambda x, size: (size * (cp.norm(x[:4]) + cp.norm(x[2:])), []),
}


class Stream:
    """|A x - b|^2 / 2 + h(x) over six entries, with b drifting. The solution scales with `size`."""

    def __init__(self, kind="l1 and box", seed=0, condition=10.0, drift=0.05, size=1.0):
        self.rng, self.drift, self.size = np.random.default_rng(seed), drift, size
        self.kind, self.A = kind, design(self.rng, 9, 6, condition)
        self.x, self.b = cp.Variable(6, name="x"), cp.Parameter(9, name="b")
        self.b.value = size * self.A @ self.rng.standard_normal(6)
        self.g = cp.sum_squares(self.A @ self.x - self.b) / 2
        self.h, self.constraints = SETS[kind](self.x, size)
        self.problem = cp.Problem(cp.Minimize(self.g + self.h), self.constraints)

    def tick(self):
        return {"b": self.b.value + self.size * self.drift * self.rng.standard_normal(9)}

    def gradient(self, x):
        return self.A.T @ (self.A @ x - self.b.value)

    def minimiser(self):
        return minimiser(self.g + self.h, self.constraints, self.x)

    def prox(self, y, alpha):
        return minimiser(alpha * self.h + cp.sum_squares(self.x - y) / 2, self.constraints, self.x)

"""Small time-varying models, one for each kind of row that the sparse kernel takes.

Each is `f(x, p)`, which returns a cost and constraints, for eight variables and eight parameters.
"""

import cvxpy as cp
import numpy as np

SIZE = 8
_rng = np.random.default_rng(0)
ROWS, SQUARE = _rng.standard_normal((12, SIZE)), _rng.standard_normal((SIZE, SIZE))


def pairs(x):
    return cp.reshape(x, (2, SIZE // 2), order="F")


MODELS = {
    "equalities": lambda x, p: (cp.sum_squares(x - p), [ROWS[:3] @ x == p[:3]]),
    "quadratic": lambda x, p: (cp.sum_squares(SQUARE @ x - 3 * p), [ROWS @ x <= 1, x >= -1]),
    "linear": lambda x, p: (p @ x, [ROWS @ x <= 1 + p[0] / 4, cp.abs(x) <= 2, cp.sum(x) == 0]),
    "moving rows": lambda x, p: (cp.sum_squares(x - 2), [cp.multiply(p, x) <= 1, p @ x == 1]),
    "long cone": lambda x, p: (p @ x, [cp.norm(ROWS @ x - p[0]) <= 4]),
    "short cones": lambda x, p: (p @ x, [cp.norm(pairs(SQUARE @ x), axis=0) <= 1]),
    "cone of two rows": lambda x, p: (cp.sum_squares(x - 3 * p), [cp.SOC(x[0] - 1, x[1:2] + 9)]),
    "cone's tip": lambda x, p: (cp.sum_squares(x - p) + 20 * cp.norm(ROWS[:3] @ x), []),
    "products": lambda x, p: (cp.sum(cp.inv_pos(x + 2)) + p @ x / 4, [cp.sum(x) <= 1, x <= 3]),
    "logarithms": lambda x, p: (p @ x - cp.sum(cp.log(3 - ROWS @ x)), [cp.abs(x) <= 2]),
    "entropy": lambda x, p: (5 * p @ x - cp.sum(cp.entr(x)), [cp.sum(x) == 1, x[0] >= x[1]]),
    "exponentials": lambda x, p: (p @ x, [cp.log_sum_exp(ROWS @ x) <= 4, cp.abs(x) <= 3]),
    "powers": lambda x, p: (
        cp.sum(cp.power(cp.abs(SQUARE @ x - p), 1.5, approx=False)),
        [cp.sum(x) == 4],
    ),
    "power cone": lambda x, p: (
        cp.sum_squares(x - p) - 6 * x[2],
        [cp.PowCone3D(x[0] + 1, x[1] + 1, x[2], 0.3)],
    ),
}


def build(name, origin=0.0, unit=1.0):
    """Return the problem in the variable `unit * x + origin`, and its parameter."""
    raw, p = cp.Variable(SIZE, name="raw"), cp.Parameter(SIZE, name="p", value=values(0))
    cost, constraints = MODELS[name]((raw - origin) / unit, p)
    return cp.Problem(cp.Minimize(cost), constraints), p


def values(k):
    """A slow drift, with a jump at every tenth tick."""
    return np.sin(0.03 * k + 2.0 * (k // 10) + 1.3 * np.arange(SIZE) + 0.4)


def accurately(problem):
    problem.solve(cp.CLARABEL, ignore_dpp=True, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    return problem.value

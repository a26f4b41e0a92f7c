"""Independent answers from CVXPY, with the parameters read as numbers."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

FAR_AWAY = 50.0  # stands in for an infinite bound
# An interior point is only within the square root of its gap, so SCS goes first.
_ATTEMPTS = [
    {"solver": cp.SCS, "eps": 1e-10, "max_iters": 5000},
    *(
        {"solver": cp.CLARABEL, "tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol}
        for tol in (1e-12, 1e-9)
    ),
]


def dense(value):
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def build(parts):
    """Return the problem made of a term or a list of terms and constraints."""
    parts = parts if isinstance(parts, list) else [parts]
    constraints = [part for part in parts if isinstance(part, cp.Constraint)]
    terms = [part for part in parts if not isinstance(part, cp.Constraint)]
    return cp.Problem(cp.Minimize(sum(terms)), constraints)


def distance_squared(point):
    return sum(cp.sum_squares(variable - value) for variable, value in point.items())


def solve(problem):
    """Return the optimal value and point, or None if no solver is sure of them."""
    held = [(leaf, leaf._value) for leaf in problem.variables() + problem.parameters()]
    try:
        for parameter in problem.parameters():
            if parameter.sparse_idx is None and np.isinf(dense(parameter.value)).any():
                parameter.value = np.clip(parameter.value, -FAR_AWAY, FAR_AWAY)
        return _solve(cp.Problem(problem.objective, problem.constraints))
    finally:
        for leaf, value in held:
            leaf._value = value


def _solve(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for attempt in _ATTEMPTS:
            try:
                problem.solve(ignore_dpp=True, warm_start=False, **attempt)
            except Exception:  # CVXPY itself fails on some mixes of complex and diagonal leaves
                continue
            if problem.status == cp.OPTIMAL:
                point = {v: dense(v.value) for v in problem.variables()}
                return problem.solution.opt_val, point
    return None


def prox(problem, point, step):
    objective = step * problem.objective.expr + distance_squared(point) / 2
    return solve(cp.Problem(cp.Minimize(objective), problem.constraints))[1]


def random_point(problem, rng, ties=False):
    point = {}
    for variable in problem.variables():
        real, imaginary = 2 * rng.standard_normal((2, *variable.shape))
        value = real + 1j * imaginary if variable.is_complex() else real
        point[variable] = np.round(value / 2) if ties else value
    return point


def gap(found, expected):
    """Return the largest difference between two points."""
    return max((abs(found[v] - value).max(initial=0) for v, value in expected.items()), default=0)

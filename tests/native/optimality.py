"""The rule of `_native/core/optimality.c` in NumPy: the check of an answer to a small QP."""

from typing import Any

import numpy as np

from cvxonline._arrays import EPSILON, Array
from cvxonline._solvers.check import ROUNDING

# The rows' forces on a variable may miss the objective's slope by this share of their sizes.
IMBALANCE = 1e-12


@np.errstate(all="ignore")
def is_optimal(
    P: Any, q: Array, A: Any, lower: Array, upper: Array, weights: Array, u: Array, y: Array
) -> bool:
    """Say whether multipliers y prove that u minimises, for dense or sparse P and A::

        u' P u / 2 + q' u + sum of weights[i] * distance(A[i] u, [lower[i], upper[i]])

    An infinite weight makes a row a constraint. This is the componentwise backward error of Oettli
    and Prager (1964): an answer passes if it is exact for data that differ by about their rounding.

    Each row and each variable is judged by its own terms, so units cancel. The size of u counts
    only as rounding, so the origin matters no more than it must. The objective's value is not used,
    and a row that u does not touch has no multiplier, so neither can widen a tolerance.
    """
    rows, blur = A @ u, _rounding(A, u)
    above, below = rows - upper, lower - rows
    # The nearest multipliers that the rows' values allow. A broken constraint's is infinite.
    least = np.where(above > blur, weights, np.where(below >= -blur, -weights, 0.0))
    most = np.where(below > blur, -weights, np.where(above >= -blur, weights, 0.0))
    allowed = np.minimum(np.maximum(y, least), most)

    gradient, forces = P @ u + q, abs(A).T @ abs(allowed)
    # Multipliers that only cancel each other could be of any size, and so earn no allowance.
    slopes = abs(gradient) + abs(A).T @ np.where(weights < np.inf, abs(allowed), 0.0)
    support = min(np.max(slopes / forces, where=forces > 0, initial=0.0), 1.0)
    allowance = _rounding(P, u) + IMBALANCE * support * forces
    residual = abs(gradient + A.T @ allowed) + EPSILON * forces  # with what its sum may have lost
    is_finite = all(np.isfinite(part).all() for part in (u, y, blur, allowed, allowance))
    is_defined = not np.isnan([lower, upper, weights]).any()
    return is_finite and is_defined and bool((residual <= allowance).all())


def _rounding(matrix: Any, u: Array) -> Array:
    """Return how far off matrix @ u may be. Below the last figure, a square underflows."""
    return ROUNDING * (abs(matrix) @ abs(u)) + 1e-150

"""Put a solver's slacks and multipliers into their cones, where it only came close.

Projections onto the exponential and power cones are iterative. A multiplier just outside the dual
cone proves nothing, and can make a real gap look like zero.
"""

import numpy as np

from cvxonline._arrays import Array
from cvxonline._solvers.program import Cones


@np.errstate(all="ignore")
def into_cones(cones: Cones, slacks: Array, y: Array) -> tuple[Array, Array]:
    """Return copies of both. The cones' rows come last, and -y belongs in the dual cone."""
    slacks, duals = slacks.copy(), -y
    end, exponents = len(y) - 3 * len(cones.power), np.array(cones.power)
    rows = slice(end - 3 * cones.exponential, end)
    slacks[rows] = np.column_stack(_exponential(*slacks[rows].reshape(-1, 3).T)).ravel()
    # (u, v, w) is in the dual cone just if (u - v, -u, w) is in the cone itself.
    u, v, w = duals[rows].reshape(-1, 3).T
    a, b, w = _exponential(u - v, -u, w)
    duals[rows] = np.column_stack((-b, np.where(a == u - v, v, -b - a), w)).ravel()
    for values, shares in ((slacks, (1.0, 1.0)), (duals, (exponents, 1 - exponents))):
        cone = values[end:].reshape(-1, 3)
        cone[:, :2] = np.maximum(cone[:, :2], 0.0)
        most = (cone[:, 0] / shares[0]) ** exponents * (cone[:, 1] / shares[1]) ** (1 - exponents)
        cone[:, 2] = np.clip(cone[:, 2], -most, most)
    return slacks, -duals


def _exponential(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    """Make b exp(a / b) <= c by lowering a or raising c, whichever is the shorter way."""
    b, c = np.maximum(b, 0.0), np.maximum(c, 0.0)
    lowered = np.minimum(a, np.where(b > 0, b * np.log(c / b), 0.0))
    raised = np.maximum(c, np.where(b > 0, b * np.exp(a / b), np.inf))
    lowers = a - lowered <= raised - c
    return np.where(lowers, lowered, a), b, np.where(lowers, c, raised)

"""Put a solver's multipliers into the dual cones, where it only came close.

A multiplier just outside proves nothing, and can make a real gap look like zero.
"""

import numpy as np

from cvxonline._arrays import Array
from cvxonline._audit.verification.faces import packed, unpacked
from cvxonline._solvers.program import Cones


@np.errstate(all="ignore")
def into_dual_cones(cones: Cones, duals: Array) -> Array:
    """Return a copy. `duals` is -y on the cones' rows."""
    duals, end = duals.copy(), sum(cones.second_order)
    owners = cones.groups(0)[:end]
    is_head = np.diff(owners, prepend=-1) > 0
    lengths = np.sqrt(np.bincount(owners, np.where(is_head, 0.0, duals[:end] ** 2)))
    duals[:end][is_head] = np.maximum(duals[:end][is_head], lengths)

    for side in cones.semidefinite:
        rows = slice(end, end := end + side * (side + 1) // 2)
        values, vectors = np.linalg.eigh(unpacked(duals[rows]))
        duals[rows] -= packed(vectors * np.minimum(values, 0.0) @ vectors.T)

    rows = slice(end, end := end + 3 * cones.exponential)
    # (u, v, w) is in the dual cone just if (u - v, -u, w) is in the cone itself.
    u, v, w = duals[rows].reshape(-1, 3).T
    a, b, w = _exponential(u - v, -u, w)
    duals[rows] = np.column_stack((-b, np.where(a == u - v, v, -b - a), w)).ravel()

    power, alpha = duals[end:].reshape(-1, 3), np.array(cones.power)
    power[:, :2] = np.maximum(power[:, :2], 0.0)
    most = (power[:, 0] / alpha) ** alpha * (power[:, 1] / (1 - alpha)) ** (1 - alpha)
    power[:, 2] = np.clip(power[:, 2], -most, most)
    return duals


def _exponential(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    """Make b exp(a / b) <= c by lowering a or raising c, whichever is the shorter way."""
    b, c = np.maximum(b, 0.0), np.maximum(c, 0.0)
    lowered = np.minimum(a, np.where(b > 0, b * np.log(c / b), 0.0))
    raised = np.maximum(c, np.where(b > 0, b * np.exp(a / b), np.inf))
    lowers = a - lowered <= raised - c
    return np.where(lowers, lowered, a), b, np.where(lowers, c, raised)

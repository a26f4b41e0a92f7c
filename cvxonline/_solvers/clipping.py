"""Keep the equalities when an answer is clipped to its bounds.

Beside cones, a solver misses many bounds by a little, and an equality adds up their corrections.
"""

import numpy as np

from cvxonline._arrays import Array, norm
from cvxonline._solvers.least_norm import LeastNorm
from cvxonline._solvers.program import Program

Box = tuple[Array | None, Array | None]
# Clipping may move an equality by this share of its terms.
_UNNOTICED = 2e-11
# Entries that are inside their bounds make up for it, if they move at most this many times as far.
_MOST_MOVE = 1e2


def clipped(x: Array, box: Box) -> Array:
    x = x.copy() if box[0] is None else np.maximum(x, box[0])
    return x if box[1] is None else np.minimum(x, box[1], out=x)


def restored(program: Program, u: Array, x: Array, box: Box, units: Array) -> Array:
    """Return a point of the box near the clipped x, where the equalities hold as they did at u."""
    structure, A, size = program.structure, program.structure.A, len(x)
    if not len(cells := structure.equality_cells) or np.array_equal(x, u[:size]):
        return x
    rows, cols, entries = A.rows[cells], A.cols[cells], program.A[cells]
    moves = np.append(x, u[size:]) - u
    misses = np.bincount(rows, entries * moves[cols])
    if (np.abs(misses) <= _UNNOTICED * np.bincount(rows, np.abs(entries * u[cols]))).all():
        return x
    room = np.full(len(u), np.inf)
    for bound in box:
        if bound is not None:
            room[:size] = np.minimum(room[:size], np.abs(x - bound))
    weights = np.minimum(room, units)
    matrix = A.sparse(program.A * weights[A.cols]).tocsr()[: len(misses)]
    lengths = abs(matrix).sum(axis=1).A1
    rows = np.intersect1d(rows, np.flatnonzero(lengths > np.abs(misses)))  # the rest have no room
    if not len(rows):
        return x
    matrix, misses = matrix[rows].multiply(1 / lengths[rows, None]), misses[rows] / lengths[rows]
    step = weights * LeastNorm(matrix).solve(misses)
    if not norm(step / units) <= _MOST_MOVE * norm(moves / units):
        return x
    return clipped(x - step[:size], box)

"""The size of an answer, where one tolerance has to serve all of its entries.

That is its largest entry, unless that is an offset and the data shows a far finer part, such as a
power in megawatts beside a Unix time. A share of the time would swamp that part. Tiny data can also
be noise, or a state that has died away, which must not make the check stricter.
"""

from math import inf

import numpy as np

from cvxonline._arrays import Array, largest, largest_by
from cvxonline._solvers.matrices import Point
from cvxonline._solvers.program import Program
from cvxonline._solvers.scaling import Scaling

# An answer with no offset is taken to be at most this many times its longest length.
_PER_LENGTH = 1e2
# A side or a free minimum admits the larger of these multiples of its distance from the origin, and
# of its distance from the answer. The rounding of that size is harmless to it.
_PER_OFFSET, _PER_DISTANCE = 10.0, 1e7
# No part counts as finer than this share of the largest entry, which no run could resolve.
_LEAST_SHARE = 1e-10


@np.errstate(all="ignore")
def finest_extent(
    program: Program, point: Point, scaling: Scaling, diagonal: Array, cones: float = 0.0
) -> float:
    """Return it in the units of the scaling's columns. `diagonal` is that of P.

    `cones` is the size of those that are known to bind.
    """
    extent = largest(entries := np.abs(point.u / scaling.columns))
    least = _PER_LENGTH * max(cones, _longest_length(program, point, scaling, diagonal))
    if least >= extent:
        return extent
    admitted = _admitted(program, point, scaling, diagonal, entries).min(initial=extent)
    return max(float(admitted), least, _LEAST_SHARE * extent)


def _longest_length(program: Program, point: Point, scaling: Scaling, diagonal: Array) -> float:
    """Return the largest cone, way to a free minimum, or step between a variable's entries.

    An entry counts only if its cost set its unit or an equality holds it. Others may be anywhere.
    """
    structure = program.structure
    costs = diagonal if diagonal.any() else program.q
    at = ((costs != 0) | (structure.ties != np.arange(structure.width))).nonzero()[0]
    u, variables, is_curved = point.u[at], structure.variables[at], diagonal > 0
    lengths = (
        () if structure.is_polyhedral else _cone_sizes(program, point, scaling, is_curved),
        (point.gradient / (diagonal * scaling.columns))[is_curved],
        (u[1:] - u[:-1]) * (variables[1:] == variables[:-1]) / scaling.columns[at[1:]],
    )
    return largest(np.concatenate(lengths))


def _cone_sizes(program: Program, point: Point, scaling: Scaling, is_curved: Array) -> Array:
    """Leave out the levels that only a price holds down, and all but the constants of triples.

    A run at the size of the offset cannot see that price, and leaves them as far out. Balancing at
    such a point gives a triple's rows any size.
    """
    structure, A, cones = program.structure, program.structure.A, program.structure.cones
    rows = slice(structure.linear, None)
    is_priced = np.bincount(A.rows, ((program.q != 0) & ~is_curved)[A.cols], A.height)[rows] > 0
    counts = structure.is_cone_size & ~is_priced
    counts[len(counts) - 3 * cones.triples :] = False
    counts |= A.counts[rows] == 0
    return (point.rows[rows] - program.lower[rows]) * scaling.rows[rows] * counts


def _admitted(
    program: Program, point: Point, scaling: Scaling, diagonal: Array, entries: Array
) -> Array:
    """Return the size that each side and free minimum admits.

    Equalities spread rounding, so none is finer than the entries that they tie it to.
    """
    (structure, _, q, _, lower, upper, _), (_, gradient, values) = program, point
    offsets = np.concatenate((lower, upper, q))
    distances = np.concatenate((lower - values, upper - values, gradient))
    own = np.maximum(_PER_OFFSET * np.abs(offsets), _PER_DISTANCE * np.abs(distances))
    own *= np.concatenate((scaling.rows, scaling.rows, 1 / (diagonal * scaling.columns)))
    A, ties = structure.A, structure.ties
    of_columns = _PER_OFFSET * largest_by(ties, entries, A.width)[ties]
    of_rows = largest_by(A.rows, of_columns[A.cols], A.height)
    tied = np.concatenate((of_rows, of_rows, of_columns))
    return np.where(offsets == 0, inf, np.maximum(own, tied))

"""The size of an answer, where one tolerance has to serve all of its entries.

That is its largest entry, unless the data shows a part that is far finer, such as a power in
megawatts beside a Unix time. A share of the time would swamp that part. Sizes are in the units of
the scaling's columns, and `diagonal` is that of P.
"""

import numpy as np

from cvxonline._arrays import Array, largest
from cvxonline._solvers.matrices import Point
from cvxonline._solvers.program import Program
from cvxonline._solvers.scaling import Scaling

# A side or a free minimum admits the larger of these multiples of its distance from the origin, and
# of its distance from the answer. The rounding of that size is harmless to it.
_PER_OFFSET, _PER_DISTANCE = 10.0, 1e7
# No part counts as finer than this share of the largest entry, which no run could resolve.
_LEAST_SHARE = 1e-10
# An answer with no offset is taken to be at most this many times its longest length.
_PER_LENGTH = 1e2


@np.errstate(all="ignore")
def shared_extent(program: Program, point: Point, scaling: Scaling, diagonal: Array) -> float:
    """Return the size whose rounding every row and force is forgiven, besides its own.

    One whose terms are zero has no rounding of its own, but takes on that of its neighbours.
    """
    (u, gradient, values), (columns, rows, *_) = point, scaling
    offsets = np.concatenate((program.lower, program.upper, program.q))
    distances = np.concatenate((program.lower - values, program.upper - values, gradient))
    admitted = np.maximum(_PER_OFFSET * np.abs(offsets), _PER_DISTANCE * np.abs(distances))
    admitted *= np.concatenate((rows, rows, 1 / (diagonal * columns)))
    extent = largest(u / columns)
    return max(float(admitted.min(initial=extent, where=offsets != 0)), _LEAST_SHARE * extent)


def spread(program: Program, point: Point, scaling: Scaling, diagonal: Array) -> float:
    """Return a size that no origin can change. Data far finer is noise, or has died away.

    It comes from the size of the cones, the way to a free minimum, and the steps between a
    variable's entries. An entry counts only if its cost set its unit, as others may be anywhere.
    """
    structure, is_curved = program.structure, diagonal.any()
    at, cones = (diagonal if is_curved else program.q).nonzero()[0], slice(structure.linear, None)
    u, variables, units = point.u[at], structure.variables[at], scaling.columns[at]
    lengths = (
        (point.rows[cones] - program.lower[cones]) * scaling.rows[cones],
        point.gradient[at] / (diagonal[at] * units) if is_curved else (),
        (u[1:] - u[:-1]) * (variables[1:] == variables[:-1]) / units[1:],
    )
    return _PER_LENGTH * largest(np.concatenate(lengths))

"""The length that an answer's error is a share of. No change of the origin can alter it.

It is how far the optimum has been moving, or the size of the cones that bind. What else is known can
only shorten it, so no idle row can widen a tolerance. A first answer has not moved, and so must be
right to about its rounding.
"""

from math import inf

import numpy as np

from cvxonline._arrays import largest
from cvxonline._solvers.check import CONVERGED_VIOLATION, Residuals, Verdict
from cvxonline._solvers.matrices import Point
from cvxonline._solvers.program import Program
from cvxonline._solvers.scaling import Scaler

# The length is at least this share of the answer, so a row may always be off by 1e-13 of that.
LEAST_LENGTH = 1e-5
# From one solve to the next it keeps at least the first share. It grows at most by the second
# factor, since a jump says nothing of how fine the problem's features are.
_MEMORY, _MOST_GROWTH = 0.9, 1e3
# A distance below this share of the correction's size cannot be told from zero.
_RESOLUTION = 1e-4


def judged(
    program: Program,
    found: Residuals,
    scaler: Scaler,
    last: Point | None,
    known: float,
    is_plain: bool,
) -> Verdict:
    """`last` is the previous solve's answer, and `known` the length that it was judged by.

    A plain prox has one more length: the distance from the point that it is the prox of.
    """
    size, least = scaler.scaling.size, LEAST_LENGTH * found.extent
    known /= size
    moved = _movement(found, scaler, last) if last else 0.0
    own = cones = found.cone_terms and found.cone_terms / (
        float(np.abs(found.y).sum()) + found.slope
    )
    if is_plain:
        own = max(own, largest(found.slopes[: program.structure.size]))
    trusted = max(min(moved, _MOST_GROWTH * max(known, least)), _MEMORY * known, own)
    distance = _typical_distance(program, found)
    if found.extent > CONVERGED_VIOLATION * trusted:  # an answer of zero has no size to go by
        distance = min(distance, found.extent)
    length, least = min(trusted, distance), min(least, distance)
    of_rows = max(length, min(least / 10, distance / 1e3))
    shortfall, objective = found.shortfall(of_rows, max(length, least))
    reach = max(length, least, cones, min(moved if last else inf, distance))
    error = max(found.violation, found.gap / (found.slope + float(found.curvatures.sum()) or 1.0))
    if found.far_multiplier > 1e-4 * largest(found.slopes):
        error = inf
    lengths = (size * part for part in (length, distance, cones, reach, error))
    return Verdict(shortfall, *lengths, objective / scaler.of_objective, found)


def shortfall_at(verdict: Verdict, distance: float) -> float:
    """Judge an answer that refinement cannot improve by a distance to the sides that it is near."""
    found = verdict.residuals
    return found.shortfall(min(distance, 100 * LEAST_LENGTH * found.extent), distance)[0]


def _movement(found: Residuals, scaler: Scaler, last: Point) -> float:
    """Count only what curvature or a binding row sees. Along a flat direction any point will do."""
    _, gradient, rows = found.point
    binds = np.abs(found.y) >= np.minimum(np.abs(found.below), found.above)
    curved = found.curvatures > 0
    steps = ((gradient - last.gradient) * scaler.of_q)[curved] / found.curvatures[curved]
    moved = max(largest((rows - last.rows) * scaler.of_sides * binds), largest(steps))
    return min(moved, largest((found.point.u - last.u) / scaler.of_u))


def _typical_distance(program: Program, found: Residuals) -> float:
    """Return the median distance to a side, a cone's tip or a free minimum, or 0 if there is none."""
    curved, linear = found.curvatures > 0, program.structure.linear
    distances = np.concatenate(
        (
            found.below[:linear],
            found.above[:linear],
            np.abs(found.below[linear:]) * program.structure.is_cone_size,
            found.slopes[curved] / found.curvatures[curved],
        )
    )
    distances = distances[(distances > _RESOLUTION) & (distances < inf)]
    if not (count := len(distances)):
        return 0.0
    distances.partition(count // 2)
    return float(distances[count // 2])

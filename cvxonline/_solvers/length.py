"""The length that an answer's error is a share of. No change of the origin can alter it.

It is how far the optimum has been moving, or the size of the cones that bind. The distance to the
other sides can only shorten it, so no idle row widens a tolerance. A first answer has not moved,
and so must be right to about its rounding.
"""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import largest
from cvxonline._solvers.check import CONVERGED_VIOLATION, Residuals
from cvxonline._solvers.matrices import Point
from cvxonline._solvers.scaling import length_ratio
from cvxonline._tolerances import CONVERGED_GAP

# With nothing else to go by, the length is this share of the answer, and a tenth of that for rows.
LEAST_LENGTH = 1e-5
# From one solve to the next it keeps at least the first share. It grows at most by the second
# factor, since a jump says nothing of how fine the problem's features are.
_MEMORY, _MOST_GROWTH = 0.9, 1e3
# A distance below the first share of the correction's size cannot be told from zero. That of a row
# with no multiplier can, down to the second share of the answer. An uncentred run sees no others.
_RESOLUTION, _INACTIVE_RESOLUTION = 1e-4, 1e-11
# An objective near zero narrows the allowed gap, but to no less than this share.
_LEAST_OBJECTIVE = 1e-4
# A correction's size is the first multiple of the length to be reached, or the second of the error.
_PER_LENGTH, _PER_ERROR = 10.0, 1e3
# Gaps within this factor of each other are alike.
_ALIKE = 10.0
# A run has looked closely at a distance that is this many times its size.
_CLOSE_LOOK = 1e2


class Verdict(NamedTuple):
    """How an answer stands. Lengths are in the units of the scaling's columns."""

    shortfall: float  # at most 1 if it has converged
    gap: float  # in the user's units
    allowed_gap: float
    length: float  # that it was judged by
    distance: float  # to the sides that it does not touch
    cone_size: float  # of the cones that bind, which no correction can zoom in on
    reach: float  # the likely size of the next solve's correction
    error: float  # the length that its violation and its gap amount to
    finer: float  # the size of a correction that would do better
    residuals: Residuals


def judged(found: Residuals, last: Point | None, known: float, is_plain: bool) -> Verdict:
    """`last` is the previous solve's answer, and `known` the length that it was judged by.

    A plain prox has one more length: the distance from the point that it is the prox of.
    """
    size, least = found.scaler.scaling.size, LEAST_LENGTH * found.finest
    known, moved = known / size, _movement(found, last) if last else 0.0
    cones = found.cone_size
    trusted = max(min(moved, _MOST_GROWTH * max(known, least)), _MEMORY * known, cones)
    if is_plain:
        entries = found.program.structure.size
        trusted = max(trusted, largest(found.slopes[:entries] / found.curvatures[:entries]))
    distance = to_sides = _typical_distance(found)
    if found.extent > CONVERGED_VIOLATION * trusted:  # an answer of zero has no size to go by
        distance = min(distance, found.finest)
    length, least = min(trusted, distance), min(least, distance)
    of_rows = min(max(length, min(least / 10, distance / 1e3)), max(found.extent, distance) / 10)
    if found.curvature:  # the free minimum may be too near for this run to resolve
        least = min(least, (found.free_slope or found.steepest) / largest(found.curvatures))
    shortfall, gap = found.shortfall(of_rows, max(length, least), to_sides, _LEAST_OBJECTIVE)
    # Nothing that a flat direction can stretch may make it grow.
    expected = moved if last or _is_only_offset(found, to_sides) else inf
    reach = max(min(max(length, least, cones), 0.5), min(expected, distance))
    slope = found.slopes_within(length)[0]
    error = max(found.violation, found.gap / (slope + found.curvature or 1.0))
    in_gap = gap / CONVERGED_GAP / (slope + length * found.curvature or 1.0)
    finer = max(_PER_LENGTH * min(length, in_gap), _PER_ERROR * error, cones)
    # At the tip of a cone the slopes count for little, which overstates those of an answer near 0.
    finer = min(finer, _PER_ERROR * (max(found.extent, found.violation) or inf))
    return Verdict(
        shortfall=shortfall,
        gap=found.gap / found.scaler.of_objective,
        allowed_gap=gap / found.scaler.of_objective,
        length=size * length,
        distance=size * to_sides,
        cone_size=size * cones,
        reach=size * reach,
        error=size * error,
        finer=size * finer,
        residuals=found,
    )


def stalled_shortfall(verdict: Verdict, others: Sequence[Verdict]) -> float:
    """Judge an answer that refinement cannot improve by the distance to the other sides.

    A coarse run sees only the distant ones, and a diverged run sees its own error. So it is the
    shortest that any run found whose gap was no worse. An objective of zero has no share to be
    within, and passes only once such a run has looked closely.
    """
    found, seen = verdict.residuals, []
    scaling = found.scaler.scaling
    for other in others:
        if other.gap <= _ALIKE * max(verdict.gap, verdict.allowed_gap):
            theirs = other.residuals.scaler.scaling
            ratio = length_ratio(theirs, scaling) / scaling.size
            seen.append((ratio * theirs.size, ratio * other.distance))
    least_size, closest = min(seen)
    distance = min(closest or _RESOLUTION * least_size, *(each for _, each in seen if each), inf)
    if _is_only_offset(found, distance):
        return verdict.shortfall
    least_share = _LEAST_OBJECTIVE if _CLOSE_LOOK * least_size <= distance else 0.0
    distance = min(distance, most := _MOST_GROWTH * LEAST_LENGTH * found.finest)
    return found.shortfall(min(distance, most / 10), distance, closest, least_share)[0]


def _is_only_offset(found: Residuals, distance: float) -> bool:
    """Say whether a distance is too long for the answer's finest part, as a time's from zero is."""
    return found.finest < min(distance, found.extent)


def _movement(found: Residuals, last: Point) -> float:
    """Count only what curvature or a binding row sees. Along a flat direction any point will do."""
    (u, gradient, rows), scaler = found.point, found.scaler
    binds = np.abs(found.y) >= np.minimum(np.abs(found.below), found.above)
    moved = largest((rows - last.rows) * scaler.of_sides * binds)
    if found.curvature:
        steps = (gradient - last.gradient) * scaler.of_q / found.curvatures
        moved = max(moved, largest(steps[found.curvatures > 0]))
    return min(moved, largest((u - last.u) / scaler.of_u))


def _typical_distance(found: Residuals) -> float:
    """Return the median distance to a side, a cone's tip or a free minimum, or else 0."""
    structure, below = found.program.structure, found.below
    distances = np.abs(np.concatenate((below, found.above, found.slopes / found.curvatures)))
    counts, sides = distances > _RESOLUTION, slice(2 * len(below))
    is_inactive = np.concatenate((found.is_inactive, found.is_inactive))
    counts[sides] |= is_inactive & (distances[sides] > _INACTIVE_RESOLUTION * found.finest)
    counts &= distances < inf
    if not structure.is_polyhedral:  # a cone's other rows may be in any units
        sized = counts.copy()
        sized[structure.linear : len(below)] &= structure.is_cone_size
        counts = sized if sized.any() else counts
    if not (count := len(distances := distances[counts])):
        return 0.0
    distances.partition(count // 2)
    return float(distances[count // 2])

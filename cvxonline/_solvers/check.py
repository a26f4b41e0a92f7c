"""The check of a solver's answer: the optimality conditions, on the program as the user stated it.

Beyond the rounding of its terms, each may be off by a small share of one length, which `length.py`
finds. The distance from the origin counts only as rounding, and the objective's value can only
narrow a tolerance.
"""

from math import inf

import numpy as np

from cvxonline._arrays import EPSILON, Array, dot, largest
from cvxonline._solvers.extent import finest_extent
from cvxonline._solvers.matrices import Matrices, Point
from cvxonline._solvers.prices import free_slopes, slope_limit
from cvxonline._solvers.program import Answer, Program
from cvxonline._solvers.scaling import Scaler
from cvxonline._tolerances import CONVERGED_GAP

# A sum may be off by this share of its terms.
ROUNDING = 64 * EPSILON
# A converged answer misses each row by at most this share of the length.
CONVERGED_VIOLATION = 1e-7
# It may also miss a cone by this share of that cone's own size, which no refinement can shrink.
_CONE_VIOLATION = 1e-6
# The forces on each variable balance to the first share of their sizes, plus the second of the
# steepest slope, since all of a variable's forces may vanish.
_IMBALANCE, _LEAST_IMBALANCE = 1e-6, 1e-8
# Nothing says how far an imbalance could carry an entry with no curvature, and a column of Unix
# times is that near to a constant. So with no cones, such an entry has these shares.
_FLAT_IMBALANCE, _LEAST_FLAT_IMBALANCE = 1e-9, 5e-10
# They may also be off by the curvature times this many roundings of the answer.
_ROUNDINGS = 40.0
# Multipliers that only cancel each other could be of any size. In an allowance they count as at
# most this many times the steepest slope.
_MOST_FORCE = 1e2
# Past the first multiple of it, as in a thin wedge, a row's rounding is itself a cost. That may be
# these shares of the slope's and the curvature's work on the way to the other sides.
_WEDGE_FORCE, _WEDGE_SLOPE, _WEDGE_CURVATURE = 1e5, 1e-6, 1e-8
# An answer counts as at most this many times the longest length in the data.
_MOST_EXTENT = 1e4
# Past this many times that length, it may be far out along a flat direction.
_OVERSIZED = 1e2
# An answer of zero counts as this share of the shortest length. One below the second share of the
# longest is no length, but a state that has decayed to nothing.
_LEAST_EXTENT, _VANISHED = 1e-3, 1e-50
# With no length in the data below this share of the answer, no part of it can be much finer.
_FINE_DATA = 1e-3
# A side this many times the size of the correction away has no multiplier.
_FAR_SIDE = 1e3
# No solver could do better than residuals of this share of the answer's size.
_EXACT = 2e-12
_TINY = 1e-200


class Residuals:
    """What an answer leaves unmet, in the scaled units.

    Attributes:
        extent: The largest entry of u.
        finest: The same, or less where that is an offset beside a far finer part: see `extent.py`.
        slopes, curvatures: The sizes of the objective's gradient, and its Hessian's diagonal.
        below, above: Each row's distance from its sides. For a cone, the first is the solver's.
        misses: How far each row is outside them.
        is_inactive: Whether the solver gave a row a multiplier of exactly zero.
        slacks: Each linear row's distance from the side that its multiplier belongs to.
        imbalances: The sizes of P u + q + A' y.
        free_slope: The steepest in x that a bound does not take.
        is_oversized: Whether u is far larger than its data.
        violation, gap: The largest miss, and the duality gap, beyond their rounding.
        cone_terms: The size of the products that cancel in `cone_gap`, the cones' part of the gap.
        cone_size: That of the cones that bind.
    """

    def __init__(
        self, program: Program, answer: Answer, scaler: Scaler, matrices: Matrices
    ) -> None:
        self.program, self.scaler, self.point = program, scaler, matrices.point(program, answer.u)
        (u, gradient, _), of_q = self.point, scaler.of_q
        self.slopes = np.abs(gradient) * of_q
        self.curvatures = matrices.diagonal(program) * of_q * scaler.of_u
        self.slope, self.steepest = float(self.slopes.sum()), largest(self.slopes)
        self.curvature = float(self.curvatures.sum())
        sizes, (shortest, longest) = np.abs(u / scaler.of_u), self._data_lengths()
        entries = np.minimum(sizes, _MOST_EXTENT * longest)
        self.is_oversized = largest(sizes) > _OVERSIZED * longest
        self.extent = max(largest(entries), _LEAST_EXTENT * shortest)
        rounding = ROUNDING * matrices.stacked(program).magnitudes.dot(entries * scaler.of_u)
        self._rounding = rounding[: len(u)] * of_q
        self._measure_rows(answer, rounding[len(u) :] * scaler.of_sides)

        transposed, multipliers = matrices.transposed(program), self.y * scaler.of_y
        self.imbalances = np.abs(gradient + transposed.entries.dot(multipliers)) * of_q
        self._forces = transposed.magnitudes.dot(np.abs(multipliers)) * of_q
        self.gap += self._imbalance_gap(sizes, entries)
        free = free_slopes(program, gradient, answer.y) * of_q
        self.free_slope = largest(free[: program.structure.size])
        self.cone_size = self.cone_terms and self._binding_cone_size()
        is_uneven = shortest < _FINE_DATA * self.extent
        self.finest = self._finest(matrices.diagonal(program)) if is_uneven else self.extent
        lost = ROUNDING * self.finest * self.finest * self.curvature
        self._rounded_gap = ROUNDING * (dot(self.slopes, np.minimum(entries, self.finest)) + lost)

    def slopes_within(self, length: float) -> tuple[float, float]:
        """Return the sum of the slopes that count over this length, and the most that one does."""
        limit = slope_limit(self.steepest, self.free_slope + length * largest(self.curvatures))
        return float(np.minimum(self.slopes, limit).sum()), limit

    def shortfall(
        self, of_rows: float, length: float, distance: float, least_share: float
    ) -> tuple[float, float]:
        """Return the worst residual over its tolerance, and the gap's tolerance.

        The rows are judged by the first length, and the rest by the second. The gap is a share of
        what the objective changes by over that length. If the objective itself is smaller, that
        counts instead, down to `least_share` of the change. `distance` is to the other sides, or 0.
        """
        slope, limit = self.slopes_within(length)
        change = length * (slope + length * self.curvature) + self.cone_terms
        (u, gradient, _), program = self.point, self.program
        constant = program.constant()  # far from the origin, the value may be lost in its rounding
        value = abs(dot(u, gradient + program.q) / 2 + constant) + EPSILON * abs(constant)
        change = min(change, max(value * self.scaler.of_objective, least_share * change))
        gap, rounding = CONVERGED_GAP * change + self._rounded_gap, ROUNDING * self.finest
        gap += rounding * slope / 100
        way = distance or length
        in_wedge = gap + way * (_WEDGE_SLOPE * slope + _WEDGE_CURVATURE * way * self.curvature)
        shortfalls = (
            self.violation / (CONVERGED_VIOLATION * of_rows + rounding + _TINY),
            self.gap / (gap + _TINY),
            largest(self.imbalances / self._allowed_imbalances(length, limit)),
            self._wedge_cost / (in_wedge + _TINY),
        )
        return max(shortfalls) if sum(shortfalls) < inf else inf, gap

    def worst(self) -> float:
        """Return the largest residual, by which answers in one scaling compare."""
        return float(np.max([self.violation, self.gap, largest(self.imbalances)]))

    def is_exact(self) -> bool:
        forces = max(self.steepest, largest(self.y), self.finest * largest(self.curvatures))
        dual, primal = _EXACT * forces, _EXACT * self.finest
        if self.cone_gap or largest(self.imbalances) > dual or largest(self.misses) > primal:
            return False
        return not ((np.abs(self.y[: len(self.slacks)]) > dual) & (self.slacks > primal)).any()

    def _finest(self, diagonal: Array) -> float:
        scaling = self.scaler.scaling
        # The products of a cone that binds cancel, and those of one that has drifted do not.
        cancelled = max(1 - self.cone_gap / (self.cone_terms + _TINY), 0.0)
        cones = scaling.size * self.cone_size * cancelled
        finest = finest_extent(self.program, self.point, scaling, diagonal, cones)
        return min(finest / scaling.size, self.extent)

    def _binding_cone_size(self) -> float:
        """Weigh each by its share of the forces, which a huge price on a slack would swamp."""
        structure, (slope, limit) = self.program.structure, self.slopes_within(0.0)
        forces = np.minimum(np.abs(self.y), limit if limit < self.steepest else inf)
        sizes = np.abs(self.below[structure.linear :]) * structure.is_cone_size
        return dot(forces[structure.linear :], sizes) / (float(forces.sum()) + slope)

    def _imbalance_gap(self, sizes: Array, entries: Array) -> float:
        """Return what the imbalances may cost. `entries` are the sizes of u, up to their limit."""
        structure, is_flat, gap = self.program.structure, self.curvatures == 0, 0.0
        if self.curvature:  # one is worth more where there is less curvature
            left = np.maximum(self.imbalances - self._rounding, 0.0) * ~is_flat
            gap += dot(left, np.fmin(left / self.curvatures, self.extent))
        if not structure.is_polyhedral:  # an epigraph's level may be far from its best
            levels = np.minimum(entries, largest(self.below[structure.linear :])) * is_flat
            gap += dot(self.imbalances[structure.size :], levels[structure.size :])
        if self.is_oversized:  # and so may an answer that has drifted
            gap += dot(self.imbalances, sizes - entries * ~is_flat)
        return gap

    def _allowed_imbalances(self, length: float, limit: float) -> Array:
        structure, is_flat = self.program.structure, self.curvatures == 0
        # Where the objective is level, its curvature over the length stands in for its slope.
        flat = is_flat * (0.0 if self.slopes[is_flat].any() else largest(self.curvatures))
        length += _ROUNDINGS * ROUNDING * self.finest / _LEAST_IMBALANCE
        curved = length * (self.curvatures + flat)
        forces = np.minimum(self._forces, _MOST_FORCE * (self.steepest + curved)) + self.slopes
        allowed = _IMBALANCE * forces + _LEAST_IMBALANCE * (limit + curved)
        if structure.is_polyhedral:
            closer = _FLAT_IMBALANCE * forces + _LEAST_FLAT_IMBALANCE * (limit + curved)
            of_x = slice(structure.size)
            np.copyto(allowed[of_x], closer[of_x], where=is_flat[of_x])
        shared = largest(self._rounding) * self.finest / (self.extent + _TINY)
        return allowed + self._rounding + (is_flat * shared + _TINY)

    def _data_lengths(self) -> tuple[float, float]:
        """Return the shortest and the longest distance from zero to a side or a free minimum."""
        _, _, q, _, lower, upper, _ = self.program
        of_q, of_sides = self.scaler.of_q, self.scaler.of_sides
        sizes = np.abs(
            np.concatenate((lower * of_sides, upper * of_sides, q * of_q / self.curvatures))
        )
        longest = largest(sizes := sizes[sizes < inf])
        return float(sizes[sizes > _VANISHED * longest].min(initial=longest)), longest

    def _measure_rows(self, answer: Answer, blur: Array) -> None:
        program, rows, of_sides = self.program, self.point.rows, self.scaler.of_sides
        structure, y = program.structure, answer.y / self.scaler.of_y
        linear, self.is_inactive = structure.linear, y == 0
        below, above = (rows - program.lower) * of_sides, (program.upper - rows) * of_sides
        misses = np.minimum(np.minimum(below, above), 0.0)
        slacks = np.minimum(np.abs(np.where(y > 0, above, below)[:linear]), _FAR_SIDE)
        y[:linear] *= slacks < _FAR_SIDE
        if not (self.slope or self.curvature):  # any feasible point will do
            y[:] = 0.0
        sizes = np.abs(y)
        is_huge = sizes > _WEDGE_FORCE * self.steepest
        self._wedge_cost = largest(sizes * blur * is_huge) * EPSILON / ROUNDING
        forces = np.minimum(sizes, 10 * _MOST_FORCE * self.steepest)
        forgiven = dot(forces[:linear], np.minimum(slacks, blur[:linear]))
        self.gap = dot(sizes[:linear], slacks) - forgiven
        self.cone_terms = self.cone_gap = 0.0
        if linear < len(y):
            assert answer.slacks is not None
            s, dual = answer.slacks[0, linear:] * of_sides[linear:], y[linear:]
            misses[linear:], below[linear:] = below[linear:] - s, s
            own, rounding = np.abs(s) * structure.is_cone_size, blur[linear:] + ROUNDING * np.abs(s)
            self.cone_terms, self.cone_gap = dot(sizes[linear:], own), abs(dot(dual, s))
            excess = self.cone_gap + float(
                np.abs(np.add.reduceat(dual * misses[linear:], structure.heads - linear)).sum()
            )
            self.gap += max(excess - dot(forces[linear:], rounding), 0.0)
            blur[linear:] = structure.by_cone(rounding + _CONE_VIOLATION * own)
        self.violation = largest(np.maximum(np.abs(misses) - blur, 0.0))
        self.y, self.below, self.above, self.misses, self.slacks = y, below, above, misses, slacks


def rounded_residual(
    program: Program, point: Point, y: Array, scaler: Scaler, matrices: Matrices, reach: float
) -> float:
    """Return the largest residual if all are within their rounding, and otherwise inf.

    Most answers of an active-set method pass this, which is quicker and stricter than the rest.
    `reach` is the scaled size of recent corrections.
    """
    u, gradient, rows = point
    extent, steepest, missed = largest(u / scaler.of_u), largest(gradient * scaler.of_q), 0.0
    if len(y):
        allowed = min(_EXACT * extent, CONVERGED_VIOLATION * reach)
        shifted = np.minimum(np.maximum(rows + y * scaler.y_to_side, program.lower), program.upper)
        missed = largest((rows - shifted) * scaler.of_sides)
        if missed > allowed:
            finest = finest_extent(program, point, scaler.scaling, matrices.diagonal(program))
            allowed = ROUNDING * finest / scaler.scaling.size
        if not (missed <= allowed and largest(y / scaler.of_y) <= _MOST_FORCE * steepest):
            return inf
        gradient = gradient + matrices.transposed(program).entries.dot(y)
    imbalance = largest(gradient * scaler.of_q)
    if imbalance > _LEAST_IMBALANCE / 100 * steepest:
        blur = ROUNDING * matrices.stacked(program).magnitudes.dot(np.abs(u))[: len(u)]
        if not (np.abs(gradient) <= blur).all():
            return inf
    return max(missed, imbalance) if imbalance < inf else inf

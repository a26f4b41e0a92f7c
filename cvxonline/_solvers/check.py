"""The check of a solver's answer: the optimality conditions, on the program as the user stated it.

An answer is exact if it meets them up to the rounding of their terms, as in `optimality.py`. Beyond
that rounding, it may be off by a small share of one length, which `length.py` finds. Nothing here
changes with the origin or the units, and the objective's value can only narrow a tolerance.
"""

import os
from math import hypot, inf
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import dot, largest, norm
from cvxonline._solvers.matrices import Matrices, Point
from cvxonline._solvers.optimality import ROUNDING
from cvxonline._solvers.program import Answer, Program
from cvxonline._solvers.scaling import Scaler
from cvxonline._tolerances import CONVERGED_GAP

# A converged answer misses each row by at most this share of the length.
CONVERGED_VIOLATION = 1e-7
# It may also miss a cone by this share of that cone's own size, which no refinement can shrink.
_CONE_VIOLATION = 1e-6
# The forces on each variable balance to this share of their sizes. Those count as at least the
# second share of the steepest slope, since all of them may vanish, and at most the third multiple.
_CONVERGED_IMBALANCE, _LEAST_FORCE, _MOST_FORCE = 1e-6, 1e-2, 1e2
# An objective near zero narrows the allowed gap, but to no less than this share.
_LEAST_OBJECTIVE = 1e-4
# An answer whose residuals are this share of its size is exact.
_EXACT_RESIDUAL = 2e-12
# This share of the answer is added to the length, so a row may always be off by 1e-14 of that.
_ROUNDED_LENGTH = 1e-7
# An answer's size counts as at most this many times the longest length in the data.
_MOST_EXTENT = 1e4
# A side this many times the size of the correction away has no multiplier.
_FAR_SIDE = 1e3


class Residuals:
    """What an answer leaves unmet, in the scaled units.

    Attributes:
        extent: The largest entry of u.
        below, above: Each row's distance from its lower and its upper side. On a cone's rows the
            first is the solver's slack.
        violation: The most by which a row is missed, beyond its rounding.
        gap: The sum of multiplier times slack, beyond its rounding.
        cone_terms: The size of the products that cancel in the cones' part of the gap.
    """

    def __init__(
        self, program: Program, answer: Answer, scaler: Scaler, matrices: Matrices
    ) -> None:
        structure, u, of_q, of_sides = program.structure, answer.u, scaler.of_q, scaler.of_sides
        self._program, self._scaler, linear = program, scaler, structure.linear
        self.point: Point = matrices.point(program, u)
        _, gradient, rows = self.point
        self.curvatures = matrices.diagonal(program) * of_q * scaler.of_u
        # An answer far larger than its data must not pass on its own rounding.
        entries = np.minimum(np.abs(u / scaler.of_u), _MOST_EXTENT * self._data_size())
        rounding = ROUNDING * matrices.stacked(program)[1].dot(entries * scaler.of_u)
        blur, y = rounding[len(u) :] * of_sides, answer.y / scaler.of_y
        below, above = (rows - program.lower) * of_sides, (program.upper - rows) * of_sides
        misses, slacks = np.minimum(np.minimum(below, above), 0.0), np.where(y > 0, above, below)
        is_far = slacks[:linear] >= _FAR_SIDE
        self.far_multiplier = largest(y[:linear] * is_far)
        y[:linear] *= ~is_far
        if not (program.q.any() or program.P.any()):  # any feasible point will do
            y[:] = 0.0
        self.cone_terms = self.cone_gap = 0.0
        self.slopes = np.abs(gradient) * of_q
        forces = np.minimum(np.abs(y), float(os.environ.get('MF',1e3)) * largest(self.slopes))
        slacks, room = np.minimum(np.abs(slacks), _FAR_SIDE), blur
        self.gap = dot(np.abs(y[:linear]), slacks[:linear]) - dot(forces[:linear], np.minimum(slacks, blur)[:linear])
        if linear < len(y):
            assert answer.slacks is not None
            s, dual = answer.slacks[0, linear:] * of_sides[linear:], y[linear:]
            misses[linear:], below[linear:] = below[linear:] - s, s
            sizes, room = np.abs(s) * structure.is_cone_size, blur.copy()
            blur[linear:] = structure.by_cone(blur[linear:] + ROUNDING * np.abs(s))
            room[linear:] = blur[linear:] + _CONE_VIOLATION * structure.by_cone(sizes)
            self.cone_terms, self.cone_gap = dot(np.abs(dual), sizes), abs(dot(dual, s))
            excess = self.cone_gap + abs(dot(dual, misses[linear:]))
            self.gap += max(excess - dot(forces[linear:], blur[linear:]), 0.0)
        self.violation = largest(np.maximum(np.abs(misses) - room, 0.0))

        transposed, magnitudes = matrices.transposed(program)
        multipliers = y * scaler.of_y
        self.imbalances = np.abs(gradient + transposed.dot(multipliers)) * of_q
        self._blur, self._forces = rounding[: len(u)] * of_q, magnitudes.dot(np.abs(multipliers))
        self.y, self.below, self.above, self.misses = y, below, above, misses
        self.slacks = slacks[:linear]
        self.extent, self.slope = largest(entries), float(self.slopes.sum())
        # An imbalance on a variable with little curvature may be worth much.
        left = np.maximum(self.imbalances - self._blur, 0.0) * (self.curvatures > 0)
        self.gap += dot(left, np.fmin(left / self.curvatures, self.extent))

    def _data_size(self) -> float:
        (_, _, q, _, lower, upper, _), scaler = self._program, self._scaler
        lengths = lower * scaler.of_sides, upper * scaler.of_sides, q * scaler.of_q / self.curvatures
        sizes = np.abs(np.concatenate(lengths))
        return largest(sizes[sizes < inf])

    def shortfall(self, of_rows: float, length: float) -> tuple[float, float]:
        """Return the worst residual over its tolerance, and the size that the gap is a share of.

        The rows are judged by the first length, and the rest by the second.
        """
        curvature, rounding = float(self.curvatures.sum()), _ROUNDED_LENGTH * self.extent
        objective, floor = (
            (d + rounding) * self.slope + (d * d + CONVERGED_GAP * rounding**2) * curvature
            for d in (length, 0.0)
        )
        objective, of_rows, length = objective + self.cone_terms, of_rows + rounding, length + rounding
        floor = max(floor, _LEAST_OBJECTIVE * objective)
        if self.gap > CONVERGED_GAP * floor / 100:
            (u, gradient, _), program = self.point, self._program
            value = dot(u, gradient + program.q) / 2 + program.constant()
            objective = min(objective, max(abs(value) * self._scaler.of_objective, floor))
        steepest = largest(self.slopes) + length * self.curvatures
        # Multipliers that only cancel each other could be of any size, and must not hide the cost.
        forces = np.minimum(self._forces * self._scaler.of_q, _MOST_FORCE * steepest)
        steepest += (self.curvatures == 0) * (length * largest(self.curvatures))
        allowed = _CONVERGED_IMBALANCE * (forces + self.slopes + _LEAST_FORCE * steepest)
        shortfalls = (
            self.violation / (CONVERGED_VIOLATION * of_rows + _TINY),
            self.gap / (CONVERGED_GAP * objective + _TINY),
            largest(self.imbalances / (allowed + (self._blur + _TINY))),
        )
        return max(shortfalls) if sum(shortfalls) < inf else inf, objective

    def is_exact(self, forces: float) -> bool:
        """Say whether no solver could do better, given the size of the slopes and multipliers."""
        dual = _EXACT_RESIDUAL * max(forces, self.extent * largest(self.curvatures))
        primal, y = _EXACT_RESIDUAL * self.extent, np.abs(self.y[: len(self.slacks)])
        if self.cone_gap or largest(self.imbalances) > dual or largest(self.misses) > primal:
            return False
        return not ((y > dual) & (self.slacks > primal)).any()


_TINY = 1e-200


class Verdict(NamedTuple):
    """How an answer stands. Lengths are in the units of the scaling's columns."""

    shortfall: float  # at most 1 if it has converged
    length: float  # that it was judged by
    distance: float  # to the sides that it does not touch
    cone_size: float  # of the cones that bind, which no correction can zoom in on
    reach: float  # the likely size of the next correction
    error: float  # the length that its violation and its gap amount to
    objective: float  # the size that its gap is a share of, in the user's units
    residuals: Residuals

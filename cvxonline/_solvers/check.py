"""The one check of an answer: the optimality conditions, on the program as the user stated it.

Each residual is compared with the size of the terms that make it up, so no change of units can
alter a verdict. The scaling only supplies a floor for a row or column whose terms all vanish.
"""

from math import hypot, inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from cvxonline._arrays import EPSILON, Array, axpy, dot, largest, make, norm
from cvxonline._solvers.program import Answer, Pattern, Program, Structure, recession_sides
from cvxonline._solvers.scaling import Scaler
from cvxonline._tolerances import (
    CANCELLED_OBJECTIVE,
    CERTIFICATE,
    CONVERGED_GAP,
    CONVERGED_RESIDUAL,
    CURVATURE_FLOOR,
    EXACT_RESIDUAL,
    MULTIPLIER_TERMS,
    OBJECTIVE_FLOOR,
    TERM_FLOOR,
    VANISHED_SIDE,
    ZERO_SOLUTION,
)

_QUICK_RESIDUAL = TERM_FLOOR * CONVERGED_RESIDUAL / 50
_LARGEST_TYPICAL = 4.0
# Up to this many cells for each entry, or this many in all, a dense product is the faster.
_CELLS_PER_ENTRY, _FEW_CELLS = 5, 15_000


class Verdict(NamedTuple):
    """How well an answer meets the optimality conditions. Norms are in the scaled units."""

    # 0 if exact up to rounding. At most 1 if as good as a converged interior-point solve.
    shortfall: float
    # The norm of P u + q + A' y and of A u - project(A u + y). The second is 0 just if the linear
    # rows are met and complementary.
    residual: float
    size: float  # of the solution
    multipliers: float  # the size of y
    infeasibility: float = 0.0  # like `residual`, but with the violations alone for the second
    gap: float = 0.0  # the sum of multiplier times slack
    objective: float = 0.0  # the size against which the gap is judged, in the user's units
    dual_size: float = 0.0  # of the terms of P u + q + A' y, or 0 if that was not measured
    # Whether the gap is large next to what the constant leaves of the objective, as with an offset.
    is_coarse: bool = False


_UNMEASURED = tuple(Verdict._field_defaults.values())


class Checker:
    """Checks answers to the programs of one structure."""

    def __init__(self, structure: Structure) -> None:
        self._structure, self._width = structure, structure.width
        order, entries = structure.kkt.height, len(structure.kkt.rows)
        self._is_dense = order * order <= max(_FEW_CELLS, _CELLS_PER_ENTRY * entries)
        # P, A, their KKT matrix, and its magnitudes if they were needed.
        self._matrices: tuple[Any, Any, Any, Any] = None, None, None, None

    def verdict(
        self, program: Program, answer: Answer, scaler: Scaler, scaled: Answer | None
    ) -> Verdict:
        """`scaled` is the same answer in the scaled units, if it is an active-set method's.

        Most of those pass a stricter test on one norm, at a fraction of the cost of the full one.
        """
        if scaled is None:
            return self._in_full(program, answer, scaler)
        width, u, y = self._width, answer.u, answer.y
        point, (P, A, kkt, _) = np.concatenate((u, y)), self._matrices
        residual = (kkt if program.P is P and program.A is A else self._kkt(program)).dot(point)
        axpy(1.0, program.q, residual[:width])
        if len(y):
            values, shifted = residual[width:], y * scaler.y_to_side
            shifted += values
            values -= np.minimum(
                np.maximum(shifted, program.lower, out=shifted), program.upper, out=shifted
            )
        residual *= scaler.of_residual
        v, q = scaled.u, scaler.last.q
        squares, size = dot(residual, residual), dot(v, v)
        multipliers = dot(scaled.y, scaled.y) if len(y) else 0.0
        least = size if size <= multipliers else min(size, multipliers + dot(q, q))
        is_balanced = 2.0**-14 < size < 2.0**14 and least > 2.0**-14 * size
        if not (is_balanced and squares <= _QUICK_RESIDUAL**2 * least):
            return self._in_full(program, answer, scaler)
        shortfall = 0.0 if squares <= EXACT_RESIDUAL**2 * least else 0.1
        return make(
            Verdict, (shortfall, sqrt(squares), sqrt(size), sqrt(multipliers), *_UNMEASURED)
        )

    @np.errstate(all="ignore")
    def conflict(
        self, program: Program, y: Array, scaler: Scaler, units: Array | None = None
    ) -> Array | None:
        """Return the rows that no point meets together, if y proves that by Farkas's lemma.

        It must show that every feasible point would be far beyond the size of the data, and
        beyond any other `units` of u.
        """
        sides = np.where(y > 0, program.upper, program.lower)
        sides[self._structure.linear :] = program.lower[self._structure.linear :]
        y = np.where(np.isfinite(sides), y, 0.0)
        support = float(y[y != 0] @ sides[y != 0])
        image = self._kkt(program).dot(np.concatenate((np.zeros(self._width), y)))[: self._width]
        if not np.abs(image) @ scaler.of_u < -CERTIFICATE * support:
            return None
        if units is not None and not np.abs(image) @ units < -(CERTIFICATE**0.5) * support:
            return None
        weights, A = np.abs(y) / scaler.of_y, self._structure.A
        if not cancels_in_each_column(A, program.A * scaler.of_y[A.rows], weights, image):
            return None
        return np.flatnonzero(weights > ZERO_SOLUTION * weights.max())

    @np.errstate(all="ignore")
    def is_ray(self, program: Program, answer: Answer, scaler: Scaler) -> bool:
        """Say whether the objective falls along u for ever, with no curvature and no side met."""
        width, linear = self._width, self._structure.linear
        image = self._kkt(program).dot(np.concatenate((answer.u, np.zeros(len(answer.y)))))
        values = image[width:]
        lower, upper = recession_sides(program)
        allowed = np.minimum(np.maximum(values, lower), upper)
        allowed[linear:] = 0.0 if answer.slacks is None else answer.slacks[0, linear:]
        off = norm(image[:width] * scaler.of_q) + norm((values - allowed) * scaler.of_sides)
        return bool(off < -CERTIFICATE * scaler.of_objective * (program.q @ answer.u))

    def terms(self, program: Program, answer: Answer) -> tuple[Array, Array]:
        """Return |q| + |A'| |y| and |A| |u|: the sizes of what the residuals add up.

        |P| |u| is left out. Far along a direction that P does not see, it would hide any residual.
        """
        kkt, width, height = self._kkt(program), self._width, len(answer.y)
        if self._matrices[3] is None:
            self._matrices = *self._matrices[:3], abs(kkt)
        magnitudes = self._matrices[3]
        columns = magnitudes.dot(np.append(np.zeros(width), np.abs(answer.y)))[:width]
        rows = magnitudes.dot(np.append(np.abs(answer.u), np.zeros(height)))[width:]
        return columns + np.abs(program.q), rows

    @np.errstate(all="ignore")
    def _in_full(self, program: Program, answer: Answer, scaler: Scaler) -> Verdict:
        width, u, y, q = self._width, answer.u, answer.y, program.q
        image = self._kkt(program).dot(np.concatenate((u, y)))
        values, found = image[width:], largest(u / scaler.of_u)
        size, dual = max(found, _least_size(scaler, found)), (image[:width] + q) * scaler.of_q
        rows = _rows(program, answer, scaler, values, size)
        # The duality gap also has u' (P u + q + A' y), whose terms may cancel, but not entirely.
        products = u * (image[:width] + q)
        excess = max(abs(float(products.sum())), OBJECTIVE_FLOOR * largest(products))
        excess += rows.gap + rows.cone_gap + rows.cone_excess
        # One huge entry must not raise the floors for the rest, so they stay near the units.
        typical, dual_size = min(size, _LARGEST_TYPICAL), largest(scaler.last.q)
        curved = dot(u, image[:width]) - dot(y, values)  # u' P u
        # A constant may cancel the rest of the objective, but not hide it.
        value, addends = curved / 2 + dot(q, u), abs(curved) + dot(abs(q), abs(u))
        whole, value = abs(value), min(abs(value), abs(value + program.constant()))

        def objective_size(cost: float) -> float:
            term = typical * cost / scaler.of_objective
            return value + OBJECTIVE_FLOOR * (min(addends, term) + OBJECTIVE_FLOOR * term)

        # The floors alone often suffice, which saves adding up the terms.
        missed = largest(rows.violations) / typical / TERM_FLOOR
        objective = objective_size(dual_size)
        unmet = largest(dual) / dual_size / TERM_FLOOR if dual_size else inf
        if not (max(missed, unmet) <= CONVERGED_RESIDUAL and excess <= CONVERGED_GAP * objective):
            least = _least_dual_size(scaler, typical)
            objective = objective_size(dual_size or least)
            columns, terms = self._scaled_terms(program, answer, scaler, least)
            dual_size, terms = max(largest(columns), least), terms + np.abs(rows.nearest)
            missed = largest(rows.violations / (terms * scaler.of_sides + TERM_FLOOR * typical))
            unmet = largest(dual / (columns + TERM_FLOOR * dual_size))
        of_gap = excess and np.divide(excess, objective * CONVERGED_GAP)
        shortfalls = missed / CONVERGED_RESIDUAL, unmet / CONVERGED_RESIDUAL, of_gap
        shortfall = max(*shortfalls, EPSILON) if sum(shortfalls) < inf else inf
        residual, infeasibility = (
            hypot(norm(dual), norm(r)) for r in (rows.misses, rows.violations)
        )
        is_exact = not rows.cone_gap and residual <= EXACT_RESIDUAL * min(size, dual_size)
        return Verdict(
            0.0 if is_exact and shortfall <= 1 else shortfall,
            residual,
            size,
            norm(y / scaler.of_y),
            infeasibility,
            (rows.gap + rows.cone_gap) * scaler.of_objective,
            objective,
            dual_size,
            value < CANCELLED_OBJECTIVE * whole and excess > CANCELLED_OBJECTIVE * value,
        )

    def _scaled_terms(
        self, program: Program, answer: Answer, scaler: Scaler, least: float
    ) -> tuple[Array, Array]:
        """Return `terms`, with the first scaled. `least` is the least size of the gradient."""
        columns, rows = self.terms(program, answer)
        curved = self._kkt(program).dot(np.append(answer.u, 0 * answer.y))[: self._width]
        # Multipliers that cancel each other can be of any size, and must not hide the cost.
        gradient = max(largest(scaler.last.q), largest(curved * scaler.of_q), least)
        return np.minimum(columns * scaler.of_q, MULTIPLIER_TERMS * gradient), rows

    def _kkt(self, program: Program) -> Any:
        P, A, matrix, _ = self._matrices
        if program.P is not P or program.A is not A:
            values, pattern = np.concatenate((program.P, program.A, program.A)), self._structure.kkt
            matrix = pattern.dense(values) if self._is_dense else pattern.by_rows(values)
            self._matrices = program.P, program.A, matrix, None
        return matrix


def cancels_in_each_column(A: Pattern, values: Array, weights: Array, image: Array) -> bool:
    """Say whether each entry of A' y is small next to its column. `weights` is |y|.

    A test on the norm of A' y would miss a column whose unit is far too small.
    """
    shares = np.where(A.is_alone, weights[A.rows], weights.max())
    terms = np.bincount(A.cols, np.abs(values) * shares, A.width)
    lone = np.bincount(A.cols, ~A.is_alone, A.width) == 0
    return bool((lone | (np.abs(image) <= CERTIFICATE**0.5 * terms)).all())


class _Rows(NamedTuple):
    """How the rows stand at an answer. The second and third are scaled."""

    nearest: Array  # the allowed values that are nearest to A u
    violations: Array
    misses: Array  # of complementarity too: A u - project(A u + y)
    gap: float  # multiplier times slack, on the linear rows
    cone_gap: float
    cone_excess: float  # the cones' violations times their multipliers


def _rows(program: Program, answer: Answer, scaler: Scaler, values: Array, size: float) -> _Rows:
    linear, y, lower, upper = program.structure.linear, answer.y, program.lower, program.upper
    nearest = np.minimum(np.maximum(values, lower), upper)
    projected = np.minimum(np.maximum(values + y * scaler.y_to_side, lower), upper)
    # Dropping a multiplier costs no more than if its side were as far as the solution is long.
    slacks = np.minimum(np.abs(values - np.where(y > 0, upper, lower)), size / scaler.of_sides)
    gap, cone_gap, cone_excess = dot(np.abs(y[:linear]), slacks[:linear]), 0.0, 0.0
    if linear < len(y):
        assert answer.slacks is not None
        nearest[linear:] = projected[linear:] = lower[linear:] + answer.slacks[0, linear:]
        cone_gap = abs(dot(answer.slacks[0, linear:], y[linear:]))
        cone_excess = abs(dot(y[linear:], values[linear:] - nearest[linear:]))
    violations = (values - nearest) * scaler.of_sides
    misses = (values - projected) * scaler.of_sides
    return _Rows(nearest, violations, misses, gap, cone_gap, cone_excess)


def _least_dual_size(scaler: Scaler, size: float) -> float:
    """At an unconstrained minimum every term vanishes, and the curvature sets the scale.

    It acts over the solution's size only if the data has a length that accounts for that size.
    """
    structure, P, q, _, lower, upper, _ = scaler.last
    diagonal = P[(structure.P.rows == structure.P.cols) & (P > 0)]
    if not len(diagonal):
        return 0.0 if q.any() else 1.0
    # The largest may be that of an entry whose unit is far too large.
    curvature = float(np.partition(diagonal, len(diagonal) // 2)[len(diagonal) // 2])
    sides = np.abs(np.concatenate((lower, upper)))
    length = max(float(sides[sides < 10 * size].max(initial=0.0)), largest(q) / curvature)
    return CURVATURE_FLOOR * curvature * min(size, 10 * length or size)


def _least_size(scaler: Scaler, found: float) -> float:
    """Return the size below which a solution is zero: a share of the data's shortest length."""
    if found >= ZERO_SOLUTION:
        return 0.0
    scaled = scaler.last
    sides = np.abs(np.concatenate((scaled.lower, scaled.upper)))
    lengths = sides[sides > VANISHED_SIDE * largest(sides[sides < inf])]
    shortest = float(lengths.min(initial=inf))
    if scaled.P.any() and scaled.q.any():
        shortest = min(shortest, largest(scaled.q) / largest(scaled.P))
    return min(ZERO_SOLUTION * shortest, 1.0)

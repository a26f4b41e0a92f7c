"""Find the least shift of a program's sides, within their allowances, that makes it feasible.

No side moves by more than its allowance whatever a solver answers here, and the shifted program is
solved and checked like any other. So a poor answer here cannot make a wrong one there. The shift
must be the least: a controller would spend any more, and drift out of its allowance.
"""

from typing import Any, NamedTuple

import numpy as np

from cvxonline._arrays import EPSILON, Array, largest, largest_by
from cvxonline._graph.rounding import uncrossed
from cvxonline._solvers.certificates import Conflict, cancels
from cvxonline._solvers.conflicts.allowances import allowances
from cvxonline._solvers.conflicts.dependence import cancelling, dependencies, least_change
from cvxonline._solvers.conflicts.elastic import Elastic, ElasticAnswer, RowSubset
from cvxonline._solvers.deadline import Deadline
from cvxonline._solvers.program import Cones, Pattern, Program, Structure
from cvxonline._tolerances import BEST_RESIDUAL, DEFAULT_RESIDUAL

# A shift below this share of its allowance is the error of the solve that found it.
_SHIFT_RESOLUTION = 1e-6
_MOST_PASSES = 6
# A pass that refines a point looks this many times its scale away.
_TRUST_RADIUS = 1e2
# A conflict is proved if no point within this many times the size of the nearest one is feasible.
_REACH = 4.0
_OUTWARD = np.array([[-1.0], [1.0]])
_NOISE = 16 * EPSILON


class Shifted(NamedTuple):
    sides: Array  # the lower, and in a second row the upper
    rows: Array  # those that take part in the conflict
    is_proved: bool  # False if a point that meets the old sides may lie further off


class _Scaled(NamedTuple):
    """Rows in units in which their largest entry is 1."""

    values: Array
    sides: Array
    rooms: Array  # the allowances
    size: float  # that the sides force on a point

    def outer(self) -> Array:
        return self.sides + _OUTWARD * self.rooms


# The shifted sides, a mark on the rows that conflict, and whether that is proved.
_Found = tuple[Array, Array, bool]


class Shifter:
    """Shifts the sides of some rows of a structure. It keeps only what saves time."""

    def __init__(self, structure: Structure, numbers: Array, is_safeguarded: bool) -> None:
        self.rows, self._is_safeguarded = RowSubset(structure, numbers), is_safeguarded
        self._is_conic = self.rows.linear < len(numbers)
        self._elastics: dict[bool, Elastic] = {}  # for the first pass, and for the others
        self._dependencies: tuple[Array, Array | None] | None = None

    @np.errstate(all="ignore")
    def shifted(
        self, program: Program, allowed: Array, units: Array, deadline: Deadline | None = None
    ) -> Shifted | None:
        """Return the whole program's new sides, or None if none are needed or none were found.

        `units` are the likely sizes of the entries of u. Raise `Conflict` on a proof that the
        allowances are not enough, and `OutOfTime` at the deadline.
        """
        rows, numbers, A = self.rows, self.rows.numbers, self.rows.A
        values = program.A[rows.entries] * units[rows.columns][A.cols]
        factors = largest_by(rows.groups[A.rows], np.abs(values), A.height)
        factors = 1 / np.where(factors > 0, factors, 1.0)[rows.groups]
        whole = np.array([program.lower, program.upper])
        given, rooms, values = whole[:, numbers], allowed[:, numbers], values * factors[A.rows]
        met, is_crossed = np.array(uncrossed(*given, *rooms)), given[0] > given[1]
        if not (met[1] - met[0] >= 0).all():
            return None
        start, rooms = met * factors, np.fmax(rooms - np.fmax(np.abs(met - given), 0.0), 0.0)
        forced = np.append(np.clip(0.0, *start)[: rows.linear], start[0, rows.linear :])
        scaled = _Scaled(values, start, rooms * factors, largest(forced))
        found = self._of_equations(scaled) if rows.equality.all() else None
        method = self._of_cones if self._is_conic else self._of_polyhedron
        sides, marked, is_proved = found or method(scaled, deadline)
        if not (marked := marked | is_crossed).any():
            return None
        # A side that stops a rounding error short of zero would leave the conflict in place.
        is_short = (_OUTWARD * sides < 0) & (np.abs(sides) < _SHIFT_RESOLUTION * np.abs(start))
        whole[:, numbers] = np.where(sides == start, met, np.where(is_short, 0.0, sides / factors))
        return Shifted(whole, numbers[marked], is_proved or bool(is_crossed.any()))

    def _of_equations(self, scaled: _Scaled) -> _Found | None:
        """Equations alone need no solver, if least squares keeps within the allowances."""
        known, (values, start, rooms, *_) = self._dependencies, scaled
        if known is None or not np.array_equal(known[0], values):
            known = self._dependencies = values, dependencies(self.rows.A, values)
        if (basis := known[1]) is None:
            return None
        change = least_change(basis, start[0], rooms[0])
        sides = start + change
        is_consistent = largest(sides[0] @ basis) <= _NOISE * np.abs(sides[0]).sum()
        if not (is_consistent and (np.abs(change) <= rooms[0]).all()):
            return None
        is_needed = (np.abs(change) > _SHIFT_RESOLUTION * rooms[0]).any()
        return sides, np.full(len(change), is_needed), True

    def _of_polyhedron(self, scaled: _Scaled, deadline: Deadline | None) -> _Found:
        """The first pass finds a point that is nearly feasible.

        Each other moves the origin to the last point, and works at the scale of what is violated
        there. So the shift has all its digits, and large rows cannot hide small ones.
        """
        A, (values, sides, rooms, scale), is_proved = self.rows.A, scaled, False
        u, marked, outer = np.zeros(A.width), np.zeros(A.height, bool), scaled.outer()
        image: Array = np.zeros(A.height)
        floor = _SHIFT_RESOLUTION**1.5 * float(rooms[rooms > 0].min(initial=np.inf))
        for count in range(_MOST_PASSES):
            if not scale:
                break
            left = np.fmax((outer - sides) * _OUTWARD, 0.0) if marked.any() else rooms
            found = self._solve_elastic(
                values, (sides - image) / scale, left / scale, not count, deadline
            )
            u = u + scale * found.u if found.is_solved else u
            # A proof needs more digits than a shift.
            y = cancelling(A, values, found.y) if self._is_safeguarded else found.y
            is_proved |= self._farkas(scaled, y, u, scale)[1]
            if not found.is_solved:
                scale *= _TRUST_RADIUS * bool(count)
                continue
            products = values * u[A.cols]
            image = np.bincount(A.rows, products, A.height)
            if count and (is_used := np.abs(found.slacks) > _SHIFT_RESOLUTION).any():
                marked |= is_used | (y != 0)
                sides = self._moved_to(image, sides, outer, marked)
            missed = np.fmax(sides[0] - image, image - sides[1])
            noise = _NOISE * np.bincount(A.rows, np.abs(products), A.height)
            scale = largest(missed[missed > noise + floor])
        return sides, marked, is_proved

    def _of_cones(self, scaled: _Scaled, deadline: Deadline | None) -> _Found:
        """A cone cannot be magnified, so a second pass only adds the limits on the slacks."""
        values, start, rooms, size = scaled
        for is_first in (True, False) if size else ():
            found = self._solve_elastic(values, start / size, rooms / size, is_first, deadline)
            gap, is_proved = self._farkas(scaled, found.y, size * found.u * found.is_solved, size)
            if not found.is_solved:
                break
            slacks = size * found.slacks
            allowed = np.where(slacks > 0, rooms[0], rooms[1]) + gap / 8
            if not is_first or (np.abs(slacks) <= allowed).all():
                sides = self._conic_sides(scaled, found) if gap > 0 else start
                return sides, found.y != 0, is_proved
        return start, np.zeros(self.rows.A.height, bool), False

    def _solve_elastic(
        self, values: Array, sides: Array, limits: Array, is_first: bool, deadline: Deadline | None
    ) -> ElasticAnswer:
        has_slack, elastic = limits > 0, self._elastics.get(is_first)
        if elastic is None or not np.array_equal(elastic.has_slack, has_slack):
            elastic = self._elastics[is_first] = Elastic(self.rows, has_slack)
        if is_first:  # limits this narrow would cost an interior-point method its accuracy
            limits = limits + np.inf
        elif not self._is_conic:
            sides, limits = sides.clip(-_TRUST_RADIUS, _TRUST_RADIUS), limits.clip(0, _TRUST_RADIUS)
        is_safeguarded = self._is_safeguarded or self._is_conic
        tolerance = BEST_RESIDUAL if is_safeguarded else DEFAULT_RESIDUAL
        return elastic.solve(values, sides, limits, tolerance, is_safeguarded, deadline)

    def _moved_to(self, image: Array, sides: Array, outer: Array, marked: Array) -> Array:
        """Move the marked linear rows' sides to a point, which then meets them exactly."""
        reached = np.minimum(np.maximum(image, outer[0]), outer[1])
        moved = np.array([np.minimum(sides[0], reached), np.maximum(sides[1], reached)])
        return np.where(marked, np.where(self.rows.equality, reached, moved), sides)

    def _conic_sides(self, scaled: _Scaled, found: ElasticAnswer) -> Array:
        """Return a conic program's sides, with room for the error of the elastic solve."""
        A, linear, y = self.rows.A, self.rows.linear, found.y
        values, start, rooms, scale = scaled
        image = np.bincount(A.rows, values * (scale * found.u)[A.cols], A.height)
        outer = scaled.outer()
        sides = self._moved_to(image, start, outer, (y != 0) & (np.arange(len(y)) < linear))
        sides[0, linear:] -= np.clip(scale * found.slacks, -rooms[1], rooms[0])[linear:]
        nearest = np.clip(image, *sides)
        nearest[linear:] = sides[0, linear:] + scale * found.in_cones
        error = float(np.abs(y) @ np.abs(image - nearest))
        moves = np.where(y > 0, rooms[1], rooms[0]) * np.sign(y)
        needed = 2 * (error + BEST_RESIDUAL * scale)
        if moves * ~self.rows.equality @ y > needed:  # moving equalities might make them contradict
            moves *= ~self.rows.equality
        moves *= np.nan_to_num(min(needed / (moves @ y), 1.0))
        is_whole = self.rows.equality | (np.arange(len(y)) >= linear)
        sides += np.where(is_whole, moves, [np.minimum(moves, 0.0), np.maximum(moves, 0.0)])
        return np.clip(sides, start - rooms[0], start + rooms[1])

    def _farkas(self, scaled: _Scaled, y: Array, u: Array, scale: float) -> tuple[float, bool]:
        """Return the gap that y shows, and whether that proves a conflict. Raise for a real one.

        By Farkas's lemma, a feasible point has |A' y| @ |u| >= gap. A proof must rule out the
        points around u, which was found at this scale.
        """
        A, (values, start, rooms, size), is_upper = self.rows.A, scaled, y > 0
        allowed = np.abs(y) @ np.where(is_upper, rooms[1], rooms[0])
        is_upper[self.rows.linear :] = False
        terms = (y * np.where(is_upper, start[1], start[0]))[y != 0]
        gap = -float(terms.sum()) - _NOISE * float(np.abs(terms).sum())
        slopes = np.bincount(A.cols, values * y[A.rows], A.width)
        if cancels(A, values, y, gap + float(slopes @ u) - allowed, scale):
            rows, none = self.rows.numbers[y != 0], np.zeros((2, 1))
            raise Conflict(self.rows.whole, rows, none, np.inf)
        return gap, gap > _REACH * float(np.abs(slopes) @ (np.abs(u) + size))


class Equations:
    """Shifts the right sides of equations with one matrix. It keeps only what saves time."""

    def __init__(self, matrix: Any) -> None:
        A, self._values = Pattern.of(matrix)
        none, every = Pattern(A.width, A.width, A.rows[:0], A.rows[:0]), np.ones(A.height, bool)
        variables = np.zeros(A.width, int)
        self._structure = Structure(A.width, none, A, every, every, every, Cones(), none, variables)
        self._shifter = Shifter(self._structure, np.arange(A.height), is_safeguarded=True)

    def consistent(self, target: Array, room: Array) -> Array:
        """Return the nearest right side that has a solution, if each entry is within its room."""
        zeros = np.zeros(self._structure.width)
        program = Program(self._structure, zeros[:0], zeros, self._values, target, target)
        shifted = self._shifter.shifted(program, allowances(program, room, room), zeros + 1)
        return target if shifted is None else shifted.sides[0]

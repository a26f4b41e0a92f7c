"""The one scaling: units in which a program's rows, solution and multipliers are of order one.

A solver's tolerances are absolute for small data and lax for large. Its own scaling reaches only
so far, and is state that no warm start could restore. So every solver is given this one.
"""

from math import frexp, inf, ldexp
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import Array, largest, largest_by, make
from cvxonline._declarations import Positive, PositiveArray
from cvxonline._solvers.program import Answer, Program, Structure
from cvxonline._solvers.units import column_units
from cvxonline._tolerances import AUXILIARY_SHARE, OFFSET_SHARE, ZERO_VARIABLE

_DEEPEST_NESTING = 12
_EQUILIBRATION_PASSES = 20
# A scaling is stale once a row or column is this many times longer or shorter than it was made for.
_MOST_DRIFT = 100.0
_SHORTEST = np.array(1e-50)  # stands in for a length of zero


class Scaling(NamedTuple):
    """u = size * columns * v. Rows are multiplied by `rows`, and the objective by `cost`.

    The scaled matrices do not depend on `size`, so it can follow the data with no factorisation.
    """

    columns: PositiveArray
    rows: PositiveArray
    cost: Positive
    # The 1-norms of the scaled P's columns, then of A's columns and rows, when it was made.
    lengths: PositiveArray
    size: Positive = 1.0


def from_metric(program: Program, x_units: Array) -> Scaling:
    """Scale x as a definite metric does. An auxiliary takes its unit from the rows that hold it."""
    structure, A = program.structure, program.structure.A
    units = np.append(x_units, np.zeros(structure.width - structure.size))
    groups, sizes = structure.groups[A.rows], np.abs(program.A)
    for _ in range(_DEEPEST_NESTING):
        if units.all():
            break
        of_group = largest_by(groups, sizes * units[A.cols], A.height)[groups]
        ties = (units[A.cols] == 0) & (of_group > 0) & (sizes > 0)
        if not ties.any():
            break
        counts = np.bincount(A.cols[ties], minlength=A.width)
        logs = np.bincount(A.cols[ties], np.log(of_group[ties] / sizes[ties]), A.width)
        units[counts > 0] = np.exp(logs[counts > 0] / counts[counts > 0])
    if not units.all():
        units[units == 0] = np.median(units[units > 0])
    return _scaling(program, units, _unit_rows(program, units), 1.0)


def from_data(program: Program) -> Scaling:
    """Estimate each variable's unit, then equilibrate entry by entry, as Ruiz's method does."""
    structure, A, P = program.structure, program.structure.A, program.structure.P
    units = column_units(program)
    # How the costs compare depends on the solution's size, which sides may force to be larger.
    units = units * max(_forced(program, _unit_rows(program, units)), 1.0)
    # A bound can be scaled to suit any unit, so it says nothing about its column.
    shared = (
        np.abs(program.A) * ((A.counts > 1) | (np.arange(A.height) >= structure.linear))[A.rows]
    )
    diagonal = np.bincount(P.rows, program.P * (P.rows == P.cols), A.width)
    for _ in range(_EQUILIBRATION_PASSES):
        entries = shared * units[A.cols]
        of_group = largest_by(structure.groups[A.rows], entries, A.height)
        entries /= np.where(of_group > 0, of_group, 1.0)[structure.groups[A.rows]]
        costs = np.maximum(np.abs(program.q) * units, diagonal * units**2)
        typical = np.median(costs[costs > 0]) if costs.any() else 1.0
        sizes = np.maximum(largest_by(A.cols, entries, A.width), (costs / typical) ** 0.5)
        sizes[sizes == 0] = 1.0
        units = units / sizes**0.5
        if sizes.min() > 1 / 2 and sizes.max() < 2:
            break
    rows = _unit_rows(program, units)
    # The solution is at least as large as the sides force it to be.
    size = max(_forced(program, rows), 1.0)
    units, rows = size * units, rows / size
    cost = largest(np.maximum(np.abs(program.q) * units, diagonal * units**2))
    return _scaling(program, units, rows, 1 / (cost or 1.0))


@np.errstate(over="ignore")
def from_answer(program: Program, old: Scaling, u: Array, terms: Array, size: float) -> Scaling:
    """Change the units as little as makes no entry of u, and no term of P u + q + A' y, exceed one.

    `terms` are the sizes of those terms, and `size` is that of the answer in the old units.
    """
    sizes = np.abs(u) / (old.size * old.columns)
    # A few entries that are far too large get units of their own.
    common = size if size <= 1 else max(1.0, float(np.median(sizes)))
    units = (
        old.size
        * old.columns
        * np.maximum(sizes, np.minimum(variable_sizes(program.structure, sizes, size), common))
    )
    energies = terms * np.maximum(np.abs(u), AUXILIARY_SHARE * units)
    energy = largest(terms * u) or largest(energies) or old.size**2 / old.cost
    energy = max(energy, float(np.median(energies)))
    if not energy < inf:
        return old
    units = np.minimum(units, np.divide(energy, terms, out=units.copy(), where=terms > 0))
    return _scaling(program, units, _unit_rows(program, units), 1 / energy)


def variable_sizes(structure: Structure, sizes: Array, size: float) -> Array:
    """Give each entry the largest size in its variable, or `size` if that variable is zero."""
    variables = structure.variables
    found = largest_by(variables, sizes, int(variables.max()) + 1)[variables]
    # One that fills its unit is not zero, however large the others are.
    return np.where(found > min(ZERO_VARIABLE * size, 1.0), found, size)


def size_from_data(program: Program, scaling: Scaling) -> float:
    """Return the size that the data suggest for the solution. It is 0 only if that is 0."""
    lower, linear, size = program.lower, program.structure.linear, program.structure.size
    cost = scaling.cost * scaling.columns * program.q
    return max(
        largest(cost[:size]),
        AUXILIARY_SHARE**2 * largest(cost[size:]),
        _forced(program, scaling.rows),
        OFFSET_SHARE * largest(lower[linear:] * scaling.rows[linear:]),
    )


def furthest_side(program: Program, scaling: Scaling) -> float:
    """Return the largest finite side, or inf if no side sets a length."""
    sides = np.concatenate((program.lower * scaling.rows, program.upper * scaling.rows))
    return largest(sides[np.isfinite(sides)]) or inf


def size_of_point(structure: Structure, scaling: Scaling, u: Array) -> float:
    v = u / scaling.columns
    return max(largest(v[: structure.size]), AUXILIARY_SHARE * largest(v[structure.size :]))


def resized(scaling: Scaling, size: float) -> Scaling:
    """Return the scaling for a solution of about this size: a power of two, which is exact."""
    size = ldexp(1.0, frexp(size)[1]) if 0 < size < inf else 1.0
    return scaling if size == scaling.size else scaling._replace(size=size)


class Scaler:
    """Applies a scaling to programs and answers, and converts again only what has changed."""

    def __init__(self, structure: Structure, scaling: Scaling, old: "Scaler | None") -> None:
        self.scaling = scaling
        columns, rows, cost, lengths, size = scaling
        self._of_lengths = 1 / lengths[: structure.width], 1 / lengths[structure.width :]
        self._drifted = [False, False]  # P and A
        self.is_stale = False
        self._given = self.last = _NOTHING  # the last program, in the user's units and scaled
        self._of_P: Array
        self._of_A: Array
        if old is not None and old.scaling.columns is columns:
            self._of_P, self._of_A = old._of_P, old._of_A
            self._drifted, self.is_stale = old._drifted, old.is_stale
            # Its matrices still hold, and its vectors do not.
            self._given, self.last = _NOTHING._replace(P=old._given.P, A=old._given.A), old.last
        else:
            self._of_P = cost * columns[structure.P.rows] * columns[structure.P.cols]
            self._of_A = rows[structure.A.rows] * columns[structure.A.cols]
        self.of_u, self.of_y = size * columns, rows * (size / cost)  # from scaled to the user's
        self.of_q, self.of_sides = columns * (cost / size), rows / size  # and the other way
        self.of_objective = cost / size / size
        self.of_residual = np.concatenate((self.of_q, self.of_sides))
        self.y_to_side = cost / rows / rows  # what is of one size once scaled

    def applies(self, scaling: Scaling) -> bool:
        return scaling.columns is self.scaling.columns and scaling.size == self.scaling.size

    def program(self, program: Program) -> Program:
        structure, P, q, A, lower, upper, _ = program
        old, done, self._given = self._given, self.last, _NOTHING  # in case of an interruption
        fields = (
            structure,
            done.P if P is old.P else P * self._of_P,
            q * self.of_q,
            done.A if A is old.A else A * self._of_A,
            done.lower if lower is old.lower else lower * self.of_sides,
            done.upper if upper is old.upper else upper * self.of_sides,
            float,
        )
        scaled = self.last = make(Program, fields)
        if P is not old.P or A is not old.A:
            (P_drifted, A_drifted), (of_P, of_A) = self._drifted, self._of_lengths
            if P is not old.P:
                P_drifted = _is_far_from_one(_lengths_of_P(structure, scaled.P) * of_P)
            if A is not old.A:
                A_drifted = _is_far_from_one(_lengths_of_A(structure, scaled.A) * of_A)
            self._drifted, self.is_stale = [P_drifted, A_drifted], P_drifted or A_drifted
        self._given = program
        return scaled

    def scaled(self, answer: Answer) -> Answer:
        claim, u, y, iterations, slacks, resume = answer
        slacks = None if slacks is None else slacks * self.of_sides
        return Answer(claim, u / self.of_u, y / self.of_y, iterations, slacks, resume)

    def unscaled(self, answer: Answer) -> Answer:
        claim, v, y, iterations, slacks, resume = answer
        slacks = None if slacks is None else slacks / self.of_sides
        return make(Answer, (claim, v * self.of_u, y * self.of_y, iterations, slacks, resume))


_NOTHING = make(Program, [None] * len(Program._fields))


def _scaling(program: Program, columns: Array, rows: Array, cost: float) -> Scaling:
    structure, P, A = program.structure, program.structure.P, program.structure.A
    of_P = _lengths_of_P(structure, program.P * (cost * columns[P.rows] * columns[P.cols]))
    of_A = _lengths_of_A(structure, program.A * (rows[A.rows] * columns[A.cols]))
    return Scaling(columns, rows, cost, np.append(of_P, of_A))


def _lengths_of_P(structure: Structure, values: Array) -> Array:
    return np.bincount(structure.P.cols, np.abs(values), structure.width) + _SHORTEST


def _lengths_of_A(structure: Structure, values: Array) -> Array:
    both = np.abs(np.concatenate((values, values)))
    return (
        np.bincount(structure.columns_then_rows, both, structure.width + structure.A.height)
        + _SHORTEST
    )


def _is_far_from_one(ratios: Array) -> bool:
    return not 1 / _MOST_DRIFT < ratios[ratios.argmin()] <= ratios[ratios.argmax()] < _MOST_DRIFT


def _forced(program: Program, rows: Array) -> float:
    """Return the size that a side which excludes 0 forces on the solution."""
    nearest = np.minimum(np.maximum(program.lower, 0.0), program.upper)
    return largest((nearest * rows)[: program.structure.linear])


def _unit_rows(program: Program, units: Array) -> Array:
    """Return the factors that give rows unit length. A cone takes its longest row's."""
    structure, A = program.structure, program.structure.A
    lengths = np.bincount(A.rows, (program.A * units[A.cols]) ** 2, A.height) ** 0.5
    if not structure.is_polyhedral:
        lengths = largest_by(structure.groups, lengths, A.height)[structure.groups]
    return 1 / np.where(lengths > 0, lengths, 1.0)

"""The one scaling: units in which a program's rows, correction and multipliers are of order one.

A solver's tolerances are absolute for small data and lax for large. Its own scaling reaches only
so far, and is state that no warm start could restore. So every solver is given this one.
"""

from math import frexp, inf, ldexp
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import Array, largest, largest_by, make
from cvxonline._declarations import Positive, PositiveArray
from cvxonline._solvers.parts import is_apart, is_in_linear_part, unit_factors
from cvxonline._solvers.program import Answer, Program, Structure

_DEEPEST_NESTING = 12
# Sweeps of the fit, and those that come first where no cost gives it a start.
_SWEEPS, _FIRST_SWEEPS = 2, 6
# No variable's cost is more than this many powers of two above the median.
_COST_SPREAD = 3.0
# A size still suits an answer that is within this factor of it.
SUITABLE = 16.0
# A scaling is stale once a row or column is this many times longer or shorter than it was made for.
_MOST_DRIFT = 100.0
# An entry below this share of both its row and its column has no say in the scaling.
_TAIL = 1e-20
_SHORTEST = np.array(1e-50)  # stands in for a length of zero


class Scaling(NamedTuple):
    """u = size * columns * v. Rows are multiplied by `rows`, and the objective by cost * weight.

    The scaled matrices do not depend on `size`, so it can follow the data with no factorisation.
    """

    columns: PositiveArray
    rows: PositiveArray
    cost: Positive
    # The 1-norms of the scaled P's columns, then of A's columns and rows, when it was made.
    lengths: PositiveArray
    is_from_data: bool = False  # and not from a metric
    size: Positive = 1.0
    weight: Positive = 1.0  # keeps the gradient of order one at that size


def from_metric(program: Program, x_units: Array) -> Scaling:
    """Scale x as a definite metric does, which suits ADMM and an active-set method."""
    structure = program.structure
    units = _filled_in(program, np.append(x_units, np.zeros(structure.width - structure.size)))
    return with_columns(program, units, 1.0)


@np.errstate(divide="ignore", over="ignore")
def from_data(program: Program, uses_costs: bool = True, trusts_slopes: bool = True) -> Scaling:
    """Bring A's entries near one, by least squares on their logarithms (Curtis and Reid, 1972).

    The fit starts from the units that the costs suggest, which then count as one entry each. A
    sweep commutes with a change of units, so a few give the same scaled program in any units. It
    reads no side, and so no origin, except to compare parts that no row ties (`parts.py`). An entry
    that is small in both its row and its column, as noise is, counts for little.

    The costs of a plain prox are in no units of their own, and so are not for use. Slopes may be
    mere weights, such as discounts. If they are not trusted, the fit starts as if all were equal in
    each part.
    """
    structure, A, diagonal = program.structure, program.structure.A, program.diagonal()
    given, program = program, _without_tails(program)
    curvatures, slopes = diagonal * uses_costs, np.abs(program.q) * (diagonal == 0) * uses_costs
    parts = structure.parts
    prices = slopes if trusts_slopes else largest_by(parts, slopes, A.width)[parts] * (slopes > 0)
    units = np.where(is_in_linear_part(program, curvatures), 1 / prices, curvatures**-0.5)
    has_cost = units < inf
    logs = start = np.log2(_filled_in(program, np.where(has_cost, units, 0.0), True))
    # A bound can be scaled to suit any unit, so it says nothing about its column.
    is_shared = (~A.is_alone | (A.rows >= structure.linear)) & (program.A != 0)
    groups, cols = structure.groups[A.rows[is_shared]], A.cols[is_shared]
    entries, weights = np.log2(np.abs(program.A[is_shared])), np.ones(len(cols))
    # With no cost to start from, no entry can be called small until a plain fit is done.
    for sweep in range(0 if has_cost.any() else -_FIRST_SWEEPS, _SWEEPS) if len(cols) else ():
        scaled = entries + logs[cols]
        if sweep >= 0 and sweep % 2 == 0:
            depths = scaled - _highest(groups, scaled)[groups]
            weights = 2.0 ** (np.maximum(depths - _highest(cols, depths)[cols], -200.0) / 2)
        means = np.bincount(groups, weights * scaled) / (np.bincount(groups, weights) + _SHORTEST)
        pull = has_cost / np.maximum(np.abs(logs - start) / 2, 1.0)
        excess = np.bincount(cols, weights * (scaled - means[groups]), A.width)
        total = np.bincount(cols, weights, A.width) + pull + _SHORTEST
        logs = logs - (excess + pull * (logs - start)) / total
    # No variable's cost may be far above the others', which would hide theirs.
    with np.errstate(invalid="ignore"):
        for costs in (np.log2(curvatures) / 2, np.log2(slopes)):
            if len(found := (costs + logs)[costs > -inf]):
                logs = np.minimum(logs, np.median(found) + _COST_SPREAD - costs)
    units = 2.0**logs
    if uses_costs and is_apart(program, diagonal).any():
        units *= unit_factors(given, *with_columns(given, units, 1.0)[:2])
    scaling = with_columns(given, units, 1 / (largest(diagonal * units * units) or 1.0))
    return scaling._replace(is_from_data=True)


def resized(scaling: Scaling, size: float, weight: float = 1.0) -> Scaling:
    """Return the scaling for a correction of about this size: a power of two, which is exact."""
    size = ldexp(1.0, frexp(size)[1]) if 0 < size < inf else 1.0
    is_same = size == scaling.size and weight == scaling.weight
    return scaling if is_same else make(Scaling, (*scaling[:5], size, weight))


def weighted(scaling: Scaling, size: float, gradient: Array, diagonal: Array) -> Scaling:
    """Also weight the objective, given its gradient and the diagonal of P.

    The weight is a power of 16, so that a solver's P seldom changes with it.
    """
    columns, size = scaling.columns, resized(scaling, size).size
    slope = scaling.cost * largest((np.abs(gradient) / size + diagonal * columns) * columns)
    weight = ldexp(1.0, -4 * ((frexp(slope)[1] + 1) // 4)) if 1e-300 < slope < 1e300 else 1.0
    return resized(scaling, size / 2, weight)


def length_ratio(old: Scaling, new: Scaling) -> float:
    """Return the factor that turns a length in one scaling's units into one in the other's."""
    if old.columns is new.columns:
        return 1.0
    return float(np.exp(np.log(old.columns / new.columns).mean()))


def suits(scaling: Scaling, program: Program) -> bool:
    """Say whether the matrices are still of the sizes that a scaling was made for."""
    ratios = _lengths(program, *scaling[:3]) / scaling.lengths
    return bool(1 / _MOST_DRIFT < ratios[ratios.argmin()] <= ratios[ratios.argmax()] < _MOST_DRIFT)


class Scaler:
    """Applies a scaling to programs and answers, and converts again only what has changed."""

    def __init__(self, structure: Structure, scaling: Scaling, old: "Scaler | None") -> None:
        self.scaling = scaling
        columns, rows, cost, _, _, size, weight = scaling
        cost, P, A = cost * weight, structure.P, structure.A
        self._given = self.last = _NOTHING  # the last program, in the user's units and scaled
        self._of_P: Array
        self._of_A: Array
        if old is not None and old.scaling.columns is columns and old.scaling.rows is rows:
            self._of_P, self._of_A, self.last = old._of_P, old._of_A, old.last
            self._given = _NOTHING._replace(P=old._given.P, A=old._given.A)
            if weight != old.scaling.weight and len(P.rows):
                self._of_P = old._of_P * (weight / old.scaling.weight)
                self._given = self._given._replace(P=None)
        else:
            self._of_P = cost * columns[P.rows] * columns[P.cols]
            self._of_A = rows[A.rows] * columns[A.cols]
        self.of_u, self.of_y = size * columns, rows * (size / cost)  # from scaled to the user's
        self.of_q, self.of_sides = columns * (cost / size), rows / size  # and the other way
        self.of_objective = cost / size / size
        self.y_to_side = cost / rows / rows  # what is of one size once scaled

    def applies(self, scaling: Scaling) -> bool:
        own = self.scaling
        return scaling[0] is own[0] and scaling[1] is own[1] and scaling[5:] == own[5:]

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
        self.last = make(Program, fields)
        self._given = program
        return self.last

    def scaled(self, answer: Answer) -> Answer:
        claim, u, y, iterations, slacks, resume = answer
        slacks = None if slacks is None else slacks * self.of_sides
        return Answer(claim, u / self.of_u, y / self.of_y, iterations, slacks, resume)

    def unscaled(self, answer: Answer) -> Answer:
        claim, v, y, iterations, slacks, resume = answer
        slacks = None if slacks is None else slacks / self.of_sides
        return make(Answer, (claim, v * self.of_u, y * self.of_y, iterations, slacks, resume))


_NOTHING = make(Program, [None] * len(Program._fields))


def _without_tails(program: Program) -> Program:
    """Leave out entries that no choice of units explains, such as a Gaussian kernel's far ends."""
    A, sizes = program.structure.A, np.abs(program.A)
    of_rows, of_columns = largest_by(A.rows, sizes, A.height), largest_by(A.cols, sizes, A.width)
    is_tail = sizes < _TAIL * np.minimum(of_rows[A.rows], of_columns[A.cols])
    return program._replace(A=np.where(is_tail, 0.0, program.A))


def _filled_in(program: Program, units: Array, by_variable: bool = False) -> Array:
    """Give each entry whose unit is 0 the one that suits the rows that hold it."""
    structure, A = program.structure, program.structure.A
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
    if not units.all() and by_variable:
        variables, is_known = structure.variables, units > 0
        counts = np.bincount(variables, is_known)[variables]
        logs = np.bincount(variables, np.log(np.where(is_known, units, 1.0)))[variables]
        units = np.where(is_known | (counts == 0), units, np.exp(logs / np.maximum(counts, 1)))
    if not units.all():
        units[units == 0] = np.median(units[units > 0]) if units.any() else 1.0
    return units


def _highest(owners: Array, values: Array) -> Array:
    found = np.full(owners.max() + 1, -inf)
    np.maximum.at(found, owners, values)
    return found


def with_columns(program: Program, columns: Array, cost: float) -> Scaling:
    """Give the rows unit length. A cone takes its longest row's factor."""
    structure, A = program.structure, program.structure.A
    lengths = np.bincount(A.rows, (program.A * columns[A.cols]) ** 2, A.height) ** 0.5
    if not structure.is_polyhedral:
        lengths = largest_by(structure.groups, lengths, A.height)[structure.groups]
    rows = 1 / np.where(lengths > 0, lengths, 1.0)
    return Scaling(columns, rows, cost, _lengths(program, columns, rows, cost))


def _lengths(program: Program, columns: Array, rows: Array, cost: float) -> Array:
    P, A = program.structure.P, program.structure.A
    of_P, of_A = np.abs(program.P) * columns[P.rows], np.abs(program.A)
    lengths = (
        cost * columns * np.bincount(P.cols, of_P, P.width),
        columns * np.bincount(A.cols, of_A * rows[A.rows], A.width),
        rows * np.bincount(A.rows, of_A * columns[A.cols], A.height),
    )
    return np.concatenate(lengths) + _SHORTEST

"""The linear constraints, as bounds on x and two-sided rows, and the ranges that they imply."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import Array
from cvxonline._errors import InfeasibleError, ParameterError
from cvxonline._graph.entries import Entries, vstack
from cvxonline._graph.formula import Data, Formula, Quantity, apply, as_formula, is_fixed
from cvxonline._graph.graph import Form, Graph
from cvxonline._graph.linear import flatten
from cvxonline._graph.rounding import allowance, own_rounding
from cvxonline._prox.recognition.budgets import least_over_budget
from cvxonline._prox.recognition.pieces import Linear, is_moving
from cvxonline._tolerances import CONSTANT_CONSTRAINT, INPUT_ROUNDING_FLOOR

# Ranges are tightened by this many budget rows, where the dense work stays below this size.
_MOST_BUDGETS, _MOST_BUDGET_CELLS = 2, 1_000_000


class Limits:
    """Limits from one side on numbered targets. Of several on one target, the tightest holds."""

    def __init__(self, graph: Graph, upper: bool, targets: Array, values: Form, count: int) -> None:
        self._graph, self._count = graph, count
        self._tighter = np.minimum if upper else np.maximum
        known = graph.is_number(values)
        self.fixed = np.full(count, np.inf if upper else -np.inf)
        self._none = self.fixed[:1].copy()
        self._tighter.at(self.fixed, targets[known], graph.numbers(values)[known])
        self._targets, self._values = targets[~known], values.take(np.flatnonzero(~known))
        self.moves = np.bincount(self._targets, minlength=count) > 0
        self.present = self.moves | (self.fixed != self._none)

    def at(self, targets: Array) -> Quantity:
        """Return the limits on these targets, infinite where there is none."""
        fixed = self.fixed[targets]
        if not self.moves[targets].any():
            return fixed
        count = len(self._targets)
        owners = Entries.summed(self._count, self._targets, np.arange(count), np.ones(count))
        chosen = owners.take(targets)
        values = self._graph.evaluate(self._values.take(chosen.cols))
        if any(source.unbounded for source in values.inputs) and len(values.inputs) > 1:
            values = apply(_without_nan, values)
        if np.array_equal(chosen.rows, np.arange(len(targets))) and (fixed == self._none).all():
            return values
        places, tighter = chosen.rows, self._tighter
        if np.array_equal(places, np.arange(len(targets))):
            return apply(tighter, values, fixed)
        is_distinct, known = (np.diff(places) > 0).all(), fixed[places]
        is_alone = (known == self._none).all()

        def merged(moving: Array) -> Array:
            limits = np.array(fixed, like=moving)
            if is_distinct:
                limits[places] = moving if is_alone else tighter(moving, known)
            else:
                tighter.at(limits, places, moving)
            return limits

        return apply(merged, values)

    def traits(self, probe: Data) -> tuple[Array, Array]:
        """Return numbers that two targets share only if they always have the same limit."""
        # The root keeps different sets of limits, such as (p, p + 2) and (p + 1, p + 1), apart.
        values = np.cbrt(probe.read(self._graph.evaluate(self._values)) + np.pi)
        return self.fixed, np.bincount(self._targets, values, self._count)


def _without_nan(values: Array) -> Array:
    if not (values == values).all():
        raise ParameterError("A bound is inf - inf. Make one of its parameters finite.")
    return values


class Written(NamedTuple):
    """The rows of some pieces, end to end. Each is factor * (its target's row - limit)."""

    pieces: list[Linear]
    targets: Array  # -1 for a row with no variable
    factors: Array
    limits: Form


class Rows(NamedTuple):
    """lower <= matrix @ x <= upper. The limits number the rows from `first`."""

    matrix: Entries
    equality: Array
    lower: Limits
    upper: Limits
    first: int
    origins: Entries  # numbered likewise, with a column for each of the model's constraints
    written: Written  # what was merged into them

    def sides(self, rows: Array) -> tuple[Quantity, Quantity]:
        upper = self.upper.at(rows + self.first)
        return upper if self.equality[rows].all() else self.lower.at(rows + self.first), upper


class Polyhedron:
    """Rows that are multiples of each other are merged, and a row with one entry is a bound."""

    def __init__(self, graph: Graph, linear: Sequence[Linear]) -> None:
        self._graph, self.size = graph, graph.x.size
        self._conditions: list[Form] = []
        linear = sorted(linear, key=lambda rows: rows.is_equality)
        moves = [is_moving(graph, rows.form) for rows in linear]
        self.tables = [
            self._table([rows for rows, moving in zip(linear, moves) if moving == which], which)
            for which in (False, True)
        ]
        self.lower, self.upper = self.tables[0].lower, self.tables[0].upper
        self.conditions = self._check(vstack(self._conditions))

    def enclose(self, form: Form, fixed: bool) -> tuple[Quantity, Quantity]:
        """Return limits on an affine form over the polyhedron. If `fixed`, ones that never move."""
        graph, height = self._graph, form.height
        matrix, offset = flatten(graph, form)
        if not is_fixed(matrix.values):
            return np.full(height, -np.inf), np.full(height, np.inf)
        unit, factors = _normalised(matrix)
        same = np.array([self._known.get(key, -1) for key in _keys(unit)], int)
        found = np.flatnonzero(same >= 0)
        # Each row is bounded entry by entry, and as a whole where a constraint has the same row.
        targets = np.append(matrix.cols, same[found])
        slopes = np.append(matrix.values, factors[found])
        count = len(matrix.cols)

        def limits(lower: Array, upper: Array, shift: Array) -> tuple[Array, Array]:
            ends = np.sort(np.stack([slopes * lower, slopes * upper]), axis=0)
            with np.errstate(invalid="ignore"):
                low, high = (np.bincount(matrix.rows, end[:count], height) for end in ends)
            low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)
            low[found] = np.maximum(low[found], ends[0, count:])
            high[found] = np.minimum(high[found], ends[1, count:])
            return low + shift, high + shift

        if fixed:
            sides = self.lower.fixed[targets], self.upper.fixed[targets]
            low, high = limits(*sides, shift := graph.numbers(offset))
            for budget in self._budgets(matrix):
                rows = matrix.dense(self.size)
                low = np.fmax(low, shift + least_over_budget(rows, *budget))
                high = np.fmin(high, shift - least_over_budget(-rows, *budget))
            known = graph.is_number(offset)
            return np.where(known, low, -np.inf), np.where(known, high, np.inf)
        both = apply(limits, self.lower.at(targets), self.upper.at(targets), graph.evaluate(offset))
        return apply(lambda pair: pair[0], both), apply(lambda pair: pair[1], both)

    @cached_property
    def _known(self) -> dict[bytes, int]:
        """The target of each fixed inequality row. It is large, and few models read it."""
        table = self.tables[0]
        rows = np.flatnonzero(~table.equality)
        return dict(zip(_keys(table.matrix.take(rows)), (rows + self.size).tolist()))

    def _budgets(self, matrix: Entries) -> Iterator[tuple[Array, float, float, Array, Array]]:
        """Yield the longest fixed rows of one sign, with their sides and the box."""
        rows, size = self.tables[0].matrix, self.size
        if matrix.height * size > _MOST_BUDGET_CELLS or len(rows.rows) > _MOST_BUDGET_CELLS / 100:
            return
        lengths = rows.counts() * (np.bincount(rows.rows, rows.values < 0, rows.height) == 0)
        lower, upper = self.lower.fixed, self.upper.fixed
        for row in np.argsort(-lengths)[:_MOST_BUDGETS]:
            if lengths[row]:
                budget = rows.take(np.array([row])).dense(size)[0]
                yield budget, lower[size + row], upper[size + row], lower[:size], upper[:size]

    def _table(self, linear: list[Linear], moving: bool) -> Rows:
        graph, first = self._graph, 0 if moving else self.size
        matrix, offset = flatten(graph, graph.stacked(vstack([rows.form for rows in linear])))
        heights = [rows.form.height for rows in linear]
        equal = np.repeat([rows.is_equality for rows in linear], heights) > 0
        origins = np.repeat([rows.origin for rows in linear], heights)
        counts = matrix.counts()
        empty = np.flatnonzero(counts == 0)
        self._conditions += [offset.take(empty), -offset.take(empty[equal[empty]])]
        targets, factors = np.full(matrix.height, -1), np.ones(matrix.height)
        if moving:
            kept = np.flatnonzero(counts)
            targets[kept] = np.arange(len(kept))
        else:
            matrix, factors = _normalised(matrix)
            single = counts[matrix.rows] == 1
            targets[matrix.rows[single]] = matrix.cols[single]
            kept = self._merge(matrix, np.flatnonzero(counts > 1), equal, targets)
        values, count = offset.times(-1 / factors), first + len(kept)
        lower, upper = (
            Limits(graph, side, targets[rows], values.take(rows), count)
            for side in (False, True)
            for rows in [np.flatnonzero((targets >= 0) & (equal | ((factors > 0) == side)))]
        )
        if not moving:
            limited = np.bincount(targets[targets >= 0], minlength=count)[: self.size]
            fixing = np.bincount(targets[equal & (targets >= 0)], minlength=count)[: self.size]
            self.pinned = (limited == 1) & (fixing == 1)  # by one equality, and nothing else
        known = (targets >= 0) & (origins >= 0)
        sources = Entries.summed(count, targets[known], origins[known], np.ones(known.sum()))
        written = Written(linear, targets, factors, values)
        return Rows(matrix.take(kept), equal[kept], lower, upper, first, sources, written)

    def _merge(self, unit: Entries, rows: Array, equal: Array, targets: Array) -> Array:
        """Give equal inequality rows one target, and return the rows that stand for the targets."""
        kept: list[int] = []
        known: dict[bytes, int] = {}
        for row, key in zip(rows.tolist(), _keys(unit.take(rows))):
            target = self.size + len(kept)
            targets[row] = target if equal[row] else known.setdefault(key, target)
            if targets[row] == target:
                kept.append(row)
        return np.array(kept, int)

    def _check(self, excesses: Form) -> Formula | None:
        """Return a formula that raises if a constraint with no variable fails."""
        values = self._graph.evaluate(excesses)
        constants = abs(self._graph.numbers(excesses))
        if is_fixed(values) and (values <= CONSTANT_CONSTRAINT * np.maximum(1, constants)).all():
            return None
        noise, rounding = INPUT_ROUNDING_FLOOR * np.maximum(1, constants), allowance(values)

        def check(data: Data) -> None:
            if ((found := data.read(values)) <= noise).all():
                return
            room = noise + own_rounding(constants) + data.read(rounding)
            # Where nothing cancels, as in a comparison with zero, there is no size to go by.
            is_sizeless = (room <= noise + 4 * own_rounding(found)) & (found <= CONSTANT_CONSTRAINT)
            if not ((found <= room) | is_sizeless).all():
                raise InfeasibleError(
                    f"A constraint that no variable can affect is violated by {found.max():.3g}. "
                    "Check the constraints on parameters alone."
                )

        return Formula(check, [as_formula(values)])


def _normalised(matrix: Entries) -> tuple[Entries, Array]:
    """Return rows whose largest entry has size 1 and first entry is positive, and their factors."""
    factors = np.ones(matrix.height)
    rows, starts = np.unique(matrix.rows, return_index=True)
    if len(rows):
        largest = np.maximum.reduceat(abs(matrix.values), starts)
        factors[rows] = largest * np.sign(matrix.values[starts])
    values = matrix.values / factors[matrix.rows]
    return Entries(matrix.height, matrix.rows, matrix.cols, values), factors


def _keys(matrix: Entries) -> list[bytes]:
    text = np.column_stack([matrix.cols, matrix.values]).tobytes()
    ends = (16 * matrix.counts().cumsum()).tolist()
    return [text[start:end] for start, end in zip([0, *ends], ends)]

"""Read the multipliers of the user's equalities and inequalities from those of a program's rows.

Recognition turns each entry of a constraint f <= 0 into pieces whose largest is f, as abs(u) - 1
into u - 1 and -u - 1. The entry's multiplier is then the sum of theirs. Pieces that are multiples
of each other share a row of the program, whose multiplier belongs to the tightest of them.
"""

from typing import Any, NamedTuple

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.formula import Data, Quantity
from cvxonline._graph.linear import Scale
from cvxonline._model.checks import INEQUALITIES
from cvxonline._model.internals import Tree, kind
from cvxonline._model.kinks import Kink
from cvxonline._model.model import Model
from cvxonline._prox.recognition.polyhedron import Written


class RowSources(NamedTuple):
    """What the rows of a program were made from."""

    # For each table of the polyhedron: its pieces, some of their targets, and the rows of those.
    tables: list[tuple[Written, Array, Array]]
    limits: dict[int, tuple[Array, bool]]  # as in `Statement`
    stated_shapes: dict[int, tuple[int, ...]]  # of those constraints, once canonicalised
    stated_ids: Array  # the statement's constraint behind each of the `stated_rows`
    stated_rows: Array


class _Span(NamedTuple):
    """One of the user's constraints, and its place among the entries of all, end to end."""

    id: int
    shape: tuple[int, ...]
    start: int
    stop: int


class _Table(NamedTuple):
    """For each row of some linear pieces: where it went, and the entry that it came from."""

    rows: Array
    entries: Array
    factors: Array
    is_equality: Array
    limits: Quantity | None  # None if no two compete for one side of a row

    def multipliers(self, y: Array, data: Data) -> Array:
        own = y[self.rows]
        values = own / self.factors
        is_pressed = (values > 0) | self.is_equality
        if self.limits is not None:
            room = np.where(is_pressed, data.read(self.limits) * np.where(own < 0, -1, 1), np.inf)
            order = np.lexsort((room, self.rows))
            is_pressed[order[1:][np.diff(self.rows[order]) == 0]] = False
        return np.where(is_pressed, values, 0.0)


class MultiplierMap(NamedTuple):
    spans: list[_Span]
    size: int  # one more entry takes the multipliers of all other constraints
    tables: list[_Table]
    stated_rows: Array
    stated_entries: Array

    def by_constraint(self, y: Array, data: Data) -> dict[int, Any]:
        """Return CVXPY's `dual_vars`, from the multipliers of the whole problem's program."""
        total = np.zeros(self.size + 1)
        total += np.bincount(self.stated_entries, (-y[self.stated_rows]).clip(0), len(total))
        for table in self.tables:
            total += np.bincount(table.entries, table.multipliers(y, data), len(total))
        return {
            id_: total[start:stop].reshape(shape) if shape else float(total[start])
            for id_, shape, start, stop in self.spans
        }


def multiplier_map(model: Model, sources: RowSources) -> MultiplierMap | None:
    """Return None unless it serves every constraint, since multipliers must come as a set."""
    if (spans := _spans(model)) is None:
        return None
    size, tables = max((span.stop for span in spans.values()), default=0), []

    def entries(origin: int, count: int) -> Array:
        if origin not in spans:
            return np.full(count, size)
        _, _, start, stop = spans[origin]
        return np.arange(start, stop).repeat(count // (stop - start))

    recognised, verbatim = set[int](), set[int]()
    for written, targets, rows in sources.tables:
        if written.pieces:
            recognised |= {piece.origin for piece in written.pieces} & set(spans)
            of_pieces = [entries(piece.origin, piece.form.height) for piece in written.pieces]
            tables.append(_table(model, written, targets, rows, np.concatenate(of_pieces)))

    stated_rows, stated_entries = [np.zeros(0, int)], [np.zeros(0, int)]
    for id_, (origins, is_verbatim) in sources.limits.items():
        rows = sources.stated_rows[sources.stated_ids == id_]
        for origin in set(origins.tolist()) & set(spans):
            span, is_its = spans[origin], origins == origin
            if is_its.sum() != span.stop - span.start:
                return None
            (verbatim if is_verbatim else recognised).add(origin)
            stated_rows.append(rows[:: len(rows) // len(origins)][is_its])  # a cone's first row
            stated_entries.append(np.arange(span.start, span.stop))
            if is_verbatim and not span.shape:  # CVXPY gives some scalars a dimension or two
                spans[origin] = span._replace(shape=sources.stated_shapes[id_])
    if recognised | verbatim != set(spans):
        return None
    if not all(_keeps_its_scale(model, model.constraints[origin].real) for origin in recognised):
        return None
    stated = np.concatenate(stated_rows), np.concatenate(stated_entries)
    return MultiplierMap(list(spans.values()), size, tables, *stated)


def _spans(model: Model) -> dict[int, _Span] | None:
    """By the number of the model's constraint. None if one is a cone, complex or empty."""
    waiting = {id(constraint) for constraint in model.problem.constraints}
    spans, start = {}, 0
    for number, (constraint, real) in enumerate(model.constraints):
        is_plain = kind(real) in (*INEQUALITIES, "Equality", "Zero") and real.size
        if id(constraint) in waiting and real is constraint and is_plain:
            waiting.remove(id(constraint))
            spans[number] = _Span(real.id, real.shape, start, start + real.size)
            start += real.size
    return None if waiting else spans


def _table(model: Model, written: Written, targets: Array, rows: Array, entries: Array) -> _Table:
    row_of = np.full(max(written.targets.max(), targets.max(initial=0)) + 2, -1)
    row_of[targets] = rows
    kept = np.flatnonzero(row_of[written.targets] >= 0)
    rows, factors = row_of[written.targets[kept]], written.factors[kept]
    pieces = written.pieces
    is_equality = np.repeat([p.is_equality for p in pieces], [p.form.height for p in pieces])[kept]
    sides = rows[is_equality | (factors > 0)], rows[is_equality | (factors < 0)]
    competes = any(len(np.unique(side)) < len(side) for side in sides)
    limits = model.graph.evaluate(written.limits.take(kept)) if competes else None
    return _Table(rows, entries[kept], factors, is_equality, limits)


def _keeps_its_scale(model: Model, constraint: Tree) -> bool:
    """Recognition takes the root of a limit on squares, and divides one by a moving weight."""
    form = model.lowering.form(constraint.expr)
    curved = model.graph.part(form, lambda source: source.curved)
    operations = [node.operation for node in model.graph.nodes(curved)]
    return all(
        isinstance(op, Kink) or (op.linear and not isinstance(op, Scale)) for op in operations
    )

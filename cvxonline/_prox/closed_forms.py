"""The table of proxes that need no solver. Each rule claims the components that it can do."""

from collections.abc import Callable, Iterator

import numpy as np

from cvxonline._arrays import Array
from cvxonline._model.entries import Entries, join, pile
from cvxonline._model.formula import apply, defer, is_fixed
from cvxonline._prox.blocks import KernelBlock
from cvxonline._prox.kernels.affine import AffineSet, Factored
from cvxonline._prox.kernels.budget import Budget
from cvxonline._prox.kernels.norms import Composed
from cvxonline._prox.kernels.overlap import Groups, OverlappingNorms
from cvxonline._prox.kernels.variation import TotalVariation
from cvxonline._prox.lone_units import lone_units, regular
from cvxonline._prox.partition import Partition

# Entries with more hinges than this get a call of their own, so that the rest are not padded.
_FEW_HINGES = 4


def _entrywise(h: Partition) -> Iterator[KernelBlock]:
    part, free = h.entrywise, (h.open & (h.links == 0))[h.of_column]
    few = free & (part.hinges <= _FEW_HINGES)
    # An idle entry passes through the same call, which saves gathering the others.
    for marked in (few if few.all() else few & ~part.idle, free & ~few):
        columns = np.flatnonzero(marked)
        if (kernel := part.kernel(columns)) is not None:
            names = {"l1 or hinge": part.hinges[columns].any(), "box": part.bounded[columns].any()}
            method = " and ".join(name for name, present in names.items() if present)
            yield KernelBlock(f"closed form: {method}", h.claim(columns), kernel, "entry")


def _budgets(h: Partition) -> Iterator[KernelBlock]:
    for table, components in zip(h.polyhedron.tables, h.of_row):
        alone, counts = h.alone(components), table.matrix.counts()
        for width in np.unique(counts[alone]):
            rows = np.flatnonzero(alone & (counts == width))
            matrix = table.matrix.take(rows)
            columns = matrix.cols.reshape(len(rows), width)
            normal = apply(np.reshape, matrix.values, columns.shape)
            low, high = table.sides(rows)
            low = low if table.lower.present[rows + table.first].any() else None
            high = high if table.upper.present[rows + table.first].any() else None
            within = h.entrywise.kernel(columns)
            method = "half-space or hyperplane" if within is None else "simplex or other budget"
            kernel = defer(Budget, within, normal, low, high)
            yield KernelBlock(f"closed form: {method}", h.claim(columns), kernel, "entry")


def _affine_set(h: Partition) -> Iterator[KernelBlock]:
    polyhedron, part = h.polyhedron, h.entrywise
    equalities = [of[table.equality] for table, of in zip(polyhedron.tables, h.of_row)]
    marked = h.made_of(equalities, part.idle | (polyhedron.pinned & (part.hinges == 0)))
    if len(columns := h.columns(marked)):
        pinned = columns[polyhedron.pinned[columns]]
        matrices, targets = [Entries.selection(pinned)], [polyhedron.upper.at(pinned)]
        for table, components in zip(polyhedron.tables, h.of_row):
            rows = np.flatnonzero(marked[components])
            matrices.append(table.matrix.take(rows))
            targets.append(table.sides(rows)[1])
        matrix = pile(matrices).renumbered(_positions(columns, h)).sparse(len(columns))
        kernel = defer(AffineSet, defer(Factored, matrix), join(targets))
        yield KernelBlock("closed form: affine set", h.claim(columns), kernel)


def _total_variation(h: Partition) -> Iterator[KernelBlock]:
    """Weighted differences along chains of entries, with the same l1 and box on a whole chain."""
    for units, components in zip(h.units, h.of_unit):
        matrix, offset = units.argument
        if units.kind != "abs" or not is_fixed(matrix.values) or not matrix.height:
            continue
        pairs = np.flatnonzero((matrix.counts() == 2) & (offset.counts() == 0))
        edges = matrix.take(pairs)
        (first, second), slopes = edges.cols.reshape(-1, 2).T, edges.values.reshape(-1, 2)
        order = h.of_column.argsort(kind="stable")
        position = _positions(order, h)
        chained = (position[second] == position[first] + 1) & (slopes.sum(axis=1) == 0)
        marked = h.made_of([components[pairs[chained & h.entrywise.alike(first, second)]]])
        if marked.any():
            columns, kept = order[marked[h.of_column[order]]], marked[components[pairs]]
            gaps = _positions(columns, h)[first[kept]]
            spread = Entries.summed(len(columns) - 1, gaps, pairs[kept], abs(slopes[kept, 0]))
            kernel = defer(TotalVariation, h.graph.evaluate(spread @ units.sizes))
            if (within := h.entrywise.kernel(columns)) is not None:
                kernel = defer(Composed, kernel, within)
            yield KernelBlock("closed form: total variation", h.claim(columns), kernel)


def _overlapping_norms(h: Partition) -> Iterator[KernelBlock]:
    usable = []
    for units, components in zip(h.units, h.of_unit):
        if units.kind == "l2" and is_fixed(units.argument.matrix.values):
            chosen, columns, slopes = regular(units)
            shifted = units.argument.offset.counts().reshape(-1, units.width).any(axis=1)
            even = (abs(slopes) == abs(slopes[:, :1])).all(axis=1) & ~shifted[chosen]
            sizes = units.sizes.take(chosen[even]).times(abs(slopes[even, 0]))
            usable.append((components[chosen[even]], columns[even], sizes))
    marked = h.made_of([components for components, _, _ in usable])
    if len(columns := h.columns(marked)):
        groups = [members[marked[components]] for components, members, _ in usable]
        weights = pile([sizes.take(np.flatnonzero(marked[of])) for of, _, sizes in usable])
        widths = np.concatenate([np.full(len(members), members.shape[1]) for members in groups])
        flat = _positions(columns, h)[np.concatenate([members.ravel() for members in groups])]
        layout = Groups(len(columns), flat, np.append(0, widths.cumsum()))
        within = h.entrywise.kernel(columns)
        kernel = defer(OverlappingNorms, layout, h.graph.evaluate(weights), within)
        method = "dual method for overlapping norms, warm-started"
        yield KernelBlock(method, h.claim(columns), kernel, is_exact=False)


def _positions(columns: Array, h: Partition) -> Array:
    positions = np.full(len(h.of_column), -1)
    positions[columns] = np.arange(len(columns))
    return positions


CLOSED_FORMS: tuple[Callable[[Partition], Iterator[KernelBlock]], ...] = (
    _entrywise,
    _budgets,
    _affine_set,
    lone_units,
    _total_variation,
    _overlapping_norms,
)

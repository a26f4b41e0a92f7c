"""The table of proxes that need no solver. Each rule claims the components that it can do."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cvxonline._arrays import Array
from cvxonline._graph.entries import Entries, join, vstack
from cvxonline._graph.formula import Formula, apply, defer, is_fixed
from cvxonline._prox.blocks import KernelBlock
from cvxonline._prox.kernels.affine import AffineSet, Factored
from cvxonline._prox.kernels.budget import Budget
from cvxonline._prox.kernels.norms import Composed
from cvxonline._prox.kernels.overlap import Groups, OverlappingNorms
from cvxonline._prox.kernels.variation import TotalVariation
from cvxonline._prox.recognition.partition import Partition
from cvxonline._prox.recognition.pieces import Units
from cvxonline._prox.rules import reconciled
from cvxonline._prox.rules.lone_units import lone_units, moving_l1_balls, regular
from cvxonline._prox.rules.matrices import structured_matrices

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
            yield _within_box(
                h, f"closed form: {method}", columns, lambda box: box, kernel, "entry"
            )


def _within_box(
    h: Partition,
    method: str,
    columns: Array,
    build: Callable[[Any], Formula],
    within: Formula | None,
    steps_by: Literal["entry", "block"] = "block",
) -> KernelBlock:
    """Return the block whose kernel is built on the entrywise kernel `within`."""
    block = KernelBlock(method, h.claim(columns), build(within), steps_by)
    block.reconcile = lambda: build(reconciled.box(h, columns))
    return block


def _budgets(h: Partition) -> Iterator[KernelBlock]:
    for table, components in zip(h.polyhedron.tables, h.of_row):
        alone, counts = h.alone(components), table.matrix.counts()
        for width in np.unique(counts[alone]):
            rows = np.flatnonzero(alone & (counts == width))
            matrix = table.matrix.take(rows)
            columns = matrix.cols.reshape(len(rows), width)
            normal = apply(np.reshape, matrix.values, columns.shape)
            low, high = table.sides(rows)
            reconcile = partial(reconciled.budget, h, columns, normal, low, high)
            low = low if table.lower.present[rows + table.first].any() else None
            high = high if table.upper.present[rows + table.first].any() else None
            within = h.entrywise.kernel(columns)
            method = "half-space or hyperplane" if within is None else "simplex or other budget"
            kernel = defer(Budget, within, normal, low, high)
            method = f"closed form: {method}"
            yield KernelBlock(method, h.claim(columns), kernel, "entry", reconcile=reconcile)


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
        matrix = vstack(matrices).renumbered(h.positions(columns)).sparse(len(columns))
        factored, target = defer(Factored, matrix), join(targets)
        kernel = defer(AffineSet, factored, target)
        reconcile = partial(reconciled.affine_set, matrix, factored, target)
        yield KernelBlock("closed form: affine set", h.claim(columns), kernel, reconcile=reconcile)


def _total_variation(h: Partition) -> Iterator[KernelBlock]:
    """Weighted differences along chains of entries, with the same l1 and box on a whole chain."""
    for units, components in zip(h.units, h.of_unit):
        matrix = units.argument.matrix
        if units.kind == "abs" and is_fixed(matrix.values):
            pairs = np.flatnonzero(matrix.counts() == 2)
            pairs = pairs[matrix.take(pairs).values.reshape(-1, 2).sum(axis=1) == 0]
            if len(pairs):
                yield from _chains(h, units.take(pairs), components[pairs])


def _chains(h: Partition, edges: Units, components: Array) -> Iterator[KernelBlock]:
    (matrix, offset), part, size = edges.argument, h.entrywise, len(h.of_column)
    first, second = matrix.cols.reshape(-1, 2).T
    shifted = edges.shifted
    # The offsets must be the differences of one shift, which repeated edges need not agree on.
    _, which, repeats = np.unique(first * size + second, return_inverse=True, return_counts=True)
    movable = part.idle[first] & part.idle[second] & (repeats[which] == 1)
    valid = np.where(np.isin(components, components[shifted]), movable, part.alike(first, second))
    links = sp.csr_array((np.ones(len(first)), (first, second)), (size, size))
    # The entries' own order keeps slices whole. Cuthill and McKee's lays out any other chain.
    for order in (h.of_column.argsort(kind="stable"), reverse_cuthill_mckee(links)):
        position = h.positions(order)
        marked = h.made_of([components[valid & (abs(position[second] - position[first]) == 1)]])
        if not marked.any():
            continue
        columns, kept = order[marked[h.of_column[order]]], np.flatnonzero(marked[components])
        ends = h.positions(columns)[[first[kept], second[kept]]]
        rising = matrix.values[1::2][kept] * (ends[1] - ends[0])
        gaps = len(columns) - 1, ends.min(axis=0), kept
        weights = h.graph.evaluate(Entries.summed(*gaps, abs(rising)) @ edges.sizes)
        kernel, method = defer(TotalVariation, weights), "closed form: total variation"
        if (within := part.kernel(columns)) is None:
            block = KernelBlock(method, h.claim(columns), kernel)
        else:
            block = _within_box(h, method, columns, partial(defer, Composed, kernel), within)
        if shifted[kept].any():
            rises = h.graph.evaluate(Entries.summed(*gaps, -1 / rising) @ offset)
            moved = np.isin(h.of_column[columns], components[shifted])
            block.shift = defer(lambda d, moved: moved * np.append(0, d.cumsum()), rises, moved)
        yield block


def _overlapping_norms(h: Partition) -> Iterator[KernelBlock]:
    usable = []
    for units, components in zip(h.units, h.of_unit):
        if units.kind == "l2" and is_fixed(units.argument.matrix.values):
            chosen, columns, slopes = regular(units)
            even = (abs(slopes) == abs(slopes[:, :1])).all(axis=1) & ~units.shifted[chosen]
            sizes = units.sizes.take(chosen[even]).times(abs(slopes[even, 0]))
            usable.append((components[chosen[even]], columns[even], sizes))
    marked = h.made_of([components for components, _, _ in usable])
    if len(columns := h.columns(marked)):
        groups = [members[marked[components]] for components, members, _ in usable]
        weights = vstack([sizes.take(np.flatnonzero(marked[of])) for of, _, sizes in usable])
        widths = np.concatenate([np.full(len(members), members.shape[1]) for members in groups])
        flat = h.positions(columns)[np.concatenate([members.ravel() for members in groups])]
        layout = Groups(len(columns), flat, np.append(0, widths.cumsum()))
        build = partial(defer, OverlappingNorms, layout, h.graph.evaluate(weights))
        method = "dual method for overlapping norms, warm-started"
        block = _within_box(h, method, columns, build, h.entrywise.kernel(columns))
        block.is_exact = False
        yield block


CLOSED_FORMS: tuple[Callable[[Partition], Iterator[KernelBlock]], ...] = (
    _entrywise,
    _budgets,
    _affine_set,
    lone_units,
    moving_l1_balls,
    structured_matrices,
    _total_variation,
    _overlapping_norms,
)

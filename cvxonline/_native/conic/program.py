"""Describe a subproblem to the sparse kernel."""

from typing import Any, NamedTuple

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.entries import Entries
from cvxonline._native import extension
from cvxonline._native.builder import ZERO, Builder, NotNative, addresses
from cvxonline._native.conic.rows import Rows
from cvxonline._native.conic.series import find_series
from cvxonline._native.conic.state import StateCells
from cvxonline._native.conic.system import System
from cvxonline._native.formulas import TracedData
from cvxonline._native.layout import (
    Code,
    ConeProgram,
    PerspectivePlan,
    Span,
    integers,
)
from cvxonline._native.products import sparse_plan, summed_entries, sums
from cvxonline._native.traced import Traced, cells_of, span_of
from cvxonline._solvers.program import Program

_NO_SEMIDEFINITE = "State them by second-order cones, or leave them out."


class Accuracy(NamedTuple):
    """Beside cones, the kernel goes on past the check until its last step is within a distance."""

    distance: Any
    is_required: bool  # whether to decline an answer that only passes the check
    is_timed: bool = False  # whether a deadline may end the solve, which only this kernel allows


class SparseProgram:
    """argmin alpha h(x) + x' M x / 2 - centre' x, on the sparse kernel.

    Attributes:
        work: About how many multiplications an iteration takes.
    """

    def __init__(
        self, data: TracedData, h: Program, M: Entries, alpha: Any, accuracy: Accuracy
    ) -> None:
        """h's numbers may be traced, and the values of M are addresses."""
        builder, structure, own = data.builder, h.structure, h.structure.P
        if structure.cones.semidefinite:
            raise NotNative(
                "the problem has semidefinite cones, which no kernel takes", _NO_SEMIDEFINITE, True
            )
        self._builder, self._h, self._alpha = builder, h, alpha
        self._accuracy = accuracy
        rows = self._rows = Rows(structure)
        weighted = Entries(own.height, own.rows, own.cols, cells_of(builder, alpha * h.P))
        self._P = summed_entries(builder, structure.width, [M, weighted])
        at = structure.A
        A = Entries.summed(at.height, at.rows, at.cols, cells_of(builder, h.A)).take(rows.sources)
        self._A = Entries(A.height, A.rows, A.cols, _signed(builder, rows.signs[A.rows], A.values))
        self._system = System(self._P, self._A, rows)
        self._series = find_series(builder, structure, rows, self._A, data.variable_shapes)
        self.cells = StateCells(builder, structure, rows, len(self._series))
        self.state, elimination = self.cells.state, self._system.elimination
        self.work = (
            elimination.products + 8 * elimination.entries + 40 * (structure.width + rows.height)
        )

    def solve(self, centre: Any) -> tuple[Traced, StateCells]:
        """Add the operation, and return x and where the warm start is kept."""
        builder, h = self._builder, self._h
        structure = h.structure
        q = self._alpha * h.q - np.append(centre, np.zeros(structure.width - structure.size))
        program, reads = self.describe(q)
        builder.emit(Code.SOLVE_CONIC, self.state, [*reads, self.state], program)
        return Traced(builder, addresses(self.state)[: structure.size]), self.cells

    def describe(self, q: Any) -> tuple[int, list[Span]]:
        """Add a `ConeProgram` to the plan, and return its place and the cells that it reads."""
        builder, h, rows, system = self._builder, self._h, self._rows, self._system
        structure, elimination, cones = h.structure, system.elimination, len(rows.heads) - 1
        lower, upper = (np.append(cells_of(builder, side), ZERO) for side in (h.lower, h.upper))
        sides = np.where(rows.is_upper, upper[rows.sources], lower[rows.sources])
        b = builder.contiguous(_signed(builder, rows.signs, sides))
        q, distance = span_of(builder, q), span_of(builder, self._accuracy.distance)
        (P, A, blocks), reads = zip(
            *(sparse_plan(builder, M) for M in (self._P, self._A, system.blocks))
        )
        factor = elimination.describe(builder)
        sizes = structure.width, rows.height, factor.order, len(rows.e), cones
        room = extension.core.conic_room(*sizes, reads[0].size, reads[1].size, elimination.entries)
        perspectives = map(PerspectivePlan, rows.d, rows.w, builder.constant(rows.powers))
        places = [*map(builder.table, system.places())]
        program = ConeProgram(
            size=structure.width,
            equalities=rows.equalities,
            inequalities_end=rows.inequalities_end,
            free_end=rows.free_end,
            P=P,
            A=A,
            q=q.start,
            b=b.start,
            perspectives=builder.records([*perspectives]),
            series=builder.records(self._series),
            cones=cones,
            heads=builder.table(rows.heads),
            is_product=builder.table(np.isin(np.arange(cones), structure.products)),
            variables=builder.records(_runs(structure.variables)),
            ties=builder.table(structure.ties),
            parts=builder.table(structure.parts),
            blocks=blocks,
            factor=factor,
            P_places=places[0],
            A_places=places[1],
            block_places=places[2],
            direction_places=places[3],
            distance=distance.start,
            must_reach=self._accuracy.is_required,
            state=self.state.start,
            work=builder.allocate_work(room[0]),
            marks=builder.allocate_marks(room[1]),
        )
        return builder.table([*integers(program)]), [*reads, q, b, distance]


def _runs(labels: Array) -> list[Span]:
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    return [*map(Span, starts.tolist(), np.diff(starts, append=len(labels)).tolist())]


def _signed(builder: Builder, signs: Array, cells: Array) -> Array:
    """Return cells for these values times their signs. Constants stay constants."""
    at, cells = np.flatnonzero(signs < 0), cells.copy()
    minus = builder.constant(np.full(len(at), -1.0))
    cells[at] = sums(builder, np.arange(len(at)), minus, cells[at], len(at))
    return cells

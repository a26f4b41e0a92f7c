"""Lower a polyhedral subproblem to the dense active-set kernel."""

from typing import Any

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.entries import Entries
from cvxonline._graph.formula import Data
from cvxonline._native import extension
from cvxonline._native.builder import ZERO, Builder, NotNative, addresses
from cvxonline._native.formulas import TracedData
from cvxonline._native.hinges import Hinges
from cvxonline._native.layout import Code, QuadraticProgram, Source, Span, integers
from cvxonline._native.products import sparse_plan
from cvxonline._native.traced import Traced, cells_of, span_of
from cvxonline._prox.subproblem.assembly import Subproblem
from cvxonline._solvers.driver import SolverState
from cvxonline._solvers.workspace import Start

# Past this many variables, this many that the equalities leave free, or this many rows, a sparse
# solver is faster.
MOST_VARIABLES, MOST_FREE, MOST_ROWS = 600, 150, 2000
# Twice the `PIVOT_THRESHOLD` of core/reduction.c.
_SAFE_PIVOT = 2e-3


class DenseProgram:
    """argmin alpha h(x) + x' M x / 2 - centre' x, on the kernel.

    Attributes:
        state: u, which starts with x, then y, and then the iterations.
        work: About how many multiplications a tick takes.
    """

    name = "the dense active-set kernel"
    iterations_at = -1

    def __init__(self, data: TracedData, subproblem: Subproblem, M: Entries, alpha: Any) -> None:
        """The values of M are addresses. Raise `NotNative` unless the program is a small QP."""
        structure, builder = subproblem.structure, data.builder
        if not structure.is_polyhedral or structure.size > MOST_VARIABLES:
            raise NotNative
        self._hinges = Hinges(
            subproblem, builder.known(cells_of(builder, data[subproblem.program].A))
        )
        self._data, self._alpha = data, alpha
        soft = self._soft = self._hinges.soft_program()
        self.size, self._width, height = structure.size, soft.P.height, soft.A.height
        free = self._width - np.count_nonzero(soft.equality)
        if self._width > MOST_VARIABLES or free > MOST_FREE or height > MOST_ROWS:
            raise NotNative
        P = Traced(builder, np.full((self._width, self._width), ZERO))
        P.cells[M.rows, M.cols] = M.values
        if len(soft.P.rows):
            at = soft.P.rows, soft.P.cols
            P[at] = P[at] + alpha * data.read(soft.P.values)
        self._P = Entries.of(P.cells)
        A = Entries(height, soft.A.rows, soft.A.cols, cells_of(builder, data.read(soft.A.values)))
        equalities = np.flatnonzero(soft.equality)
        order, self._pivots = _triangular_order(A.take(equalities), builder, self._width)
        self._order = np.append(equalities[order], np.flatnonzero(~soft.equality))
        self._A = A.take(self._order)
        self.state = builder.allocate(self._width + height + 1, Source.TICK)
        self.work = 4 * free * height
        if builder.sources(np.append(self._P.values, A.values)):  # it factors at every tick
            self.work += free * free * (free + len(equalities))

    def solve(self, centre: Any) -> tuple[Traced, "DenseProgram"]:
        """Add the operation, and return x and where the warm start is kept."""
        data, soft, builder = self._data, self._soft, self._data.builder
        q = self._alpha * data.read(soft.q) - np.append(centre, np.zeros(self._width - self.size))
        lower, upper, weights = (data.read(part)[self._order] for part in soft[3:6])
        parts = q, lower, upper, self._alpha * weights
        program, reads = describe(builder, self._P, self._A, self._pivots, parts, self.state)
        builder.emit(Code.SOLVE, self.state, [*reads, self.state], program)
        return Traced(builder, addresses(self.state)[: self.size]), self

    def write(self, warm: SolverState | None, cells: Array) -> None:
        cells[:] = 0.0
        if warm is not None and warm.start.answer is not None:
            u, y = self._hinges.condensed(warm.start.answer)
            cells[:-1] = np.append(u, y[self._order])

    def read(self, cells: Array, alpha: float, data: Data) -> tuple[SolverState, int, float]:
        y, iterations = np.empty(len(self._order)), int(cells[-1])
        y[self._order] = cells[self._width : -1]
        answer = self._hinges.expanded(cells[: self._width], y, alpha, data)
        start = Start(answer._replace(iterations=iterations), alpha=alpha)
        return SolverState(start), iterations, 0.0


def describe(
    builder: Builder, P: Entries, A: Entries, pivots: Array, vectors: tuple[Any, ...], state: Span
) -> tuple[int, list[Span]]:
    """Add a `QuadraticProgram` to the plan, and return its place and the cells that it reads.

    The values of P and A are addresses. `vectors` are q, the two sides and the weights.
    """
    size, equalities = P.height, len(pivots)
    # Rows that keep their planned pivots make no fill. Those with none may depend on the others.
    planned = _planned_rows(builder, A.take(np.arange(equalities)), pivots)
    doubtful = equalities - planned
    capacity = min(size, size - int((pivots >= 0).sum()) + 2)
    fill = int((A.rows < planned).sum()) + doubtful * size, doubtful * (planned + equalities) // 2
    room = extension.core.room(
        size, A.height, equalities, capacity, *fill, len(P.rows), len(A.rows)
    )
    (P_plan, A_plan), values = zip(*(sparse_plan(builder, matrix) for matrix in (P, A)))
    q, lower, upper, weights = spans = [span_of(builder, vector) for vector in vectors]
    program = QuadraticProgram(
        size=size,
        equalities=equalities,
        capacity=capacity,
        P=P_plan,
        A=A_plan,
        U_entries=fill[0],
        L_entries=fill[1],
        pivots=builder.table(pivots),
        q=q.start,
        lower=lower.start,
        upper=upper.start,
        weights=weights.start,
        u=state.start,
        y=state.start + size,
        work=builder.allocate(room[0]).start,
        marks=builder.allocate_marks(room[1]),
    )
    return builder.table([*integers(program)]), [*values, *spans]


def _planned_rows(builder: Builder, E: Entries, pivots: Array) -> int:
    """Return how many of the first equalities are constants, with pivots that the kernel keeps."""
    sizes, is_pivot = abs(builder.known(E.values)), E.cols == pivots[E.rows]
    own = np.bincount(E.rows[is_pivot], sizes[is_pivot], E.height)
    doubtful = [*E.rows[~(own[E.rows] > _SAFE_PIVOT * sizes)], *np.flatnonzero(own == 0)]
    return int(min(doubtful, default=E.height))


def _triangular_order(E: Entries, builder: Builder, width: int) -> tuple[Array, Array]:
    """Order the equalities so that each has a variable that no later one has, and return those.

    Elimination then makes no fill, as when dynamics are solved for the next state. Large pivots go
    first. The rows that have no such variable come last, with -1.
    """
    sizes = np.nan_to_num(abs(builder.known(E.values)))  # a parameter may be zero
    largest = np.full(E.height, np.finfo(float).tiny)
    np.maximum.at(largest, E.rows, sizes)
    rows, cols, shares = E.rows, E.cols, sizes / largest[E.rows]
    order, pivots = [], np.full(E.height, -1)
    while len(rows):
        candidates = shares * (np.bincount(cols, minlength=width)[cols] == 1)
        if not (best := candidates.max()):
            break
        chosen = np.flatnonzero(candidates >= best / 2)
        chosen = chosen[candidates[chosen].argsort()]
        pivots[rows[chosen]] = cols[chosen]
        order.append(np.unique(rows[chosen]))
        is_left = pivots[rows] < 0
        rows, cols, shares = rows[is_left], cols[is_left], shares[is_left]
    ordered = np.concatenate([*order, np.flatnonzero(pivots < 0)])
    return ordered, pivots[ordered]

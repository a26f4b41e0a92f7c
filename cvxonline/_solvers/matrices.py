"""The products with a program's matrices that centring and the check need."""

from typing import Any, NamedTuple

import numpy as np

from cvxonline._arrays import Array, make
from cvxonline._solvers.program import Pattern, Program, Structure

# Up to this many cells for each entry, or this many in all, a dense product is the faster.
_CELLS_PER_ENTRY, _FEW_CELLS = 5, 15_000


class Point(NamedTuple):
    u: Array
    gradient: Array  # P u + q
    rows: Array  # A u


def centred(program: Program, centre: Point) -> Program:
    """Return the program for the correction d, where u = centre + d."""
    structure, P, _, A, lower, upper, _ = program
    _, gradient, rows = centre
    return make(Program, (structure, P, gradient, A, lower - rows, upper - rows, float))


class Matrix:
    """A pattern's matrix and that of its magnitudes, which are kept while the values stand still."""

    def __init__(self, pattern: Pattern) -> None:
        cells = pattern.height * pattern.width
        is_dense = cells <= max(_FEW_CELLS, _CELLS_PER_ENTRY * len(pattern.rows))
        self._fill = pattern.dense if is_dense else pattern.by_rows
        self._kept: tuple[Array | None, Any, Any] = None, None, None

    def of(self, values: Array) -> tuple[Any, Any]:
        if (kept := self._kept)[0] is not values:
            kept = self._kept = values, self._fill(values), self._fill(np.abs(values))
        return kept[1:]


class Matrices:
    def __init__(self, structure: Structure) -> None:
        P, A = structure.P, structure.A
        rows, cols = np.append(P.rows, P.height + A.rows), np.append(P.cols, A.cols)
        self._stacked = Matrix(Pattern(P.height + A.height, A.width, rows, cols))
        self._transposed = Matrix(Pattern(A.width, A.height, A.cols, A.rows))
        self._kept: tuple[Any, ...] = None, None

    def stacked(self, program: Program) -> tuple[Any, Any]:
        """Return P above A, and their magnitudes."""
        return self._stacked.of(self._values(program)[2])

    def transposed(self, program: Program) -> tuple[Any, Any]:
        """Return A' and its magnitudes."""
        return self._transposed.of(program.A)

    def diagonal(self, program: Program) -> Array:
        return self._values(program)[3]

    def point(self, program: Program, u: Array) -> Point:
        image = self.stacked(program)[0].dot(u)
        return make(Point, (u, image[: len(u)] + program.q, image[len(u) :]))

    def _values(self, program: Program) -> tuple[Any, ...]:
        kept, P, A = self._kept, program.P, program.A
        if kept[0] is not P or kept[1] is not A:
            kept = self._kept = P, A, np.concatenate((P, A)), program.diagonal()
        return kept

"""The products with a program's matrices that centring and the check need."""

from collections.abc import Callable
from functools import cached_property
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


def _filler(pattern: Pattern) -> Callable[[Array], Any]:
    cells = pattern.height * pattern.width
    is_dense = cells <= max(_FEW_CELLS, _CELLS_PER_ENTRY * len(pattern.rows))
    return pattern.dense if is_dense else pattern.by_rows()


class Matrix:
    def __init__(self, fill: Callable[[Array], Any], values: Array) -> None:
        self._fill, self.values = fill, values
        self.entries = self._fill(values)

    @cached_property
    def magnitudes(self) -> Any:
        return self._fill(np.abs(self.values))


class Matrices:
    """Keeps each while its values stand still."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._stacked: tuple[Any, Any, Any] = None, None, None
        self._diagonal: tuple[Any, Any] = None, None
        self._transposed: Matrix | None = None

    def stacked(self, program: Program) -> Matrix:
        """Return P above A."""
        kept, P, A = self._stacked, program.P, program.A
        if kept[0] is not P or kept[1] is not A:
            kept = self._stacked = P, A, Matrix(self._fill_stacked, np.concatenate((P, A)))
        return kept[2]

    def transposed(self, program: Program) -> Matrix:
        """Return A'."""
        if (kept := self._transposed) is None or kept.values is not program.A:
            kept = self._transposed = Matrix(self._fill_transposed, program.A)
        return kept

    def diagonal(self, program: Program) -> Array:
        if (kept := self._diagonal)[0] is not program.P:
            kept = self._diagonal = program.P, program.diagonal()
        return kept[1]

    def point(self, program: Program, u: Array) -> Point:
        image = self.stacked(program).entries.dot(u)
        return make(Point, (u, image[: len(u)] + program.q, image[len(u) :]))

    @cached_property
    def _fill_stacked(self) -> Callable[[Array], Any]:
        P, A = self._structure.P, self._structure.A
        rows, cols = np.append(P.rows, P.height + A.rows), np.append(P.cols, A.cols)
        return _filler(Pattern(P.height + A.height, A.width, rows, cols))

    @cached_property
    def _fill_transposed(self) -> Callable[[Array], Any]:
        A = self._structure.A
        return _filler(Pattern(A.width, A.height, A.cols, A.rows))

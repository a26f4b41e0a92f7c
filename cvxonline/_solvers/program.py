"""The one kind of program that every solver is given, and the one kind of answer.

    minimise    u' P u / 2 + q' u + constant
    subject to  lower <= A u <= upper    on the linear rows, which come first,
                A u - lower in K         on the rows of the cones K.

The multipliers y satisfy P u + q + A' y = 0. So y is positive at an upper side and negative at a
lower one, and -y is in the dual cone.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cvxonline._arrays import Array
from cvxonline._solvers.deadline import Deadline


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where a sparse matrix's entries sit. No position repeats; the order is arbitrary."""

    height: int
    width: int
    rows: Array
    cols: Array

    @staticmethod
    def of(matrix: Any) -> tuple["Pattern", Array]:
        """Return the pattern and the values of a dense or SciPy matrix."""
        coo = sparse.coo_array(matrix)
        rows, cols = coo.row.astype(np.intp), coo.col.astype(np.intp)
        return Pattern(coo.shape[0], coo.shape[1], rows, cols), coo.data

    def dense(self, values: Array) -> Array:
        matrix = np.zeros(self.height * self.width)
        matrix[self._cells] = values
        return matrix.reshape(self.height, self.width)

    def sparse(self, values: Array) -> Any:
        """Return a CSC matrix. Zeros are stored, so its layout is the same for all values."""
        return _filled(self._by_columns, values[self._by_columns.data])

    def by_rows(self) -> Callable[[Array], Any]:
        """Return what fills a CSR matrix, which SciPy multiplies faster. It keeps no pattern."""
        layout = self._numbered().tocsr()
        return lambda values: _filled(layout, values[layout.data])

    def take(self, rows: Array, signs: Array | None = None) -> "Submatrix":
        return Submatrix(self._numbered().tocsr()[rows], signs)

    def upper_triangle(self) -> "Submatrix":
        return Submatrix(sparse.triu(self._numbered()))

    def _numbered(self) -> Any:
        """Return a COO matrix of each entry's place among the values."""
        places = np.arange(len(self.rows)), (self.rows, self.cols)
        return sparse.coo_matrix(places, (self.height, self.width))

    @cached_property
    def counts(self) -> Array:
        """The number of entries in each row."""
        return np.bincount(self.rows, minlength=self.height)

    @cached_property
    def is_alone(self) -> Array:
        """For each entry, whether it is the only one in its row."""
        return self.counts[self.rows] == 1

    @cached_property
    def _cells(self) -> Array:
        return self.rows * self.width + self.cols

    @cached_property
    def _by_columns(self) -> Any:
        return self._numbered().tocsc()


def _filled(layout: Any, values: Array) -> Any:
    """SciPy's constructor would check the indices again, which can take as long as a solve."""
    matrix = copy(layout)
    matrix.data = values
    return matrix


class Submatrix:
    """Part of a pattern, with a sign for each row, as a CSC matrix whose values are refilled."""

    def __init__(self, numbered: Any, signs: Array | None = None) -> None:
        self._layout = numbered.tocsc().sorted_indices()
        self._signs = 1.0 if signs is None else signs[self._layout.indices]

    def values(self, values: Array) -> Array:
        return values[self._layout.data] * self._signs

    def matrix(self, values: Array) -> Any:
        return _filled(self._layout, self.values(values))


@dataclass(frozen=True)
class Cones:
    """The cones, in this order and in SCS's conventions."""

    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()
    exponential: int = 0
    power: tuple[float, ...] = ()

    @property
    def sizes(self) -> list[int]:
        """The number of rows in each cone."""
        triangles = [side * (side + 1) // 2 for side in self.semidefinite]
        return [*self.second_order, *triangles] + [3] * self.triples

    @property
    def triples(self) -> int:
        """The number of exponential and power cones, which have three rows each."""
        return self.exponential + len(self.power)

    def groups(self, linear: int) -> Array:
        """Number that many linear rows, and then these, with one number for each cone."""
        sizes = np.append(np.ones(linear), self.sizes).astype(np.intp)
        return np.repeat(np.arange(len(sizes)), sizes)


@dataclass(frozen=True, eq=False)
class Structure:
    """The part of a program that is known at compile time.

    Attributes:
        size: The number of leading entries of u that are the user's. The rest are auxiliary.
        P: Both triangles.
        equality: For each linear row, whether its sides are always equal.
        has_lower, has_upper: For each linear row, False if that side is always infinite.
        origins: An entry (i, c) says that row i comes from the model's constraint c. A row has
            several where constraints were merged, and none where it comes from the objective.
        variables: For each column, the number of the variable that it is part of.
    """

    size: int
    P: Pattern
    A: Pattern
    equality: Array
    has_lower: Array
    has_upper: Array
    cones: Cones
    origins: Pattern
    variables: Array

    @cached_property
    def width(self) -> int:
        return self.A.width

    @property
    def order(self) -> int:
        """The number of variables and rows."""
        return self.width + self.A.height

    @cached_property
    def linear(self) -> int:
        """The number of linear rows."""
        return len(self.equality)

    @cached_property
    def is_polyhedral(self) -> bool:
        return self.linear == self.A.height

    @cached_property
    def groups(self) -> Array:
        return self.cones.groups(self.linear)

    @cached_property
    def heads(self) -> Array:
        """The first row of each cone."""
        sizes = np.array(self.cones.sizes, int)
        return self.linear + sizes.cumsum() - sizes

    @cached_property
    def exponential_heads(self) -> Array:
        first = len(self.heads) - self.cones.triples
        return self.heads[first : first + self.cones.exponential]

    @cached_property
    def products(self) -> Array:
        """The numbers of the cones that CVXPY may have written as (u + v, u - v, 2 w)."""
        A, found = self.A, np.flatnonzero(np.array(self.cones.second_order, int) > 2)
        keys, heads = np.bincount(A.rows, np.sqrt(A.cols + 2.0), A.height), self.heads[found]
        return found[np.isclose(keys[heads], keys[heads + 1], 1e-12, 0) & (keys[heads] > 0)]

    @cached_property
    def is_cone_size(self) -> Array:
        """Mark those of the cones' rows that say how large a cone's point is, in any units."""
        marks, heads = np.ones(self.A.height, bool), self.heads
        triples = heads[len(heads) - self.cones.triples :]
        for left_out in (heads[self.products], triples):
            marks[left_out] = marks[left_out + 1] = False
        return marks[self.linear :]

    @cached_property
    def equality_cells(self) -> Array:
        """The entries of A that are in an equality."""
        return np.flatnonzero(np.isin(self.A.rows, np.flatnonzero(self.equality)))

    @cached_property
    def ties(self) -> Array:
        """For each column, the first of those that a chain of equalities ties it to."""
        A, at = self.A, self.equality_cells
        return self._first_connected(A.cols[at], A.rows[at])

    @cached_property
    def parts(self) -> Array:
        """The same for a chain of any rows and cones."""
        return self._first_connected(self.A.cols, self.groups[self.A.rows])

    @cached_property
    def bound_cells(self) -> Array:
        """The entries of A that are bounds."""
        A = self.A
        return np.flatnonzero(A.is_alone & (A.rows < self.linear))

    def _first_connected(self, cols: Array, rows: Array) -> Array:
        edges = np.ones(len(cols)), (cols, self.width + rows)
        graph = sparse.coo_array(edges, (self.order, self.order))
        labels = connected_components(graph, directed=False)[1][: self.width]
        _, firsts, groups = np.unique(labels, return_index=True, return_inverse=True)
        return firsts[groups]

    def by_cone(self, values: Array) -> Array:
        """Give each of the cones' rows the largest value in its cone."""
        if not len(values):
            return values
        largest = np.maximum.reduceat(values, self.heads - self.linear)
        return largest[self.groups[self.linear :] - self.linear]


class Program(NamedTuple):
    """A structure with one tick's numbers. Only the sides may be infinite.

    The arrays are never edited, and one that did not change is the same object as before. That is
    how a solver knows what to update.
    """

    structure: Structure
    P: Array
    q: Array
    A: Array
    lower: Array
    upper: Array  # inf on the rows of the cones
    constant: Callable[[], float] = float  # a function, since few checks need it

    def diagonal(self) -> Array:
        """Return that of P."""
        P = self.structure.P
        return np.bincount(P.rows, np.maximum(self.P, 0.0) * (P.rows == P.cols), P.width) + 0.0


class Claim(IntEnum):
    """What a solver says of its answer. Nothing but `CAPPED` is believed without a check."""

    SOLVED = 0
    CAPPED = 1
    INFEASIBLE = 2  # y is a certificate, if the solver gives one
    UNBOUNDED = 3  # u is a direction of descent, likewise
    FAILED = 4


class Answer(NamedTuple):
    """A point and its multipliers, which are also the next solve's warm start."""

    claim: int
    u: Array
    y: Array
    iterations: int = 0
    # A conic solver's estimates of A u - lower and of upper - A u, as two rows, each in its cone.
    slacks: Array | None = None
    # What else the same solver needs to carry on, free of units: a basis, or a penalty.
    resume: Array | None = None


class Request(NamedTuple):
    """What a solve of a scaled program should aim for, and how long it may take."""

    residual: float
    gap: float
    limit: int  # on the iterations
    is_cap: bool = False  # whether the answer at the limit will be used
    is_safeguarded: bool = False  # by a new set-up, equilibration or iterative refinement
    deadline: Deadline | None = None  # at which to stop, with the claim `CAPPED`


def no_answer(structure: Structure, claim: Claim = Claim.FAILED) -> Answer:
    return Answer(claim, np.zeros(structure.width), np.zeros(structure.A.height))

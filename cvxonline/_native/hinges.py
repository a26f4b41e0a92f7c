"""Restate a subproblem's `abs` and `pos` as rows with a finite weight, and no auxiliary variable.

CVXPY writes a hinge as a cost c t, with t + a1' x >= l1 and t + a2' x >= l2. So t is the larger of
p1 and p2, where p = l - a' x. With the row a = a2 - a1 and the side b = l2 - l1, that is

    p1 + pos(b - a' x)    if p1 is a constant, and otherwise    (p1 + p2) / 2 + |b - a' x| / 2.
"""

from typing import Any, NamedTuple

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.entries import Entries, join, pick, vstack
from cvxonline._graph.formula import Data, Quantity, apply
from cvxonline._prox.subproblem.assembly import Subproblem
from cvxonline._solvers.program import Answer, Claim


class SoftProgram(NamedTuple):
    """The program of `is_optimal`."""

    P: Entries
    q: Quantity
    A: Entries
    lower: Quantity
    upper: Quantity
    weights: Quantity
    equality: Array


class Hinges:
    """The rows that stay come first, and then one for each hinge."""

    def __init__(self, subproblem: Subproblem, known_A: Array) -> None:
        """`known_A` has the values of A that are constants, and NaN for the others."""
        structure = self._structure = subproblem.structure
        A, self._program = structure.A, subproblem.program
        # Other auxiliary variables, such as huber's, may stand in a hinge's rows as x does.
        is_auxiliary = (A.cols >= structure.size) & (np.bincount(A.cols)[A.cols] == 2)
        is_auxiliary &= ~np.isin(A.cols, structure.P.rows)
        is_floor = ~structure.has_upper & (np.bincount(A.rows, is_auxiliary, A.height) == 1)
        floors = np.flatnonzero(is_auxiliary & is_floor[A.rows] & (known_A == 1))
        is_hinge = np.bincount(A.cols[floors], minlength=A.width) == 2
        is_hinge &= np.bincount(A.cols, minlength=A.width) == 2
        is_hinge[structure.P.rows] = False
        floors = floors[is_hinge[A.cols[floors]]]
        floors = floors[np.lexsort((A.counts[A.rows[floors]], A.cols[floors]))]
        self._first, self._second = A.rows[floors].reshape(-1, 2).T
        self._share = 0.5 * (A.counts[self._first] > 1)  # of p2 in the linear part
        self._hinges, self._columns = np.flatnonzero(is_hinge), np.flatnonzero(~is_hinge)
        self._rows = np.setdiff1d(np.arange(A.height), A.rows[floors])

    def soft_program(self) -> SoftProgram:
        assert self._program.call is not None
        structure, P_values, q, A_values, lower, upper = self._program.call[1]
        places = np.full(structure.width, -1)
        places[self._columns] = np.arange(width := len(self._columns))
        P = Entries(width, places[structure.P.rows], places[structure.P.cols], P_values)
        A = Entries(structure.A.height, structure.A.rows, places[structure.A.cols], A_values)
        A, rows, share = A.where(A.cols >= 0), self._rows, self._share
        first, second, cost = A.take(self._first), A.take(self._second), pick(q, self._hinges)
        side = apply(np.subtract, pick(lower, self._second), pick(lower, self._first))
        mean = (first + second).times(share).transposed(width)
        linear = pick(q, self._columns)
        if len(mean.rows):
            linear = apply(lambda q, M, c: q - M @ c, linear, mean.sparse(len(share)), cost)
        return SoftProgram(
            P,
            linear,
            vstack([A.take(rows), second - first]),
            join([pick(lower, rows), side]),
            join([pick(upper, rows), apply(np.where, share > 0, side, np.inf)]),
            join([np.full(len(rows), np.inf), apply(np.multiply, 1 - share, cost)]),
            np.append(structure.equality[rows], np.zeros(len(share), bool)),
        )

    def condensed(self, answer: Answer) -> tuple[Array, Array]:
        """Return the u and the y of the soft program."""
        first, second = answer.y[self._first], answer.y[self._second]
        soft = second - self._share * (first + second)
        return answer.u[self._columns], np.append(answer.y[self._rows], soft)

    def expanded(self, u: Array, y: Array, alpha: float, data: Data) -> Answer:
        """Return the answer to the subproblem with the weight alpha, from the soft program's."""
        A = self._structure.A
        whole_u, whole_y = np.zeros(A.width), np.zeros(A.height)
        whole_u[self._columns], whole_y[self._rows] = u, y[: len(self._rows)]
        if len(self._hinges):
            program: Any = data[self._program]
            p = program.lower - np.bincount(A.rows, program.A * whole_u[A.cols], A.height)
            whole_u[self._hinges] = np.maximum(p[self._first], p[self._second])
            cost = alpha * program.q[self._hinges]
            whole_y[self._second] = y[len(self._rows) :] - self._share * cost
            whole_y[self._first] = -cost - whole_y[self._second]
        return Answer(Claim.SOLVED, whole_u, whole_y)

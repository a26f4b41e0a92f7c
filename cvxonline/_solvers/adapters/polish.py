"""Polish a nearly optimal answer to a polyhedral program, by solving for its active set exactly.

An interior point is only within the square root of its gap of the solution. With the active rows
held at their sides, the optimality conditions are linear. As in OSQP's polish, they are regularised
for the factorisation, and iterative refinement takes the regularisation out again.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cvxonline._arrays import Array, largest
from cvxonline._external import reraise_external
from cvxonline._solvers.deadline import is_late
from cvxonline._solvers.program import (
    Answer,
    Claim,
    Pattern,
    Program,
    Request,
    Structure,
    no_answer,
)

# What a polish adds to the diagonal of the optimality conditions, so that they can be factored.
_POLISH_REGULARISATION = 1e-9
_GUESSES, _REFINEMENTS = 4, 20
# SuperLU keeps several dense vectors for each column of a panel, which can outweigh the factor.
_PANEL = 2


class Polish:
    def __init__(self, structure: Structure) -> None:
        self._structure, P, A = structure, structure.P, structure.A
        below, order = A.rows + structure.width, structure.order
        rows = np.concatenate((P.rows, A.cols, below))
        cols = np.concatenate((P.cols, below, A.cols))
        self._kkt = Pattern(order, order, rows, cols).by_rows()  # [[P, A'], [A, 0]]

    def solve(self, program: Program, start: Answer | None, request: Request) -> Answer:
        assert start is not None
        width, lower, upper = self._structure.width, program.lower, program.upper
        kkt = self._kkt(np.concatenate((program.P, program.A, program.A)))
        point, held = np.concatenate((start.u, start.y)), None
        for _ in range(_GUESSES):
            shifted = (kkt @ point + point)[width:]
            sides = np.minimum(np.maximum(shifted, lower), upper)
            active = (sides != shifted) | (lower == upper)
            if held is not None and (np.array_equal(active, held) or is_late(request.deadline)):
                break
            held, is_unknown = active, np.append(np.ones(width, bool), active)
            try:
                factor = _factor(kkt, is_unknown, width)
            except RuntimeError as error:
                reraise_external(error)
                return no_answer(self._structure)
            point, target, before = point * is_unknown, np.append(-program.q, sides), np.inf
            for _ in range(_REFINEMENTS):
                residual = (target - kkt @ point)[is_unknown]
                if not (now := largest(residual)) < 0.9 * before:
                    break
                point[is_unknown], before = point[is_unknown] + factor.solve(residual), now
            del factor  # before the next is made
        return Answer(Claim.SOLVED, point[:width], point[width:])


def _factor(kkt: Any, is_unknown: Array, width: int) -> Any:
    """Factor the rows and columns of the unknowns, with the regularisation on the diagonal."""
    unknowns = np.flatnonzero(is_unknown)
    ridge = np.where(unknowns < width, _POLISH_REGULARISATION, -_POLISH_REGULARISATION)
    ridged = (kkt[unknowns][:, unknowns] + sparse.diags_array(ridge)).tocsc()
    return splu(ridged, "MMD_AT_PLUS_A", 1e-3, panel_size=_PANEL)

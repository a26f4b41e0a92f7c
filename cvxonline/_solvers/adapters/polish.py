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


class Polish:
    def __init__(self, structure: Structure) -> None:
        self._structure = structure

    def solve(self, program: Program, start: Answer | None, request: Request) -> Answer:
        assert start is not None
        width, pattern = self._structure.width, self._structure.kkt
        lower, upper = program.lower, program.upper
        values = np.concatenate((program.P, program.A, program.A))
        kkt, point, held = pattern.by_rows(values), np.concatenate((start.u, start.y)), None
        for _ in range(_GUESSES):
            shifted = (kkt @ point + point)[width:]
            sides = np.minimum(np.maximum(shifted, lower), upper)
            active = (sides != shifted) | (lower == upper)
            if held is not None and (np.array_equal(active, held) or is_late(request.deadline)):
                break
            held, is_unknown = active, np.append(np.ones(width, bool), active)
            try:
                factor = splu(_ridged(pattern, values, is_unknown, width), "MMD_AT_PLUS_A", 1e-3)
            except RuntimeError as error:
                reraise_external(error)
                return no_answer(self._structure)
            point, target, before = point * is_unknown, np.append(-program.q, sides), np.inf
            for _ in range(_REFINEMENTS):
                residual = (target - kkt @ point)[is_unknown]
                if not (now := largest(residual)) < 0.9 * before:
                    break
                point[is_unknown], before = point[is_unknown] + factor.solve(residual), now
        return Answer(Claim.SOLVED, point[:width], point[width:])


def _ridged(pattern: Pattern, values: Array, is_unknown: Array, width: int) -> Any:
    """Return the rows and columns of the unknowns, with the regularisation on the diagonal."""
    places, kept = is_unknown.cumsum() - 1, is_unknown[pattern.rows] & is_unknown[pattern.cols]
    each = np.arange(places[-1] + 1)
    ridge = np.where(each < width, _POLISH_REGULARISATION, -_POLISH_REGULARISATION)
    rows, cols = (np.append(places[at[kept]], each) for at in (pattern.rows, pattern.cols))
    return sparse.csc_array((np.append(values[kept], ridge), (rows, cols)))

"""Polish a nearly optimal answer to a polyhedral program, by solving for its active set exactly.

An interior point is only within the square root of its gap of the solution. With the active rows
held at their sides, the optimality conditions are linear. As in OSQP's polish, they are regularised
for the factorisation, and iterative refinement takes the regularisation out again.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cvxonline._arrays import largest
from cvxonline._external import reraise_external
from cvxonline._solvers.program import Answer, Claim, Program, Request, Structure, no_answer
from cvxonline._tolerances import POLISH_REGULARISATION

_GUESSES, _REFINEMENTS = 4, 20


class Polish:
    def __init__(self, structure: Structure) -> None:
        self._structure = structure

    def solve(self, program: Program, start: Answer | None, request: Request) -> Answer:
        assert start is not None
        width, lower, upper = self._structure.width, program.lower, program.upper
        kkt = self._structure.kkt.sparse(np.concatenate((program.P, program.A, program.A)))
        point, held = np.concatenate((start.u, start.y)), None
        for _ in range(_GUESSES):
            shifted = (kkt @ point + point)[width:]
            sides = np.minimum(np.maximum(shifted, lower), upper)
            active = (sides != shifted) | (lower == upper)
            if held is not None and np.array_equal(active, held):
                break
            held, unknowns = active, np.append(np.arange(width), width + np.flatnonzero(active))
            matrix, target = kkt[unknowns][:, unknowns], np.append(-program.q, sides[active])
            ridge = np.where(unknowns < width, POLISH_REGULARISATION, -POLISH_REGULARISATION)
            try:
                factor = splu((matrix + sparse.diags_array(ridge)).tocsc(), "MMD_AT_PLUS_A", 1e-3)
            except RuntimeError as error:
                reraise_external(error)
                return no_answer(self._structure)
            solution, before = point[unknowns], np.inf
            for _ in range(_REFINEMENTS):
                residual = target - matrix @ solution
                if not (now := largest(residual)) < 0.9 * before:
                    break
                solution, before = solution + factor.solve(residual), now
            point = np.zeros(len(point))
            point[unknowns] = solution
        return Answer(Claim.SOLVED, point[:width], point[width:])

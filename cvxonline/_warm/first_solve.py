"""The first answer of `method="warm"`, before it is known that a tracker will repay its compile."""

from time import perf_counter

import cvxpy as cp
import numpy as np

from cvxonline._external import reraise_external
from cvxonline._model.solve_results import is_dpp, record_statistics
from cvxonline._solvers.whole.scs_data import read_program, scs_result
from cvxonline._solvers.whole.solve import KeptSolver

# Up to this many variables and numbers, an exact solve costs little next to canonicalising.
_MOST_ENTRIES = 5_000


def solve_small_qp(problem: cp.Problem, ignore_dpp: bool) -> bool:
    """Solve a small QP as accurately as a tick, and say so. Leave anything else as it is.

    CVXPY would give it to OSQP, whose answer can be much coarser than those of the later ticks.
    """
    started = perf_counter()
    try:
        leaves = problem.variables() + problem.parameters() + problem.constants()
        if sum(leaf.size for leaf in leaves) > _MOST_ENTRIES or not problem.is_qp():
            return False
        # Left to itself, CVXPY would warn that later solves will be no faster.
        ignore_dpp = ignore_dpp or not is_dpp(problem)
        data, chain, inverse = problem.get_problem_data(
            cp.SCS, ignore_dpp=ignore_dpp, solver_opts={}
        )
        compiled = perf_counter()
        with np.errstate(all="ignore"):
            program = read_program(data)
            answer = KeptSolver().solve(program)
        seconds = perf_counter() - compiled
        problem.unpack(chain.invert(scs_result(data, program, answer), inverse))
    except Exception as error:  # the plain solve then says what is wrong, in its own way
        reraise_external(error)
        return False
    record_statistics(problem, seconds, max(answer.iterations, 1), compiled - started)
    return True

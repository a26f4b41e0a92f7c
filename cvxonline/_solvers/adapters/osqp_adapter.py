"""OSQP, through its extension module: the Python wrapper costs more than ten small iterations."""

from typing import Any

import numpy as np
from osqp import ext_builtin as osqp

from cvxonline._solvers.adapters.admm import PROXIMAL_WEIGHT, Admm
from cvxonline._solvers.adapters.interrupts import osqp_flag, relaying_sigint
from cvxonline._solvers.program import Answer, Claim, Program, Structure, no_answer
from cvxonline._tolerances import CERTIFICATE, DISTANT_SIDE, UNREACHABLE

_INFINITY = 1e30
_SHORT_RUN = 10
_CODES = osqp.osqp_status_type
_INTERRUPTED, _SIGINT_FLAG = int(_CODES.OSQP_SIGINT), osqp_flag(osqp)
_CLAIMS = {
    int(_CODES.OSQP_SOLVED): Claim.SOLVED,
    int(_CODES.OSQP_SOLVED_INACCURATE): Claim.CAPPED,
    int(_CODES.OSQP_MAX_ITER_REACHED): Claim.CAPPED,
    int(_CODES.OSQP_PRIMAL_INFEASIBLE): Claim.INFEASIBLE,
    int(_CODES.OSQP_PRIMAL_INFEASIBLE_INACCURATE): Claim.INFEASIBLE,
}


class Osqp(Admm):
    def __init__(self, structure: Structure) -> None:
        super().__init__(structure)
        self._P = structure.P.upper_triangle()
        self._A = structure.A.take(np.arange(structure.A.height))
        self._kept: tuple[Any, Program, float] | None = None
        self._settings = settings = osqp.OSQPSettings()
        osqp.osqp_set_default_settings(settings)
        settings.verbose = settings.polishing = 0  # polishing prints
        settings.scaling = settings.adaptive_rho = settings.check_dualgap = 0
        settings.check_termination = 5
        settings.sigma = PROXIMAL_WEIGHT
        settings.eps_rel = settings.eps_dual_inf = UNREACHABLE
        settings.eps_prim_inf = CERTIFICATE

    def _run(
        self, program: Program, start: Answer, penalty: float, limit: int, tolerance: float
    ) -> tuple[Answer, float] | None:
        solver = self._loaded(program, penalty)
        if solver is None:
            return no_answer(self._structure), 1.0
        # It misreads strided arrays.
        u, y = np.ascontiguousarray(start.u), np.ascontiguousarray(start.y)
        solver.warm_start(u, y)
        if limit < _SHORT_RUN:
            # A warm start resets ADMM's third iterate, z, to A x, and short runs from there
            # diverge. An iteration that moves nothing else puts z back within its bounds.
            if self._iterate(solver, 1, tolerance, 1 / _INFINITY) is None:
                return None
            solver.warm_start(None, y)
            solver.update_data_vec(program.q, None, None)
        info = self._iterate(solver, limit, tolerance, 1.0 if limit < _SHORT_RUN else 1.6)
        if info is None:
            return None
        solution, claim = solver.solution, _CLAIMS.get(info.status_val, Claim.FAILED)
        self._kept = solver, program, penalty
        y = solution.prim_inf_cert if claim == Claim.INFEASIBLE else solution.y
        answer = Answer(claim, np.array(solution.x), np.array(y), info.iter)
        return answer, info.rho_estimate / penalty

    def _loaded(self, program: Program, penalty: float) -> Any:
        """Return a solver that holds this program, or None if it refuses."""
        kept, self._kept = self._kept, None  # so that any failure forces a new set-up
        lower = np.where(program.lower < -DISTANT_SIDE, -_INFINITY, program.lower)
        upper = np.where(program.upper > DISTANT_SIDE, _INFINITY, program.upper)
        if kept is None:
            self._settings.rho = penalty
            P, A = _csc(self._P.matrix(program.P)), _csc(self._A.matrix(program.A))
            shape = self._structure.A.height, self._structure.width
            return osqp.OSQPSolver(P, program.q, A, lower, upper, *shape, self._settings)
        solver, old, old_penalty = kept
        refused = (program.P is not old.P or program.A is not old.A) and solver.update_data_mat(
            self._P.values(program.P), None, self._A.values(program.A), None
        )
        # This also clears the previous status, which a capped solve would keep.
        refused = refused or solver.update_data_vec(program.q, lower, upper)
        refused = refused or (penalty != old_penalty and solver.update_rho(penalty))
        return None if refused else solver

    def _iterate(self, solver: Any, limit: int, tolerance: float, relaxation: float) -> Any:
        """Return the solver's information, or None if SIGINT stopped it."""
        settings = self._settings
        if (limit, tolerance, relaxation) != (settings.max_iter, settings.eps_abs, settings.alpha):
            settings.max_iter, settings.eps_abs, settings.alpha = limit, tolerance, relaxation
            solver.update_settings(settings)
        return relaying_sigint(_SIGINT_FLAG, lambda: (solver.solve(), solver.info)[1], _was_stopped)


def _was_stopped(info: Any) -> bool:
    return info.status_val == _INTERRUPTED


def _csc(matrix: Any) -> Any:
    index = np.int64 if osqp.OSQP_USE_LONG else np.int32
    matrix.indices, matrix.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
    return osqp.CSC(matrix)

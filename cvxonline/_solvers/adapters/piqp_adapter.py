"""PIQP, a proximal interior-point method for sparse quadratic programs. It cannot warm start."""

from typing import Any

import numpy as np
import piqp

from cvxonline._arrays import Array
from cvxonline._solvers.adapters.bounds import Bounds
from cvxonline._solvers.adapters.sides import near_sides
from cvxonline._solvers.deadline import Deadline, Pace
from cvxonline._solvers.program import Answer, Claim, Program, Request, Structure
from cvxonline._tolerances import CERTIFICATE, UNREACHABLE

# It converges in far fewer than this, or never.
_MOST_ITERATIONS = 60
# Inequalities are folded into the Hessian if that makes at most this many times their entries.
_MOST_FILL = 6
_CLAIMS = {
    piqp.PIQP_MAX_ITER_REACHED: Claim.CAPPED,
    piqp.PIQP_PRIMAL_INFEASIBLE: Claim.INFEASIBLE,
    piqp.PIQP_DUAL_INFEASIBLE: Claim.UNBOUNDED,
}


class _Layout:
    """The rows as PIQP takes them: equalities, inequalities and bounds."""

    def __init__(self, program: Program, present: Array) -> None:
        A, equality = program.structure.A, program.structure.equality
        self.bounds = Bounds(program, present & ~equality)
        self.equalities, self.inequalities = map(np.flatnonzero, (equality, self.bounds.others))
        self.A, self.G = A.take(self.equalities), A.take(self.inequalities)
        counts = A.counts[self.inequalities]
        self.has_short_rows = bool(counts @ counts <= _MOST_FILL * counts.sum())


class Piqp:
    """Keeps the symbolic factorisation while the same sides are present."""

    def __init__(self, structure: Structure) -> None:
        self._P, self._pace = structure.P.upper_triangle(), Pace()
        self._kept: tuple[Any, Program, _Layout, bytes] | None = None

    def solve(self, program: Program, start: Answer | None, request: Request) -> Answer:
        kept, self._kept = self._kept, None  # so that any failure forces a new set-up
        has_lower, has_upper = near_sides(program)
        slopes = program.A[program.structure.A.is_alone]
        key = np.concatenate((has_lower, has_upper, slopes > 0, slopes == 0)).tobytes()
        if kept is not None and kept[3] != key:
            kept = None
        layout = kept[2] if kept else _Layout(program, has_lower | has_upper)
        lower = np.where(has_lower, program.lower, -np.inf)
        upper = np.where(has_upper, program.upper, np.inf)
        data = {"c": program.q, "b": lower[layout.equalities]}
        data["h_l"], data["h_u"] = lower[layout.inequalities], upper[layout.inequalities]
        data["x_l"], data["x_u"] = layout.bounds.limits(program, lower, upper)
        if kept is None or program.P is not kept[1].P or program.A is not kept[1].A:
            data["P"] = self._P.matrix(program.P)
            data["A"], data["G"] = layout.A.matrix(program.A), layout.G.matrix(program.A)
        solver = kept[0] if kept else _new_solver(layout)
        settings = solver.settings
        settings.max_iter = min(request.limit, _MOST_ITERATIONS)
        settings.eps_abs, settings.eps_duality_gap_abs = request.residual, request.gap
        settings.iterative_refinement_always_enabled = request.is_safeguarded
        (solver.update if kept else solver.setup)(**data)
        status = self._in_time(solver, request.deadline) if request.deadline else solver.solve()
        claim, result = _CLAIMS.get(status, Claim.SOLVED), solver.result
        self._kept = solver, program, layout, key

        y = np.zeros(len(lower))
        y[layout.equalities], y[layout.inequalities] = result.y, result.z_u - result.z_l
        y[layout.bounds.rows] = layout.bounds.multipliers(program, result.z_bu - result.z_bl)
        return Answer(claim, np.array(result.x), y, result.info.iter)

    def _in_time(self, solver: Any, deadline: Deadline) -> Any:
        """PIQP has no clock, so it gets the iterations that fit. The first run only times one."""
        pace, most = self._pace, solver.settings.max_iter
        count = 1 if pace.seconds is None else max(pace.affordable(deadline, most + 1) - 1, 1)
        while True:
            solver.settings.max_iter, started = count, deadline.clock()
            status = solver.solve()
            pace.measure(deadline, started, solver.result.info.iter + 1)  # its start costs one
            if status != piqp.PIQP_MAX_ITER_REACHED or count == most:
                return status
            before, count = count, pace.affordable(deadline, most + 1) - 1
            if count <= before:
                deadline.expire()
                return status


def _new_solver(layout: _Layout) -> Any:
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.num_threads, settings.preconditioner_iter = 1, 0
    settings.eps_rel = settings.eps_duality_gap_rel = UNREACHABLE
    # At its default, the large multipliers of a costly slack pass for a proof of a conflict.
    settings.eps_primal_inf = settings.eps_dual_inf = CERTIFICATE
    if layout.has_short_rows:
        settings.kkt_solver = piqp.KKTSolver.sparse_ldlt_ineq_cond
    return solver

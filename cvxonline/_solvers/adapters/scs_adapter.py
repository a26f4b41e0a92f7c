"""SCS, an ADMM method for every cone."""

import sys
import threading
from functools import partial
from typing import Any

import numpy as np
import scs
from scipy import sparse

from cvxonline._arrays import Array, largest
from cvxonline._solvers.adapters.admm import PROXIMAL_WEIGHT, Admm
from cvxonline._solvers.adapters.interrupts import relaying_sigint, scs_flag
from cvxonline._solvers.adapters.sides import Sides, near_sides
from cvxonline._solvers.program import Answer, Claim, Program, Request, Structure
from cvxonline._solvers.triples import into_dual_triples, into_triples
from cvxonline._tolerances import CERTIFICATE, UNREACHABLE

# A scaled solution or cost counts as at least this large, since it may be zero.
_ZERO_SOLUTION = 1e-3
_CLAIMS = {
    scs.SOLVED: Claim.SOLVED,
    scs.SOLVED_INACCURATE: Claim.CAPPED,  # said at the cap, however far from solved
    scs.INFEASIBLE: Claim.INFEASIBLE,
    scs.UNBOUNDED: Claim.UNBOUNDED,
}
_UNWANTED = ("WARNING - large complementary slackness", "Failure:interrupted")
_SIGINT_FLAG = scs_flag()


class Scs(Admm):
    def __init__(self, structure: Structure) -> None:
        super().__init__(structure)
        self._P = structure.P.upper_triangle()
        self._sides: Sides | None = None
        self._kept: tuple[Any, Program, float, tuple[int, float]] | None = None

    def solve(self, program: Program, start: Answer | None, request: Request) -> Answer:
        answer, cones = super().solve(program, start, request), self._structure.cones
        if answer.slacks is None or not (cones.exponential or cones.power):
            return answer
        # Its projections onto these can fail, and it then converges to a point that is not optimal.
        slacks, duals = answer.slacks.copy(), -answer.y
        into_triples(cones, slacks[0])
        into_dual_triples(cones, duals)
        return answer._replace(y=-duals, slacks=slacks)

    def _run(
        self, program: Program, start: Answer, penalty: float, limit: int, tolerance: float
    ) -> tuple[Answer, float] | None:
        kept, self._kept = self._kept, None  # so that any failure forces a new set-up
        structure, near = self._structure, near_sides(program)
        if self._sides is None or not self._sides.are(near):
            cone_rows = np.arange(structure.linear, structure.A.height)
            self._sides, kept = Sides(structure, near, cone_rows), None
        sides = self._sides
        b, (duals, slacks) = sides.right_sides(program), sides.by_side(start, program)
        if not (count := len(b)):
            b, duals, slacks = np.ones(1), np.zeros(1), np.ones(1)  # it needs a row: 0 <= 1
        if kept and kept[1].P is program.P and kept[1].A is program.A and kept[2] == penalty:
            solver, stopping = kept[0], kept[3]
        else:
            solver, stopping = self._set_up(program, sides, b, penalty), (0, 0.0)
        if (limit, tolerance) != stopping:
            solver.update(max_iters=limit, eps_abs=tolerance)
        solver.update(b, program.q)
        solve = partial(_solve_quietly, solver, start.u, duals, slacks)
        if (solution := relaying_sigint(_SIGINT_FLAG, solve, _was_stopped)) is None:
            return None
        self._kept = solver, program, penalty, (limit, tolerance)

        info = solution["info"]
        claim, imbalance = _CLAIMS.get(info["status_val"], Claim.FAILED), 1.0
        u, y, s = solution["x"], solution["y"], solution["s"]
        if claim == Claim.CAPPED:
            primal = info["res_pri"] / (largest(u) + _ZERO_SOLUTION)
            dual = info["res_dual"] / (largest(program.q) + _ZERO_SOLUTION)
            imbalance = ((primal + UNREACHABLE) / (dual + UNREACHABLE)) ** 0.5
            if limit == 1:
                # A restart doubles the last iteration's move, so single iterations need damping.
                u, y, s = (u + start.u) / 2, (y + duals) / 2, (s + slacks) / 2
        y, s = sides.by_row(y[:count], s[:count])
        return Answer(claim, u, y, info["iter"], s), imbalance

    def _set_up(self, program: Program, sides: Sides, b: Array, penalty: float) -> Any:
        cones = self._structure.cones
        G = sides.G.matrix(program.A)
        inequalities = sides.inequalities
        if not G.shape[0]:
            G, inequalities = sparse.csc_matrix((1, len(program.q))), 1
        set_up = partial(
            scs.SCS,
            {"P": self._P.matrix(program.P), "A": G, "b": b, "c": program.q},
            {
                "z": sides.equalities,
                "l": inequalities,
                "q": list(cones.second_order),
                "s": list(cones.semidefinite),
                "ep": cones.exponential,
                "p": list(cones.power),
            },
            linear_solver="qdldl",
            verbose=False,
            scale=penalty,
            rho_x=PROXIMAL_WEIGHT,
            eps_rel=UNREACHABLE,
            eps_infeas=CERTIFICATE / 10,
            # These three keep state that a warm start could not restore.
            normalize=False,
            adaptive_scale=False,
            acceleration_lookback=0,
        )
        return relaying_sigint(_SIGINT_FLAG, set_up)


class _HeldOutput(threading.local):
    """Standard output, with what the solving thread writes held back. Other threads write through.

    SCS drops any exception from `write`. A built-in method gives no signal handler a turn in there.
    """

    __slots__ = ("stream",)  # which all threads share

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


_OUTPUT: Any = _HeldOutput()  # one is enough, since threads take turns in SCS


def _solve_quietly(solver: Any, *start: Array) -> Any:
    """Solve, without the lines that SCS prints even when told to be quiet."""
    if (stream := sys.stdout) is None or stream is _OUTPUT:
        return solver.solve(True, *start)
    held: list[str] = []
    try:
        _OUTPUT.stream, _OUTPUT.write, sys.stdout = stream, held.append, _OUTPUT
        return solver.solve(True, *start)
    finally:
        vars(_OUTPUT).clear()
        if sys.stdout is _OUTPUT:
            sys.stdout = stream
        for text in held:
            if not text.startswith(_UNWANTED):
                stream.write(text)


def _was_stopped(solution: Any) -> bool:
    return solution["info"]["status_val"] == scs.SIGINT

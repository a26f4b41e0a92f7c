"""Clarabel, an interior-point method for every cone. It cannot warm start."""

from math import sqrt
from time import perf_counter
from typing import Any

import clarabel
import numpy as np

from cvxonline._arrays import Array, norm
from cvxonline._errors import StepError
from cvxonline._solvers.adapters.sides import Sides, near_sides
from cvxonline._solvers.program import Answer, Claim, Program, Request, Structure
from cvxonline._tolerances import BEST_RESIDUAL, CERTIFICATE

# What Clarabel asks of a proof of infeasibility before it stops. It measures by the norm of all
# multipliers, and the check by the largest, so past this many rows it is asked for more.
_CERTIFICATE_AIM, _FEW_ROWS = 1e-12, 20
_MOST_ITERATIONS = 200
# Asked for less, it takes a rise in a residual's rounding for divergence, and stops far too early.
# It does so above 100 times this, and rounding reaches 2e-10 where rows are barely active.
_LEAST_RESIDUAL = 1e-11
# Below this many operations in a factorisation, faer's dense blocks cost more than they save.
_SUPERNODAL_WORK = 3e6
_CLAIMS = {
    "MaxIterations": Claim.CAPPED,
    "MaxTime": Claim.CAPPED,
    "PrimalInfeasible": Claim.INFEASIBLE,
    "AlmostPrimalInfeasible": Claim.INFEASIBLE,
    "DualInfeasible": Claim.UNBOUNDED,
    "AlmostDualInfeasible": Claim.UNBOUNDED,
}


class Clarabel:
    """Keeps the symbolic factorisation while the same sides are present."""

    def __init__(self, structure: Structure) -> None:
        self._structure, self._P = structure, structure.P.upper_triangle()
        self._sides: Sides | None = None
        self._linear_solver = "auto"  # for those sides
        # The solver, its program, and the seconds of its set-up, which it counts in every solve.
        self._kept: tuple[Any, Program, float] | None = None

    def solve(self, program: Program, start: Answer | None, request: Request) -> Answer:
        kept, self._kept = self._kept, None  # so that any failure forces a new set-up
        near = near_sides(program)
        if self._sides is None or not self._sides.are(near):
            self._sides, kept = Sides(self._structure, near, _cone_rows(self._structure)), None
            self._linear_solver = "auto"
        sides = self._sides
        b = sides.right_sides(program)
        # Its residuals are shares of the sides.
        residual = request.residual / max(norm(b) * request.is_safeguarded, 1.0)
        settings = _settings(request, residual, len(b))
        settings.direct_solve_method = self._linear_solver
        if deadline := request.deadline:
            settings.time_limit = deadline.left()
        try:
            if kept is None or request.is_safeguarded:
                started = perf_counter()
                solver = self._set_up(program, sides, b, settings)
                set_up = perf_counter() - started
            else:
                # It reads lists far faster than arrays.
                solver, changes = kept[0], {"q": program.q.tolist(), "b": b.tolist()}
                if program.P is not kept[1].P and len(program.P):
                    changes["P"] = self._P.values(program.P).tolist()
                if program.A is not kept[1].A and len(b):
                    changes["A"] = sides.G.values(program.A).tolist()
                set_up = kept[2]
                settings.time_limit += set_up
                solver.update(settings=settings, **changes)
            solution = solver.solve()
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # the class cannot be imported
                raise
            raise StepError(f"it panicked: {error}") from error
        if not request.is_safeguarded:
            self._kept = solver, program, set_up
        y, slacks = sides.by_row(_array(solution.z), _array(solution.s))
        # Where it stalls, the point is often good enough, so that too is left to the check.
        claim = _CLAIMS.get(str(solution.status), Claim.SOLVED)
        if deadline and str(solution.status) == "MaxTime":
            deadline.expire()
        is_at_cap = request.is_cap and solution.iterations >= request.limit
        if is_at_cap and str(solution.status) == "AlmostSolved":
            claim = Claim.CAPPED
        return Answer(claim, _array(solution.x), y, solution.iterations, slacks)

    def _set_up(self, program: Program, sides: Sides, b: Array, settings: Any) -> Any:
        """Left to itself, Clarabel takes faer for any dense factor, however small."""
        P, G = self._P.matrix(program.P), sides.G.matrix(program.A)
        solver = clarabel.DefaultSolver(P, program.q, G, b, self._cones(sides), settings)
        factor = solver.get_info().linsolver
        if factor.name != "faer" or factor.nnzL**2 >= _SUPERNODAL_WORK * sum(G.shape):
            return solver
        self._linear_solver = settings.direct_solve_method = "qdldl"
        return self._set_up(program, sides, b, settings)

    def _cones(self, sides: Sides) -> list[Any]:
        cones = self._structure.cones
        return [
            clarabel.ZeroConeT(sides.equalities),
            clarabel.NonnegativeConeT(sides.inequalities),
            *map(clarabel.SecondOrderConeT, cones.second_order),
            *map(clarabel.PSDTriangleConeT, cones.semidefinite),
            *(clarabel.ExponentialConeT() for _ in range(cones.exponential)),
            *map(clarabel.PowerConeT, cones.power),
        ]


def _array(values: list[float]) -> Array:
    return np.fromiter(values, float, len(values))


def _settings(request: Request, residual: float, rows: int) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = settings.chordal_decomposition_enable = False
    settings.max_iter = min(request.limit, _MOST_ITERATIONS)
    settings.max_threads = 1  # its pool does not survive a fork
    # An updated solver would keep its first equilibration. Refinement takes a third of the time.
    settings.equilibrate_enable = settings.iterative_refinement_enable = request.is_safeguarded
    settings.iterative_refinement_reltol = settings.iterative_refinement_abstol = (
        BEST_RESIDUAL / 100
    )
    settings.tol_feas = max(residual, _LEAST_RESIDUAL)
    settings.tol_gap_abs, settings.tol_gap_rel = request.gap, 0
    settings.tol_infeas_rel = _CERTIFICATE_AIM * sqrt(_FEW_ROWS / max(rows, _FEW_ROWS))
    settings.reduced_tol_infeas_rel = CERTIFICATE
    return settings


def _cone_rows(structure: Structure) -> Array:
    """Return the cones' rows in Clarabel's order. It reads a lower triangle row by row."""
    order = np.arange(structure.A.height)
    start = structure.linear + sum(structure.cones.second_order)
    for side in structure.cones.semidefinite:
        cols, rows = np.triu_indices(side)
        order[start : start + len(rows)] = start + np.lexsort((cols, rows))
        start += len(rows)
    return order[structure.linear :]

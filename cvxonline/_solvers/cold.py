"""Solve CVXPY's own solver data from cold, as accurately as the solvers can."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array
from cvxonline._errors import InfeasibleError, StepError
from cvxonline._metric import Metric
from cvxonline._model.solver_data import block_sizes
from cvxonline._solvers.balancing import solve_balanced
from cvxonline._solvers.choice import Trial
from cvxonline._solvers.driver import Driver, Fallback, SolverState
from cvxonline._solvers.goal import Goal
from cvxonline._solvers.program import (
    Answer,
    Cones,
    Pattern,
    Program,
    Request,
    Structure,
)
from cvxonline._solvers.reconciling import Reconciler
from cvxonline._solvers.shifting import allowances
from cvxonline._solvers.workspace import Unconverged, Workspace

INFEASIBLE = "No point meets the constraints at these parameter values."
_NO_BOUND = 1e20


class _TimedWorkspace(Workspace):
    """Times the first run of a solver, which is all that a plain re-solve would do."""

    seconds = 0.0

    def solve_scaled(
        self, trial: Trial, program: Program, start: Answer | None, request: Request
    ) -> Answer:
        started = perf_counter()
        answer = super().solve_scaled(trial, program, start, request)
        self.seconds = self.seconds or perf_counter() - started
        return answer


def solve_data(data: dict[str, Any], rounding: Callable[[], Array]) -> tuple[dict[str, Any], float]:
    """Return the solution as CVXPY's interface to SCS reads it, and the seconds of one run.

    `rounding` says how far rounding the parameters moves each entry of b.
    """
    plain, runs = read_program(data), list[float]()

    @cache
    def allowed() -> Array:
        moved = rounding()
        return allowances(plain, moved, moved)

    def solve(program: Program) -> tuple[Answer, bool]:
        fallback = partial(Reconciler().solve, allowed) if program is plain else None
        answer, is_best, seconds = _solve(program, fallback)
        runs.append(seconds)
        return answer, is_best

    # Misleading data can balance the cones badly, so the program as it is comes last.
    balanced = None
    with suppress(InfeasibleError):  # which may be rounding
        balanced = solve_balanced(plain, solve)
    return scs_result(data, plain, (balanced or solve(plain))[0]), runs[0]


def scs_result(data: dict[str, Any], program: Program, answer: Answer) -> dict[str, Any]:
    """Return an answer to the program of these data as CVXPY's interface to SCS reads it."""
    structure, u = program.structure, answer.u
    cost = float(program.P @ (u[structure.P.rows] * u[structure.P.cols]) / 2 + program.q @ u)
    info = {"status_val": 1, "pobj": cost, "solve_time": 0, "setup_time": 0}
    is_absent = _absent_cones(data["b"], structure.linear, structure.cones)
    y = np.where(is_absent, 0.0, 0.0 - answer.y)
    return {"x": u.copy(), "y": y, "info": {**info, "iter": int(answer.iterations)}}


def _solve(program: Program, fallback: Fallback | None) -> tuple[Answer, bool, float]:
    """Also say whether the answer has the best accuracy."""
    structure = program.structure
    driver = Driver(structure, "CLARABEL", is_euclidean=False, balances=False)
    workspace = driver.workspace = _TimedWorkspace(structure)
    zero = Metric(structure.size, np.zeros(structure.size))
    try:
        goal = Goal(zero, 0.0, None, False)
        state, _, _, is_capped = driver.solve(program, goal, SolverState(), fallback)
    except InfeasibleError:
        raise InfeasibleError(INFEASIBLE) from None
    assert state.start.answer is not None
    if is_capped:  # a tick would report it in its status, but a `Solution` has none
        raise Unconverged("Its best answer is short of convergence.", state.start.answer.u)
    return state.start.answer, "long polish" not in state.setbacks, workspace.seconds


def read_program(data: dict[str, Any]) -> Program:
    """Read solver data, in which b - A u is in the cones."""
    q, b, dims = data["c"], np.array(data["b"], dtype=float), data["dims"]
    cones = Cones(tuple(dims.soc), tuple(dims.psd), dims.exp, tuple(dims.p3d))
    linear, A = dims.zero + dims.nonneg, sp.coo_array(data["A"])
    absent = _absent_cones(b, linear, cones)
    b[absent] = 0.0
    is_stored = (A.data != 0) & ~absent[A.row]
    rows, cols = (at[is_stored].astype(np.intp) for at in A.coords)
    pattern = Pattern(len(b), q.size, rows, cols)
    P, P_values = Pattern.of(data.get("P", sp.coo_array((q.size, q.size))))
    numbers = (P_values, q, A.data[is_stored], b[linear:])
    if np.isnan(b).any() or not all(np.isfinite(part).all() for part in numbers):
        raise StepError("Its data hold NaN, or an infinite number that is not a bound.")
    equality = np.arange(linear) < dims.zero
    lower, upper = np.where(b >= _NO_BOUND, -np.inf, -b), np.full(len(b), np.inf)
    upper[: dims.zero] = lower[: dims.zero]
    constraints, variables = (np.repeat(np.arange(len(s)), s) for s in block_sizes(data))
    origins = Pattern(len(b), len(b), np.arange(len(b)), constraints)
    has_lower = np.ones(linear, bool)
    structure = Structure(
        q.size, P, pattern, equality, has_lower, equality, cones, origins, variables
    )
    return Program(structure, P_values, q, -A.data[is_stored], lower, upper)


def _absent_cones(b: Array, linear: int, cones: Cones) -> Array:
    """Mark the rows of the second-order cones whose limit is infinite."""
    sizes = np.array(cones.second_order, int)
    limits = b[linear + sizes.cumsum() - sizes]
    if -np.inf in limits:
        raise InfeasibleError(INFEASIBLE)
    absent = np.zeros(len(b), bool)
    absent[linear : linear + sizes.sum()] = np.repeat(limits >= _NO_BOUND, sizes)
    return absent

"""Solve a whole program: from cold and as accurately as possible, or from the last answer."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from math import inf
from time import perf_counter
from typing import Any, cast

import numpy as np

from cvxonline._arrays import Array
from cvxonline._errors import InfeasibleError, StepError
from cvxonline._solvers.balancing import solve_balanced
from cvxonline._solvers.choice import Trial
from cvxonline._solvers.conflicts.allowances import allowances
from cvxonline._solvers.conflicts.reconciling import Reconciler
from cvxonline._solvers.driver import Driver, Fallback, SolverState, starting_at
from cvxonline._solvers.goal import Goal
from cvxonline._solvers.program import Answer, Pattern, Program, Request, Structure
from cvxonline._solvers.whole.scs_data import INFEASIBLE, read_program, scs_result
from cvxonline._solvers.workspace import Unconverged, Workspace

# CVXPY's programs have many auxiliaries with no curvature, which make DAQP slow past this width.
_WIDEST_DENSE = 64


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

    def solve(program: Program, centre: Array | None = None) -> tuple[Answer, bool]:
        fallback = partial(Reconciler().solve, allowed) if program is plain else None
        answer, is_best, seconds = _solve(program, centre, fallback)
        runs.append(seconds)
        return answer, is_best

    # Misleading data can balance the cones badly, so the program as it is comes last.
    balanced = None
    with suppress(InfeasibleError):  # which may be rounding
        balanced = solve_balanced(plain, None, solve)
    if balanced and not balanced[1]:
        with suppress(StepError):
            balanced = max(balanced, solve(plain), key=lambda found: found[1])
    return scs_result(data, plain, (balanced or solve(plain))[0]), runs[0]


def _solve(
    program: Program, centre: Array | None, fallback: Fallback | None
) -> tuple[Answer, bool, float]:
    """Also say whether the answer has the best accuracy."""
    structure = program.structure
    driver = Driver(structure, "CLARABEL", is_euclidean=False, balances=False)
    workspace = driver.workspace = _TimedWorkspace(structure)
    goal = Goal.without_metric(structure.size, 0.0)
    try:
        state, _, _, is_capped = driver.solve(program, goal, starting_at(program, centre), fallback)
    except InfeasibleError:
        raise InfeasibleError(INFEASIBLE) from None
    assert state.start.answer is not None
    if is_capped:  # a tick would report it in its status, but a `Solution` has none
        raise Unconverged("Its best answer is short of convergence.", state.start.answer.u)
    return state.start.answer, "long polish" not in state.setbacks, workspace.seconds


class KeptSolver:
    """Solves programs in turn, each from where the last ended if it has the same structure."""

    def __init__(self) -> None:
        self._last: tuple[Program, Driver, Goal, SolverState] | None = None

    def solve(self, program: Program) -> Answer:
        """Return an answer that passed the check, or raise as `Driver.solve` does."""
        structure = program.structure
        if self._last is not None and _is_same(structure, self._last[0].structure):
            last, driver, goal, state = self._last
            # A solver knows what to update by which arrays are new objects.
            unchanged = {
                name: getattr(last, name)
                for name in ("P", "q", "A", "lower", "upper")
                if np.array_equal(getattr(program, name), getattr(last, name))
            }
            program = program._replace(structure=last.structure, **unchanged)
        else:
            first = "PIQP" if structure.width > _WIDEST_DENSE else None
            driver, state = Driver(structure, first, is_euclidean=False), SolverState()
            goal = Goal.without_metric(structure.size, inf)
        state, _, _, is_capped = driver.solve(program, goal, state)
        self._last = program, driver, goal, state
        if is_capped:
            raise Unconverged("Its best answer is short of convergence.")
        return cast(Answer, state.start.answer)


def _is_same(new: Structure, old: Structure) -> bool:
    is_alike = new.cones == old.cones and np.array_equal(new.equality, old.equality)
    return is_alike and _has_same_cells(new.A, old.A) and _has_same_cells(new.P, old.P)


def _has_same_cells(new: Pattern, old: Pattern) -> bool:
    is_alike = (new.height, new.width) == (old.height, old.width)
    return is_alike and np.array_equal(new.rows, old.rows) and np.array_equal(new.cols, old.cols)

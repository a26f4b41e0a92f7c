"""Solve a program whose constraints conflict by rounding, as the nearest one that is feasible."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from math import inf

import numpy as np

from cvxonline._arrays import Array
from cvxonline._errors import StepError
from cvxonline._graph.formula import Data, Formula, defer
from cvxonline._graph.rounding import parameter_rounding
from cvxonline._solvers.certificates import Conflict
from cvxonline._solvers.choice import suits_interior_point
from cvxonline._solvers.conflicts.allowances import allowances
from cvxonline._solvers.conflicts.memory import Conflicts
from cvxonline._solvers.conflicts.shifting import Shifted, Shifter
from cvxonline._solvers.deadline import Deadline, OutOfTime
from cvxonline._solvers.driver import Driver, Solved, SolverState
from cvxonline._solvers.goal import Goal
from cvxonline._solvers.program import Program
from cvxonline._solvers.scaling import from_data
from cvxonline._solvers.workspace import Unconverged


class Reconciler:
    """A `Driver`'s fallback for the programs of one structure. It keeps only what saves time."""

    def __init__(self) -> None:
        self._watched: Shifter | None = None
        self._last: tuple[tuple[Array, ...], Shifted | None] | None = None

    def solve(
        self,
        allowed: Callable[[], Array],
        driver: Driver,
        program: Program,
        goal: Goal,
        state: SolverState,
        search: Callable[[], Solved],
    ) -> Solved:
        """`search` solves the program as it is."""
        conflicts, solve = state.conflicts, partial(_solve_shifted, driver, program, goal, state)
        if conflicts.left:
            shifted = self._at_watched_rows(program, allowed(), conflicts, goal.deadline)
            conflicts = conflicts._replace(left=conflicts.watch if shifted else conflicts.left - 1)
            search = partial(solve, shifted) if shifted else search
        try:
            solved = search()
        except (Conflict, Unconverged) as failure:
            is_real = isinstance(failure, Conflict) and failure.exceeds(allowed())
            if is_real or not suits_interior_point(program.structure):
                raise
            try:
                shifted, conflicts = _at_any_rows(program, allowed(), conflicts, goal.deadline)
            except Conflict:
                if not isinstance(failure, Conflict):
                    raise
                shifted = None
            if shifted is None or not (shifted.is_proved or isinstance(failure, Conflict)):
                raise failure from None
            return _remembering(solve(shifted), conflicts)
        if driver.may_conflict and suits_interior_point(program.structure):
            # A slight conflict lets a solver come close, and no closer.
            try:
                shifted, found = _at_any_rows(program, allowed(), conflicts, goal.deadline)
                with suppress(StepError):
                    if shifted and shifted.is_proved:
                        return _remembering(solve(shifted), found)
            except OutOfTime:
                solved = solved[0], solved[1], inf, True
        return _remembering(solved, conflicts)

    def _at_watched_rows(
        self, program: Program, allowed: Array, conflicts: Conflicts, deadline: Deadline | None
    ) -> Shifted | None:
        rows, units = conflicts.rows, conflicts.units
        assert rows is not None and units is not None
        key, last = (rows, units, program.A, program.lower, program.upper, allowed), self._last
        if last is None or not all(a is b or np.array_equal(a, b) for a, b in zip(key, last[0])):
            if self._watched is None or self._watched.rows.numbers is not rows:
                self._watched = Shifter(program.structure, rows, is_safeguarded=False)
            last = self._last = key, self._watched.shifted(program, allowed, units, deadline)
        return last[1]


def allowances_of(program: Formula, data: Data) -> Formula:
    """Return the allowances of a program that is a formula. Any tick's data will do."""
    # Perturbing only what the sides read spares the work on a moving matrix.
    moving, now = {id(data[read]): read for read in program.reads}, data[program]
    moved = [
        parameter_rounding(moving[id(side)]) if id(side) in moving else np.zeros(len(side))
        for side in (now.lower, now.upper)
    ]
    return defer(allowances, program, *moved)


def _at_any_rows(
    program: Program, allowed: Array, conflicts: Conflicts, deadline: Deadline | None
) -> tuple[Shifted | None, Conflicts]:
    units, rows = from_data(program, uses_costs=False).columns, np.arange(len(program.lower))
    shifter = Shifter(program.structure, rows, is_safeguarded=True)
    shifted = shifter.shifted(program, allowed, units, deadline)
    return shifted, conflicts.after(program, shifted.rows, units) if shifted else conflicts


def _solve_shifted(
    driver: Driver, program: Program, goal: Goal, state: SolverState, shifted: Shifted
) -> Solved:
    lower, upper = shifted.sides
    try:
        solved = driver.solve(program._replace(lower=lower, upper=upper), goal, state)
    except Conflict as conflict:
        # Its gap is that of the shifted sides. An inexact shift can make one where there was none.
        sides = np.array([program.lower, program.upper])
        moves = np.subtract(
            sides, shifted.sides, out=np.zeros(sides.shape), where=np.isfinite(sides)
        )
        conflict.gap += float((conflict.weights * moves * [[1], [-1]]).sum())
        raise
    return solved[0]._replace(shifted_sides=shifted.sides), *solved[1:]


def _remembering(solved: Solved, conflicts: Conflicts) -> Solved:
    if solved[0].conflicts is conflicts:
        return solved
    return solved[0]._replace(conflicts=conflicts), *solved[1:]

"""Solve a run of whole programs, each from where the last ended if it has the same structure."""

from math import inf
from typing import cast

import numpy as np

from cvxonline._metric import Metric
from cvxonline._solvers.driver import Driver, SolverState
from cvxonline._solvers.goal import Goal
from cvxonline._solvers.program import Answer, Pattern, Program, Structure
from cvxonline._solvers.workspace import Unconverged

# CVXPY's programs have many auxiliaries with no curvature, which make DAQP slow past this width.
_WIDEST_DENSE = 64


class KeptSolver:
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
            goal = Goal(Metric(structure.size, np.zeros(structure.size)), inf, None, False)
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

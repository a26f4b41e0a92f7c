"""Optimal multipliers, from a kept solve of CVXPY's own canonicalisation of the whole problem.

CVXPY itself maps them back to the constraints. So they have its signs, they do not depend on which
prox took a constraint, and where they are not unique they still belong together.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxonline._arrays import Array
from cvxonline._errors import InfeasibleError, StepError
from cvxonline._graph.rounding import response
from cvxonline._model import cloning
from cvxonline._model.solve_results import plain_solve
from cvxonline._model.solver_data import ParametricData, original_multipliers
from cvxonline._solvers.whole.reference import Reference, canonicalise
from cvxonline._solvers.whole.scs_data import read_program, scs_result
from cvxonline._solvers.whole.solve import KeptSolver, solve_data

# By the id of each constraint, its entry in CVXPY's `dual_vars`, or None where CVXPY has none.
Multipliers = dict[int, Any]


class DualSolver(Reference):
    """Finds the multipliers at any values of the parameters. It is for one thread at a time."""

    # It is asked at every tick, so CVXPY's cache is worth more memory than for a reference.
    _MOST_CACHED_ENTRIES, _MOST_CACHED_PRODUCT = 100_000, 30_000_000

    def __init__(self, problem: cp.Problem, parameters: Sequence[cp.Parameter]) -> None:
        # A constraint that is listed twice would share its multiplier with itself.
        written = list({id(c): c for c in problem.constraints}.values())
        # Even a query would fill the caches of the user's trees, which a pickle may be reading.
        objective, copies, parameters = cloning.clone(
            (problem.objective, written, list(parameters))
        )
        super().__init__(cp.Problem(objective, [_real_cone(c) for c in copies]), parameters)
        self._constraints = {constraint.id: copy for constraint, copy in zip(written, copies)}
        self._solver = KeptSolver()
        self._compiled: tuple[ParametricData, Any, Any] | None = None

    def multipliers(self, values: Sequence[Any]) -> Multipliers:
        return self._cached_or_not(self._multipliers_with, values)

    def plain_multipliers(self, values: Sequence[Any], arguments: Mapping[str, Any]) -> Multipliers:
        """Return those of a plain solve with these arguments, unchecked."""
        with self._quietly():
            problem = self._copy_at(False, values)[0]
        plain_solve(problem, arguments)
        found = problem.solution.dual_vars
        return self._by_id([found.get(constraint.id) for constraint in problem.constraints])

    def _multipliers_with(self, cached: bool, values: Sequence[Any]) -> Multipliers:
        with self._quietly():
            problem, variables = self._copy_at(cached, values)
            if not variables:
                return dict.fromkeys(self._constraints)
            if cached and self._compiled:
                refill, chain, inverse_data = self._compiled
                data = refill.data()
            else:
                data, chain, inverse_data = canonicalise(problem)
                if cached:
                    self._compiled = ParametricData(problem, data, chain), chain, inverse_data
        with np.errstate(all="ignore"):
            program = read_program(data)
            try:
                result = scs_result(data, program, self._solver.solve(program))
            except (StepError, InfeasibleError):  # the cold solve tries harder, and allows rounding
                rounding = partial(response, partial(self._offsets, cached), values, data["b"])
                result = solve_data(data, rounding)[0]
        return self._by_id(original_multipliers(chain, inverse_data, result, problem.constraints))

    def _by_id(self, found: list[Any]) -> Multipliers:
        return {
            key: _complex_rows(value, constraint) if _is_complex_cone(constraint) else value
            for (key, constraint), value in zip(self._constraints.items(), found)
        }


def _is_complex_cone(constraint: cp.Constraint) -> bool:
    return isinstance(constraint, cp.SOC) and constraint.args[1].is_complex()


def _real_cone(constraint: cp.Constraint) -> cp.Constraint:
    """Restate a second-order cone of complex vectors, for which CVXPY finds no dual."""
    if not _is_complex_cone(constraint):
        return constraint
    bound, vectors = constraint.args
    join = cp.vstack if vectors.ndim == 2 and constraint.axis == 0 else cp.hstack
    return cp.SOC(bound, join([cp.real(vectors), cp.imag(vectors)]), axis=constraint.axis)


def _complex_rows(multiplier: Array | None, cone: cp.Constraint) -> Array | None:
    """Turn each cone's (bound, real parts, imaginary parts) into (bound, complex entries)."""
    if multiplier is None:
        return None
    rows = np.reshape(multiplier, (cone.args[0].size, -1))
    real, imaginary = np.hsplit(rows[:, 1:], 2)
    return np.hstack([rows[:, :1], real + 1j * imaginary]).ravel()

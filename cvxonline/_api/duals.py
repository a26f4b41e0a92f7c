"""The dual values of a tracker's ticks, found only when they are asked for."""

import threading
from collections.abc import Mapping
from typing import Any

import cvxpy as cp

from cvxonline._compiler.plan import Plan
from cvxonline._errors import Error, warn
from cvxonline._graph.formula import Data
from cvxonline._model.layout import not_in_problem
from cvxonline._model.solve_results import dual_parts
from cvxonline._solvers.duals import DualSolver, Multipliers


class TickDuals:
    """Shared by all of a tracker's results. It changes nothing that an iterate depends on."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._lock = plan, threading.RLock()
        self._solver: DualSolver | None = None

    def at(self, data: Data, plain_arguments: Mapping[str, Any] | None = None) -> Multipliers:
        """Return a tick's multipliers. Given its arguments, a plain solve is the last resort."""
        model = self._plan.model
        if self._plan.options.has_black_box:
            warn("dual() is that of the CVXPY problem alone, without the black-box cost.")
        values = [data[source] for source in model.inputs]
        with self._lock:
            if self._solver is None:
                self._solver = DualSolver(model.problem, model.parameters)
            try:
                return self._solver.multipliers(values)
            except Error:
                if plain_arguments is None:
                    raise
            return self._solver.plain_multipliers(values, plain_arguments)


def dual_value(constraint: cp.Constraint, multipliers: Multipliers) -> Any:
    """Return what `constraint.dual_value` would be after a solve with these multipliers."""
    if not isinstance(constraint, cp.Constraint) or constraint.id not in multipliers:
        raise not_in_problem(constraint, "constraint")
    parts = dual_parts(constraint, multipliers[constraint.id])
    return parts[0] if len(parts) == 1 else parts

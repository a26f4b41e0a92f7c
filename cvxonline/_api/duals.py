"""The dual values of a tracker's ticks, found only when they are asked for."""

import threading
from collections.abc import Mapping
from typing import Any

import cvxpy as cp

from cvxonline._audit.dual_solver import DualSolver, Multipliers
from cvxonline._compiler.plan import Plan
from cvxonline._errors import Error, warn
from cvxonline._graph.formula import Data
from cvxonline._model.layout import not_in_problem
from cvxonline._model.solve_results import dual_parts
from cvxonline._prox.blocks import SolverBlock
from cvxonline._prox.subproblem.multipliers import MultiplierMap, multiplier_map
from cvxonline._step.state import Record


class TickDuals:
    """Shared by all of a tracker's results. It changes nothing that an iterate depends on."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._lock = plan, threading.RLock()
        self._solver: DualSolver | None = None
        self._maps: dict[SolverBlock, MultiplierMap | None] = {}

    def of(self, record: Record, plain_arguments: Mapping[str, Any] | None = None) -> Multipliers:
        """Return a tick's multipliers: its solver's, if that solved the whole problem."""
        data, block = record.tick.data, record.moves and record.moves[-1].prox.solver_block
        if block and self._is_whole_solve(record, block):
            with self._lock:
                if block not in self._maps:
                    self._maps[block] = multiplier_map(self._plan.model, block.subproblem.sources)
                if found := self._maps[block]:
                    return found.by_constraint(record.moves[-1].warm[0].start.answer.y, data)
        return self.at(data, plain_arguments)

    def _is_whole_solve(self, record: Record, block: SolverBlock) -> bool:
        """Say whether the last step was the problem as written, solved to convergence."""
        move, tick, options = record.moves[-1], record.tick, self._plan.options
        is_whole = block.constant is not None  # only that step knows the whole objective
        is_as_written = not options.margin and tick.measured is tick.data
        is_early = move.warm[-1].start.is_early if is_whole else False
        return is_whole and is_as_written and not (move.capped or is_early)

    def at(self, data: Data, plain_arguments: Mapping[str, Any] | None = None) -> Multipliers:
        """Solve for the multipliers. Given its arguments, a plain solve is the last resort."""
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

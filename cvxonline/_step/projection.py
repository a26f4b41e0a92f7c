"""`feasible=True`: project a tick's point onto the constraints, and check that it meets them."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from cvxonline._arrays import Array, norm
from cvxonline._compiler.plan import Plan
from cvxonline._errors import InfeasibleError, StepError
from cvxonline._graph.entries import vstack
from cvxonline._graph.formula import Data
from cvxonline._graph.forward import evaluator
from cvxonline._graph.rounding import response
from cvxonline._metric import Metric
from cvxonline._model.residuals import residual
from cvxonline._prox.blocks import Prox, SolverBlock
from cvxonline._solvers.certificates import Conflict
from cvxonline._solvers.check import ROUNDING
from cvxonline._solvers.conflicts.reconciling import Reconciler
from cvxonline._solvers.driver import SolverState
from cvxonline._solvers.program import Program
from cvxonline._step import domain
from cvxonline._step.state import Record
from cvxonline._step.step import Move
from cvxonline._step.tick import Tick
from cvxonline._tolerances import AUTO_DISTANCE, CONVERGED_GAP

# What feasible=True promises: a violation of at most the first figure, which is absolute, or else
# of the second share of the constraint's terms.
_FEASIBLE_VIOLATION, _FEASIBLE_SHARE = 1e-8, 1e-12
# A projection from more than this many times the point's size is repeated, for its lost digits.
_FAR, _MOST_PROJECTIONS = 100.0, 4
_MOST_REFINEMENTS = 6


class Projection:
    """The exact prox and the minimiser are feasible, so projecting moves away from neither."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self.prox, model = plan, plan.feasible_set.prox(True, None), plan.model
        written = [residual(model.lowering, [c.real]) for c in model.constraints]
        self._excess = vstack([*written, *(-form for form in plan.signs)])
        self._residuals = evaluator(model.graph, self._excess)

    def applied(self, record: Record) -> Record:
        plan, tick, state, move = self._plan, record.tick, record.state, record.moves[-1]
        x, warm = state.x, state.projection
        # A projection knows nothing of the variables' units, so it could spoil a whole solve.
        if not (move.is_plain or move.capped or self._unmet(x, tick.data).size):
            return record
        away = np.inf if move.error or not move.is_plain else norm(move.y)
        for _ in range(_MOST_PROJECTIONS):
            if away <= _FAR * norm(x):
                break
            before = x
            x, warm, *_ = self.prox.apply(before, 1.0, plan.identity, tick.data, warm, None, 0.0)
            away = _FAR * norm(before - x)
        move = domain.defined(plan, tick, move._replace(z=x))
        if self._unmet(move.z, tick.data).size:
            move = self._refined(tick, move, (*(warm or ()), *move.warm))
        state = state.updated(x=move.z, projection=warm)
        # The projection has an error of its own, so the bound must be found again.
        bound = record.bound if move.z is record.state.x else None
        capped = record.capped or self._breaks_tol(tick, record.state.x, move, state.length)
        moves = (*record.moves[:-1], move)
        return record._replace(state=state, moves=moves, capped=capped, bound=bound)

    def _breaks_tol(self, tick: Tick, x: Array, projected: Move, length: float) -> bool:
        """Say whether a point that met `tol` has moved too far, and lost its objective too."""
        options, objective = self._plan.options, self._plan.model.objective
        # A solve is judged in each entry's own unit, where a share of the norm may be a long way.
        distance = options.distance or AUTO_DISTANCE * length * projected.is_plain
        if options.tol is None or norm(projected.z - x) <= distance:
            return False
        before, after = objective(x, tick.data), objective(projected.z, tick.data)
        return not abs(after - before) <= CONVERGED_GAP * abs(before)

    @np.errstate(all="ignore")
    def _unmet(self, x: Array, data: Data) -> Array:
        """Return the rows whose violation breaks the promise, each judged by its own terms."""
        residuals = self._residuals(x, data)
        if not (unmet := (residuals > _FEASIBLE_VIOLATION).nonzero()[0]).size:
            return unmet
        inputs = [source for source in self._plan.model.inputs if source in data]

        def at(values: Sequence[Any]) -> Array:
            return self._residuals(values[0], Data(zip(inputs, values[1:])))

        # Each side of a constraint moves its residual by the share of that side.
        moved = response(at, [x, *map(data.get, inputs)], residuals, _FEASIBLE_SHARE, False)
        return unmet[residuals[unmet] > moved[unmet]]

    def _refined(self, tick: Tick, move: Move, ends: Sequence[Any]) -> Move:
        """Project again with the origin at the point, so that large entries hide no violation.

        `ends` are the tick's warm starts, which show whether a solver met a conflict.
        """
        prox, data, x = self._on_solver, tick.data, move.z
        is_varying = self._plan.model.graph.part(self._excess, lambda s: s.varying).counts() > 0
        if (block := prox.solver_block) is None or not is_varying[self._unmet(x, data)].all():
            raise InfeasibleError(
                "A constraint that no variable can affect is violated by more than feasible=True "
                "allows. Check the constraints on parameters alone."
            )
        h, size = data[block.subproblem.program], len(block.columns)
        u = np.append(x[block.columns], np.zeros(h.structure.width - size))
        try:
            for _ in range(_MOST_REFINEMENTS):
                u, x = u + _correction(block, h, u), x.copy()
                x[block.columns] = u[:size]
                move = domain.defined(self._plan, tick, move._replace(z=x))
                if not self._unmet(move.z, data).size:
                    return move
        except InfeasibleError as error:
            raise prox.infeasible(block, error) from None
        except StepError:
            if any(isinstance(e, SolverState) and e.shifted_sides is not None for e in ends):
                raise prox.infeasible(block, InfeasibleError()) from None
        missed = f"the nearest misses by {self._plan.violation(move.z, data):.3g}"
        raise StepError(
            f"No solver found a point as feasible as feasible=True promises ({missed}). "
            "Rescale the constraints, or leave room with margin=."
        )

    @cached_property
    def _on_solver(self) -> Prox:
        return self._plan.feasible_set.prox(False, None)


def _correction(block: SolverBlock, h: Program, u: Array) -> Array:
    """Return the shortest move from u into a program's feasible set."""
    A, size = h.structure.A.sparse(h.A), len(block.columns)
    values = A @ u
    moved = h._replace(lower=h.lower - values, upper=h.upper - values)
    # Sides that conflict may use up what the promise allows, less a share for rounding.
    terms = abs(A) @ abs(u)
    room = 0.9 * np.maximum(_FEASIBLE_SHARE * terms, _FEASIBLE_VIOLATION)
    fallback = partial(Reconciler().solve, lambda: np.array([room, room]))
    given = moved, (None, None), np.zeros(size), 1.0, Metric(size)
    try:
        return block.solver.prox(*given, None, None, 0.0, fallback=fallback)[1].start.answer.u
    except Conflict as conflict:
        if conflict.exceeds(ROUNDING * terms):
            raise
        raise StepError("The sides conflict only by the rounding of moving them.") from None

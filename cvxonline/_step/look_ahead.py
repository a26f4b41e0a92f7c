"""Steps on the side, at one tick's parameters, that cover much ground for the price of a prox.

They need not lower the objective, so whoever uses their points must check that.
"""

from collections.abc import Iterator
from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from cvxonline._arrays import Array
from cvxonline._compiler.plan import Plan
from cvxonline._solvers.choice import is_interior_point
from cvxonline._step import domain
from cvxonline._step.backtracking import Backtracking
from cvxonline._step.diagonal import DiagonalMetric
from cvxonline._step.methods import BarzilaiBorwein, ProximalGradient
from cvxonline._step.parts.local_curvature import LocalCurvature
from cvxonline._step.state import State
from cvxonline._step.step import Move
from cvxonline._step.step_size import Derived
from cvxonline._step.stepper import Method, Stepper
from cvxonline._step.tick import Tick

# Where the steps have a diagonal metric, an entry with no curvature gets this share of the others'.
_FLAT_SHARE = 1e-5
# The second method takes over after this many steps. Anderson's remembers the second many.
_FIRST_STEPS, _MEMORY = 16, 12
# A dense Hessian is formed for its diagonal up to this order.
_SMALL = 300
# Past this many variables the run's solvers are shared, since a second set doubles their memory.
_LARGE = 20_000


class LookAhead:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        prox = plan.prox if plan.g.size > _LARGE else plan.prox.with_own_solvers()
        self.stepper = stepper = Stepper(plan, prox)
        self._plain = ProximalGradient(stepper, Derived(stepper, plan.g.curvature))
        self._long_steps: Method = BarzilaiBorwein(stepper, self._plain, is_long=True)
        self._backtracking = ProximalGradient(stepper, Backtracking(stepper))

    def moves(self, tick: Tick, last: State, count: int) -> Iterator[Move]:
        """Take at most `count` steps from the state's iterate, and yield those with a value.

        Barzilai-Borwein steps come first. Then Anderson's method finds weak directions, or, where
        the curvature has no bound, a diagonal metric steps past the steep entries.
        """
        plan, g, past = self._plan, self._plan.g, list[Move]()
        tick.metric, method = plan.identity, self._long_steps
        state = State(last.x, last.prox, length_limit=last.length_limit)
        state = state.updated(local_curvature=last.local_curvature)
        is_bounded = g.has_bounded_curvature and g.admits is None
        diagonal_from = count
        if self._has_flat_entries(tick, last.prox):
            diagonal_from = 0
        elif not is_bounded and g.terms and (g.curvature.has_sparse_hessian or g.size <= _SMALL):
            diagonal_from = min(_FIRST_STEPS, count // 2)
        for done in range(count):
            mixes = is_bounded and done >= _FIRST_STEPS
            with np.errstate(all="ignore"):
                if done == diagonal_from:
                    tick.metric, method = self._diagonal.at(tick, state.x), self._backtracking
                    state = state.updated(local_curvature=LocalCurvature())
                state, move = (self._plain if mixes else method).step(tick, state, None)
            if not (is_bounded or self.objective(tick, move.z) < inf):
                state = state.updated(x=move.x, barzilai_borwein=None)  # the step was too long
                continue
            yield move
            if move.is_negligible():
                return
            if mixes:
                past = [*(old for old in past[-_MEMORY:] if old.alpha == move.alpha), move]
                state = state.updated(x=_anderson(past))

    def objective(self, tick: Tick, z: Array) -> float:
        with np.errstate(all="ignore"):
            value = self._plan.model.objective(z, tick.data)
        return value if value < inf and domain.is_inside(self._plan, tick, z) else inf

    @cached_property
    def _diagonal(self) -> DiagonalMetric:
        return DiagonalMetric(self._plan, _FLAT_SHARE)

    def _has_flat_entries(self, tick: Tick, warm: Any) -> bool:
        """Say whether entries with no curvature hold the steps back, where a metric costs nothing.

        That is so on an interior-point solver, which factors anew at every prox.
        """
        g = self._plan.g
        if self._plan.prox.solver_block is None or not g.has_bounded_curvature:
            return False
        start = warm[-1].start
        is_interior = start.kernel_resume is not None or is_interior_point(start.solver)
        return is_interior and not g.curvature.diagonal(tick.data).all()


def _anderson(moves: list[Move]) -> Array:
    """Return the mix of the moves' ends whose mix of their changes is the shortest."""
    ends, changes = np.array([m.z for m in moves]), np.array([m.z - m.x for m in moves])
    weights = np.linalg.lstsq((changes[:-1] - changes[-1]).T, changes[-1])[0]
    return ends[-1] - weights @ (ends[:-1] - ends[-1])

"""The step that is the whole problem, and so ends at the minimiser from any start."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from cvxonline._arrays import EPSILON, Array
from cvxonline._errors import UnboundedError
from cvxonline._graph.formula import Data, defer
from cvxonline._graph.linear import dense
from cvxonline._metric import Metric
from cvxonline._model.model import Term
from cvxonline._smooth.terms import constant_hessian
from cvxonline._solvers.workspace import Unconverged
from cvxonline._step import domain
from cvxonline._step.state import State
from cvxonline._step.step import Move, step
from cvxonline._step.stepper import Stepper
from cvxonline._step.tick import Tick

# Multiplying the squares out may cost the objective this share of its value.
_LOST_SHARE = 1e-10
# With a unit diagonal, a Hessian whose pivots are above the first figure loses no digits that
# matter. Where they are not known, they are taken to be the second. Below the third they are zero.
SAFE_PIVOT, LIKELY_PIVOT, _ZERO_PIVOT = 1e-5, 1e-10, 1e-14
_LARGEST_DENSE = 1000


class Direct:
    """A quadratic or linear g equals its model, so the step in its Hessian is exact.

    Any other terms of g are `moved` into h first. The model is that at the origin, where a sum of
    squares is multiplied out. Far from there, the Hessian's condition number magnifies its
    rounding. The squares then move into h too, where each stays a residual.
    """

    def __init__(self, stepper: Stepper, moved: Sequence[Term]) -> None:
        plan, origin = stepper.plan, np.zeros(stepper.plan.g.size)
        g, h, self.gradient = plan.g, plan.h, stepper.model_gradient
        if moved:
            g, h = plan.smooth_without(moved), h.extended([term.real for term in moved])
            self.gradient = g.gradient
        self._stepper, self._g, self._origin = stepper, g, origin
        self.parts = g.curvature.parts
        self.metric = constant_hessian(self.parts, g.size)
        self.least_pivot = defer(_least_pivot, self.metric)
        # CVXPY's form of a term has no place for readings.
        self.has_squares = not plan.options.measured and any(p.middle is None for p in self.parts)
        self.prox = h.coupled_prox(plan.options.prox_solver, lambda data: g.value(origin, data))
        self.prox.moved_terms = moved
        self.field = "whole" if moved else "newton"  # of the state, for its warm start

    def step(self, tick: Tick, state: State, accuracy: float | None) -> tuple[State, Move]:
        try:
            move = self._move(tick, getattr(state, self.field), accuracy)
        except (Unconverged, UnboundedError):
            if not self._is_ill_conditioned(tick.data):
                raise
            move = self._with_residuals._move(tick, None, accuracy)
        else:
            state = state.updated(**{self.field: move.warm})
            timed_out = move.timed_out(tick.deadline)
            if self.has_squares and not timed_out and self._has_lost_digits(move, tick.data):
                again = self._with_residuals._move(tick, None, accuracy)
                move = move._replace(capped=True) if again.timed_out(tick.deadline) else again
        if self._stepper.plan.defined is not None:
            move = domain.defined(self._stepper.plan, tick, move, state.x)
        return state.updated(x=move.z), move

    def keeps_digits(self, x: Any, diagonal: Array, data: Data, pivot: float) -> Any:
        """Say whether the gradient's rounding at x is harmless. The native core traces this."""
        lost = (diagonal * x) @ x * (EPSILON**2 / pivot)
        return lost <= _LOST_SHARE * abs(self._g.vector_value(x, data)[0])

    def _is_ill_conditioned(self, data: Data) -> bool:
        """Say whether multiplying the squares out may have lost some of their curvature."""
        M = data[self.metric]
        return self.has_squares and not M.is_diagonal and M.definiteness < SAFE_PIVOT

    def _has_lost_digits(self, move: Move, data: Data) -> bool:
        z, M = move.z, move.M
        if move.capped:
            return not self._stepper.cap and self._is_ill_conditioned(data)
        if M.is_diagonal or self.keeps_digits(z, M.diagonal, data, _ZERO_PIVOT):
            return False
        pivot = data[self.least_pivot]
        return pivot < SAFE_PIVOT and not self.keeps_digits(z, M.diagonal, data, pivot)

    def _move(self, tick: Tick, warm: Any, accuracy: float | None) -> Move:
        gradient, data = self.gradient(self._origin, tick.measured), tick.data
        limits = tick.setting(self._stepper.cap), accuracy, tick.deadline
        return step(self._origin, gradient, 1.0, data[self.metric], self.prox, data, warm, *limits)

    @cached_property
    def _with_residuals(self) -> "Direct":
        plan = self._stepper.plan
        return Direct(Stepper(plan, plan.prox), plan.g_terms)


def _least_pivot(M: Metric) -> float:
    """Return the least pivot of a Hessian with a unit diagonal that is not zero."""
    if M.is_diagonal or M.size > _LARGEST_DENSE:
        return M.definiteness or 1.0
    units = np.divide(1, np.sqrt(M.diagonal), np.zeros(M.size), where=M.diagonal > 0)
    factor, _, rank, _ = lapack.dpstrf(dense(M.entries) * units * units[:, None], _ZERO_PIVOT)
    return float(factor[rank - 1, rank - 1] ** 2)

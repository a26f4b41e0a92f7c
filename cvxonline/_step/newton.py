"""Proximal Newton steps, which are in the metric of the Hessian at the iterate."""

from math import inf
from typing import cast

import numpy as np

from cvxonline._arrays import Array, dot, norm
from cvxonline._errors import UnboundedError
from cvxonline._graph.formula import defer
from cvxonline._metric import Metric
from cvxonline._prox.blocks import Prox
from cvxonline._smooth.terms import constant_hessian
from cvxonline._solvers.workspace import Unconverged
from cvxonline._step import domain
from cvxonline._step.parts.growth import diverged
from cvxonline._step.parts.length_limit import LONGEST_MOVE, objective_slope
from cvxonline._step.state import State
from cvxonline._step.step import Move, step
from cvxonline._step.stepper import HUGE_SQUARE, Method, Stepper
from cvxonline._step.tick import Tick
from cvxonline._tolerances import FLAT_CURVATURE, NEGLIGIBLE_MOVE

# A damped Newton step adds this share of its diagonal to a Hessian that may be singular.
_NEWTON_RIDGE = 1e-7
# Damping below this share of the Hessian's diagonal is dropped.
_LEAST_DAMPING = 1e-12
_TRIES = 40


class Newton:
    """The proximal Newton method, with Levenberg-Marquardt damping until the objective falls."""

    def __init__(self, stepper: Stepper, plain: Method) -> None:
        plan, curvature = stepper.plan, stepper.plan.g.curvature
        self._stepper, self._plain, self._g = stepper, plain, plan.g
        self._alpha = cast(float, plan.options.given_step or 1.0)
        self.prox: Prox = plan.h.coupled_prox(plan.options.prox_solver)
        self._fixed = None
        if curvature.is_constant:
            hessian = constant_hessian(curvature.parts, plan.g.size)
            self._fixed = defer(lambda M, bounds: _definite(M, bounds.mu), hessian, curvature.exact)

    def step(self, tick: Tick, state: State, accuracy: float | None) -> tuple[State, Move]:
        plan = self._stepper.plan
        state, move = self._try(tick, domain.entered(plan, tick, state), accuracy)
        if move is None:
            # There is no curvature to speak of, unless x was only small. A plain step shows which.
            state, plain = self._plain.step(tick, state, accuracy)
            state, move = self._try(tick, state, accuracy)
            if move is None:
                return state, plain
        if move.capped or plan.may_leave_domain:
            move = domain.defined(plan, tick, move)
        state = state.updated(x=move.z, newton=move.warm)
        is_unproved = move.error == inf and not move.capped
        has_settled = accuracy and is_unproved and move.is_negligible()
        if has_settled and tick.data[self._g.curvature.quick].mu:
            # An exact solver states no error in this metric, but a plain step proves a distance.
            state, plain = self._plain.step(tick, state, accuracy)
            return state, plain._replace(iterations=plain.iterations + move.iterations)
        return state, move

    def metric(self, tick: Tick, x: Array) -> Metric:
        """Return the metric of a step from x, with no damping."""
        if self._fixed is not None:
            return tick.data[self._fixed]
        with np.errstate(all="ignore"):
            hessian = Metric.of(self._g.hessian(x, tick.measured))
            return _definite(hessian, tick.data[self._g.curvature.quick].mu)

    def _try(self, tick: Tick, state: State, accuracy: float | None) -> tuple[State, Move | None]:
        stepper, x, damping = self._stepper, state.x, state.damping
        gradient, state = stepper.gradient(tick, state.updated(damping=0.0), x)
        here, undamped = stepper.exact_gradient(tick, x), self.metric(tick, x)
        size, limit = state.length_limit.sized(x)
        size = size or 1.0
        state, largest = state.updated(length_limit=limit), float(undamped.diagonal.max())
        if not largest and self._fixed is None:  # g is flat here, so try a step as long as x
            largest = norm(here) / size
            undamped = Metric(len(x), np.full(len(x), largest))
        if not 0 < largest < inf or self._is_too_long(tick, state, gradient, 1 / largest, size):
            return state, None
        with np.errstate(all="ignore"):
            for _ in range(_TRIES):
                M = undamped.plus(np.full(len(x), damping)) if damping else undamped
                square = dot(x, x) * max(largest * largest, 1.0) + dot(gradient, gradient)
                if not square < HUGE_SQUARE:
                    raise diverged("The step is not finite")
                given = tick.data, state.newton, tick.setting(stepper.cap), accuracy, tick.deadline
                try:
                    move = step(x, gradient, self._alpha, M, self.prox, *given)
                except (UnboundedError, Unconverged):
                    # Rounding lost M's least curvature. Any other cause stops a plain step too.
                    break
                if self._fixed is not None or not (excess := self._excess(tick, move, here)):
                    kept = damping / 10 if damping > _LEAST_DAMPING * largest else 0.0
                    return state.updated(damping=kept), move
                if move.timed_out(tick.deadline):  # it says nothing of the damping
                    return state.updated(damping=damping), move._replace(z=x)
                damping = max(4 * damping, min(excess, 100 * max(damping, largest)))
        return state, None

    def _is_too_long(
        self, tick: Tick, state: State, gradient: Array, alpha: float, size: float
    ) -> bool:
        if alpha < state.length_limit.alpha:
            return False
        slope = objective_slope(self._stepper.plan, tick, state.x, gradient, size)
        return alpha * slope > LONGEST_MOVE * size

    def _excess(self, tick: Tick, move: Move, here: Array) -> float:
        """Return 0 if the objective surely falls, else the curvature that the model lacked."""
        stepper, d = self._stepper, move.z - move.x
        if (length := dot(d, d)) <= NEGLIGIBLE_MOVE**2 * move.squared_size():
            return 0.0
        modelled = dot(d, move.M.times(d)) / move.alpha
        if not domain.is_inside(stepper.plan, tick, move.z):
            return modelled / length
        # The slope along d rises, so its values at the middle and the end bound its mean.
        middle = stepper.model_gradient(move.x + d / 2, tick.measured)
        met = dot(d, (middle + stepper.exact_gradient(tick, move.z)) / 2 - here)
        if met <= 0.99 * modelled:
            return 0.0
        return (met if met < inf else modelled * 100) / length / 2


def _definite(hessian: Metric, mu: float) -> Metric:
    """Make a Hessian that may be singular definite, whatever the variables' units."""
    if mu:
        return hessian
    diagonal = hessian.diagonal
    flat = diagonal <= FLAT_CURVATURE * diagonal.max()
    return hessian.plus(_NEWTON_RIDGE * np.where(flat, diagonal.max(), diagonal))

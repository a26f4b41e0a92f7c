"""Steps in another geometry: a diagonal scaling, or the Hessian."""

from math import inf
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array
from cvxonline._compiler.plan import Plan
from cvxonline._errors import StepError
from cvxonline._model.formula import defer
from cvxonline._runtime.methods import Method
from cvxonline._runtime.step_size import ROUNDING
from cvxonline._runtime.stepper import Stepper, diverged
from cvxonline._runtime.tick import NewtonMove, Tick
from cvxonline._smooth.curvature import Curvature
from cvxonline._smooth.spectrum import Gram, assemble

# Where the Hessian may be singular, this share of its largest entry is added to the diagonal.
_RIDGE = 1e-7


class Diagonal:
    """One step size for each entry: one over the Hessian's diagonal."""

    def __init__(self, plan: Plan, stepper: Stepper) -> None:
        self._plan, self._stepper, curvature = plan, stepper, plan.g.curvature
        self._scale = None
        # With no useful bound on the Hessian, it is read at the iterate, and backtracking follows.
        self.curvature = Curvature([], curvature.size, complete=False)
        if curvature.complete and not plan.g.is_local:
            self._scale = defer(self._from_bounds, curvature.upper_grams())
            self.curvature = curvature.scaled(self._scale)

    def prepare(self, tick: Tick) -> None:
        if self._scale is not None:
            tick.scale = tick.data[self._scale]
        else:
            self._stepper.enter(tick)
            tick.scale = self._inverse(self._plan.g.hessian(tick.x, tick.felt).diagonal())

    def _from_bounds(self, grams: list[Gram]) -> Array:
        return self._inverse(sum((gram.diagonal() for gram in grams), np.zeros(self._plan.g.size)))

    def _inverse(self, diagonal: Array) -> Array:
        curved = diagonal > 1e-30 * diagonal.max()
        typical = np.exp(np.log(diagonal[curved]).mean()) if curved.any() else 1.0
        return self._plan.prox.uniform(1 / np.where(curved, diagonal, typical))


class Newton:
    """The proximal Newton step: minimise h plus g's quadratic model, damped until it is trusted."""

    _TRIES = 40

    def __init__(self, stepper: Stepper, plain: Method) -> None:
        self._stepper, self._plain, self._g = stepper, plain, stepper.plan.g
        self._alpha = stepper.plan.options.given_step or 1.0
        curvature, self._fixed = self._g.curvature, None
        if curvature.is_constant:
            self._fixed = defer(self._from_bounds, curvature.upper_grams(), curvature.exact)

    def step(self, tick: Tick) -> None:
        stepper = self._stepper
        stepper.enter(tick)
        x, gradient = tick.x, stepper.gradient(tick, tick.x)
        if self._fixed is not None:
            if (hessian := tick.data[self._fixed]) is None:
                return self._plain.step(tick)
            return stepper.accept(tick, self._propose(tick, x, gradient, hessian), "newton")
        with np.errstate(all="ignore"):
            hessian, here = self._g.hessian(x, tick.felt), stepper.exact_gradient(tick, x)
            damping = tick.memory.get("damping", 0.0)
            largest = float(hessian.diagonal().max())
            least = 0.0 if tick.data[self._g.curvature.quick].mu else _RIDGE * (largest or 1.0)
            for _ in range(self._TRIES if largest < inf else 0):
                move = self._propose(tick, x, gradient, self._damped(hessian, least + damping))
                if not (excess := self._excess(tick, move, here)):
                    tick.memory["damping"] = damping / 10 if damping > 1e-12 * largest else 0.0
                    return stepper.accept(tick, move, "newton")
                damping = max(4 * damping, min(excess, 100 * max(damping, largest, least)))
        tick.memory["damping"] = 0.0
        return self._plain.step(tick)

    def _propose(self, tick: Tick, x: Array, gradient: Array, hessian: Any) -> NewtonMove:
        stepper, move = self._stepper, NewtonMove()
        move.x, move.gradient, move.alpha, move.step = x, gradient, self._alpha, hessian
        move.y, move.reach = hessian @ x - gradient, stepper.dot(x, x)
        if not move.reach + stepper.dot(move.y, move.y) < 1e300:
            raise diverged("The step is not finite")
        move.z, move.warm, move.iterations, move.error, move.capped = (
            stepper.plan.newton_prox.newton(
                move.y, hessian, tick.data, tick.memory.get("newton"), stepper.cap, tick.accuracy
            )
        )
        return move

    def _excess(self, tick: Tick, move: NewtonMove, here: Array) -> float:
        """Return 0 if the objective surely falls, else the curvature that the model lacked."""
        stepper, d = self._stepper, move.z - move.x
        if (length := stepper.dot(d, d)) <= ROUNDING * move.reach:
            return 0.0
        modelled = stepper.dot(d, move.step @ d)
        if not stepper.is_inside(tick, move.z):
            return modelled / length
        # The slope along d rises, so its values at the middle and the end bound its mean.
        middle = stepper.model_gradient(move.x + d / 2, tick.felt)
        met = stepper.dot(d, (middle + stepper.exact_gradient(tick, move.z)) / 2 - here)
        return (
            0.0 if met <= 0.99 * modelled else (met if met < inf else modelled * 100) / length / 2
        )

    def _from_bounds(self, grams: list[Gram], bounds: Any) -> Any:
        if not bounds.L:
            return None
        if inf == bounds.L:
            raise StepError("The Hessian is not finite at these parameters.")
        hessian = assemble(grams, self._g.size)
        return self._damped(hessian, 0.0 if bounds.mu else _RIDGE * hessian.diagonal().max())

    def _damped(self, hessian: Any, damping: float) -> Any:
        identity = sp.eye_array(self._g.size) if sp.issparse(hessian) else np.eye(self._g.size)
        return (hessian + damping * identity) / self._alpha

"""Plain steps on a state, with their gradient and their safeguards."""

from typing import Protocol

import numpy as np

from cvxonline._arrays import Array, dot, dot_for, norm
from cvxonline._compiler.options import Schedule
from cvxonline._compiler.plan import Plan
from cvxonline._prox.blocks import Prox
from cvxonline._smooth.gradient import Gradient
from cvxonline._step import domain
from cvxonline._step.parts.growth import diverged
from cvxonline._step.parts.length_limit import LONGEST_MOVE, SAFE_MOVE, LengthLimit, objective_slope
from cvxonline._step.state import State
from cvxonline._step.step import Move, step
from cvxonline._step.tick import Tick

# A squared length beyond this is about to overflow.
HUGE_SQUARE = 1e300
# A step that was checked vouches for step sizes, and for moves, up to these multiples of its own.
_ALPHA_HEADROOM, _MOVE_HEADROOM = 10.0, 100.0
_MOST_RESIZINGS = 8
# Steps that grow by this factor without a break are diverging.
_MOST_GROWTH = 1e6


class Estimator(Protocol):
    """An inexact gradient."""

    def estimate(
        self, stepper: "Stepper", tick: Tick, state: State, x: Array
    ) -> tuple[Array, State]: ...

    def step_share(self, size: int) -> float:
        """Return how much to shorten a derived step size."""


class Method(Protocol):
    """A way to take one step from the state's iterate. `accuracy` is asked of the prox."""

    def step(self, tick: Tick, state: State, accuracy: float | None) -> tuple[State, Move]: ...


class Stepper:
    """Proposes and accepts steps. The rules in `step_size.py` and `methods.py` decide which."""

    def __init__(
        self,
        plan: Plan,
        prox: Prox,
        gradient: Gradient | None = None,
        cap: int | Schedule | None = None,
        estimator: Estimator | None = None,
    ) -> None:
        self.plan, self.prox, self.cap, self.estimator = plan, prox, cap, estimator
        self.model_gradient, self.dot = gradient or plan.g.gradient, dot_for(plan.g.size)
        self._checks_domain = plan.defined is not None
        self.is_exact = estimator is None and not plan.options.measured

    def gradient(self, tick: Tick, state: State, x: Array) -> tuple[Array, State]:
        """Return the gradient to step along, which may be an estimate."""
        if self.estimator is None:
            return self.exact_gradient(tick, x), state
        return self.estimator.estimate(self, tick, state, x)

    def exact_gradient(self, tick: Tick, x: Array) -> Array:
        if x is not tick.gradient_at:
            tick.gradient, tick.gradient_at = self.model_gradient(x, tick.measured), x
        return tick.gradient

    def propose(
        self,
        tick: Tick,
        state: State,
        x: Array,
        gradient: Array,
        alpha: float,
        accuracy: float | None,
    ) -> tuple[Move, State]:
        """Step from x, by less than alpha if that would lose x in rounding."""
        metric, limit = tick.metric, state.length_limit
        longest = alpha / metric.least_entry
        if longest < limit.alpha and longest * self.dot(gradient, gradient) ** 0.5 <= limit.move:
            limits = tick.setting(self.cap), accuracy, tick.deadline
            move = step(x, gradient, alpha, metric, self.prox, tick.data, state.prox, *limits)
            return move, state
        return self._limited(tick, state, x, gradient, alpha, accuracy)

    def propose_as_given(
        self,
        tick: Tick,
        state: State,
        x: Array,
        gradient: Array,
        alpha: float,
        accuracy: float | None,
    ) -> Move:
        if not alpha / tick.metric.least_entry * norm(gradient) < HUGE_SQUARE**0.5:
            raise diverged("The step is not finite")
        limits = tick.setting(self.cap), accuracy, tick.deadline
        return step(x, gradient, alpha, tick.metric, self.prox, tick.data, state.prox, *limits)

    def accept(self, tick: Tick, state: State, move: Move) -> tuple[State, Move]:
        if self._checks_domain and (move.capped or self.plan.may_leave_domain):
            move = domain.defined(self.plan, tick, move)
        return state.moved(move), move

    def watch_growth(
        self, tick: Tick, state: State, move: Move, most: float = _MOST_GROWTH
    ) -> State:
        """Raise once the steps have grown `most` times without a break, unless the data did."""
        growth = state.growth.after(move)
        if growth.exceeds(most):
            L = tick.data[self.plan.g.curvature.exact].L
            is_exact_step = self.is_exact and not move.capped and move.M.entries is None
            if not (is_exact_step and 0 < move.alpha * L <= 2):
                raise growth.error()
        return state.updated(growth=growth)

    def is_plausible(self, tick: Tick, x: Array, guess: Array) -> bool:
        """Say whether an extrapolation of x is one to step from, and not far up an exponential."""
        plan = self.plan
        if plan.g.has_bounded_curvature:
            return True
        if not (domain.is_inside(plan, tick, guess) and domain.is_inside(plan, tick, x)):
            return False
        with np.errstate(all="ignore"):
            there, here = self.model_gradient(guess, tick.measured), self.exact_gradient(tick, x)
            return bool(norm(there) <= 4 * norm(here))

    def _limited(
        self,
        tick: Tick,
        state: State,
        x: Array,
        gradient: Array,
        alpha: float,
        accuracy: float | None,
    ) -> tuple[Move, State]:
        """Shorten the step if it is far longer than both x and the point that it leads to."""
        known, limit = state.length_limit.sized(x)
        size = known or 1.0
        slope = objective_slope(self.plan, tick, x, gradient, size)
        if not (slope < np.inf and dot(gradient, gradient) < HUGE_SQUARE):
            raise diverged("The gradient is not finite")
        for _ in range(_MOST_RESIZINGS):
            length = alpha if alpha * slope <= LONGEST_MOVE * size else SAFE_MOVE * size / slope
            move = self.propose_as_given(tick, state, x, gradient, length, accuracy)
            if length == alpha:
                longest = alpha / tick.metric.least_entry
                moved = _MOVE_HEADROOM * max(norm(move.y), longest * norm(gradient))
                moved = min(moved, HUGE_SQUARE**0.5)
                limit = LengthLimit(_ALPHA_HEADROOM * longest, moved, limit.largest)
                break
            found = max(norm(move.z), known)
            if found <= 10 * size or move.timed_out(tick.deadline):
                break
            size = found
        return move, state.updated(length_limit=limit)

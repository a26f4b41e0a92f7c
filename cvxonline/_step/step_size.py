"""The rules that choose alpha. Each takes one step from x, with a gradient that it is given."""

from math import inf
from typing import Protocol

from cvxonline._arrays import Array
from cvxonline._compiler.options import Schedule
from cvxonline._graph.formula import defer
from cvxonline._smooth.curvature import Curvature
from cvxonline._smooth.spectrum import Spectrum
from cvxonline._step.advice import Adviser
from cvxonline._step.backtracking import Backtracking
from cvxonline._step.parts.length_limit import objective_slope
from cvxonline._step.state import State
from cvxonline._step.step import Move
from cvxonline._step.stepper import Stepper
from cvxonline._step.tick import Tick

# L that rests on the constraints may be far above the curvature near the iterate. Past this
# condition number, backtracking checks.
_DOUBTFUL = 100.0
# Eigenvalues of a matrix parameter that has stopped moving are worth finding up to this order.
_WORTH_FINDING = 200
# Proximal-point steps grow on purpose, so only growth by this factor is divergence.
_UNBOUNDED_GROWTH = 1e20


class Rule(Protocol):
    def step(
        self, tick: Tick, state: State, x: Array, gradient: Array, accuracy: float | None
    ) -> tuple[State, Move]: ...

    def describe(self, tick: Tick) -> tuple[float | None, str]:
        """Return the next step size if it is known beforehand, and how it is chosen."""


class Given:
    """The user's number, or schedule."""

    def __init__(self, stepper: Stepper, alpha: float | Schedule, adviser: Adviser) -> None:
        self._stepper, self._alpha, self._adviser = stepper, alpha, adviser

    def step(
        self, tick: Tick, state: State, x: Array, gradient: Array, accuracy: float | None
    ) -> tuple[State, Move]:
        stepper, alpha = self._stepper, tick.setting(self._alpha)
        move = stepper.propose_as_given(tick, state, x, gradient, alpha, accuracy)
        state = stepper.watch_growth(tick, state, move)
        self._adviser.on_given_step(stepper, tick, move, growing=state.growth.rises >= 2)
        return stepper.accept(tick, state, move)

    def describe(self, tick: Tick) -> tuple[float | None, str]:
        how = f"as scheduled for tick {tick.k}" if isinstance(self._alpha, Schedule) else "as given"
        return tick.setting(self._alpha), how


class Derived:
    """From L and mu, with backtracking where they are unknown, loose or slow to find."""

    def __init__(
        self, stepper: Stepper, curvature: Curvature, share: float = 1.0, has_momentum: bool = False
    ) -> None:
        """`share` shortens the step for a gradient estimate. Momentum needs it within 1 / L."""
        self._stepper, self._share = stepper, share
        self._backtracking = Backtracking(stepper, share)
        self._is_slow_to_find = curvature.is_slow_to_find
        is_local, has_domain = stepper.plan.g.is_local, stepper.plan.g.admits is not None

        def choose(bounds: Spectrum) -> tuple[float, bool]:
            """Return the step size, and whether it needs no backtracking."""
            mu, L, tight = bounds
            if not L:
                return inf, False
            # 2 / (L + mu) contracts fastest. It is held off 2 / L, where nothing is damped.
            alpha = 1 / L if has_momentum or not mu else min(2 / (L + mu), 1.9 / L)
            may_be_loose = has_domain or (is_local and L > _DOUBTFUL * mu)
            return alpha, tight and 0 < L < inf and not may_be_loose

        self._quick = defer(choose, curvature.quick)
        worth_finding = curvature.is_slow_to_find and curvature.size <= _WORTH_FINDING
        self.settled_bounds = curvature.exact if worth_finding else curvature.quick
        self._settled = defer(choose, self.settled_bounds)

    def step(
        self, tick: Tick, state: State, x: Array, gradient: Array, accuracy: float | None
    ) -> tuple[State, Move]:
        stepper = self._stepper
        alpha, trusted = tick.data[self._quick if tick.hessian_moved else self._settled]
        if trusted:
            move, state = stepper.propose(tick, state, x, gradient, self._share * alpha, accuracy)
            if move.capped or not stepper.is_exact:
                state = stepper.watch_growth(tick, state, move)
            return stepper.accept(tick, state, move)
        if alpha == inf:
            return self._proximal_point(tick, state, x, gradient, accuracy)
        return self._backtracking.step(tick, state, x, gradient, accuracy, alpha)

    def describe(self, tick: Tick) -> tuple[float | None, str]:
        alpha, trusted = tick.data[self._quick]
        if trusted:
            return self._share * alpha, "from L and mu"
        if alpha == inf:
            return None, "adaptive, since every step converges when g is linear"
        if self._is_slow_to_find:
            return None, "by backtracking while the matrices move, which is cheaper than finding L"
        return None, "by backtracking, since L is unknown or may be far too large"

    def _proximal_point(
        self, tick: Tick, state: State, x: Array, gradient: Array, accuracy: float | None
    ) -> tuple[State, Move]:
        stepper, (size, limit) = self._stepper, state.length_limit.sized(x)
        size = size or 1.0
        slope = objective_slope(stepper.plan, tick, x, gradient, size)
        alpha = state.proximal_point.step_size(size, slope)
        move = stepper.propose_as_given(tick, state, x, gradient, alpha, accuracy)
        state = state.updated(
            length_limit=limit, proximal_point=state.proximal_point.after(move, size)
        )
        state = stepper.watch_growth(tick, state, move, _UNBOUNDED_GROWTH)
        return stepper.accept(tick, state, move)

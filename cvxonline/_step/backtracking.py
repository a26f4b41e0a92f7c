"""The step size where L is unknown, loose or slow to find."""

from math import inf, sqrt

import numpy as np

from cvxonline._arrays import Array, dot, make, norm, scattered
from cvxonline._errors import StepError
from cvxonline._step import domain
from cvxonline._step.parts.length_limit import SAFE_MOVE
from cvxonline._step.parts.local_curvature import LocalCurvature
from cvxonline._step.state import State
from cvxonline._step.step import Move
from cvxonline._step.stepper import HUGE_SQUARE, Stepper
from cvxonline._step.tick import Tick
from cvxonline._tolerances import CURVATURE_PROBE, NEGLIGIBLE_MOVE

# alpha times the curvature is aimed at the first figure, and accepted up to the second.
_AIM, _LIMIT = 0.9, 0.99
_TRIES = 60
# A proved L that is this many times the curvature met is set aside.
_PESSIMISTIC = 10.0
# Renew the estimate if it is this many times the curvature met, and x this many times the step.
_OVERESTIMATE, _SHORT_STEP = 1e4, 1e3


class Backtracking:
    """Shortens the step until alpha times the curvature along it is below 1.

    The test is on gradients, since differences of values drown in rounding near the minimiser.
    For a convex g it implies that the objective falls.
    """

    def __init__(self, stepper: Stepper, share: float = 1.0) -> None:
        self._stepper, self._share, self._is_local = stepper, share, stepper.plan.g.is_local
        self._has_domain = stepper.plan.g.admits is not None

    def step(
        self,
        tick: Tick,
        state: State,
        x: Array,
        gradient: Array,
        accuracy: float | None,
        proved: float = 0.0,
    ) -> tuple[State, Move]:
        """`proved` is a step that is known to be safe. It is used unless it is far too short."""
        if not self._is_local:
            found = self._search(tick, state, x, gradient, accuracy, proved)
        else:
            with np.errstate(all="ignore"):  # a trial point may overflow an exponential
                found = self._search(tick, state, x, gradient, accuracy, proved)
                if found is None and self._has_domain:
                    # From an infeasible point, even the shortest step may end outside the domain.
                    state = domain.restarted(self._stepper.plan, tick, state)
                    state = state.updated(local_curvature=LocalCurvature())
                    gradient, state = self._stepper.gradient(tick, state, state.x)
                    found = self._search(tick, state, state.x, gradient, accuracy, 0.0)
        if found is None:
            raise StepError("Backtracking found no step. Move the steepest term to h (nonsmooth=).")
        return found

    def describe(self, tick: Tick) -> tuple[float | None, str]:
        return None, "by backtracking"

    def _search(
        self,
        tick: Tick,
        state: State,
        x: Array,
        gradient: Array,
        accuracy: float | None,
        proved: float,
    ) -> tuple[State, Move] | None:
        stepper, M, (estimate, falls) = self._stepper, tick.metric, state.local_curvature
        here = gradient if stepper.estimator is None else stepper.exact_gradient(tick, x)
        is_fresh, is_identity, dot = not estimate, M.entries is None, stepper.dot
        estimate = estimate or self._probe(tick, x, here)
        for _ in range(_TRIES):
            is_safe = self._is_local and proved * _PESSIMISTIC * estimate > 1
            alpha = proved if is_safe else max(_AIM / estimate, proved)
            move, state = stepper.propose(tick, state, x, gradient, self._share * alpha, accuracy)
            alpha = min(alpha, move.alpha / self._share)
            timed_out = move.timed_out(tick.deadline)  # then there is no time for another try
            if self._has_domain and not domain.is_inside(stepper.plan, tick, move.z):
                if timed_out:
                    return stepper.accept(tick, state, move._replace(z=x))
                state = state.updated(prox=move.warm)  # a capped prox may only need more time
                estimate, falls, proved, is_fresh = 4 / alpha, 0, 0.0, True
                continue
            d, u = move.z - x, stepper.exact_gradient(tick, move.z) - here
            dd, du, uu = dot(d, d), dot(d, u), dot(u, u if is_identity else M.solve(u))
            is_measured = dd > NEGLIGIBLE_MOVE**2 * (
                dot(move.My, move.My) if is_identity else move.squared_size()
            )
            dd = dd if is_identity else dot(d, M.times(d))
            if is_measured and alpha > proved and not (alpha * du <= _LIMIT * dd and uu < inf):
                if timed_out:
                    state = state.updated(local_curvature=LocalCurvature(2 / alpha, 0))
                    return stepper.accept(tick, state, move._replace(z=x))
                jump = max(100, _relative_length(move)) / alpha
                estimate = min(max(2 / alpha, uu / du), jump) if 0 < du and uu < inf else jump
                falls, is_fresh = 0, True
                continue
            measured = uu / du if is_measured and du > 0 else 0.0
            length = _relative_length(move) if measured < estimate / 2 else 1.0
            # The step is too short to tell, or the estimate dates from a much steeper place.
            if _OVERESTIMATE * measured < estimate and not is_fresh and _SHORT_STEP * length < 1:
                is_fresh, probed = True, self._probe(tick, x, here, rounds=2)
                if probed < estimate / 100:
                    estimate = probed
                    continue
            curvature = make(LocalCurvature, (estimate, falls))
            if is_measured:
                curvature = curvature.after(measured, 0 < length < SAFE_MOVE)
            return stepper.accept(tick, state.updated(local_curvature=curvature), move)
        return None

    def _probe(self, tick: Tick, x: Array, here: Array, rounds: int = 8) -> float:
        """Estimate the largest curvature at x, by power iteration on differences of gradients."""
        root, stepper = tick.metric.diagonal**-0.5, self._stepper
        size, slope = norm(x / root), norm(here * root)
        direction = scattered(len(x))
        length, estimate = CURVATURE_PROBE * (size or 1.0), 0.0
        for _ in range(rounds + 20):
            nearby = x + root * direction * (length / norm(direction))
            change = np.full(len(x), inf)
            if domain.is_inside(stepper.plan, tick, nearby):
                change = root * (stepper.model_gradient(nearby, tick.measured) - here)
            moved = norm(change)
            # At the origin there is no length to go by, but the probe must stay local.
            if not moved < inf or (not size and moved > 0.1 * slope > 0):
                length /= 100
                continue
            if moved <= NEGLIGIBLE_MOVE * slope:
                break
            direction, estimate, rounds = change, moved / length, rounds - 1
            if not rounds:
                break
        # Where g is flat, try a step as long as x itself.
        return estimate or slope / (size or 1.0) or 1.0


def _relative_length(move: Move) -> float:
    """Return the length of the gradient step, as a multiple of the start's."""
    size = dot(move.x, move.x) or min(dot(move.z, move.z), 1.0)
    if not size:
        return 1.0
    return min(move.alpha * norm(move.M.solve(move.gradient)) / sqrt(size), HUGE_SQUARE)

"""The rules that choose alpha. Each takes one step from x, with a gradient that it is given."""

from math import inf, sqrt
from typing import Protocol

import numpy as np

from cvxonline._arrays import Array
from cvxonline._errors import StepError
from cvxonline._model.formula import defer
from cvxonline._runtime.advice import Adviser
from cvxonline._runtime.stepper import Stepper, diverged
from cvxonline._runtime.tick import Move, Tick
from cvxonline._smooth.curvature import Curvature
from cvxonline._smooth.spectrum import Spectrum

# A move shorter than this share of the point, squared, is rounding and measures nothing.
ROUNDING = 1e-26
# L that rests on the constraints may be far above the curvature near the iterate. Past this
# condition number it is checked, and past this ratio to what is measured it is set aside.
_DOUBTFUL, _PESSIMISTIC = 100.0, 30.0
# Eigenvalues of a matrix parameter that has stopped moving are worth finding up to this order.
_WORTH_FINDING = 200


class Rule(Protocol):
    def step(self, tick: Tick, x: Array, gradient: Array) -> None: ...

    def describe(self, tick: Tick) -> tuple[float | None, str]:
        """Return the next step size if it is known beforehand, and how it is chosen."""


def derived_step(bounds: Spectrum, cautious: bool) -> float:
    """2 / (L + mu) contracts fastest. It is held off 2 / L, where nothing is damped."""
    mu, L, _ = bounds
    if not L:
        return inf
    return 1 / L if cautious or not mu else min(2 / (L + mu), 1.9 / L)


class Given:
    """The user's number."""

    def __init__(self, stepper: Stepper, alpha: float, adviser: Adviser) -> None:
        self._stepper, self._alpha, self._adviser = stepper, alpha, adviser

    def step(self, tick: Tick, x: Array, gradient: Array) -> None:
        move = self._stepper.propose(tick, x, gradient, self._alpha)
        growing = watch_growth(self._stepper, tick, move)
        self._adviser.on_given_step(tick, self._alpha, growing)
        self._stepper.accept(tick, move)

    def describe(self, tick: Tick) -> tuple[float | None, str]:
        return self._alpha, "as given"


def watch_growth(stepper: Stepper, tick: Tick, move: Move) -> bool:
    """Say if the steps are growing. Raise once they have grown a millionfold without a break."""
    change = move.z - move.x
    length = stepper.dot(change, change)
    last, first, rises = tick.memory.get("growth", (inf, inf, 0))
    if length > 1.001 * last and last > 1e-12 * move.reach:
        first, rises = min(first, length), rises + 1
    else:
        first, rises = inf, 0
    if rises >= 8 and length > 1e12 * first and not _is_stable(stepper, tick, move):
        raise diverged(f"The steps grew {sqrt(length / first):.0e} times in a row of {rises}")
    tick.memory["growth"] = (length, first, rises)
    return bool(rises >= 2)


def _is_stable(stepper: Stepper, tick: Tick, move: Move) -> bool:
    """Say whether the step cannot diverge, so that it is the data that grows."""
    L = tick.data[stepper.plan.g.curvature.exact].L
    return stepper.is_exact and tick.scale is None and move.alpha * L <= 2


class Derived:
    """From L and mu, with backtracking where they are unknown, loose or dear to find."""

    def __init__(
        self,
        stepper: Stepper,
        curvature: Curvature,
        adviser: Adviser | None,
        share: float,
        cautious: bool,
    ) -> None:
        """`share` shortens the step for a gradient estimate. `cautious` keeps it within 1 / L."""
        self._stepper, self._adviser, self._share = stepper, adviser, share
        self._backtracking, self._unlimited = Backtracking(stepper, share), Unlimited(stepper)
        self._is_dear = curvature.is_dear
        self._watched = not stepper.is_exact
        local, guarded = stepper.plan.g.is_local, stepper.admits is not None

        def choose(bounds: Spectrum) -> tuple[float, bool, bool]:
            mu, L, tight = bounds
            doubtful = guarded or (local and _DOUBTFUL * mu < L)
            trusted = tight and 0 < L < inf and not doubtful
            return derived_step(bounds, cautious), trusted, bool(adviser and adviser.is_slow(mu, L))

        self._quick = defer(choose, curvature.quick)
        worth_finding = curvature.is_dear and curvature.size <= _WORTH_FINDING
        self._settled = defer(choose, curvature.exact) if worth_finding else self._quick

    def step(self, tick: Tick, x: Array, gradient: Array) -> None:
        alpha, trusted, slow = tick.data[self._quick if tick.is_reshaped else self._settled]
        if slow and self._adviser:
            self._adviser.on_conditioning(tick)
        if trusted:
            move = self._stepper.propose(tick, x, gradient, self._share * alpha)
            if self._watched:
                watch_growth(self._stepper, tick, move)
            self._stepper.accept(tick, move)
        elif alpha == inf:
            self._unlimited.step(tick, x, gradient)
        else:
            self._backtracking.step(tick, x, gradient, alpha)

    def describe(self, tick: Tick) -> tuple[float | None, str]:
        alpha, trusted, _ = tick.data[self._quick]
        if trusted:
            return self._share * alpha, "from L and mu"
        if alpha == inf:
            return None, "adaptive, since every step converges when g is linear"
        if self._is_dear:
            return None, "by backtracking while the matrices move, which is cheaper than finding L"
        return None, "by backtracking, since L is unknown or may be far too large"


class Backtracking:
    """Shortens the step until alpha times the curvature along it is below 1.

    The test is on gradients, since differences of values drown in rounding near the minimiser.
    For a convex g it implies that the objective falls.
    """

    _AIM, _LIMIT, _TRIES = 0.9, 0.99, 60

    def __init__(self, stepper: Stepper, share: float = 1.0) -> None:
        self._stepper, self._share = stepper, share

    def step(self, tick: Tick, x: Array, gradient: Array, proved: float = 0.0) -> None:
        """`proved` is a step that is known to be safe. It is used unless it is far too short."""
        if not self._stepper.plan.g.is_local:
            return self._search(tick, x, gradient, proved)
        with np.errstate(all="ignore"):  # a trial point may overflow an exponential
            return self._search(tick, x, gradient, proved)

    def describe(self, tick: Tick) -> tuple[float | None, str]:
        return None, "by backtracking"

    def _search(self, tick: Tick, x: Array, gradient: Array, proved: float) -> None:
        stepper, dot, scale = self._stepper, self._stepper.dot, tick.scale
        here = stepper.exact_gradient(tick, x)
        estimate = tick.memory.get("curvature") or self._probe(tick, x, here)
        for _ in range(self._TRIES):
            is_safe = stepper.plan.g.is_local and proved * _PESSIMISTIC * estimate > 1
            alpha = proved if is_safe else max(self._AIM / estimate, proved)
            move = stepper.propose(tick, x, gradient, self._share * alpha)
            if not stepper.is_inside(tick, move.z):
                tick.memory["prox"], estimate, proved = move.warm, 4 / alpha, 0.0
                continue
            d, u = move.z - x, stepper.exact_gradient(tick, move.z) - here
            du = dot(d, u)
            if (dd := dot(d, d)) <= ROUNDING * move.reach:
                # Either this is the minimiser, or the step is too short to tell.
                estimate /= 16 if 0 < self._push(move) < 1e-3 else 1
                break
            dd, uu = (dd, dot(u, u)) if scale is None else (dot(d, d / scale), dot(u, u * scale))
            if alpha <= proved or (alpha * du <= self._LIMIT * dd and uu < inf):
                estimate = self._next(estimate, uu / du if du > 0 else 0.0, move)
                break
            estimate = min(max(2 / alpha, uu / du), 100 / alpha) if uu < inf else 100 / alpha
        else:
            if stepper.admits is None or tick.memory.get("restarted") == tick.k:
                raise StepError(
                    "Backtracking found no step. Move the steepest term to h with nonsmooth=."
                )
            # From an infeasible point, even the shortest step may end outside the domain.
            stepper.restart(tick)
            tick.memory.update(curvature=None, restarted=tick.k)
            return self._search(tick, tick.x, stepper.gradient(tick, tick.x), 0.0)
        tick.memory["curvature"] = estimate
        stepper.accept(tick, move)

    def _next(self, estimate: float, measured: float, move: Move) -> float:
        """Follow rising curvature at once. Follow it down slowly, unless it is far below."""
        if measured > estimate / 16:
            return max(measured, measured**0.05 * estimate**0.95)
        if not 0 < self._push(move) < 1e3:
            return estimate  # where g is flat, a longer step would only lose digits
        return max(sqrt(measured * estimate), estimate / 100) if measured else estimate / 2

    def _push(self, move: Move) -> float:
        """Return the length of the gradient step, as a multiple of the point's."""
        push, dot = move.x - move.y, self._stepper.dot
        return sqrt(dot(push, push) / size) if (size := dot(move.z, move.z)) else inf

    def _probe(self, tick: Tick, x: Array, here: Array) -> float:
        """Estimate the largest curvature at x, by power iteration on differences of gradients."""
        root = 1.0 if tick.scale is None else np.sqrt(tick.scale)
        direction = np.random.default_rng(0).standard_normal(len(x))
        length = 1e-5 * (float(np.linalg.norm(x / root)) or float(np.linalg.norm(here * root)) or 1)
        estimate = 0.0
        for _ in range(8):
            nearby = x + root * direction * (length / np.linalg.norm(direction))
            if not self._stepper.is_inside(tick, nearby):
                length /= 100
                continue
            change = root * (self._stepper.model_gradient(nearby, tick.felt) - here)
            if not 0 < (size := float(np.linalg.norm(change))) < inf:
                break
            direction, estimate = change, size / length
        return estimate or 1.0


class Unlimited:
    """For a linear g every step size converges, and a long one converges fastest.

    It grows while progress is slow, up to where the prox would lose digits, and shrinks at rest.
    """

    _LONGEST = 1e3  # the most that alpha times the slope may be, as a multiple of |x|

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper

    def step(self, tick: Tick, x: Array, gradient: Array) -> None:
        alpha, last, slope = tick.memory.get("unlimited", (1.0, inf, 0.0))
        move = self._stepper.propose(tick, x, gradient, alpha)
        length, size = float(np.linalg.norm(move.z - x)), float(np.linalg.norm(move.z))
        # The first move may be all projection, which says nothing of the slope.
        slope = max(slope, float(np.linalg.norm(gradient)), length / alpha if last < inf else 0.0)
        if alpha > 1e30 * tick.memory.setdefault("first size", size or 1.0) / (slope or inf) > 0:
            raise diverged("The objective keeps falling")
        if length <= 1e-8 * sqrt(move.reach) or alpha * slope > 4 * self._LONGEST * size > 0:
            alpha /= 4 if alpha * slope > 4 * size > 0 else 1
        elif length > 0.2 * last and not move.capped and alpha * slope < self._LONGEST * size:
            alpha *= 3
        tick.memory["unlimited"] = (alpha, length, slope)
        self._stepper.accept(tick, move)

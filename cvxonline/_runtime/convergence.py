"""Keep stepping until a tolerance or a deadline: the one driver that owns stopping."""

from collections.abc import Sequence
from math import inf, sqrt
from time import perf_counter
from typing import NamedTuple

import numpy as np

from cvxonline._errors import StepError
from cvxonline._runtime.certificate import certify
from cvxonline._runtime.methods import Method
from cvxonline._runtime.prediction import Trend
from cvxonline._runtime.stepper import Stepper
from cvxonline._runtime.tick import Tick

AMPLE_STEPS = 20_000
# Past this L / mu, a Newton step usually beats the many gradient steps that it replaces.
_ILL_CONDITIONED = 1e3


class Stage(NamedTuple):
    """A method runs for at most `budget` steps, and at most `patience` without progress."""

    name: str
    method: Method
    budget: int
    patience: int


class Convergence:
    """Tries each stage in turn, from the best point so far."""

    def __init__(self, stepper: Stepper, stages: Sequence[Stage], extrapolates: bool) -> None:
        plan = stepper.plan
        self._stepper, self._options, self._curvature = stepper, plan.options, plan.g.curvature
        self._stages, self._trend = stages, Trend(5) if extrapolates else None
        newton_first = sorted(stages, key=lambda stage: stage.name != "newton")
        # Newton may lead only where it is the second stage: elsewhere it is a last resort.
        self._leading = newton_first if "newton" in [s.name for s in stages[:2]] else stages
        # A constant Hessian is factorised once, and then costs the solver no more than a prox.
        self._is_newton_free = plan.prox.has_solver and self._curvature.is_constant
        self._is_newton_free &= not self._curvature.exact.inputs
        self._is_prox_exact = all(block.is_exact for block in plan.prox.blocks)

    def run(self, tick: Tick, started: float) -> None:
        stepper, options = self._stepper, self._options
        if self._trend is not None:
            self._extrapolate(tick, self._trend)
        mu, L = self._constants(tick)
        goal = options.tol or 1e-12 * sqrt(stepper.dot(tick.x, tick.x)) * (mu > 0)
        deadline = inf if options.time_limit is None else started + options.time_limit
        most = tick.steps + (options.steps or AMPLE_STEPS)
        hard = (
            self._is_newton_free or tick.memory.get("hard") or 0 < _ILL_CONDITIONED * mu < L < inf
        )
        best, kept, now, over = inf, tick.moves, perf_counter(), False
        stages = self._leading if hard else self._stages
        for stage in stages:
            mark, stalled, start = best, 0, tick.x
            for _ in range(stage.budget):
                if not self._is_prox_exact:
                    tick.accuracy = self._accuracy(goal, best, mu, L, stage.name == "newton")
                tick.moves = []
                try:
                    stage.method.step(tick)
                except StepError:
                    if stage is stages[-1] or options.metric:
                        raise
                    tick.memory["hard"] = False
                    break  # the tracker chose this method, and has others
                if (bound := certify(stepper, tick, mu, L)) <= best:
                    best, kept = bound, tick.moves
                mark, stalled = (best, 0) if best < 0.99 * mark else (mark, stalled + 1)
                before, now = now, perf_counter()
                # The next step is taken only if it would end in time, were it as long as this one.
                over = best <= goal or tick.steps >= most or 2 * now - before > deadline
                if over or stalled > stage.patience or (stalled > 3 and _is_at_rest(tick)):
                    break
            else:
                tick.memory["hard"] = tick.k > 1
            tick.moves, tick.x = kept, kept[-1].z if kept else start
            if over:
                break
            tick.memory.pop("spectral", None)
            tick.memory.pop("momentum", None)
        # With no tolerance to meet, a tick that has come to rest is done.
        tick.capped = best > goal and (over or options.tol is not None or not _is_at_rest(tick))
        if mu and not options.margin and tick.felt is tick.data:
            tick.bound = best

    def _constants(self, tick: Tick) -> tuple[float, float]:
        """Return mu and L, from the quick bounds unless they are too loose to stop on."""
        if self._options.has_black_box:
            return 0.0, inf
        mu, L, _ = tick.data[self._curvature.quick]
        largest = L if inf > L else 1 / tick.memory.get("spectral", inf)
        if not 0 < largest < 100 * mu or (inf == L and not self._is_prox_exact):
            mu, L, _ = tick.data[self._curvature.exact]
        return mu, L

    def _accuracy(self, goal: float, best: float, mu: float, L: float, newton: bool) -> float:
        """Return the prox error that adds a small share to the bound."""
        if newton and mu:
            return 0.1 * goal
        if not mu or inf == L:
            return 0.0
        return 0.2 * max(goal, 0.1 * best if best < inf else 0.0) / (1 + L / mu)

    def _extrapolate(self, tick: Tick, trend: Trend) -> None:
        """Start from the polynomial of the order that would have predicted the last tick best."""
        differences = trend.differences(tick)
        if len(differences) > 2:
            misses = np.einsum("ij,ij->i", differences[1:], differences[1:])
            guess = differences[: misses.argmin() + 1].sum(axis=0)
            if self._stepper.is_plausible(tick, guess):
                tick.x = guess


def _is_at_rest(tick: Tick) -> bool:
    return tick.moves[-1].is_negligible()

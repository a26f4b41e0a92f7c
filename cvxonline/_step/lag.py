"""Say so, once, when one step a tick leaves the iterate far from the minimiser.

Now and then a tick's parameters are held, and more steps are taken from its iterate, a few during
each later tick. Steps that lower the objective lead toward the minimiser, so how far they get shows
the lag from below, with no solve. No iterate changes, so none of this is part of the state.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from cvxonline._arrays import Array, norm
from cvxonline._compiler.options import Options
from cvxonline._compiler.plan import Plan
from cvxonline._errors import Error, warn
from cvxonline._smooth.curvature import Curvature
from cvxonline._solvers.choice import SOLVERS
from cvxonline._step import domain
from cvxonline._step.advice import AFFORDABLE_ORDER
from cvxonline._step.backtracking import Backtracking
from cvxonline._step.diagonal import DiagonalMetric
from cvxonline._step.methods import BarzilaiBorwein, ProximalGradient
from cvxonline._step.state import Record, State
from cvxonline._step.step_size import Derived
from cvxonline._step.stepper import Method, Stepper
from cvxonline._step.tick import Tick
from cvxonline._tolerances import FLAT_CURVATURE, NOTICEABLE_LAG

# The first tick that is looked at. After the second figure, the gaps double.
_FIRST_LOOK, _STEADY_LOOKS = 16, 64
# A look lasts at most this many ticks. In each it takes one step, or this many cheap ones.
_TICKS_PER_LOOK, _CHEAP_STEPS = 12, 4
# Past this L / mu, halving the error takes thousands of steps, so the first tick is looked at too.
_ILL_CONDITIONED = 1e4
# Where the steps have a diagonal metric, an entry with no curvature gets this share of the others'.
_FLAT_SHARE = 1e-5


def may_lag_unawares(options: Options) -> bool:
    """Say whether a tick is one exact gradient step of a length that the user did not choose."""
    is_chosen = options.steps or options.step_size or options.converges
    is_estimated = options.gradient is not None or options.measured
    return not (is_chosen or is_estimated or options.metric == "hessian")


class LagWatch:
    """`after` is to be called when a tick's number is `due` or more."""

    def __init__(self, plan: Plan, curvature: Curvature) -> None:
        """`curvature` is that of g in the metric of the steps."""
        self._plan, self._curvature = plan, curvature
        self.due: float = 1
        self._look: Iterator[float] | None = None
        self._first, self._held, self._lag, self._size = 0, 0, 0.0, 0.0

    def after(self, record: Record) -> None:
        k, steps = record.tick.k, _CHEAP_STEPS if self._plan.prox.is_exact else 1
        if not self._first:
            self._first, self.due = k, k + _FIRST_LOOK - 1
            if not self._conditioning(record.tick):
                return
            steps *= _TICKS_PER_LOOK if self._plan.prox.is_exact else 1
        if self._look is None:
            self._look, self._held, self._lag = self._lags(record), k, 0.0
        look, self._look = self._look, None  # so that an interruption only starts it again
        for _ in range(steps):
            if (lag := next(look, None)) is None:
                self._conclude(record)
                return
            self._lag = lag
        self._look, self.due = look, k + 1

    def _conclude(self, record: Record) -> None:
        age = self._held - self._first + 1
        self.due = self._held + (_FIRST_LOOK if age < _STEADY_LOOKS else age)
        if self._lag <= NOTICEABLE_LAG:
            return
        self.due = inf
        remedy = 'Compile with tol="auto" for the optimum itself, or with metric="hessian"'
        if self._plan.g.is_local:
            remedy += ", or move the steepest term to h with nonsmooth="
        elif self._plan.options.metric is None:
            remedy += ' or metric="diagonal"'
        warn(
            f"One step lags the optimum: at tick {self._held}, further steps moved the iterate by "
            f"{self._lag:.0%} of its size. {self._conditioning(record.tick)}{remedy}. To keep one "
            "step a tick with no warning, pass steps=1."
        )

    def _lags(self, record: Record) -> Iterator[float]:
        """Yield the distance to the lowest point so far, as a share of the solution's size."""
        plan, last, x = self._plan, record.state, record.state.x
        tick = Tick(record.tick.k, record.tick.data, {})
        tick.metric, least, lag = plan.identity, inf, 0.0
        state = State(x, last.prox, None, None, None, last.length_limit)
        if self._has_flat_entries(tick, last.prox):
            tick.metric, method = self._diagonal.at(tick, x), self._backtracking
        else:
            method = self._barzilai_borwein
            state = state.updated(local_curvature=last.local_curvature)
        # A solution that passes through zero, or settles there, keeps the size that it had.
        self._size = max(self._size, norm(x))
        steps = _TICKS_PER_LOOK * (_CHEAP_STEPS if plan.prox.is_exact else 1) - 1
        for _ in range(steps):
            found = None
            with suppress(Error), np.errstate(all="ignore"):
                state, move = method.step(tick, state, None)
                found = self._objective(tick, move.z)
            if found is None:
                return
            if found < least:
                before, least = lag, found
                lag = norm(move.z - x) / (max(self._size, norm(move.z)) or 1.0)
                yield lag
                if move.is_negligible() or 2 * NOTICEABLE_LAG < lag < 1.1 * before:
                    return
            elif found == inf:  # a long step left the domain, or overflowed
                state = state.updated(x=move.x, barzilai_borwein=None)
            else:
                yield lag

    def _objective(self, tick: Tick, z: Array) -> float:
        value = self._plan.model.objective(z, tick.data)
        return value if value < inf and domain.is_inside(self._plan, tick, z) else inf

    def _conditioning(self, tick: Tick) -> str:
        """Return a sentence if the problem is known to be ill-conditioned."""
        curvature = self._curvature
        if self._plan.g.is_local or (curvature.shaping and curvature.size > AFFORDABLE_ORDER):
            return ""
        mu, L, _ = tick.data[curvature.exact]
        if 0 < _ILL_CONDITIONED * mu < L < inf:
            return f"The problem is ill-conditioned: L / mu = {L / mu:.1e}. "
        if mu or not 0 < L < inf:
            return ""
        diagonal = np.sum([gram.diagonal() for gram in tick.data[curvature.upper_grams()]], axis=0)
        spread = diagonal.max() / diagonal[diagonal > FLAT_CURVATURE * diagonal.max()].min()
        if spread <= 100 * _ILL_CONDITIONED:
            return ""
        return f"The problem is ill-conditioned: its curvature differs {spread:.0e} times. "

    def _has_flat_entries(self, tick: Tick, warm: Any) -> bool:
        """Say whether entries with no curvature hold the steps back, where a metric costs nothing.

        That is so on an interior-point solver, which factors anew at every prox.
        """
        plan, block = self._plan, self._stepper.prox.solver_block
        if block is None or not plan.g.has_bounded_curvature:
            return False
        name = warm and warm[-1].start.solver
        is_cold = name in SOLVERS and SOLVERS[name].method == "interior point"
        grams = tick.data[plan.g.curvature.upper_grams()]
        return is_cold and not np.sum([gram.diagonal() for gram in grams], axis=0).all()

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self._plan, self._plan.prox.twin(), self._plan.g.gradient, None, None)

    @cached_property
    def _barzilai_borwein(self) -> Method:
        rule = Derived(self._stepper, self._plan.g.curvature, 1.0, False)
        return BarzilaiBorwein(self._stepper, ProximalGradient(self._stepper, rule), is_long=True)

    @cached_property
    def _backtracking(self) -> Method:
        return ProximalGradient(self._stepper, Backtracking(self._stepper))

    @cached_property
    def _diagonal(self) -> DiagonalMetric:
        return DiagonalMetric(self._plan, _FLAT_SHARE)

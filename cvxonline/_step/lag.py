"""Say so, once, when one step a tick leaves the iterate far from the minimiser.

Now and then a tick's parameters are held, and more steps are taken from its iterate, a few during
each later tick. Steps that lower the objective lead toward the minimiser, so how far they get shows
the lag from below, with no solve. No iterate changes, so none of this is part of the state.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from math import inf

from cvxonline._arrays import norm
from cvxonline._compiler.options import Options
from cvxonline._compiler.plan import Plan
from cvxonline._errors import Error, warn
from cvxonline._graph.formula import Formula, defer
from cvxonline._smooth.curvature import Curvature
from cvxonline._smooth.spectrum import spectrum
from cvxonline._step.advice import AFFORDABLE_ORDER
from cvxonline._step.look_ahead import LookAhead
from cvxonline._step.state import Record
from cvxonline._step.step import Move
from cvxonline._step.tick import Tick
from cvxonline._tolerances import FLAT_CURVATURE

# A lag of this share of the solution's size is worth a warning.
_NOTICEABLE_LAG = 4e-2
# That size counts as at least this share of the point that the prox is taken of.
_LAG_FLOOR = 1e-4
# The first tick that is looked at. Each later one is at the next figure times as many, plus one, so
# that no period of the data lines up with them all.
_FIRST_LOOK, _GROWTH = 16, 2
# A look lasts at most this many ticks. In each it takes one step, or this many cheap ones.
_TICKS_PER_LOOK, _CHEAP_STEPS = 12, 4
# Past this L / mu, halving the error takes thousands of steps, so the first tick is looked at too.
_ILL_CONDITIONED = 1e4
# Each look keeps this share of the size at the last. Eigenvalues are cheap up to the second figure.
_SIZE_MEMORY, _FEW_VARIABLES = 0.25, 100


def needs_lag_monitor(options: Options) -> bool:
    """Say whether a tick is one exact gradient step of a length that the user did not choose."""
    is_chosen = options.steps or options.step_size or options.converges
    is_estimated = options.gradient is not None or options.measured
    return not (is_chosen or is_estimated or options.metric == "hessian")


class LagMonitor:
    """`after` is to be called when a tick's number is `due` or more."""

    def __init__(self, plan: Plan, curvature: Curvature) -> None:
        """`curvature` is that of g in the metric of the steps."""
        self._plan, self._curvature = plan, curvature
        self._steps = _CHEAP_STEPS if plan.prox.is_exact else 1
        self.due: float = 1
        self._look: Iterator[float] | None = None
        self._first, self._held, self._lag, self._size = 0, 0, 0.0, 0.0

    def after(self, record: Record) -> None:
        k, steps = record.tick.k, self._steps
        if not self._first:
            self._first, self.due = k, k + _FIRST_LOOK - 1
            self._size = max(norm(record.moves[0].x), norm(record.state.x))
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
        self.due = self._first - 1 + max(_GROWTH * age + 1, _FIRST_LOOK)
        if self._lag <= _NOTICEABLE_LAG:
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
        """Yield, step by step, the lag that has been shown, as a share of the solution's size."""
        x, tick = record.state.x, Tick(record.tick.k, record.tick.data, {})
        # A solution that passes through zero, or settles there, keeps some of the size that it had.
        self._size = max(self._size * _SIZE_MEMORY, norm(x))
        lag, least, first = 0.0, inf, None
        with suppress(Error):
            for move in self._ahead.moves(tick, record.state, _TICKS_PER_LOOK * self._steps - 2):
                first, moved = first or move, norm(move.z - x)
                size = max(self._size, norm(move.z), _LAG_FLOOR * norm(first.y))
                if moved > _NOTICEABLE_LAG * size:
                    least = least if least < inf else self._ahead.objective(tick, first.z)
                    if (value := self._ahead.objective(tick, move.z)) <= least:
                        before, lag, least = lag, moved / size, value
                        if 2 * _NOTICEABLE_LAG < lag < 1.1 * before:
                            break
                elif moved + self._left(tick, move, first.alpha) <= _NOTICEABLE_LAG * size:
                    break
                yield lag
        yield lag

    def _left(self, tick: Tick, move: Move, alpha: float) -> float:
        """Estimate how much further the steps could go. `alpha` is a safe step size."""
        if move.M.entries is not None:
            return inf
        slope = norm(move.subgradient() + self._ahead.stepper.exact_gradient(tick, move.z))
        mu = tick.data[self._plan.g.curvature.quick].mu or self._weakest(tick)
        return slope / (mu or 1 / (alpha * _ILL_CONDITIONED))

    def _weakest(self, tick: Tick) -> float:
        """Return the least curvature that g can have where all its terms are curved, or 0."""
        curvature = self._plan.g.curvature
        is_affordable = curvature.complete and curvature.size <= _FEW_VARIABLES
        return tick.data[self._upper].mu if is_affordable else 0.0

    def _conditioning(self, tick: Tick) -> str:
        """Return a sentence if the problem is known to be ill-conditioned."""
        curvature = self._curvature
        if self._plan.g.is_local or (curvature.matrix_inputs and curvature.size > AFFORDABLE_ORDER):
            return ""
        mu, L, _ = tick.data[curvature.exact]
        if 0 < _ILL_CONDITIONED * mu < L < inf:
            return f"The problem is ill-conditioned: L / mu = {L / mu:.1e}. "
        if mu or not 0 < L < inf:
            return ""
        diagonal = curvature.diagonal(tick.data)
        spread = diagonal.max() / diagonal[diagonal > FLAT_CURVATURE * diagonal.max()].min()
        if spread <= 100 * _ILL_CONDITIONED:
            return ""
        return f"The problem is ill-conditioned: its curvature differs {spread:.0e} times. "

    @cached_property
    def _upper(self) -> Formula:
        return defer(spectrum, self._plan.g.curvature.upper_grams, self._plan.g.size)

    @cached_property
    def _ahead(self) -> LookAhead:
        return LookAhead(self._plan)

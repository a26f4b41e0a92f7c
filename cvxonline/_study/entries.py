"""What a study can put beside a tracker: a CVXPY solve, and an update rule of the user's own."""

from collections.abc import Callable, Mapping
from time import perf_counter
from typing import Any

import cvxpy as cp

from cvxonline._api.results import Result, Step
from cvxonline._api.tracker import Tracker, compile
from cvxonline._errors import (
    CompileError,
    InfeasibleError,
    ParameterError,
    StepError,
    UnboundedError,
)
from cvxonline._input.tables import Values
from cvxonline._model.internals import VALUE
from cvxonline._model.solve_results import plainly
from cvxonline._step.state import Record, State
from cvxonline._step.tick import Tick

_PROOFS = {cp.INFEASIBLE: InfeasibleError, cp.UNBOUNDED: UnboundedError}

# The options that shape `gradient` and `prox`, or the start. The rest belong to the built-in step.
_RULE_OPTIONS = ("x0", "nonsmooth", "margin", "closed_form", "prox_solver")


class Batch:
    """`problem.solve(*args, **keywords)` at each tick, as an entry in `compare` or `run`.

    Its time includes setting the parameters. Each has CVXPY's caches and warm start to itself, and
    is a plain solve even under `co.warm()`. Example::

        co.compare({"one step": co.compile(problem), "OSQP": co.Batch(problem, cp.OSQP)}, ticks)
    """

    def __init__(self, problem: cp.Problem, /, *args: Any, **keywords: Any) -> None:
        self._tracker = compile(problem, native=False)  # it reads the ticks, and never steps
        self._problem = cp.Problem(problem.objective, problem.constraints)
        self._args, self._keywords = args, keywords

    def __repr__(self) -> str:
        given = [*map(repr, self._args), *(f"{k}={v!r}" for k, v in self._keywords.items())]
        return f"Batch({', '.join(['problem', *given])})"

    def _step(self, values: Values) -> Step:
        with self._tracker._intake.leaves_kept(unless_done=True):
            return self._take(values)()

    def _take(self, values: Values) -> Callable[[], Step]:
        """Take in a tick's values, and return what solves it, now or after later ticks."""
        tracker, (before, state, *_) = self._tracker, self._tracker._last
        tick = tracker._intake.take(values, before, state.x)
        tracker._last = Record(tick, state)
        return lambda: self._solve(tick, before)

    def _solve(self, tick: Tick, before: Tick) -> Step:
        tracker, problem, data = self._tracker, self._problem, tick.data
        slots = [slot for slot in tracker._intake.slots if slot.callback is None]
        moved = [s for s in slots if s.is_plain and data[s.source] is not before.data.get(s.source)]
        with tracker._intake.leaves_kept(unless_done=True), plainly():
            for slot in slots:
                if slot.leaf[VALUE] is not data[slot.source]:
                    slot.hold(data[slot.source])
            started = perf_counter()
            try:
                for slot in moved:
                    slot.parameter.value = data[slot.source]
            except ValueError as error:
                raise ParameterError(f"CVXPY refuses {slot.parameter.name()!r}: {error}") from None
            try:
                problem.solve(*self._args, **self._keywords)
            except cp.SolverError as error:
                raise StepError(f"{self!r} failed: {error}") from None
            seconds = perf_counter() - started
            if (status := problem.status) not in cp.settings.SOLUTION_PRESENT:
                kind = _PROOFS.get(status.removesuffix("_inaccurate"), StepError)
                raise kind(f"{self!r} ended with the status {status!r}.")
        iterations, state = problem.solver_stats.num_iters or 0, State(tracker._points.current())
        record = Record(tick, state, iterations=iterations, capped=status != cp.OPTIMAL)
        return Step(tracker._source, record, seconds, is_native=False)


class Rule:
    """An update of your own, as an entry in `compare` or `run`.

    At tick k, from 1, the next point is `update(tracker, point, k)`. The tracker's `gradient`,
    `prox`, `lipschitz` and `strong_convexity` are then at that tick's parameters. The options are
    those of `compile` that shape them, and `x0`. Example::

        def short_step(tracker, point, k):
            alpha = 0.5 / tracker.lipschitz
            return tracker.prox({x: point[x] - alpha * tracker.gradient(point)[x]}, alpha)

        run = co.run(co.Rule(problem, short_step), ticks)
    """

    def __init__(
        self,
        problem: cp.Problem,
        update: Callable[[Tracker, Mapping[Any, Any], int], Any],
        **options: Any,
    ) -> None:
        if not callable(update):
            raise CompileError(f"update must be a function of (tracker, point, k), got {update!r}.")
        if idle := [name for name in options if name not in _RULE_OPTIONS]:
            raise CompileError(
                f"{idle[0]}= has no effect on a Rule, whose options are {', '.join(_RULE_OPTIONS)}."
            )
        self._tracker, self._update = compile(problem, native=False, **options), update

    def _step(self, values: Values) -> Step:
        tracker, last, started = self._tracker, self._tracker._last, perf_counter()
        try:
            with tracker._intake.leaves_kept(unless_done=True):
                tick = tracker._intake.take(values, last.tick, last.state.x)
                tracker._last = Record(tick, last.state)
                point = self._update(tracker, Result(tracker._layout, last.state.x), tick.k)
                try:
                    x = tracker._points.read(point)
                except ParameterError as error:
                    raise StepError(f"The update's result is not usable: {error}") from None
                tracker._intake.publish(x)
            last = Record(tick, State(x))
        finally:
            tracker._last = last
        return Step(tracker._source, last, perf_counter() - started, is_native=False)


Entry = Tracker | Batch | Rule

"""A tracker whose ticks stand for solves, with what it remembers of their failures."""

from functools import partial
from math import isfinite
from time import perf_counter
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxonline._api.results import Step
from cvxonline._api.tracker import SolvingTracker
from cvxonline._backoff import Setbacks, after_try, after_turn, is_waiting
from cvxonline._compiler.options import Options, parse
from cvxonline._errors import (
    CompileError,
    Error,
    InfeasibleError,
    StepError,
    UnboundedError,
    warn_as_cvxpy,
)
from cvxonline._external import reraise_external
from cvxonline._model.solve_results import Recorder, record_statistics
from cvxonline._warm.arguments import TICK_ACCURACY, TOO_ACCURATE, Call
from cvxonline._warm.report import count_tick

# From this many slow ticks in a row on, each counts as a failure. The first may set up a solver.
_MOST_SLOW_TICKS = 2
_SLOWER = "Ticks took longer than the plain solve, which may be less accurate."
_INACCURATE = (
    "Solution may be inaccurate. Its tick ended at time_limit, or could not reach tol. "
    "Loosen them, or solve with verbose=True for more information."
)


def options_for(call: Call) -> Options:
    return parse({"tol": "auto" if call.tol is None else call.tol, "time_limit": call.time_limit})


def reason_of(error: BaseException) -> str:
    """Say what went wrong, unless the error is one that must reach the program."""
    if error.__cause__ or not isinstance(error, CompileError | InfeasibleError):
        reraise_external(error)
    return str(error) if isinstance(error, Error) else f"It raised {error!r}."


class Failure(NamedTuple):
    """Why a call was not a tick."""

    reason: str
    is_proof: bool = False  # that the problem has no optimum
    was_tried: bool = True


class Ticker:
    def __init__(self, problem: cp.Problem, options: Options, plain_seconds: float) -> None:
        """Ticks give way to the plain solve if they keep taking longer than `plain_seconds`."""
        self._plain_seconds, self._slow_ticks = plain_seconds, 0
        self.tracker = SolvingTracker(problem, options)
        self._setbacks: Setbacks = {}
        self._last_failure = ""

    def tick(self, call: Call, recorder: Recorder, started: float) -> np.float64 | Failure:
        """Record a tick and return its value, or else change nothing."""
        if self._setbacks and is_waiting(self._setbacks, "tick"):
            self._setbacks = after_turn(self._setbacks)
            return Failure(self._last_failure, was_tried=False)
        held, compilation = recorder.values(), perf_counter() - started
        try:
            step, status = self.tracker.step(), cp.OPTIMAL
            if not (isfinite(step.objective) and step.status == "ok"):
                status = _other_status(step, call)
            if call.is_demanding and not self._is_accurate(step, call):
                recorder.put_back(held)
                return Failure(TOO_ACCURATE)
        except BaseException as error:
            recorder.put_back(held)
            if not isinstance(error, Exception):
                raise
            is_proof = isinstance(error, InfeasibleError | UnboundedError)
            return Failure(f"A tick failed. {reason_of(error)}", is_proof)
        value = np.float64(step.objective)
        recorder.record(value, status, step, partial(_multipliers, call.arguments))
        record_statistics(recorder.problem, step.time, step.prox_iters or step.steps, compilation)
        count_tick()
        self._slow_ticks = self._slow_ticks + 1 if step.time > self._plain_seconds else 0
        if self._slow_ticks >= _MOST_SLOW_TICKS:
            self.note_failure(_SLOWER)
        elif self._setbacks:
            self._setbacks = after_try(self._setbacks, "tick", True)
        if call.is_verbose:
            cp.settings.LOGGER.info(
                "Tick %d of cvxonline: status %s, value %.3e, in %.3e seconds.",
                *(step.k, status, value, step.time),
            )
        if status != cp.OPTIMAL:
            warn_as_cvxpy(_INACCURATE)
        return value

    def note_failure(self, reason: str) -> None:
        self._setbacks, self._last_failure = after_try(self._setbacks, "tick", False), reason

    def _is_accurate(self, step: Step, call: Call) -> bool:
        """Say whether a tick meets tolerances that are below those of most ticks."""
        if step.is_native and self.tracker.is_polyhedral:  # it is exact, but for rounding
            return call.residual >= TICK_ACCURACY or step.violation <= call.residual
        # A solver's gap is absolute for an objective below 1, and a tick's is a share of it.
        gap = TICK_ACCURACY * min(abs(step.objective), 1.0)
        return call.gap >= gap and call.residual >= TICK_ACCURACY


def _other_status(step: Step, call: Call) -> str:
    """Return CVXPY's word for a tick that was not "ok", or raise if a plain solve may do better."""
    if not isfinite(step.objective):
        raise StepError("The objective is not finite at its answer.")
    if call.time_limit is not None:
        return cp.USER_LIMIT
    if step.error_bound <= step._auditor.auto_distance(step._record):
        return cp.OPTIMAL_INACCURATE  # the caller's tol is out of reach
    raise StepError("It ended short of its tolerance.")


def _multipliers(arguments: dict[str, Any], step: Step) -> Any:
    return step._source.duals.of(step._record, arguments)

"""`problem.solve(method="online")`: one tick of a tracker that is kept with the problem."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxonline._errors import CompileError
from cvxonline._model.internals import record_solve
from cvxonline._runtime.tracker import Tracker, compile

# Keywords of an ordinary solve that ask for nothing here: a tick is always warm and silent.
_IDLE_KEYWORDS = ("warm_start", "verbose", "ignore_dpp", "enforce_dpp")


class _Kept:
    """A copy or a pickle of the problem starts with no tracker."""

    def __init__(self) -> None:
        self.tracker: Tracker | None = None
        self.options: dict[str, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Kept, ()


def solve_online(problem: cp.Problem, *args: Any, **options: Any) -> float:
    """Do one tick and return the objective. New options compile again, from the current values."""
    if args:
        raise CompileError('solve(method="online") takes its options as keywords, and no solver.')
    for keyword in _IDLE_KEYWORDS if options else ():
        options.pop(keyword, None)
    kept = vars(problem).get("_cvxonline") or vars(problem).setdefault("_cvxonline", _Kept())
    if kept.tracker is None or ((options or kept.options) and not _is_same(options, kept.options)):
        kept.tracker, kept.options = compile(problem, **options), options
    step = kept.tracker.step()
    status = cp.OPTIMAL if options.get("tol") and step.status == "ok" else cp.OPTIMAL_INACCURATE
    record_solve(problem, step.objective, status)
    return step.objective


def _is_same(new: Any, old: Any) -> bool:
    if (
        new is old
        or isinstance(new, cp.Expression | cp.Constraint)
        or isinstance(old, cp.Expression)
    ):
        return new is old
    if isinstance(new, Mapping) and isinstance(old, Mapping):
        return len(new) == len(old) and all(
            k in old and _is_same(v, old[k]) for k, v in new.items()
        )
    if isinstance(new, list | tuple) and isinstance(old, list | tuple):
        return len(new) == len(old) and all(map(_is_same, new, old))
    return bool(np.array_equal(new, old))


cp.Problem.register_solve("online", solve_online)

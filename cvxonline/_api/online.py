"""`problem.solve(method="online")`: one tick of a tracker that is kept with the problem."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxonline._api.tracker import SolvingTracker, Tracker
from cvxonline._compiler.options import parse
from cvxonline._errors import CompileError, warn_once
from cvxonline._model.internals import all_parameters
from cvxonline._model.solve_results import record_solve, record_statistics

# Keywords of an ordinary solve that ask for nothing here: a tick is always warm and silent.
_IDLE_KEYWORDS = frozenset(
    (
        "warm_start",
        "verbose",
        "solver_verbose",
        "bibtex",
        "ignore_dpp",
        "enforce_dpp",
        "canon_backend",
        "use_quad_obj",
    )
)
# Those that, when true, ask for what no tracker does.
OTHER_MODES = ("gp", "qcp", "nlp", "requires_grad")
_NO_PARAMETERS = (
    'This problem has no parameters, and method="online" takes only one step, which may end far '
    'from the optimum. Use method="warm" to solve it. To track it, build the problem once, with a '
    "cp.Parameter for what changes."
)
# The tracker lives on the problem, so the two are collected together.
_ATTRIBUTE = "_cvxonline"


class _Cached:
    """A problem's tracker, and the keywords that it was last called with."""

    def __init__(self, tracker: Tracker, keywords: dict[str, Any]) -> None:
        self.tracker = tracker
        # Copies, so that an edit to the user's dictionary of margins counts as a new option.
        self.keywords = {k: v.copy() if type(v) in (dict, list) else v for k, v in keywords.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        # A deep copy or a pickle of the problem has no tracker, and loads without this package.
        return tuple, ()


def solve_online(problem: cp.Problem, *args: Any, **keywords: Any) -> float:
    """Do one tick and return the objective. New options compile again, from the current values."""
    if args:
        raise CompileError(
            'solve(method="online") takes its options as keywords, and no solver. Remove it, or '
            'use method="warm" to keep the call as it is.'
        )
    cached = getattr(problem, _ATTRIBUTE, None)
    if not cached or ((keywords or cached.keywords) and not _is_same(keywords, cached.keywords)):
        cached = _renewed(problem, keywords, cached)
    step = cached.tracker.step()
    objective = step.objective
    is_optimal = keywords.get("tol") is not None and step.status == "ok"
    record_solve(problem, objective, cp.OPTIMAL if is_optimal else cp.OPTIMAL_INACCURATE)
    record_statistics(problem, step.time, step.prox_iters or step.steps)
    setattr(problem, _ATTRIBUTE, cached)  # only now, so that a failed tick loses no tracker
    return objective


def _renewed(problem: cp.Problem, keywords: dict[str, Any], cached: _Cached | None) -> _Cached:
    options = _options(keywords)
    if cached:
        old = _options(cached.keywords)
        if _is_same(options, old):
            return _Cached(cached.tracker, keywords)
        if _is_same(options.get("x0"), old.get("x0")):
            options.pop("x0", None)  # the run has left it behind
    tracker = SolvingTracker(problem, parse(options))
    if not (cached or options or all_parameters(problem)):
        warn_once(_NO_PARAMETERS)
    return _Cached(tracker, keywords)


def _options(keywords: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in keywords.items()
        if value is not None and name not in _IDLE_KEYWORDS and (name not in OTHER_MODES or value)
    }


def _is_same(new: Any, old: Any) -> bool:
    """Compare options, without the `==` that builds a constraint from an expression."""
    if new is old:
        return True
    if type(new) is float and type(old) is float:
        return new == old
    if isinstance(new, dict | Mapping) and isinstance(old, dict | Mapping):
        for key, value in new.items():
            if key not in old or not (value is old[key] or _is_same(value, old[key])):
                return False
        return len(new) == len(old)
    if isinstance(new, list | tuple) and isinstance(old, list | tuple):
        return len(new) == len(old) and all(map(_is_same, new, old))
    if any(isinstance(option, cp.Expression | Mapping) for option in (new, old)):
        return False
    return bool(np.array_equal(new, old))


cp.Problem.register_solve("online", solve_online)

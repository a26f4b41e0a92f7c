"""`problem.solve(method="warm")`: the answer of a plain solve, from a tracker where that pays."""

from functools import cached_property, partial
from math import inf, isfinite
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np

from cvxonline._api.first_solve import solve_small_qp
from cvxonline._api.online import OTHER_MODES
from cvxonline._api.results import Step
from cvxonline._api.tracker import SolvingTracker, Tracker
from cvxonline._backoff import Setbacks, after_try, after_turn, is_waiting
from cvxonline._compiler.options import parse
from cvxonline._errors import (
    Error,
    InfeasibleError,
    StepError,
    UnboundedError,
    warn_once,
)
from cvxonline._external import reraise_external
from cvxonline._model.cloning import freezes_parameters
from cvxonline._model.internals import everything, hidden_parameters, kind
from cvxonline._model.solve_results import (
    SOLVE_ARGUMENTS,
    Recorder,
    forget_compilation,
    is_dpp,
    is_installed,
    plain_solve,
    record_statistics,
)

# It lives on the problem, so the two are collected together.
_ATTRIBUTE = "_cvxonline_warm"
# These solvers have an option of the same name and meaning.
_TAKE_TIME_LIMIT = ("CLARABEL", "CUOPT", "HIGHS", "OSQP")


def solve_warm(
    problem: cp.Problem, *args: Any, tol: Any = None, time_limit: Any = None, **arguments: Any
) -> Any:
    """Solve, set all that a plain solve sets, and return the optimal value."""
    started = perf_counter()
    if len(args) > len(SOLVE_ARGUMENTS):
        raise TypeError(f"solve() takes at most {len(SOLVE_ARGUMENTS)} positional arguments.")
    if args:
        arguments = dict(**dict(zip(SOLVE_ARGUMENTS, args)), **arguments)
    if not (loop := getattr(problem, _ATTRIBUTE, None)):
        loop = _Loop(problem)
        setattr(problem, _ATTRIBUTE, loop)
    return loop.solve(arguments, tol, None if time_limit == inf else time_limit, started)


class _Loop:
    """A problem's tracker, and what is remembered of the calls so far."""

    def __init__(self, problem: cp.Problem) -> None:
        self._problem, trees = problem, everything(problem)
        self._has_parameters = any(isinstance(tree, cp.Parameter) for tree in trees)
        # These are likely to be refused. Compiling at once says why in the first call.
        self._may_be_refused = problem.is_mixed_integer() or any(
            kind(tree) == "FiniteSet" or hidden_parameters(tree) for tree in trees
        )
        self._is_first, self._has_warned = True, False
        self._tracker: Tracker | None = None
        self._limits: tuple[Any, Any] | None = None  # the tracker's tol and time_limit
        self._refusal = ""  # why there can be no tracker
        self._setbacks: Setbacks = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, ()  # a pickle of the problem has no tracker, and loads without this package

    def __deepcopy__(self, memo: dict[int, Any]) -> tuple[()]:
        """Leave a deep copy of the problem with no tracker, and fit to be solved."""
        forget_compilation(memo.values())
        return ()

    def solve(self, arguments: dict[str, Any], tol: Any, time_limit: Any, started: float) -> Any:
        if arguments:
            if reason := _unsupported(arguments):
                return self._plain(arguments, time_limit, reason)
            if _is_invalid(self._problem, arguments):
                return self._plain(arguments, time_limit)
        if tol is None and time_limit is None and not self._may_be_refused:
            if not self._has_parameters:
                return self._plain(arguments, time_limit)
            if self._is_first:
                return self._first(arguments)
        if (tol, time_limit) != self._limits and not self._refusal:
            self._compile(tol, time_limit)
        if self._tracker is None:
            return self._plain(arguments, time_limit, self._refusal)
        if is_waiting(self._setbacks, "tick"):
            self._setbacks = after_turn(self._setbacks)
            return self._plain(arguments, time_limit)
        outcome = self._tick(self._tracker, arguments, time_limit, started)
        if not isinstance(outcome, Exception):
            return outcome
        # Even a proof that there is no answer is left to the caller's solver, which may forgive a
        # slight infeasibility, and whose status and certificate the program expects.
        value = self._plain(arguments, time_limit)
        is_proof = isinstance(outcome, InfeasibleError | UnboundedError)
        if not is_proof or self._problem.status in cp.settings.SOLUTION_PRESENT:
            self._setbacks = after_try(self._setbacks, "tick", False)
            self._warn(f"A tick failed. {_reason(outcome)}")
        return value

    def _first(self, arguments: dict[str, Any]) -> Any:
        # With `verbose`, the caller wants to see CVXPY's own report.
        ignore_dpp = bool(arguments.get("ignore_dpp"))
        if arguments.get("verbose") or not solve_small_qp(self._problem, ignore_dpp):
            self._plain(arguments, None)
        self._is_first = False
        return self._problem.value

    def _compile(self, tol: Any, time_limit: Any) -> None:
        options = parse({"tol": "auto" if tol is None else tol, "time_limit": time_limit})
        try:
            self._tracker = SolvingTracker(self._problem, options)
        except Exception as error:
            reraise_external(error)
            self._tracker, self._refusal = None, _reason(error)
        self._limits, self._is_first, self._setbacks = (tol, time_limit), False, {}

    def _tick(
        self, tracker: Tracker, arguments: dict[str, Any], time_limit: Any, started: float
    ) -> np.float64 | Exception:
        """Record a tick and return its value, or else change nothing and return why it failed."""
        recorder = self._recorder
        held, compilation = recorder.values(), perf_counter() - started
        try:
            step = tracker.step()
            status = _status(step, time_limit)
        except BaseException as error:
            recorder.put_back(held)
            if not isinstance(error, Exception):
                raise
            reraise_external(error)
            return error
        value = np.float64(step.objective)
        recorder.record(value, status, step, partial(_multipliers, arguments))
        record_statistics(self._problem, step.time, step.prox_iters or step.steps, compilation)
        if self._setbacks:
            self._setbacks = after_try(self._setbacks, "tick", True)
        if arguments.get("verbose"):
            cp.settings.LOGGER.info(
                "Tick %d of cvxonline: status %s, value %.3e, in %.3e seconds.",
                *(step.k, status, step.objective, step.time),
            )
        return value

    def _plain(self, arguments: dict[str, Any], time_limit: Any, reason: str = "") -> Any:
        """Solve as the caller wrote it. What CVXPY raises is raised with no warning of ours."""
        problem, arguments = self._problem, dict(arguments)
        if time_limit is not None and _solver(problem, arguments) in _TAKE_TIME_LIMIT:
            arguments["time_limit"] = time_limit
        # CVXPY would warn that later solves will be no faster, which is not so with a tracker.
        is_tracked = self._has_parameters and not (reason or arguments.get("enforce_dpp"))
        if is_tracked and not is_dpp(problem):
            arguments["ignore_dpp"] = True
        recompile = self._may_be_refused and self._freezes_parameters
        value = plain_solve(problem, arguments, recompile)
        if reason:
            self._warn(reason)
        return value

    def _warn(self, reason: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn_once(f'method="warm" used the plain solve, which is no faster. {reason}')

    @cached_property
    def _freezes_parameters(self) -> bool:
        return freezes_parameters(self._problem)

    @cached_property
    def _recorder(self) -> Recorder:
        return Recorder(self._problem)


def _unsupported(arguments: dict[str, Any]) -> str:
    """Return why these arguments rule a tracker out, if they do."""
    for name in OTHER_MODES:
        if arguments.get(name):
            return f"A tracker cannot do what {name}=True asks for."
    if not isinstance(arguments.get("solver"), str | None):
        return "A tracker cannot run a custom solver."
    return ""


def _is_invalid(problem: cp.Problem, arguments: dict[str, Any]) -> bool:
    """Say whether CVXPY is likely to refuse these arguments, whatever the parameters' values."""
    if arguments.get("solver") is not None and not is_installed(arguments["solver"]):
        return True
    return bool(arguments.get("enforce_dpp")) and (
        arguments.get("ignore_dpp") or not is_dpp(problem)
    )


def _solver(problem: cp.Problem, arguments: dict[str, Any]) -> str:
    """Return the name of the caller's solver, or of the default where a solve may never end."""
    if arguments.get("solver") is None and problem.is_mixed_integer() and problem.is_lp():
        return "HIGHS"
    return str(arguments.get("solver")).upper()


def _status(step: Step, time_limit: Any) -> str:
    """Return CVXPY's word for how a tick ended, or raise if a plain solve might do better."""
    if not isfinite(step.objective):
        raise StepError("The objective is not finite at its answer.")
    if step.status == "ok":
        return cp.OPTIMAL
    if time_limit is not None:
        return cp.USER_LIMIT
    if step.error_bound <= step._auditor.auto_distance(step._record):
        return cp.OPTIMAL_INACCURATE  # the caller's tol is out of reach
    raise StepError("It ended short of its tolerance.")


def _multipliers(arguments: dict[str, Any], step: Step) -> Any:
    return step._source.duals.of(step._record, arguments)


def _reason(error: BaseException) -> str:
    return str(error) if isinstance(error, Error) else f"It raised {error!r}."


cp.Problem.register_solve("warm", solve_warm)

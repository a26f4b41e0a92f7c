"""`problem.solve(method="warm")`: the answer of a plain solve, from a tracker where that pays.

A problem that is solved again gets a tracker of its own. One that is new may belong to a family.
"""

from collections import Counter
from functools import cached_property
from math import inf
from time import perf_counter
from typing import Any

import cvxpy as cp

from cvxonline._errors import warn_once
from cvxonline._model.cloning import freezes_parameters
from cvxonline._model.internals import everything, hidden_parameters, kind
from cvxonline._model.outline import NoOutline, Outline
from cvxonline._model.solve_results import Clones, Recorder, Solve, forget_compilation, plain_solve
from cvxonline._warm import memory
from cvxonline._warm.arguments import Call, as_keywords
from cvxonline._warm.family import Family
from cvxonline._warm.first_solve import solve_small_qp
from cvxonline._warm.report import count_plain
from cvxonline._warm.ticker import Failure, Ticker, options_for, reason_of

# It lives on the problem, so the two are collected together.
_ATTRIBUTE = "_cvxonline_warm"
# Under `warm()`, a problem that its family serves gets its own tracker after this many calls.
_MOST_FAMILY_CALLS = 16
_INVALID = "CVXPY is likely to refuse the call's arguments."
_EARLY = "The problem had not been solved often enough, with these arguments, to repay a compile."
_UNCHANGED = "The problem was solved again, and has no parameters."
_NO_OPTIMUM = "A tick found no optimum, which is left to the caller's solver to confirm."


def solve_warm(problem: cp.Problem, *args: Any, **keywords: Any) -> Any:
    """Solve, set all that a plain solve sets, and return the optimal value."""
    return solve(problem, args, keywords, None)


def solve(
    problem: Any, args: tuple[Any, ...], keywords: dict[str, Any], plain: Solve | None
) -> Any:
    started = perf_counter()
    if not (history := problem.__dict__.get(_ATTRIBUTE)):
        history = problem.__dict__[_ATTRIBUTE] = _ProblemHistory(problem)
    return history.solve(as_keywords(args, keywords) if args else keywords, plain, started)


class _ProblemHistory:
    """A problem's tracker, and what is remembered of the calls so far."""

    def __init__(self, problem: cp.Problem) -> None:
        self._problem, self._has_warned = problem, False
        # The last call, if the problem's own tracker served it.
        self._last_call: Call | None = None
        self._ticker: Ticker | None = None
        self._limits: tuple[Any, Any] | None = None  # the tracker's tol and time_limit
        self._refusal = ""  # why there can be no tracker
        self._solves = Counter[Any]()  # that gave an answer, by the kind of call
        self._is_new, self._family_calls, self._digest = True, 0, 0
        self._has_parameters = False
        self._may_be_refused = False  # it has integers, or a parameter that shapes a cone
        self._plain_seconds = inf  # of the last solve before a compile
        self._why_no_family = _UNCHANGED  # for a problem with no parameters

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, ()  # a pickle of the problem has no tracker, and loads without this package

    def __deepcopy__(self, memo: dict[int, Any]) -> tuple[()]:
        """Leave a deep copy of the problem with no tracker, and fit to be solved."""
        forget_compilation(memo.values())
        return ()

    def solve(self, arguments: dict[str, Any], plain: Solve | None, started: float) -> Any:
        call, ticker = self._last_call, self._ticker
        if not (call and ticker and call.is_repeated_by(arguments, plain)):
            return self._choose(Call(self._problem, arguments, plain), started)
        outcome = ticker.tick(call, self._recorder, started)
        return self._fall_back(outcome, ticker, call) if type(outcome) is Failure else outcome

    def _choose(self, call: Call, started: float) -> Any:
        if call.refusal or call.is_invalid:
            value = self._plain(call, call.refusal or _INVALID, is_tracked=False)
            return self._warned(call, call.refusal, value)
        if self._is_new or self._stays_in_family(call):
            outline = self._outline()
            # A problem with parameters and limits compiles at once, so that no later call does.
            if outline and not (self._may_be_refused or (call.has_limits and outline.parameters)):
                return self._with_family(call, outline, started)
        return self._with_own_tracker(call, started)

    def _stays_in_family(self, call: Call) -> bool:
        """Say whether a problem that is solved again keeps using its family's tracker."""
        if not (self._family_calls and self._has_parameters):
            return bool(self._family_calls)
        return call.is_implicit and self._family_calls < _MOST_FAMILY_CALLS

    def _outline(self) -> Outline | None:
        self._is_new = False
        try:
            outline = Outline(self._problem)
        except NoOutline as error:
            outline, self._why_no_family = None, f"A rebuilt problem is not recognised if {error}."
        if outline and not outline.holds_parameters:
            self._has_parameters = bool(outline.parameters)
            return outline
        trees = everything(self._problem)
        self._has_parameters = any(isinstance(tree, cp.Parameter) for tree in trees)
        self._may_be_refused = self._problem.is_mixed_integer() or any(
            kind(tree) == "FiniteSet" or hidden_parameters(tree) for tree in trees
        )
        return outline

    def _with_family(self, call: Call, outline: Outline, started: float) -> Any:
        options, family = options_for(call), memory.borrow(outline, call.kind)
        self._digest = outline.digest
        try:
            if not (reason := family.take(self._problem, outline, options, call.patience)):
                self._family_calls += 1
                self._solves[call.kind] += 1
                return self._family_tick(call, outline, family, started)
            self._family_calls = 0
            if call.has_limits:
                value = self._with_own_tracker(call, started)
            else:
                value = self._before_compile(call, reason)
                family.plain_seconds = min(family.plain_seconds, self._plain_seconds)
            family.solves += 1
            return self._warned(call, family.refusal, value)
        finally:
            memory.give_back(family)

    def _family_tick(self, call: Call, outline: Outline, family: Family, started: float) -> Any:
        template, ticker = family.template, family.ticker
        assert template and ticker
        clones = Clones(template.variables, template.constraints, outline.constraints)
        outcome = ticker.tick(call, Recorder(self._problem, outline.variables, clones), started)
        return self._fall_back(outcome, ticker, call) if type(outcome) is Failure else outcome

    def _with_own_tracker(self, call: Call, started: float) -> Any:
        # Compiling at once says in the first call why a problem is refused.
        if not (call.has_limits or (self._may_be_refused and not call.is_implicit)):
            if not self._has_parameters:
                return self._before_compile(call, self._why_no_family)
            if not self._is_compile_due(call):
                return self._before_compile(call, _EARLY)
        if call.limits != self._limits and not self._refusal:
            self._compile(call)
        if (ticker := self._ticker) is None:
            value = self._plain(call, self._refusal, is_tracked=False)
            return self._warned(call, self._refusal, value)
        self._last_call = call
        outcome = ticker.tick(call, self._recorder, started)
        return self._fall_back(outcome, ticker, call) if type(outcome) is Failure else outcome

    def _is_compile_due(self, call: Call) -> bool:
        """Under `warm()` each kind of call counts apart, so that comparing solvers still does."""
        if call.is_implicit:
            return self._solves[call.kind] >= call.patience
        return bool(self._ticker or self._solves)

    def _compile(self, call: Call) -> None:
        options, slowest = options_for(call), self._plain_seconds if call.is_implicit else inf
        if not call.is_implicit:
            memory.forget(self._digest)  # each of its problems would compile anyway
        try:
            self._ticker = Ticker(self._problem, options, slowest)
        except Exception as error:
            self._ticker, self._refusal = None, reason_of(error)
        self._limits, self._last_call = call.limits, None

    def _before_compile(self, call: Call, reason: str) -> Any:
        """Solve with no tracker, where one may come later."""
        problem, ignore_dpp = self._problem, bool(call.arguments.get("ignore_dpp"))
        # With `verbose`, the caller wants to see CVXPY's own report.
        may_solve_here = self._has_parameters and not (call.is_implicit or call.is_verbose)
        started = perf_counter()
        if may_solve_here and solve_small_qp(problem, ignore_dpp):
            count_plain(reason)
        else:
            self._plain(call, reason, is_tracked=True)
        self._solves[call.kind] += 1
        self._plain_seconds = perf_counter() - started
        return problem.value

    def _fall_back(self, failure: Failure, ticker: Ticker, call: Call) -> Any:
        # Even a proof that there is no answer is left to the caller's solver, which may forgive a
        # slight infeasibility, and whose status and certificate the program expects.
        value = self._plain(call, _NO_OPTIMUM if failure.is_proof else failure.reason, True)
        is_confirmed = failure.is_proof and self._problem.status not in cp.settings.SOLUTION_PRESENT
        if is_confirmed or not failure.was_tried:
            return value
        ticker.note_failure(failure.reason)
        return self._warned(call, failure.reason, value)

    def _plain(self, call: Call, reason: str, is_tracked: bool) -> Any:
        """Solve as the caller wrote it. What CVXPY raises is raised with no warning of ours."""
        count_plain(reason)
        arguments = call.for_plain_solve(self._problem, is_tracked and self._has_parameters)
        recompile = self._may_be_refused and self._freezes_parameters
        return plain_solve(self._problem, arguments, recompile, call.plain)

    def _warned(self, call: Call, reason: str, value: Any) -> Any:
        """Under `warm()` the report says why, and the program sees nothing new."""
        if reason and not (self._has_warned or call.is_implicit):
            self._has_warned = True
            warn_once(f'method="warm" used the plain solve, which is no faster. {reason}')
        return value

    @cached_property
    def _freezes_parameters(self) -> bool:
        return freezes_parameters(self._problem)

    @cached_property
    def _recorder(self) -> Recorder:
        return Recorder(self._problem, self._problem.variables())


cp.Problem.register_solve("warm", solve_warm)

"""What the arguments of one `solve()` ask for, and whether a tick can give it."""

import re
from collections.abc import Hashable, Iterator, Mapping
from math import inf
from numbers import Real
from typing import Any

import cvxpy as cp

from cvxonline._api.online import OTHER_MODES
from cvxonline._model.solve_results import (
    SOLVE_ARGUMENTS,
    Solve,
    default_solver,
    is_dpp,
    is_installed,
)

# These solvers have an option of the same name and meaning.
_TAKE_TIME_LIMIT = ("CLARABEL", "CUOPT", "HIGHS", "OSQP")
# Solvers name their options alike. `_IRRELEVANT` tolerances say nothing of the answer's error.
_CAP = re.compile(r"^(?!.*(refine|scaling|equilib|log)).*(iter|max_?it|time|limit)", re.IGNORECASE)
_OUTPUT = re.compile(r"file|write|callback", re.IGNORECASE)
_TOLERANCE = re.compile(r"tol|^eps|accuracy|gap", re.IGNORECASE)
_OF_GAP = re.compile(r"gap|^(abs|rel)tol", re.IGNORECASE)
_IRRELEVANT = re.compile(r"_inf(eas)?(_|$)|refine|reduced|inacc|mip|ktratio", re.IGNORECASE)
# What any tick gives, and what one on an exact kernel gives.
TICK_ACCURACY, EXACT_ACCURACY = 1e-8, 1e-13
TOO_ACCURATE = "The call asks its solver for more accuracy than a tick gives."


def as_keywords(args: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any]:
    if len(args) > len(SOLVE_ARGUMENTS):
        raise TypeError(f"solve() takes at most {len(SOLVE_ARGUMENTS)} positional arguments.")
    return dict(**dict(zip(SOLVE_ARGUMENTS, args)), **keywords)


class Call:
    """The arguments of a solve. With the keyword, `tol` and `time_limit` are the tracker's.

    A call is *implicit* if `warm()` made it warm. Its author then meant all options for the solver.

    Attributes:
        plain: The solve that `warm()` has replaced, if the call is implicit.
        refusal: Why no tick can stand for it, if none can.
        is_invalid: Whether CVXPY is likely to refuse it, whatever the parameters' values.
        is_demanding: Whether it asks for more accuracy than every tick has.
        patience: How many plain solves come before a compile.
        gap, residual: The least tolerances that it gives its solver.
        kind: Equal for calls that CVXPY would accept or refuse alike, and that one tracker serves.
    """

    def __init__(self, problem: cp.Problem, given: dict[str, Any], plain: Solve | None) -> None:
        self.plain, self.is_verbose = plain, bool(given.get("verbose"))
        self.is_implicit = plain is not None
        self.arguments, solver = dict(given), given.get("solver")
        self.patience = 2 if self.is_implicit else 1
        # A container could be edited in place, and an array cannot be compared.
        self._given = given if all(isinstance(v, Hashable) for v in given.values()) else None
        self.tol = self.time_limit = None
        if not self.is_implicit and isinstance(solver, str | None):
            self.tol = self.arguments.pop("tol", None)
            limit = self.arguments.pop("time_limit", None)
            self.time_limit = None if limit == inf else limit
        self.limits = self.tol, self.time_limit
        self.has_limits = self.tol is not None or self.time_limit is not None
        self.gap = self.residual = inf
        self.refusal = _unsupported(given) or (self._read_options() if self.is_implicit else "")
        self.is_demanding = min(self.gap, self.residual) < TICK_ACCURACY
        self.is_invalid = not self.refusal and _is_invalid(problem, given)
        chosen = [(k, repr(v) if k in SOLVE_ARGUMENTS else "") for k, v in self.arguments.items()]
        self.kind = repr(self.limits), *sorted(chosen)

    def is_repeated_by(self, given: dict[str, Any], plain: Solve | None) -> bool:
        return plain is self.plain and given == self._given

    def for_plain_solve(self, problem: cp.Problem, is_tracked: bool) -> dict[str, Any]:
        arguments = dict(self.arguments)
        # CVXPY would warn that later solves will be no faster, which is not so with a tracker.
        is_tracked = is_tracked and not (self.is_implicit or arguments.get("enforce_dpp"))
        if is_tracked and not is_dpp(problem):
            arguments["ignore_dpp"] = True
        if self.time_limit is not None:
            solver = arguments.get("solver") or default_solver(problem, arguments)
            if solver.upper() in _TAKE_TIME_LIMIT:
                arguments["time_limit"] = self.time_limit
        return arguments

    def _read_options(self) -> str:
        options = {k: v for k, v in self.arguments.items() if k not in SOLVE_ARGUMENTS}
        for name, value in _flattened(options):
            if _OUTPUT.search(name):
                return f"The call asks its solver for output, with {name}=."
            if not _TOLERANCE.search(name):
                if _CAP.search(name):
                    return f"The call limits its solver, with {name}=."
            elif value is not None and not _IRRELEVANT.search(name):
                asked = float(value) if isinstance(value, Real) else 0.0
                if _OF_GAP.search(name):
                    self.gap = min(self.gap, asked)
                else:
                    self.residual = min(self.residual, asked)
        return TOO_ACCURATE if min(self.gap, self.residual) < EXACT_ACCURACY else ""


def _flattened(options: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in options.items():
        yield from _flattened(value) if isinstance(value, Mapping) else [(str(name), value)]


def _unsupported(arguments: dict[str, Any]) -> str:
    for name in OTHER_MODES:
        if arguments.get(name):
            return f"A tracker cannot do what {name}=True asks for."
    if not isinstance(arguments.get("solver"), str | None):
        return "A tracker cannot run a custom solver."
    return ""


def _is_invalid(problem: cp.Problem, arguments: dict[str, Any]) -> bool:
    if arguments.get("solver") is not None and not is_installed(arguments["solver"]):
        return True
    return bool(arguments.get("enforce_dpp")) and bool(
        arguments.get("ignore_dpp") or not is_dpp(problem)
    )

"""The options of `compile`, checked."""

import math
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import cvxpy as cp
import numpy as np

from cvxonline._errors import CompileError, ScheduleError, suggestion
from cvxonline._solvers.choice import SOLVERS

# What to do about the keywords that are left over from a plain solve, by a pattern of their names.
_SOLVE_KEYWORDS = {
    "solver": "Remove it, since a tracker chooses its own solvers.",
    "gp|qcp|nlp": "A tracker takes only problems that are convex as written.",
    "requires_grad": "A tracker does not differentiate its answer.",
    "eps(_.*)?|tol_.*|(abs|rel|feas)tol.*|.*_tolerance": (
        'To ask for accuracy, pass tol="auto", or as tol= a distance from the minimiser.'
    ),
    "max_?iters?": "To limit a tick's work, pass steps= or time_limit=.",
}


@dataclass(frozen=True)
class Schedule:
    """An option that is `function(k)` at tick k. `check` is the option's own parser."""

    name: str
    function: Callable[[int], Any]
    check: Callable[[str, Any], Any]

    def at(self, k: int) -> Any:
        value = self.function(k)
        try:
            return self.check(f"{self.name} at tick {k}", value)
        except CompileError as error:
            raise ScheduleError(str(error)) from None


@dataclass(frozen=True, eq=False)
class Options:
    x0: Any = None
    step_size: float | str | Schedule | None = None
    steps: int | None = None
    closed_form: bool = True
    prox_solver: str | None = None
    prox_iters: int | Schedule | None = None
    nonsmooth: tuple[Any, ...] = ()
    gradient: Any = None
    measured: tuple[Any, ...] = ()
    margin: Any = None
    feasible: bool = False
    tol: float | str | None = None
    time_limit: float | None = None
    accelerate: bool = False
    metric: str | None = None
    predict: int = 0
    native: bool | None = None

    @property
    def converges(self) -> bool:
        """Whether a tick keeps stepping until it meets a goal."""
        return self.tol is not None or self.time_limit is not None

    @property
    def given_step(self) -> float | Schedule | None:
        return None if isinstance(self.step_size, str) else self.step_size

    @property
    def distance(self) -> float | None:
        """`tol`, where it is a number."""
        return None if isinstance(self.tol, str) else self.tol

    @property
    def has_black_box(self) -> bool:
        return getattr(self.gradient, "cost", None) is not None and not callable(self.gradient)

    def beyond_the_paper(self) -> list[str]:
        """Return the options that make a tick something other than steps of equation [8]."""
        names = [n for n in ("tol", "time_limit", "accelerate", "metric") if getattr(self, n)]
        return names + ["predict"] * (self.predict > 1)


def parse(given: Mapping[str, Any]) -> Options:
    """Check every option. None stands for the default."""
    names = [field.name for field in fields(Options)]
    for name in given:
        if name not in names:
            raise CompileError(f"Unknown option {name!r}. {_advice(name, names)}")
    return Options(
        **{
            name: _PARSERS.get(name, lambda name, value: value)(name, value)
            for name, value in given.items()
            if value is not None
        }
    )


def _advice(name: str, names: list[str]) -> str:
    for pattern, advice in _SOLVE_KEYWORDS.items():
        if re.fullmatch(pattern, name):
            return f'{advice} To keep the call as it is, use problem.solve(method="warm").'
    return suggestion(name, names)


def number(name: str, value: Any, zero: bool = False) -> float:
    """Return a finite number that is positive, or zero if that is allowed."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        # A whole number may be too large for a float.
        real = math.inf if isinstance(value, int) and value.bit_length() > 1023 else float(value)
        if 0 < real < math.inf or (zero and real == 0):
            return real
    raise CompileError(
        f"{name} must be a {'nonnegative' if zero else 'positive'} number, got {value!r}."
    )


def count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return min(int(value), sys.maxsize)  # no run can tell a larger one from this
    raise CompileError(f"{name} must be a whole number of at least {least}, got {value!r}.")


def _whole(name: str, value: Any) -> int:
    """A formula such as `np.ceil(np.sqrt(k))` gives a float."""
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return count(name, int(value) if is_whole else value)


def _or_schedule(parser: Callable[[str, Any], Any], check: Callable[[str, Any], Any]) -> Any:
    return lambda name, value: (
        Schedule(name, value, check) if callable(value) else parser(name, value)
    )


def _flag(name: str, value: Any) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise CompileError(f"{name} must be True or False, got {value!r}.")


def _choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    for choice in choices:
        if isinstance(value, str) and value.lower() == choice.lower():
            return choice
    word = str(value).upper() if choices[0].isupper() else value
    raise CompileError(f"Unknown {name} {value!r}. {suggestion(word, choices)}")


def _number_or(word: str) -> Callable[[str, Any], float | str]:
    return lambda name, value: (
        _choice(name, value, (word,)) if isinstance(value, str) else number(name, value)
    )


def _expressions(name: str, value: Any) -> tuple[Any, ...]:
    items = tuple(value) if isinstance(value, list | tuple | set) else (value,)
    for item in items:
        if not isinstance(item, cp.Expression):
            raise CompileError(f"{name} must be a list of CVXPY expressions, got {item!r}.")
    return items


def _margin(name: str, value: Any) -> Any:
    if not isinstance(value, Mapping):
        return number(name, value, zero=True) or None
    return {key: number(name, size, zero=True) for key, size in value.items()} or None


def _gradient(name: str, value: Any) -> Any:
    if isinstance(value, type) or not (callable(value) or hasattr(value, "_estimate")):
        raise CompileError(
            f"{name} must be Noisy(std), Bandit(points, radius), or a function from a point to "
            f"the gradient there, got {value!r}."
        )
    return value


_PARSERS: dict[str, Any] = {
    "step_size": _or_schedule(_number_or("backtracking"), number),
    "steps": count,
    "closed_form": _flag,
    "prox_solver": lambda name, value: _choice(name, value, tuple(SOLVERS)),
    "prox_iters": _or_schedule(count, _whole),
    "nonsmooth": _expressions,
    "gradient": _gradient,
    "measured": _expressions,
    "margin": _margin,
    "feasible": _flag,
    "tol": _number_or("auto"),
    "time_limit": number,
    "accelerate": _flag,
    "native": _flag,
    "metric": lambda name, value: _choice(name, value, ("diagonal", "hessian")),
    "predict": lambda name, value: count(name, value, least=0),
}

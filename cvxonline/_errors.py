"""The exceptions and the warning that the package raises."""

import copy
import difflib
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, TypeVar

import cvxpy as cp

from cvxonline._locks import process_lock

# All threads share the warning filters, and two that restore them out of turn leave one behind.
_FILTERS = process_lock()
_CANONICALISING = r"cvxonline\._(graph|model|solvers|prox|warm)\.|cvxpy|scipy|numpy"
_ADVISING = ContextVar("advising", default=True)
# For each line of the user's and each message, the warning filters under which it was issued.
_ISSUED: dict[tuple[str, int, str], object] = {}

T = TypeVar("T")


class Error(Exception):
    """Base class of every cvxonline error."""


class CompileError(Error):
    """The problem is not convex, has integer variables, or an option is wrong."""


class ParameterError(Error, ValueError):
    """A tick's values are not valid. The tracker is left as it was."""


class ScheduleError(ParameterError):
    """A schedule gave a bad value. It would give it again, so it ends a run of many ticks."""


class InfeasibleError(Error):
    """No point meets the constraints at this tick. The tracker is left as it was."""


class StepError(Error, cp.SolverError):
    """A solver failed or the iterates diverged. The tracker is left as it was."""


class UnboundedError(StepError):
    """A solver proved that its program has no minimum."""


class CheckpointError(Error, ValueError):
    """A checkpoint is damaged, too new, or from another model. The tracker is left as it was."""


class TrackingWarning(UserWarning):
    """The tracker runs, but is likely to follow the optimum badly."""


def suggestion(word: object, known: Iterable[str]) -> str:
    """Return a sentence that names the nearest known word, or lists a few."""
    known = list(known)
    nearest = difflib.get_close_matches(str(word), known, n=1, cutoff=0.7)
    nearest += [name for name in known if len(name) > 2 and str(word).startswith(name)]
    nearest += difflib.get_close_matches(str(word), known, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    listed = ", ".join(map(repr, known[:20])) + (", ..." if len(known) > 20 else "")
    return f"The choices are {listed}." if known else "There are none to choose from."


def attempted(tick: Callable[..., T], *args: Any) -> T | Error:
    """Return a tick's result, or its error without the frames that would keep the tick alive."""
    try:
        return tick(*args)
    except ScheduleError:
        raise
    except Error as error:
        return copy.copy(error)


@contextmanager
def as_parameter_error() -> Iterator[None]:
    """For the check of an option, when it is used on a value that comes after compiling."""
    try:
        yield
    except CompileError as error:
        raise ParameterError(str(error)) from None


def warn(message: str) -> None:
    """Issue a TrackingWarning that points at the user's own line."""
    if _ADVISING.get():
        warnings.warn(message, TrackingWarning, stacklevel=_users_frame()[1])


def warn_as_cvxpy(message: str) -> None:
    """Issue one of CVXPY's own warnings, which programs filter by its class and its first words."""
    warnings.warn(message, UserWarning, stacklevel=_users_frame()[1])


def warn_once(message: str) -> None:
    """Warn once from each of the user's lines, although a loop may make a new problem each time.

    Python would repeat it, since `silenced` makes it forget which warnings it has shown.
    """
    frame = _users_frame()[0]
    # CVXPY numbers the names of new variables.
    key = frame.f_code.co_filename, frame.f_lineno, re.sub(r"\d+", "", message)
    if _ISSUED.get(key) is not warnings.filters:
        warn(message)
        _ISSUED[key] = warnings.filters


@contextmanager
def unadvised() -> Iterator[None]:
    """Issue no TrackingWarning from this thread, as when options are only being tried."""
    token = _ADVISING.set(False)
    try:
        yield
    finally:
        _ADVISING.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Hide what CVXPY says of problems that the user never wrote. One thread enters at a time."""
    with _FILTERS, warnings.catch_warnings():
        # Named modules only, so that what other threads have to say still gets through.
        warnings.filterwarnings("ignore", module=_CANONICALISING)
        yield


def _users_frame() -> tuple[FrameType, int]:
    """Return the innermost frame outside this package and CVXPY, and its level for the caller."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and _package(frame) in ("cvxonline", "cvxpy"):
        frame, level = frame.f_back, level + 1
    return frame, level


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]

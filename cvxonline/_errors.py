"""The exceptions and the warning that the package raises."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from types import FrameType


class Error(Exception):
    """Base class of every cvxonline error."""


class CompileError(Error):
    """The problem is not convex, has integer variables, or an option is wrong."""


class ParameterError(Error, ValueError):
    """A tick's values are not valid. The tracker is left as it was."""


class InfeasibleError(Error):
    """No point meets the constraints at this tick. The tracker is left as it was."""


class StepError(Error):
    """A solver failed or the iterates diverged. The tracker is left as it was."""


class CheckpointError(Error, ValueError):
    """A checkpoint is damaged, too new, or from another model. The tracker is left as it was."""


class TrackingWarning(UserWarning):
    """The tracker runs, but is likely to follow the optimum badly."""


def suggestion(word: object, known: Iterable[str]) -> str:
    """Return a sentence that names the nearest known word, or lists a few."""
    known = list(known)
    nearest = difflib.get_close_matches(str(word), known, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    listed = ", ".join(map(repr, known[:20])) + (", ..." if len(known) > 20 else "")
    return f"The choices are {listed}." if known else "There are none to choose from."


def warn(message: str) -> None:
    """Issue a TrackingWarning that points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and _package(frame) in ("cvxonline", "cvxpy"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TrackingWarning, stacklevel=level)


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]

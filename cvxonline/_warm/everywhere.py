"""Give every `solve()` the warm method, by replacing a few of CVXPY's functions for a while."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any

import cvxpy as cp

from cvxonline._locks import process_lock
from cvxonline._model.internals import Leaf
from cvxonline._model.setter import with_short_cut
from cvxonline._model.solve_results import IS_PLAIN, plain_solve
from cvxonline._warm.method import solve
from cvxonline._warm.report import OPEN, Report

_LOCK = process_lock()
# Each holds what undoes it: the replacements, and the block that IPython's extension opened.
_REPLACED, _EXTENSION = ExitStack(), ExitStack()


@contextmanager
def warm() -> Iterator[Report]:
    """Inside, each `solve()` that names no method is warm: in every thread, and in libraries too.

    It also makes CVXPY's `.value` setter cheap, with the same checks. Example::

        with co.warm() as report:
            back_test()
        print(report)  # the calls, the ticks, and why the others were plain solves
    """
    report = Report()
    try:
        with _LOCK:
            OPEN.append(report)
            if len(OPEN) == 1:
                _replace(cp.Problem, "_solve", _with_ticks)
                _replace(Leaf, "_validate_value", with_short_cut)
                _pass_warnings_on()
        yield report
    finally:
        with _LOCK:
            OPEN.remove(report)
            if not OPEN:
                _REPLACED.close()


def load_ipython_extension(shell: Any) -> None:
    """`%load_ext cvxonline` opens a `warm()` block, and `%warm_report` prints its report."""
    _EXTENSION.close()
    report = _EXTENSION.enter_context(warm())
    shell.register_magic_function(lambda line: print(report), magic_name="warm_report")


def unload_ipython_extension(shell: Any) -> None:
    """`%unload_ext cvxonline` ends that block."""
    _EXTENSION.close()


def _replace(owner: Any, name: str, wrap: Callable[[Any], Any]) -> None:
    original = vars(owner)[name]
    _REPLACED.callback(setattr, owner, name, original)
    setattr(owner, name, wrap(original))


def _pass_warnings_on() -> None:
    """Have the warnings of a plain solve point at the user's line, past the frames in between."""
    module = sys.modules.get("cvxpy.utilities.warn")
    files = tuple(function.__code__.co_filename for function in (_with_ticks, solve, plain_solve))
    if hasattr(module, "_is_internal_frame"):
        _replace(module, "_is_internal_frame", lambda test: lambda f: f in files or test(f))
    if getattr(module, "_CVXPY_SKIP_PREFIXES", ()):  # a prefix must be shorter than the path
        _replace(module, "_CVXPY_SKIP_PREFIXES", lambda old: (*old, *(f[:-1] for f in files)))


def _with_ticks(plain: Callable[..., Any]) -> Callable[..., Any]:
    """`Problem.solve` calls this one if it is given no method, once for each solver on a path."""

    @wraps(plain)
    def warm_solve(problem: cp.Problem, *args: Any, **keywords: Any) -> Any:
        if IS_PLAIN.get():
            return plain(problem, *args, **keywords)
        return solve(problem, args, keywords, plain)

    return warm_solve

"""Track the solution of a parameterized CVXPY problem as its parameters move.

Example::

    tracker = co.compile(problem)
    for b_k in stream:
        step = tracker.step({b: b_k})  # one proximal-gradient step
        act(step[x])

Importing the package also makes `problem.solve(method="online")` do one such step, and
`problem.solve(method="warm")` give the answer of a plain solve, sooner. Under `with co.warm():`
every `solve()` has that method.
"""

from cvxonline._api import online as _online  # noqa: F401
from cvxonline._api.estimators import Bandit, Noisy
from cvxonline._api.many.steps import Steps
from cvxonline._api.results import Solution, Step
from cvxonline._api.tracker import Tracker, compile
from cvxonline._errors import (
    CheckpointError,
    CompileError,
    Error,
    InfeasibleError,
    ParameterError,
    StepError,
    TrackingWarning,
)
from cvxonline._study.entries import Batch, Rule
from cvxonline._study.results import Comparison, Run
from cvxonline._study.study import compare, run
from cvxonline._study.tuning import Tuning, tune
from cvxonline._warm.everywhere import load_ipython_extension, unload_ipython_extension, warm

__version__ = "0.1.0"

__all__ = [
    "Bandit",
    "Batch",
    "CheckpointError",
    "Comparison",
    "CompileError",
    "Error",
    "InfeasibleError",
    "Noisy",
    "ParameterError",
    "Rule",
    "Run",
    "Solution",
    "Step",
    "StepError",
    "Steps",
    "Tracker",
    "TrackingWarning",
    "Tuning",
    "compare",
    "compile",
    "load_ipython_extension",
    "run",
    "tune",
    "unload_ipython_extension",
    "warm",
]

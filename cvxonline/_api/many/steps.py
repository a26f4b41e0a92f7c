"""What `step_many` returns."""

from collections import Counter
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from cvxonline._api.duals import dual_value
from cvxonline._api.many.outcomes import Outcomes
from cvxonline._api.paths import Failure, Paths, frame
from cvxonline._arrays import Array
from cvxonline._audit.dual_solver import Multipliers
from cvxonline._errors import Error
from cvxonline._lazy import Lazy
from cvxonline._model.layout import not_in_problem

_PICKLED = "_paths", "dates", "prox_iters", "is_native", "failures", "status", "objective"


class Steps:
    """Many ticks. Each array has a row for each, and `steps[x]` has shape (ticks, *x.shape).

    A failed tick has NaN entries. `status`, `objective`, `violation` and `error_bound` are computed
    when first read. A pickle has the first two, and whatever else was read. Example::

        steps = tracker.step_many({mu: forecasts})
        weights = steps.to_frame()["w"]

    Attributes:
        dates: The pandas index that the ticks came with, or None.
        prox_iters: Each tick's `Step.prox_iters`.
        is_native: Whether C did the tick.
        failures: A (tick, error) pair for each failed tick. Ticks count from 1.
    """

    _outcomes: Outcomes | None = None

    def __init__(self, outcomes: Outcomes) -> None:
        self._outcomes, self.dates = outcomes, getattr(outcomes.table, "dates", None)
        self.prox_iters, self.is_native = outcomes.iterations, outcomes.is_native
        self.failures = [Failure(row + 1, outcomes.errors[row]) for row in sorted(outcomes.errors)]

    def __getitem__(self, variable: Any) -> Array:
        return self._paths[variable]

    def __len__(self) -> int:
        return len(self.is_native)

    __iter__ = None  # or Python would try steps[0]

    @Lazy
    def status(self) -> Array:
        """`Step.status`, or why the tick failed: "invalid", "infeasible", "unbounded", "failed"."""
        return self._kept("status").status()

    @Lazy
    def objective(self) -> Array:
        """In the problem's own sign, without the constraints."""
        return self._kept("objective").objective()

    @Lazy
    def violation(self) -> Array:
        """The largest violation of a constraint, or of an atom's domain."""
        return self._kept("violation").each("violation")

    @Lazy
    def error_bound(self) -> Array:
        """An upper bound on |x - x*|. Each may cost as much as a solve."""
        return self._kept("error_bound").each("error_bound")

    def dual(self, constraint: cp.Constraint) -> Any:
        """Return `Step.dual` with a row for each tick. A cone gives a list of such arrays."""
        if not isinstance(constraint, cp.Constraint) or constraint.id not in self._constraints:
            raise not_in_problem(constraint, "constraint")
        found = [(row, dual_value(constraint, m)) for row, m in self._multipliers.items()]
        is_cone = len(constraint.dual_variables) > 1
        parts = []
        for number, like in enumerate(constraint.dual_variables):
            values = np.array([value[number] if is_cone else value for _, value in found])
            shape = values.shape[1:] if found else like.shape
            parts.append(np.full((len(self), *shape), np.nan, np.result_type(values, float)))
            parts[-1][[row for row, _ in found]] = values.reshape(len(found), *shape)
        return parts if is_cone else parts[0]

    def to_frame(
        self, *, variables: Any = True, status: bool = True, iterations: bool = True
    ) -> Any:
        """Return a pandas DataFrame with the objective, indexed by the dates or by the tick from 1.

        `variables` is True, False, or those to include. `frame["w"]` then has w's entries.
        """
        columns = {"objective": self.objective}
        columns |= {"status": self.status} if status else {}
        columns |= {"prox_iters": self.prox_iters} if iterations else {}
        return frame(columns, self.dates, self._paths, variables)

    def __repr__(self) -> str:
        counts = "".join(f", {name}={n}" for name, n in Counter(self.status.tolist()).items())
        return f"Steps(ticks={len(self)}{counts})"

    def __getstate__(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in (*_PICKLED, "_constraints")}
        return {**vars(self), **state, "_outcomes": None}

    @Lazy
    def _paths(self) -> Paths:
        outcomes = self._kept("the variables")
        return Paths.of(outcomes.model, outcomes.x, outcomes.table)

    @Lazy
    def _constraints(self) -> set[int]:
        return {constraint.id for constraint in self._kept("dual").model.problem.constraints}

    @Lazy
    def _multipliers(self) -> dict[int, Multipliers]:
        """Those of the ticks that have any. A capped tick may turn out to be infeasible."""
        outcomes, found = self._kept("dual values"), {}
        for row in sorted({*range(len(self))} - outcomes.errors.keys()):
            with suppress(Error):
                found[row] = outcomes.step(row)._find_multipliers()
        return found

    def _kept(self, name: str) -> Outcomes:
        if self._outcomes is None:
            raise Error(f"A copy has {name} only if that was read before it was made.")
        return self._outcomes

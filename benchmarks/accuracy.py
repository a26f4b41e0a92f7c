"""Judge a method's answers against accurate solves of the same ticks."""

import itertools
import operator

import cvxpy as cp
import numpy as np

from benchmarks.field_models import assign
from benchmarks.race import flatten, median

RELATIVE_TOL = 1e-4  # of the solution's size
RELATIVE_SLACK = 1e-6  # in objective and feasibility


class Judge:
    """``minimisers`` has a point for each tick. The solution's size is their median norm."""

    def __init__(self, problem, ticks, minimisers):
        self._problem, self._minimisers = problem, minimisers
        # A tick may leave out a parameter that an earlier one set.
        self._values = list(itertools.accumulate(ticks, operator.or_))
        self._references = {}
        self.size = median([np.linalg.norm(flatten(point, problem)) for point in minimisers])
        self.tol = RELATIVE_TOL * self.size

    def error(self, k, point):
        """The distance to tick k's minimiser, over the solution's size."""
        miss = flatten(point, self._problem) - flatten(self._minimisers[k], self._problem)
        distance = np.linalg.norm(miss)
        return np.inf if np.isnan(distance) else distance / self.size

    def is_wrong(self, k, point):
        """Further than tol, and also a worse answer, since minimisers need not be unique."""
        error = self.error(k, point)
        if error <= RELATIVE_TOL or np.isinf(error):
            return bool(np.isinf(error))
        assign(self._problem, self._values[k])
        best, scales = self._reference(k)
        if self._misses_attributes(point):
            return True
        if not self._cost_at(point) <= best + RELATIVE_SLACK * abs(best):
            return True
        return any(
            np.max(constraint.violation()) > RELATIVE_SLACK * scale
            for constraint, scale in zip(self._problem.constraints, scales)
        )

    def _misses_attributes(self, point):
        """Whether a variable that is declared nonneg, say, or symmetric, is not."""
        slack = RELATIVE_SLACK * _largest(flatten(point, self._problem))
        return any(
            _largest(point[name] - variable.project(point[name])) > slack
            for name, variable in self._problem.var_dict.items()
        )

    def _reference(self, k):
        """The least cost, and for each constraint the largest entry of x* or of its two sides."""
        if k not in self._references:
            best = self._cost_at(self._minimisers[k])
            x = flatten(self._minimisers[k], self._problem)
            scales = [
                max(map(_largest, (x, *(side.value for side in constraint.args))))
                for constraint in self._problem.constraints
            ]
            self._references[k] = best, scales
        return self._references[k]

    def _cost_at(self, point):
        """The objective, as a cost. The variables are left at the point."""
        for name, variable in self._problem.var_dict.items():
            variable.project_and_assign(point[name])
        objective = self._problem.objective
        return -objective.value if isinstance(objective, cp.Maximize) else objective.value


def _largest(values):
    return np.max(np.abs(values), where=np.isfinite(values), initial=0)

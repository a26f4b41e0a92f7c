"""The diagonal metric: the Hessian's diagonal, which gives each entry a step size of its own."""

import numpy as np

from cvxonline._arrays import Array
from cvxonline._compiler.plan import Plan
from cvxonline._graph.formula import Data, Formula, defer
from cvxonline._metric import Metric
from cvxonline._smooth.curvature import Curvature
from cvxonline._step.tick import Tick
from cvxonline._tolerances import FLAT_CURVATURE


class DiagonalMetric:
    """`curvature` bounds that of g in this metric."""

    def __init__(self, plan: Plan, flat_share: float = 1.0) -> None:
        """An entry with no curvature gets this share of a typical one's."""
        self._plan, self._flat_share, curvature = plan, flat_share, plan.g.curvature
        self._bound = None
        # With no useful bound on the Hessian, it is read at the iterate, and backtracking follows.
        self.curvature = Curvature([], curvature.size, complete=False)
        if curvature.complete and not plan.g.is_local:
            self._bound = Formula(self._from_bounds, [curvature.upper_grams])
            self.curvature = curvature.scaled(defer(lambda M: 1 / M.entries, self._bound))

    def at(self, tick: Tick, x: Array) -> Metric:
        if self._bound is not None:
            return tick.data[self._bound]
        return self._positive(self._plan.g.hessian(x, tick.measured).diagonal())

    def _from_bounds(self, data: Data) -> Metric:
        return self._positive(self._plan.g.curvature.diagonal(data))

    def _positive(self, diagonal: Array) -> Metric:
        curved = diagonal > FLAT_CURVATURE * diagonal.max()
        typical = np.exp(np.log(diagonal[curved]).mean()) if curved.any() else 1.0
        return self._plan.prox.admissible(np.where(curved, diagonal, self._flat_share * typical))

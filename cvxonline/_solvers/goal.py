"""When an answer is near enough to the solution, and what to ask of a solver so that it will be.

In a definite metric M, a dual residual r moves the solution by at most |r| in the norm of the
inverse of M, and a gap by at most its root. What a violation does depends on how nearly dependent
the rows are, which shows in large multipliers. So that part is an allowance, and not a proof.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import EPSILON, dot, norm
from cvxonline._metric import Metric
from cvxonline._solvers.check import Residuals
from cvxonline._solvers.deadline import Deadline
from cvxonline._solvers.scaling import Scaler
from cvxonline._tolerances import BEST_RESIDUAL, DEFAULT_RESIDUAL

# The allowance for the distance to the solution is this many times the residual.
_DISTANCE_PER_RESIDUAL = 300.0
# A converged answer is polished unless it is likely within this share of its size: by default, and
# at best. An exact one's allowance is reported as zero below the third share.
_DEFAULT_DISTANCE, _BEST_DISTANCE, _NEGLIGIBLE_DISTANCE = 5e-8, 2e-11, 1e-10
# The loosest scaled residual that ADMM is asked for.
_LOOSEST_RESIDUAL = 1e-5
# The least that `tol` asks of an interior point. Below this it stalls, and a polish is quicker.
_INTERIOR_FLOOR = 1e-11


class Sensitivity(NamedTuple):
    """The distance in x, in the user's units, for a unit of each scaled residual."""

    dual: float
    primal: float
    gap: float  # for a unit of its root
    shortest_unit: float
    longest_unit: float
    is_proved: bool  # False for a singular metric, where it only serves to compare answers

    @staticmethod
    def of(metric: Metric, scaler: Scaler) -> "Sensitivity":
        units = scaler.of_u[: metric.size]
        shortest, longest = float(units.min()), float(units.max())
        if not metric.definiteness:
            return Sensitivity(longest, longest, longest, shortest, longest, False)
        lengths = units * metric.diagonal**0.5  # of the scaled unit vectors, in the metric
        stretch = 1 / sqrt(metric.least_entry) / sqrt(metric.definiteness)
        dual = 2 * stretch / sqrt(metric.definiteness) / scaler.of_objective / float(lengths.min())
        primal, gap = stretch * float(lengths.max()), stretch * sqrt(2 / scaler.of_objective)
        return Sensitivity(dual, primal, gap, shortest, longest, True)

    def per_residual(self, multipliers: float) -> float:
        return self.dual + _DISTANCE_PER_RESIDUAL * self.primal * max(1.0, multipliers)

    def distances(self, found: Residuals, is_interior: bool) -> list[float]:
        """Return the allowance for the distance, and the likely distance, which has no margin."""
        linear, slope, multipliers = len(found.slacks), norm(found.slopes), norm(found.y)
        y = np.abs(found.y[:linear])
        dual = self.dual * (norm(found.imbalances) + EPSILON * (slope + multipliers))
        misses = norm(found.misses) + EPSILON * found.extent
        # Only an interior point has a gap that its rows do not show.
        gap = dot(y, found.slacks) + found.cone_gap if is_interior else inf
        distances = []
        for margin in (_DISTANCE_PER_RESIDUAL, 1.0):
            primal = margin * self.primal * max(1.0, multipliers / max(slope, 1.0))
            rest = self.gap * sqrt(gap)
            if not (is_interior and found.cone_gap):
                rest = min(rest, norm(np.minimum(self.dual * y, primal * found.slacks)))
            distance = dual + primal * misses + rest
            distances.append(distance if distance < inf else inf)
        return distances

    def exact_error(self, distance: float, size: float) -> float:
        """Return the allowance for an exact answer of this scaled size: 0 if it is negligible."""
        if not self.is_proved:
            return inf
        return 0.0 if distance <= _NEGLIGIBLE_DISTANCE * self.shortest_unit * size else distance


class Goal(NamedTuple):
    """What one solve is for.

    Attributes:
        metric: The part of P on x that is known to be there, from which distances follow.
        accuracy: The distance to aim for: None for the default, 0 for the best, and inf for
            convergence alone.
        cap: The most iterations, after which the answer is used as it is.
        is_euclidean: Whether this is a plain prox.
        alpha: The weight of h in the objective, to which the multipliers are proportional.
        deadline: When to give up, and return the best answer so far as capped.
    """

    metric: Metric
    accuracy: float | None
    cap: int | None
    is_euclidean: bool
    alpha: float = 1.0
    deadline: Deadline | None = None

    @staticmethod
    def without_metric(size: int, accuracy: float) -> "Goal":
        """Return the goal for a program that is no prox, on this many entries of x."""
        return Goal(Metric(size, np.zeros(size)), accuracy, None, False)

    @property
    def wants_best(self) -> bool:
        """Also true by default in a Hessian's metric, where a polish is slow to converge."""
        if self.accuracy is None and not self.is_euclidean:
            return self.metric.definiteness > 0
        return self.accuracy == 0

    def is_met(
        self, is_converged: bool, distances: list[float], by: Sensitivity, size: float
    ) -> bool:
        accuracy, (allowance, likely) = self.accuracy, distances
        if accuracy == inf or (accuracy is None and not by.is_proved):
            return is_converged
        if accuracy:
            return allowance <= accuracy if by.is_proved else is_converged and likely <= accuracy
        share = _BEST_DISTANCE if accuracy == 0 else _DEFAULT_DISTANCE
        return is_converged and likely <= share * size * by.longest_unit

    def for_admm(
        self, by: Sensitivity, needed: float, extent: float, order: int, multipliers: float
    ) -> float:
        """Return the residual at which to stop.

        Convergence takes the `needed` one. The last answer has this `extent` and these multipliers,
        and the optimality conditions this `order`.
        """
        if self.accuracy == 0:
            return max(min(BEST_RESIDUAL * extent, needed), BEST_RESIDUAL)
        if self.accuracy and self.accuracy < inf:
            wanted = self.accuracy / (2 * by.per_residual(multipliers) * sqrt(order))
            loosest = _LOOSEST_RESIDUAL if by.is_proved else min(DEFAULT_RESIDUAL * extent, needed)
            return max(min(wanted, loosest), BEST_RESIDUAL)
        default = DEFAULT_RESIDUAL * (self.metric.definiteness or 1.0) * extent
        return max(min(default, needed), BEST_RESIDUAL)

    def for_interior_point(
        self, by: Sensitivity, residual: float, gap: float, extent: float, weight: float
    ) -> tuple[float, float]:
        """Return the residual and the gap at which to stop, given those that convergence takes."""
        if self.wants_best:
            return min(residual, BEST_RESIDUAL * extent), BEST_RESIDUAL
        if self.accuracy is None and self.is_euclidean:
            default = DEFAULT_RESIDUAL * extent
            residual = min(residual, default * min(weight, 1.0))
            gap = min(gap, default * extent * weight / 10)
        elif self.accuracy is not None:
            # With no proof in hand, leave room for the one that may be sought later.
            root = self.accuracy / by.gap / (2 if by.is_proved else 8)
            gap = min(gap, max(root * root, _INTERIOR_FLOOR))
            if by.is_proved:
                wanted = self.accuracy / by.per_residual(10.0) / 10
                residual = min(residual, max(wanted, _INTERIOR_FLOOR))
        return max(residual, BEST_RESIDUAL), max(gap, BEST_RESIDUAL)

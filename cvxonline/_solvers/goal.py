"""When an answer is good enough, and what to ask of a solver so that it will be.

In a definite metric M, a dual residual r moves the solution by at most |r| in the norm of the
inverse of M, and a gap by at most its root. What a violation does depends on how nearly dependent
the rows are, which shows in large multipliers. So that part is an allowance, and not a proof.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import EPSILON
from cvxonline._metric import Metric
from cvxonline._solvers.check import Verdict
from cvxonline._solvers.program import Structure
from cvxonline._solvers.scaling import Scaler
from cvxonline._tolerances import (
    BEST_DISTANCE,
    BEST_RESIDUAL,
    CONVERGED_GAP,
    DEFAULT_DISTANCE,
    DEFAULT_RESIDUAL,
    DISTANCE_PER_RESIDUAL,
    INTERIOR_FLOOR,
    INTERIOR_RESIDUAL,
    LOOSEST_RESIDUAL,
    NEGLIGIBLE_DISTANCE,
)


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

    def per_residual(self, multipliers: float, margin: float = DISTANCE_PER_RESIDUAL) -> float:
        return self.dual + margin * self.primal * max(1.0, multipliers)

    def distances(
        self, verdict: Verdict, is_interior: bool, is_polyhedral: bool
    ) -> tuple[float, float]:
        """Return the allowance for the distance, and the likely distance, which has no margin."""
        size, found = verdict.size + verdict.multipliers, []
        for margin in (DISTANCE_PER_RESIDUAL, 1.0):
            factor = self.per_residual(verdict.multipliers / max(verdict.size, 1.0), margin)
            distance = factor * (verdict.residual + EPSILON * size)
            # Only an interior point has a gap that its residual does not show.
            if is_interior and verdict.gap:
                by_gap = factor * (verdict.infeasibility + EPSILON * size) + self.gap * sqrt(
                    verdict.gap
                )
                distance = min(distance, by_gap) if is_polyhedral else by_gap
            found.append(distance if distance < inf else inf)
        return found[0], found[1]

    def rounding(self, verdict: Verdict) -> float:
        """Return the allowance for an exact answer, or 0 if that is negligible."""
        _, residual, size, multipliers = verdict[:4]
        factor = self.per_residual(multipliers / max(size, 1.0))
        size += multipliers
        distance = factor * (residual + EPSILON * size)
        return 0.0 if distance <= NEGLIGIBLE_DISTANCE * self.shortest_unit * size else distance


class Goal(NamedTuple):
    """What one solve is for.

    Attributes:
        metric: The part of P on x that is known to be there, from which distances follow.
        accuracy: The distance to aim for: None for the default, 0 for the best, and inf for
            convergence alone.
        cap: The most iterations, after which the answer is used as it is.
        is_euclidean: Whether this is a plain prox, which is judged by its distance alone.
        alpha: The weight of h in the objective, to which the multipliers are proportional.
    """

    metric: Metric
    accuracy: float | None
    cap: int | None
    is_euclidean: bool
    alpha: float = 1.0

    @staticmethod
    def without_metric(size: int, accuracy: float) -> "Goal":
        """Return the goal for a program that is no prox, on this many entries of x."""
        return Goal(Metric(size, np.zeros(size)), accuracy, None, False)

    def is_met(
        self, verdict: Verdict, distances: tuple[float, float], by: Sensitivity, data_size: float
    ) -> bool:
        """`data_size` is that of a plain prox's data, in the units of x."""
        accuracy = self.accuracy
        is_converged = verdict.shortfall <= 1
        allowance, likely = distances
        if accuracy is None and not by.is_proved:
            return is_converged
        if accuracy and by.is_proved:
            return allowance <= accuracy and (is_converged or accuracy < inf)
        if accuracy:
            return is_converged and likely <= accuracy
        size = max(verdict.size, verdict.multipliers if self.is_euclidean else 0.0)
        share = BEST_DISTANCE if accuracy == 0 else DEFAULT_DISTANCE
        return likely <= share * max(size * by.longest_unit, data_size) and (
            is_converged or self.is_euclidean
        )

    def for_admm(self, by: Sensitivity, structure: Structure, multipliers: float) -> float:
        """Return the residual at which to stop, given the size of the last multipliers."""
        if self.accuracy == 0:
            return BEST_RESIDUAL
        if not (self.accuracy and self.accuracy < inf):
            return max(DEFAULT_RESIDUAL * (self.metric.definiteness or 1.0), BEST_RESIDUAL)
        factor = 2 * by.per_residual(multipliers) * sqrt(structure.kkt.height)
        loosest = LOOSEST_RESIDUAL if by.is_proved else DEFAULT_RESIDUAL
        return min(max(self.accuracy / factor, BEST_RESIDUAL), loosest)

    def for_interior_point(self, by: Sensitivity, objective: float) -> tuple[float, float]:
        """Return the residual and the gap at which to stop, given the scaled objective's size."""
        # A polish is slow to converge in a Hessian's metric, so there the solver does its best.
        if self.accuracy == 0 or (self.accuracy is None and by.is_proved and not self.is_euclidean):
            return BEST_RESIDUAL, BEST_RESIDUAL
        gap = CONVERGED_GAP / 5 * objective
        residual = INTERIOR_RESIDUAL
        if self.accuracy is None and self.is_euclidean:
            residual, gap = DEFAULT_RESIDUAL, min(gap, DEFAULT_RESIDUAL / 10)
        elif self.accuracy is not None:
            # With no proof in hand, leave room for the one that may be sought later.
            root = self.accuracy / by.gap / (2 if by.is_proved else 8)
            gap = min(gap, max(root * root, INTERIOR_FLOOR))
            if by.is_proved:
                wanted = self.accuracy / by.per_residual(10.0) / 10
                residual = min(residual, max(wanted, INTERIOR_FLOOR))
        return residual, max(gap, BEST_RESIDUAL)

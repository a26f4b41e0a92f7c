"""Warm-started ADMM solves, by OSQP or SCS, with Clarabel to finish what they cannot."""

from math import frexp, inf, ldexp, sqrt
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import Array
from cvxonline._errors import InfeasibleError, StepError
from cvxonline._prox.outcome import Memory, Outcome
from cvxonline._prox.solvers.clarabel_adapter import solve_with_clarabel
from cvxonline._prox.solvers.metric import Metric
from cvxonline._prox.solvers.osqp_adapter import Osqp
from cvxonline._prox.solvers.program import Numbers, Structure
from cvxonline._prox.solvers.rows import Rows
from cvxonline._prox.solvers.scs_adapter import Scs
from cvxonline._prox.solvers.sparse_form import Iterate, Result, SparseForm, Status, Vectors

# Residuals, on data of order 1.
_DEFAULT_TOLERANCE, _BEST_TOLERANCE, _LOOSEST_TOLERANCE = 1e-10, 1e-13, 1e-5
_SAFETY = 30.0  # how many times the residual a distance is allowed to be

# ADMM iterations when the user sets no cap.
_BEFORE_CLARABEL, _AFTER_CLARABEL, _WITHOUT_CLARABEL = 1000, 300, 20_000
_LONGEST_WAIT = 1600
_JUNK = 1e4  # a capped iterate this many times the data's size is not progress
_RESCALE = 16.0  # solve again if the solution's size was misjudged by this factor


class Pace(NamedTuple):
    """ADMM's penalty, the iterations since it was last reviewed, and those between reviews."""

    penalty: float = 1.0
    age: float = 0
    wait: float = 50

    def after(self, result: Result) -> "Pace":
        """Return the pace after a run. Each change doubles the wait, so the penalty settles."""
        if result.status is Status.SOLVED:
            return Pace(self.penalty)
        if self.age + result.iterations < self.wait:
            return Pace(self.penalty, self.age + result.iterations, self.wait)
        if not (result.imbalance < 1 / 3 or result.imbalance > 3):
            return Pace(self.penalty, 0, self.wait)
        penalty = self.penalty * min(max(result.imbalance, 1 / 30), 30)
        return Pace(min(max(penalty, 1e-4), 1e5), 0, min(2 * self.wait, _LONGEST_WAIT))


class IterativeSolver:
    """Minimises weight * h(x) + x' M x / 2 - linear' x.

    Memory is (u, multipliers, slacks, pace), in the program's own units. It is the whole state.
    """

    def __init__(self, structure: Structure, rows: Rows, requested: str | None) -> None:
        self._form = form = SparseForm(structure, rows)
        self._requested = requested
        # Clarabel forms a dense block for each semidefinite cone.
        blocks = sum((side * (side + 1) // 2) ** 2 for side in structure.cones.semidefinite)
        self._huge = len(rows.rows) + rows.width + blocks / 5 > 2e6
        # Where Clarabel can confirm it, a mere hint of infeasibility is worth hearing.
        certainty = 1e-9 if self._huge else 1e-5
        conic = requested == "SCS" or structure.G.height > 0
        self._admm = Scs(form, certainty) if conic else Osqp(form, certainty)

    def solve(
        self,
        numbers: Numbers,
        metric: Metric,
        weight: float,
        linear: Array,
        memory: Memory,
        cap: int | None,
        accuracy: float | None,
    ) -> Outcome:
        """Return the outcome, or raise InfeasibleError or StepError."""
        form, size = self._form, len(linear)
        form.load(numbers, metric, weight)
        cost = weight * numbers.q
        cost[:size] -= linear
        cost *= form.units
        data_scale = form.data_scale(cost)
        if not data_scale < 1e150:
            raise StepError("The prox subproblem's data is too large or not finite.")
        if data_scale < 1e-150:
            return np.zeros(size), None, 0, 0.0, False

        iterate, pace = self._recall(memory, weight)
        wanted, iterations = max(data_scale, form.size_of(iterate.v)), 0
        # The distance that a unit residual stands for, when the scale is 1.
        self._curvature = metric.curvature
        unit = float(metric.units.max())
        allowance = _SAFETY * sqrt(len(cost)) * unit / metric.curvature
        for attempts_left in range(5, -1, -1):
            scale = ldexp(1.0, frexp(wanted)[1])  # a power of two, which rounds nothing
            tolerance = _DEFAULT_TOLERANCE * metric.curvature
            if accuracy is not None:
                tolerance = accuracy / (2 * allowance * scale * _leverage(iterate.dual / scale))
            tolerance = min(max(tolerance, _BEST_TOLERANCE), _LOOSEST_TOLERANCE)
            start = Iterate(*(part / scale for part in iterate))
            result, pace = self._solve_scaled(
                form.vectors(cost, scale),
                start,
                pace,
                tolerance,
                cap and cap - iterations,
                accuracy,
            )
            iterations += result.iterations
            iterate = Iterate(*(part * scale for part in result.iterate))
            if result.status is Status.CAPPED:
                error = inf
                break
            error = scale * self._distance(result) * unit
            wanted = max(data_scale, form.size_of(iterate.v))
            too_small, too_large = wanted > _RESCALE * scale, wanted < scale / _RESCALE
            missed = bool(accuracy) and error > (accuracy or 0) and tolerance > _BEST_TOLERANCE
            if not (too_small or too_large or missed):
                break
            if not attempts_left or (cap and iterations >= cap):
                error = inf
                break

        u = iterate.v * form.units
        dual, slack = iterate.dual * form.side_scale / weight, iterate.slack / form.side_scale
        memory = u, dual, slack, np.array(pace, dtype=float)
        return u[:size].copy(), memory, min(iterations, cap or iterations), error, error == inf

    def _recall(self, memory: Memory, weight: float) -> tuple[Iterate, Pace]:
        form = self._form
        if memory is None or len(memory) != 4:
            zeros = np.zeros(len(form.side_rows))
            return Iterate(np.zeros(form.rows.width), zeros, zeros), Pace()
        u, dual, slack, pace = memory
        iterate = Iterate(u / form.units, dual * weight / form.side_scale, slack * form.side_scale)
        return iterate, Pace(*pace.tolist())

    def _distance(self, result: Result) -> float:
        """Return an allowance for the distance from a nearly optimal v to the solution."""
        reach = _SAFETY * sqrt(len(result.iterate.v)) * _leverage(result.iterate.dual)
        return reach * result.residual / self._curvature + sqrt(2 * result.gap / self._curvature)

    def _solve_scaled(
        self,
        vectors: Vectors,
        start: Iterate,
        pace: Pace,
        tolerance: float,
        cap: int | None,
        accuracy: float | None,
    ) -> tuple[Result, Pace]:
        """Return a solved or capped result, from whichever solvers it takes."""
        if self._requested == "CLARABEL":
            result = solve_with_clarabel(self._form, vectors, cap)
            if _usable(result) and (cap or accuracy is None):
                return result, pace
            return self._finish(vectors, result, None, pace, tolerance)
        finish = not self._huge and (accuracy == 0 or (cap is None and self._requested is None))
        limit = _BEFORE_CLARABEL if finish else cap or _WITHOUT_CLARABEL
        result, pace = self._iterate(vectors, start, pace, limit, tolerance)
        if result.status is Status.SOLVED or (result.status is Status.CAPPED and not finish):
            return result, pace
        if self._huge:
            raise _refusal(result)
        return self._finish(
            vectors, solve_with_clarabel(self._form, vectors, None), result, pace, tolerance
        )

    def _finish(
        self, vectors: Vectors, cold: Result, warm: Result | None, pace: Pace, tolerance: float
    ) -> tuple[Result, Pace]:
        """Return the best of ADMM's result, Clarabel's, and ADMM's from there.

        An interior point is only within the square root of its gap, and ADMM mends that quickly.
        """
        if cold.status is Status.INFEASIBLE:
            raise _refusal(cold)
        results = [cold] if warm is None else [cold, warm]
        if np.abs(np.concatenate(cold.iterate)).max() < 1e30:
            limit = _AFTER_CLARABEL if _usable(cold) else _WITHOUT_CLARABEL
            polished, pace = self._iterate(
                vectors, cold.iterate, Pace(pace.penalty), limit, tolerance
            )
            results.append(polished)
        good = [
            result
            for result in results
            if _usable(result) and (result.status is Status.SOLVED or result.residual < 1e-8)
        ]
        if not good:
            raise _refusal(results[-1])
        iterations = sum(result.iterations for result in results)
        best = min(good, key=self._distance)
        return best._replace(status=Status.SOLVED, iterations=iterations), pace

    def _iterate(
        self, vectors: Vectors, start: Iterate, pace: Pace, limit: int, tolerance: float
    ) -> tuple[Result, Pace]:
        """Run ADMM for at most `limit` iterations, pausing to review its penalty."""
        iterations = 0
        while True:
            count = int(min(limit - iterations, max(pace.wait - pace.age, 20)))
            result = self._admm.run(vectors, start, pace.penalty, count, tolerance)
            iterations += count if result.status is Status.CAPPED else result.iterations
            if result.status is not Status.INFEASIBLE and not _usable(result):
                return result._replace(status=Status.FAILED, iterations=iterations), pace
            start, pace = result.iterate, pace.after(result)
            if result.status is not Status.CAPPED or iterations >= limit:
                return result._replace(iterations=iterations), pace


def _leverage(dual: Array) -> float:
    """Return how much a residual is magnified. Large multipliers mean nearly dependent rows."""
    return max(1.0, float(np.abs(dual).max(initial=0.0)))


def _usable(result: Result) -> bool:
    v, dual, slack = result.iterate
    ended_well = result.status in (Status.SOLVED, Status.CAPPED)
    return ended_well and np.vdot(v, v) + np.vdot(dual, dual) + np.vdot(slack, slack) < inf


def _refusal(result: Result) -> Exception:
    if result.status is Status.INFEASIBLE:
        return InfeasibleError("No point meets the constraints at this tick.")
    return StepError(
        "The prox subproblem could not be solved. Its constraints may be nearly infeasible or "
        "badly scaled: loosen or rescale them, or try another prox_solver."
    )

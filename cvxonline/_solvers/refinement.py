"""The one loop: solve for the correction to the last answer, check it, and repeat more finely."""

from math import sqrt

import numpy as np

from cvxonline._arrays import Array, largest, make
from cvxonline._errors import StepError
from cvxonline._solvers.check import ROUNDING
from cvxonline._solvers.choice import Trial
from cvxonline._solvers.cold_start import least_squares_point
from cvxonline._solvers.deadline import is_late
from cvxonline._solvers.goal import Goal
from cvxonline._solvers.guess import guessed_size, violation
from cvxonline._solvers.length import LEAST_LENGTH, stalled_shortfall
from cvxonline._solvers.matrices import Point
from cvxonline._solvers.prices import discounts, free_slopes
from cvxonline._solvers.program import Claim, Program
from cvxonline._solvers.scaling import SUITABLE, Scaling, length_ratio, resized, weighted
from cvxonline._solvers.workspace import Result, Run, Start, Workspace
from cvxonline._tolerances import DISTANT_SIDE, INPUT_ROUNDING

# An answer that misses convergence by this factor is returned, as "capped", if nothing does better.
NEARLY_CONVERGED = 1e3
_MOST_RUNS = 6
# A correction shrinks by at most this factor a run, since an error in x is the root of the gap.
_MOST_ZOOM = 1e4
# A cold start leaves the origin for a point whose correction is this many times smaller.
_FAR_ORIGIN = 1e2
# That point may be on all the sides. A run at less than this share of the way would chase rounding.
_LEAST_COLD_SIZE = 1e-7


class Refinement:
    """The runs of one solve.

    Attributes:
        best: The best answer so far.
        may_be_infeasible: Whether a solver has said, with no proof, that the program is infeasible.
        needed_safeguards: Whether the last turn's first run fell short although its size was right.
    """

    def __init__(self, workspace: Workspace, program: Program, goal: Goal, start: Start) -> None:
        self._workspace, self._program, self._goal, self._start = workspace, program, goal, start
        self.best: Result | None = None
        self.may_be_infeasible = self.needed_safeguards = self._has_failed = False
        self.iterations = 0
        self._results: list[Result] = []
        self._last = workspace.matrices.point(program, start.answer.u) if start.answer else None
        # The way from a point that is no answer is not how far the optimum has moved.
        self._moved_from = (
            self._last if start.answer and start.answer.claim != Claim.FAILED else None
        )

    @property
    def is_accurate(self) -> bool:
        return self.best is not None and self.best.is_accurate

    def turn(self, trial: Trial, is_safeguarded: bool) -> Result | None:
        """Return this solver's best answer. It stops at one that has converged."""
        method, start, found = trial.solver.method, self._start, None
        # An active-set method is exact, and keeps its factors while the origin stands still.
        centre = None if method == "active set" else self._last or self._origin()
        scaling, self.needed_safeguards = self._scaling(trial), False
        size = self._first_size(scaling, centre)
        if centre and not (self._last or self._has_failed or self._goal.is_euclidean):
            centre, size = self._nearer_than(centre, size, scaling)
        for count in range(_MOST_RUNS):
            scaling = self._sized(trial, scaling, size, centre)
            factors = None
            if method == "interior point" and not self._has_failed:
                scaling, factors = self._discounted(scaling, centre, start)
            fields = trial, scaling, centre, start, is_safeguarded, bool(found), factors
            result = self.run(make(Run, fields))
            if isinstance(result, Result):
                before, found = found, _better(found, result)
                if self._is_final(trial, result, before) or is_late(self._goal.deadline):
                    break
                size, start = _next_size(result, centre), self.start_from(result)
                centre = result.verdict.residuals.point
                has_stalled = count > 1 or scaling.size / SUITABLE < size < scaling.size * SUITABLE
            elif is_late(self._goal.deadline):
                break
            else:
                self._has_failed = True  # a slack that was idle may be needed now
                self.may_be_infeasible = self.may_be_infeasible or result == Claim.INFEASIBLE
                if is_safeguarded or method != "interior point" or trial.solver.takes != "conic":
                    break
                size = self._size_after(result, scaling, centre, found)
                has_stalled = count > 0 or result != Claim.UNBOUNDED
            shortfall = result.verdict.shortfall if isinstance(result, Result) else 0.0
            is_lost = count > 1 and shortfall > NEARLY_CONVERGED
            if method == "interior point" and (is_lost or (has_stalled and not is_safeguarded)):
                # Its units may be the metric's, or out of date, or taken from mere weights.
                old, uses_costs = scaling, not self._goal.is_euclidean
                scaling = self._workspace.data_scaling(self._program, uses_costs, not is_lost)
                size *= length_ratio(old, scaling)
            if has_stalled and not is_safeguarded:
                is_safeguarded, self.needed_safeguards = True, not count
        return found

    def finish(self, trial: Trial) -> None:
        """Carry on from the best answer with a method that gains the last digits."""
        if (best := self.best) is None:
            self.turn(trial, False)
            return
        centre, start = best.verdict.residuals.point, self.start_from(best)._replace(solver="")
        distance = min(best.verdict.distance, best.verdict.residuals.extent * best.scaling.size)
        size = max(distance, best.verdict.cone_size, best.scaling.size / 2)
        scaling = self._sized(trial, best.scaling, size, centre)
        result = self.run(Run(trial, scaling, centre, start))
        if isinstance(result, Result) and result is self.best:
            self.best = result._replace(solver=best.solver)

    def run(self, run: Run, cap: int | None = None) -> Result | int:
        old, goal = self._start.scaling, self._goal
        known = self._start.length * length_ratio(old, run.scaling) if old else 0.0
        goal = goal if goal.cap == cap else goal._replace(cap=cap)
        result = self._workspace.run(run, self._program, goal, self._moved_from, known)
        if isinstance(result, Result) and any(_dwarfs(result, each) for each in self._results):
            return Claim.FAILED
        if isinstance(result, Result):
            self.best = _better(self.best, result)
            self._results.append(result)
            self.iterations += result.answer.iterations
        return result

    def stalled(self) -> tuple[Result, float]:
        """Return the best answer by the wider rule for a stall, and its shortfall."""
        assert self.best is not None
        results, ranked = self._results, [(self.best, self.best.verdict.shortfall)]
        if len(results) > 1 and ranked[0][1] > 1:
            verdicts = [result.verdict for result in results]
            ranked += [(result, stalled_shortfall(result.verdict, verdicts)) for result in results]
        return min(ranked, key=lambda pair: (max(pair[1], 1.0), pair[0].verdict.shortfall))

    def start_from(self, result: Result, data_size: float = 0.0) -> Start:
        answer, solver, scaling, verdict, *_ = result
        fields = data_size, self._goal.alpha, verdict.allowed_gap, verdict.length, verdict.reach
        marks = verdict.residuals.is_oversized, verdict.shortfall > 1
        return make(Start, (answer, solver, scaling, *fields, *marks))

    def unfinished_start(self, result: Result, data_size: float) -> Start:
        """An answer that the deadline ended has not measured how far the optimum moves."""
        old, start = self._start, self.start_from(result, data_size)
        ratio = length_ratio(old.scaling, result.scaling) if old.scaling else 0.0
        # A finer size would stall ADMM, which has not yet found the correction at this one.
        reach = max(start.reach, result.scaling.size / 2 * (result.answer.claim == Claim.CAPPED))
        return start._replace(gap=old.gap, length=ratio * old.length, reach=reach)

    def _is_final(self, trial: Trial, result: Result, before: Result | None) -> bool:
        shortfall = result.verdict.shortfall
        if result.is_accurate or shortfall <= 1:
            return True
        if result.answer.claim == Claim.CAPPED and trial.solver.method != "interior point":
            return True  # it has had the iterations that it is worth
        if before is None or 10 * shortfall <= before.verdict.shortfall:
            return False
        return 10 * result.verdict.gap >= before.verdict.gap and self.stalled()[1] <= 1

    def _scaling(self, trial: Trial) -> Scaling:
        """Keep the last while it suits. A proof of a conflict needs one that is free of units."""
        program, metric, (_, solver, old, *_) = self._program, self._goal.metric, self._start
        if metric.least_entry < -INPUT_ROUNDING * metric.largest_entry or metric.largest_entry < 0:
            raise StepError("The metric of the step is neither positive definite nor semidefinite.")
        uses_metric = self._goal.is_euclidean and not self.may_be_infeasible
        is_alike = old and (solver == trial.name if uses_metric else old.is_from_data)
        if old and is_alike and self._workspace.suits(program, old):
            return old if self._goal.is_euclidean else self._workspace.refitted(program, old)
        if uses_metric:
            return self._workspace.metric_scaling(program, metric)
        return self._workspace.data_scaling(program, not self._goal.is_euclidean)

    def _first_size(self, scaling: Scaling, centre: Point | None) -> float:
        old, reach = self._start.scaling, self._start.reach
        if centre is None and self._last and (size := largest(self._last.u / scaling.columns)):
            is_near = scaling.size / SUITABLE < size < scaling.size * SUITABLE
            return scaling.size / 2 if scaling is old and is_near else size
        if centre and self._last and old and reach:
            return max(
                length_ratio(old, scaling) * reach, violation(self._program, scaling, centre)
            )
        return self._size_at(scaling, centre)

    def _nearer_than(self, origin: Point, size: float, scaling: Scaling) -> tuple[Point, float]:
        """Return the least-squares point and its size, if the origin is far off beside it."""
        if (u := least_squares_point(self._program, scaling)) is not None:
            point = self._workspace.matrices.point(self._program, u)
            if _FAR_ORIGIN * (there := self._size_at(scaling, point)) < size:
                return point, max(there, _LEAST_COLD_SIZE * size)
        return origin, size

    def _size_after(
        self, claim: int, scaling: Scaling, centre: Point | None, found: Result | None
    ) -> float:
        """Return the size to try after a run that gave no point."""
        if found:  # it was too fine
            return sqrt(scaling.size * found.scaling.size)
        size, answer, program = self._size_at(scaling, centre), self._start.answer, self._program
        if claim == Claim.UNBOUNDED:  # something stops the ray, far out
            return max(size, DISTANT_SIDE * scaling.size)
        if not (centre and answer) or answer.slacks is None:
            return size
        moved = (centre.rows - program.lower - answer.slacks[0]) * scaling.rows
        return max(size, largest(moved[program.structure.linear :]))  # the cones may have jumped

    def _size_at(self, scaling: Scaling, centre: Point | None) -> float:
        diagonal = self._workspace.matrices.diagonal(self._program)
        size = guessed_size(self._program, scaling, centre or self._origin(), diagonal)
        return size or scaling.size

    def _sized(self, trial: Trial, scaling: Scaling, size: float, centre: Point | None) -> Scaling:
        program, method = self._program, trial.solver.method
        size = self._workspace.at_least(size, LEAST_LENGTH / _MOST_ZOOM, program, centre, scaling)
        gradient = centre.gradient if centre else program.q
        if scaling.is_from_data or method in ("interior point", "polish"):
            return weighted(scaling, size, gradient, self._workspace.matrices.diagonal(program))
        # The others work best with the metric as it is, and ADMM with a gradient of order one.
        return resized(scaling, max(size, method == "ADMM" and largest(gradient * scaling.columns)))

    def _discounted(
        self, scaling: Scaling, centre: Point | None, start: Start
    ) -> tuple[Scaling, Array | None]:
        """Return the factors for the start's idle slacks, and the scaling weighted for them."""
        program, units = self._program, scaling.columns / scaling.size
        if not (centre and start.answer and len(program.structure.bound_cells)):
            return scaling, None
        free = free_slopes(program, centre.gradient, start.answer.y)
        diagonal = self._workspace.matrices.diagonal(program)
        factors = discounts(
            np.abs(centre.gradient) * units, free * units, diagonal * scaling.columns**2
        )
        if factors is None:
            return scaling, None
        return weighted(scaling, scaling.size / 2, centre.gradient * factors, diagonal), factors

    def _origin(self) -> Point:
        width, height = self._program.structure.width, self._program.structure.A.height
        return Point(np.zeros(width), self._program.q, np.zeros(height))


def _next_size(result: Result, centre: Point | None) -> float:
    _, _, scaling, verdict, *_ = result
    moved = largest((result.answer.u - (centre.u if centre else 0.0)) / scaling.columns)
    least = scaling.size * min(1 / _MOST_ZOOM, 100 * verdict.residuals.extent or 1.0)
    return max(min(verdict.finer, max(scaling.size, moved)), least)


def _dwarfs(new: Result, old: Result) -> bool:
    """Say whether an answer has run so far away that its rounding hides what an earlier one saw."""
    before, after = old.verdict, new.verdict.residuals.extent * new.scaling.size
    ratio = length_ratio(old.scaling, new.scaling)
    has_grown = after > SUITABLE * ratio * before.residuals.extent * old.scaling.size
    return has_grown and 0 < ratio * before.distance < ROUNDING * after


def _better(old: Result | None, new: Result) -> Result:
    return new if old is None or _rank(new) <= _rank(old) else old


def _rank(result: Result) -> tuple[bool, float, float]:
    return not result.is_accurate, max(result.verdict.shortfall, 1.0), result.estimate

"""One solver's turn at a program: solve for the correction to the last answer, check, and repeat."""

import os
from math import inf

import numpy as np

from cvxonline._arrays import largest, make
from cvxonline._errors import StepError
from cvxonline._solvers import scaling as scalings
from cvxonline._solvers.choice import Trial
from cvxonline._solvers.goal import Goal
from cvxonline._solvers.length import LEAST_LENGTH, shortfall_at
from cvxonline._solvers.matrices import Point
from cvxonline._solvers.program import Claim, Program
from cvxonline._solvers.scaling import Scaling
from cvxonline._solvers.workspace import TRUST_RADIUS, Result, Run, Start, Workspace
from cvxonline._tolerances import INPUT_ROUNDING

_MOST_RUNS = 4
# A correction is sized at the first multiple of the length to be reached, or the second of the error.
_PER_LENGTH, _PER_ERROR = 10.0, 1e3
# Units still suit an answer that is within this factor of their size.
_SUITABLE = 16.0


class Refinement:
    """The runs of one solve.

    Attributes:
        best: The best answer so far.
        is_suspect: Whether a solver has said, with no proof, that the program is infeasible.
        needed_care: Whether the last turn's first run fell short for want of precautions.
    """

    def __init__(self, workspace: Workspace, program: Program, goal: Goal, start: Start) -> None:
        self._workspace, self._program, self._goal, self._start = workspace, program, goal, start
        self.best: Result | None = None
        self.is_suspect = self.needed_care = False
        self.iterations = 0
        self._results: list[Result] = []
        self._last = start.answer and workspace.matrices.point(program, start.answer.u)

    def turn(self, trial: Trial, is_careful: bool) -> Result | None:
        """Return this solver's best answer. It stops at one that has converged."""
        method, start, centre, found = trial.solver.method, self._start, self._last, None
        scaling, is_from_data = self._scaling(trial)
        if method == "active set":  # it is exact, and keeps its factors if the origin stands still
            centre = None
        else:
            centre = centre or self._origin()
        scaling, self.needed_care = self._sized(trial, scaling, centre, start), False
        for count in range(_MOST_RUNS):
            run = make(Run, (trial, scaling, centre, start, is_careful, is_from_data))
            result = self.run(run)
            if isinstance(result, Result):
                before, found = found, better(found, result)
                is_at_limit = result.answer.claim == Claim.CAPPED and method != "interior point"
                if result.is_accurate or result.verdict.shortfall <= 1 or is_at_limit:
                    break
                if before and 10 * result.verdict.shortfall > before.verdict.shortfall:
                    if self.leniently()[1] <= 1:
                        break
                size = self._next_size(result, centre)
                has_stalled = scaling.size / _SUITABLE < size < scaling.size * _SUITABLE
                centre, start = result.verdict.residuals.point, self.start_from(result)
            else:
                self.is_suspect = self.is_suspect or result == Claim.INFEASIBLE
                if trial.solver.takes != "conic" or method != "interior point":
                    break
                size, has_stalled = self._size_at(scaling, centre), True
                if result == Claim.UNBOUNDED:  # something stops the ray, far out
                    size = max(size, TRUST_RADIUS * scaling.size)
            self.needed_care = self.needed_care or (has_stalled and not count)
            is_careful = is_careful or has_stalled
            if has_stalled and method == "interior point":
                fresh, is_from_data = scalings.from_data(self._program), True
                ratio = _ratio(scaling, fresh)
                scaling, size = fresh, size * ratio
                start = start._replace(length=start.length * ratio)
            scaling = self._weighted(trial, scaling, size, centre)
        return found

    def finish(self, trial: Trial) -> None:
        """Carry on from the best answer with a method that gains the last digits."""
        if (best := self.best) is None:
            self.turn(trial, False)
            return
        centre, start = best.verdict.residuals.point, self.start_from(best)._replace(solver="")
        size = max(best.scaling.size, best.verdict.reach)
        scaling = self._weighted(trial, best.scaling, size, centre)
        if self.run(Run(trial, scaling, centre, start)) is self.best:
            self.best = self.best._replace(solver=best.solver)

    def run(self, run: Run, cap: int | None = None) -> Result | int:
        old, goal = self._start.scaling, self._goal
        known = self._start.length * _ratio(old, run.scaling) if old else 0.0
        goal = goal if goal.cap == cap else goal._replace(cap=cap)
        result = self._workspace.run(run, self._program, goal, self._last, known)
        if isinstance(result, Result):
            self.best = better(self.best, result)
            self._results.append(result)
            self.iterations += result.answer.iterations
        return result

    def leniently(self) -> tuple[Result, float]:
        """Return the best answer by the shortest distance that any run found, and its shortfall."""
        assert self.best is not None
        results, ranked = self._results, [(self.best, self.best.verdict.shortfall)]
        for result in results if len(results) > 1 else ():
            distances = [r.verdict.distance * _ratio(r.scaling, result.scaling) for r in results]
            distance = min(filter(None, distances), default=0.0) / result.scaling.size
            ranked.append((result, shortfall_at(result.verdict, distance)))
        return min(ranked, key=lambda pair: pair[1])

    def start_from(self, result: Result, data_size: float = 0.0) -> Start:
        answer, solver, scaling, verdict, *_ = result
        fields = verdict.objective, data_size, self._goal.alpha, verdict.length, verdict.reach
        return make(Start, (answer, solver, scaling, *fields))

    def _scaling(self, trial: Trial) -> tuple[Scaling, bool]:
        """Keep the last while it suits. Also say whether it is surely one from the data."""
        program, metric, (_, solver, old, *_) = self._program, self._goal.metric, self._start
        if metric.least_entry < -INPUT_ROUNDING * metric.largest_entry or metric.largest_entry < 0:
            raise StepError("The metric of the step is neither positive definite nor semidefinite.")
        if old and solver == trial.name and not self.is_suspect:
            if self._workspace.suits(program, old):
                return old, not self._goal.is_euclidean and not self._is_natural(trial)
        if self._is_natural(trial) and not self.is_suspect:
            return self._workspace.natural_scaling(program, metric), False
        return scalings.from_data(program), True

    def _is_natural(self, trial: Trial) -> bool:
        goal, is_interior = self._goal, trial.solver.method == "interior point"
        return goal.is_euclidean or (goal.metric.has_positive_diagonal and not is_interior and bool(os.environ.get('NAT')))

    def _sized(self, trial: Trial, scaling: Scaling, centre: Point | None, start: Start) -> Scaling:
        """Return the scaling for a turn's first run."""
        ratio = _ratio(start.scaling, scaling) if start.scaling else 0.0
        if centre is None:
            size = largest(self._last.u / scaling.columns) if self._last else 0.0
            if scaling is start.scaling and not size * _SUITABLE > scaling.size > 0 == size:
                is_near = scaling.size / _SUITABLE < size < scaling.size * _SUITABLE
                size = scaling.size / 2 if is_near else size
            size = size or self._size_at(scaling, self._origin())
        elif ratio and start.reach:
            size = float(os.environ.get('Z',1))*max(ratio * start.reach, _violation(self._program, scaling, centre))
        else:
            size = self._size_at(scaling, centre)
        return self._weighted(trial, scaling, size, centre)

    def _weighted(
        self, trial: Trial, scaling: Scaling, size: float, centre: Point | None
    ) -> Scaling:
        program, method = self._program, trial.solver.method
        gradient = centre.gradient if centre else program.q
        if centre:
            size = max(size, LEAST_LENGTH / 1e4 * largest(centre.u / scaling.columns))
        if method != "interior point" and method != "polish" and self._is_natural(trial):
            # These work best with the metric as it is. ADMM is given a gradient of order one too.
            slope = method == "ADMM" and scaling.cost * largest(gradient * scaling.columns)
            return scalings.resized(scaling, max(size, slope))
        diagonal = self._workspace.matrices.diagonal(program)
        s = scalings.weighted(scaling, size, gradient, diagonal)
        return s._replace(weight=s.weight*float(os.environ.get("W",1)))

    def _size_at(self, scaling: Scaling, centre: Point | None) -> float:
        """Guess the size of a correction from the data alone."""
        program, columns, centre = self._program, scaling.columns, centre or self._origin()
        sides = (np.array([program.lower, program.upper]) - centre.rows) * scaling.rows
        sides = np.abs(sides[np.isfinite(sides) & (sides != 0)])
        diagonal, slopes = self._workspace.matrices.diagonal(program), np.abs(centre.gradient)
        pulls = np.where(slopes > 0, slopes / (diagonal * columns), 0.0)
        size = min(largest(pulls), float(np.median(sides)) if len(sides) else inf)
        size = size if size < inf else largest(pulls[pulls < inf])
        return max(size, _violation(program, scaling, centre)) or scaling.size

    def _next_size(self, result: Result, centre: Point | None) -> float:
        """Zoom in on an answer, unless it has outgrown its units and may have further to go."""
        _, _, scaling, verdict, *_ = result
        moved = largest((verdict.residuals.point.u - (centre.u if centre else 0.0)) / scaling.columns)
        wanted = max(_PER_LENGTH * verdict.length, _PER_ERROR * verdict.error, verdict.cone_size)
        return max(min(wanted, max(scaling.size, moved)), scaling.size / TRUST_RADIUS)

    def _origin(self) -> Point:
        width, height = self._program.structure.width, self._program.structure.A.height
        return Point(np.zeros(width), self._program.q, np.zeros(height))


def better(old: Result | None, new: Result) -> Result:
    return new if old is None or _rank(new) <= _rank(old) else old


def _rank(result: Result) -> tuple[bool, float, float]:
    verdict = result.verdict
    return not result.is_accurate, max(verdict.shortfall, 1), result[-1]


def _violation(program: Program, scaling: Scaling, centre: Point) -> float:
    linear, rows = program.structure.linear, centre.rows
    misses = np.maximum(np.maximum(program.lower - rows, rows - program.upper), 0.0)
    return largest((misses * scaling.rows)[:linear])


def _ratio(old: Scaling, new: Scaling) -> float:
    """Return the factor that turns a length in one scaling's units into one in the other's."""
    if old.columns is new.columns:
        return 1.0
    return float(np.exp(np.log(old.columns / new.columns).mean()))

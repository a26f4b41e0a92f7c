"""One run of one solver: centre and scale the program, solve it, and check the answer."""

from math import inf
from typing import Any, NamedTuple

import numpy as np

from cvxonline._arrays import EPSILON, Array, largest, make, norm
from cvxonline._declarations import Nonnegative, Positive
from cvxonline._errors import StepError, UnboundedError
from cvxonline._external import reraise_external
from cvxonline._metric import Metric
from cvxonline._solvers import certificates
from cvxonline._solvers.check import CONVERGED_VIOLATION, ROUNDING, Residuals, rounded_residual
from cvxonline._solvers.choice import Adapter, Trial, suits_interior_point
from cvxonline._solvers.deadline import is_late
from cvxonline._solvers.extent import finest_extent
from cvxonline._solvers.goal import Goal, Sensitivity
from cvxonline._solvers.length import LEAST_LENGTH, Verdict, judged
from cvxonline._solvers.matrices import Matrices, Point, centred
from cvxonline._solvers.parts import is_apart
from cvxonline._solvers.prices import discounted, undiscounted
from cvxonline._solvers.program import Answer, Claim, Program, Request, Structure
from cvxonline._solvers.scaling import SUITABLE, Scaler, Scaling, from_data, from_metric, suits
from cvxonline._tolerances import CONVERGED_GAP

# A solver is asked for this share of what the check allows.
_AIM = 0.2
# It aims at a length of no less than this share of the correction, or of the answer.
_LEAST_AIMED = LEAST_LENGTH / 100
# One residual bounds an interior point's rows and forces, and the check asks this share of forces.
_BALANCE_AIM = 0.1
# An interior point that fell short is asked for this share of its residual, and less of a gap too.
_REPEATED_AIM = 1e-2
# An interior point whose error is this many times the correction's size has diverged.
_DIVERGED = 1e7
# ADMM's proof of a conflict is this much coarser than an interior-point method's.
_ADMM_SLACK = 1e5
# Units that a new fit would change by this factor against each other are stale.
_MOST_PART_DRIFT = 1e6
# A program with more entries than this keeps one solver's factors at a time.
_MOST_ENTRIES_FOR_ALL = 100_000


class Unsolved(Exception):
    """This solver gave no answer, and no proof that there is none."""


class Unconverged(StepError):
    """No answer passes the check, or comes close enough. `point` is the best, if there is one."""

    def __init__(self, message: str, point: Array | None = None) -> None:
        super().__init__(message)
        self.point = point


class Start(NamedTuple):
    """What a solve leaves for the next."""

    answer: Answer | None = None  # in the user's units
    solver: str = ""  # that gave it
    scaling: Scaling | None = None
    data_size: Nonnegative = 0.0  # of a capped prox, in the units of x
    alpha: Positive = 1.0  # of its goal
    gap: Nonnegative = 0.0  # that it was allowed
    length: Nonnegative = 0.0  # that it was judged by, in the units of the scaling's columns
    reach: Nonnegative = 0.0  # the likely size of the next correction, in the same units
    is_adrift: bool = False  # whether the answer `is_oversized`: far larger than its data
    is_early: bool = False  # whether it met a loose goal before it had converged

    @property
    def kernel_resume(self) -> Array | None:
        """The sparse kernel's own state, if it gave the answer. Only it resumes with no name."""
        return self.answer.resume if self.answer and not self.solver else None


class Run(NamedTuple):
    """How to run a solver once."""

    trial: Trial
    scaling: Scaling
    centre: Point | None  # None for the origin
    start: Start  # the answer to carry on from, and the tolerances that it was judged by
    is_safeguarded: bool = False
    is_repeat: bool = False  # whether this solver's last answer fell short
    discounts: Array | None = None  # see `prices.py`


class Result(NamedTuple):
    answer: Answer
    solver: str
    scaling: Scaling
    verdict: Verdict
    is_accurate: bool  # whether it meets the goal
    error: float  # the allowance for its distance from the solution, or inf
    estimate: float  # its likely distance, by which answers are compared


class Workspace:
    """The adapters for one structure, and the last of each thing that is slow to compute."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.matrices = structure, Matrices(structure)
        self._adapters: dict[Any, Adapter] = {}
        self._scaler: Scaler | None = None
        self._from_metric: tuple[Array, Array, Scaling] | None = None
        self._from_data: tuple[Array, Array, tuple[bool, bool], Array, Scaling] | None = None
        self._suited: tuple[Array | None, ...] = None, None, None
        self._finest: tuple[Point, Array, float] | None = None
        self._sensitivity: tuple[Metric, Scaler, Sensitivity] | None = None
        self._last: tuple[Answer, Answer, Scaler] | None = None  # in both units
        # An active-set method's answer that only the full check can judge.
        self._unchecked: tuple[Program, Scaler, Answer] | None = None

    def run(
        self, run: Run, program: Program, goal: Goal, last: Point | None, known: float
    ) -> Result | int:
        """Return the checked answer, or the solver's claim if it gave no point.

        `last` and `known` are as in `judged`. Raise if the solver proves that there is no solution.
        """
        trial, scaling, centre, *_ = run
        scaler = self._scaler_for(scaling)
        scaled = scaler.program(centred(program, centre) if centre else program)
        unchecked, self._unchecked = self._unchecked, None
        if unchecked and unchecked[0] is program and unchecked[1] is scaler and not centre:
            found = unchecked[2]
        else:
            warm = self._warm_start(run, goal, scaler)
            request = self._request(run, program, goal, scaler, warm)
            if run.discounts is None:
                found = self.solve_scaled(trial, scaled, warm, request)
            else:
                cheaper, rows = discounted(scaled, run.discounts)
                found = self.solve_scaled(trial, cheaper, warm, request)
                found = undiscounted(found, run.discounts, rows)
        if found.claim > Claim.CAPPED:
            self._raise_if_certified(run, program, scaled, found, goal, scaler)
            return found.claim
        answer = scaler.unscaled(found)
        if centre:
            answer = make(Answer, (answer[0], answer.u + centre.u, *answer[2:]))
        self._last = None if centre else (answer, found, scaler)
        residuals = Residuals(program, answer, scaler, self.matrices)
        if trial.solver.method == "interior point" and is_late(goal.deadline):
            answer, residuals = self._better_of(run.start.answer, answer, residuals)
        verdict = judged(residuals, last, known, goal.is_euclidean)
        is_sizeless = verdict.shortfall > 1 and not verdict.length
        if is_sizeless and self.structure.is_polyhedral and not goal.cap:
            # With no length only an exact answer passes, and refinement never reaches the origin.
            origin = answer._replace(u=np.zeros(len(answer.u)))
            there = Residuals(program, origin, scaler, self.matrices)
            if (passed := judged(there, last, known, goal.is_euclidean)).shortfall <= 1:
                answer, residuals, verdict, self._last = origin, there, passed, None
        if verdict.shortfall == inf or (
            not goal.cap
            and verdict.error > _DIVERGED * scaling.size
            and trial.solver.method == "interior point"
        ):
            return Claim.FAILED
        quality = self._quality(trial, goal, scaler, residuals, verdict.shortfall <= 1)
        return make(Result, (answer, trial.name, scaling, verdict, *quality))

    def exact_run(
        self, trial: Trial, program: Program, goal: Goal, start: Start
    ) -> tuple[Answer, float] | None:
        """Return an active-set answer and its error, if it is exact in the start's units."""
        scaling = start.scaling
        if scaling is None or not self.suits(program, scaling):
            return None
        scaler = self._scaler_for(scaling)
        run = make(Run, (trial, scaling, None, start, False, False, None))
        warm = self._warm_start(run, goal, scaler)
        limits = goal.cap or trial.limit, goal.cap is not None, False, goal.deadline
        request = make(Request, (0.0, 0.0, *limits))
        found = self.solve_scaled(trial, scaler.program(program), warm, request)
        if found.claim != Claim.SOLVED and not goal.cap:
            self._unchecked = program, scaler, found  # a second try would take as long
        if found.claim != Claim.SOLVED or not 1 / SUITABLE < (size := largest(found.u)) < SUITABLE:
            return None
        answer, matrices = scaler.unscaled(found), self.matrices
        point = matrices.point(program, answer.u)
        reach = start.reach / scaling.size
        if (residual := rounded_residual(program, point, answer.y, scaler, matrices, reach)) == inf:
            self._unchecked = program, scaler, found
            return None
        self._last = answer, found, scaler
        if goal.accuracy and not goal.is_euclidean:  # so a Hessian's eigenvalues are not needed
            return answer, inf
        by, size = self._sensitivity_of(goal, scaler), size + largest(found.y)
        distance = by.per_residual(1.0) * (residual * len(found.u) ** 0.5 + EPSILON * size)
        return answer, by.exact_error(distance, size)

    def solve_scaled(
        self, trial: Trial, program: Program, start: Answer | None, request: Request
    ) -> Answer:
        if (adapter := self._adapters.get(trial.solver.adapter)) is None:
            is_large = len(program.P) + len(program.A) > _MOST_ENTRIES_FOR_ALL
            # Under a deadline two solvers take turns, and a set-up cannot be interrupted.
            if is_large and trial.solver.method != "polish" and not request.deadline:
                self._adapters.clear()
            adapter = self._adapters[trial.solver.adapter] = trial.solver.adapter(self.structure)
        try:
            return adapter.solve(program, start, request)
        except (StepError, ValueError) as error:
            reraise_external(error)
            raise Unsolved(str(error)) from error

    def suits(self, program: Program, scaling: Scaling) -> bool:
        P, A, lengths = self._suited
        if not (P is program.P and A is program.A and lengths is scaling.lengths):
            if not suits(scaling, program):
                return False
            self._suited = program.P, program.A, scaling.lengths
        return True

    def at_least(
        self, size: float, share: float, program: Program, centre: Point | None, scaling: Scaling
    ) -> float:
        """Raise a size, in the columns' units, to this share of the centre's `finest_extent`."""
        if centre is None or size >= share * largest(centre.u / scaling.columns):
            return size
        known = self._finest
        if known is None or known[0] is not centre or known[1] is not scaling.columns:
            extent = finest_extent(program, centre, scaling, self.matrices.diagonal(program))
            known = self._finest = centre, scaling.columns, extent
        return max(size, share * known[2])

    def metric_scaling(self, program: Program, metric: Metric) -> Scaling:
        """Return the scaling in which a metric's diagonal is one."""
        known = self._from_metric
        if known is None or known[0] is not program.P or known[1] is not program.A:
            scaling = from_metric(program, metric.diagonal**-0.5)
            known = self._from_metric = program.P, program.A, scaling
        return known[2]

    def data_scaling(
        self, program: Program, uses_costs: bool, trusts_slopes: bool = True
    ) -> Scaling:
        """Return the same object while it would be equal, so that a solver keeps its set-up."""
        diagonal, known = self.matrices.diagonal(program), self._from_data
        read = program.q[diagonal == 0]
        if uses_costs and is_apart(program, diagonal).any():
            read = np.concatenate((program.q, program.lower, program.upper))
        is_same = known and known[0] is program.P and known[1] is program.A
        how = uses_costs, trusts_slopes
        if not (known and is_same and known[2] == how and np.array_equal(known[3], read)):
            known = self._from_data = program.P, program.A, how, read, from_data(program, *how)
        return known[4]

    def refitted(self, program: Program, old: Scaling) -> Scaling:
        """The units of parts rest on prices, which may have been noise at an old fit.

        Such units leave today's prices far apart. Only then is a fit worth its time, a whole run's.
        """
        diagonal = self.matrices.diagonal(program)
        prices = np.abs(program.q * old.columns)[(diagonal == 0) & (program.q != 0)]
        are_alike = largest(prices) <= _MOST_PART_DRIFT * prices.min(initial=inf)
        if are_alike or not is_apart(program, diagonal).any():
            return old
        new = self.data_scaling(program, True)
        ratios = new.columns / old.columns
        return new if largest(ratios) > _MOST_PART_DRIFT * ratios.min() else old

    def _scaler_for(self, scaling: Scaling) -> Scaler:
        scaler = self._scaler
        if scaler is None or not (scaler.scaling is scaling or scaler.applies(scaling)):
            scaler = self._scaler = Scaler(self.structure, scaling, scaler)
        return scaler

    def _better_of(
        self, start: Answer | None, answer: Answer, found: Residuals
    ) -> tuple[Answer, Residuals]:
        """An interior point that was stopped may be further off than the last answer still is."""
        if start is None or (start.slacks is None and not self.structure.is_polyhedral):
            return answer, found
        old = Residuals(found.program, start, found.scaler, self.matrices)
        if found.worst() <= old.worst():
            return answer, found
        return start._replace(claim=Claim.CAPPED, iterations=answer.iterations, resume=None), old

    def _warm_start(self, run: Run, goal: Goal, scaler: Scaler) -> Answer | None:
        (answer, solver, *_), method, last = run.start, run.trial.solver.method, self._last
        if answer is None or method == "interior point":
            return None
        is_own = last and last[0] is answer and last[2] is scaler and not run.centre
        if last and is_own and solver == run.trial.name == "DAQP":
            return last[1]  # DAQP knows this object, and keeps its factors for it
        warm = scaler.scaled(answer)
        if run.centre:
            warm = warm._replace(u=(answer.u - run.centre.u) / scaler.of_u)
        if method == "ADMM":  # the others read only the signs of the multipliers
            warm = warm._replace(y=warm.y * (goal.alpha / run.start.alpha))
        return warm if solver == run.trial.name else warm._replace(resume=None)

    def _request(
        self, run: Run, program: Program, goal: Goal, scaler: Scaler, warm: Answer | None
    ) -> Request:
        """Aim within the tolerances that the start was judged by."""
        (trial, scaling, centre, start, is_safeguarded, is_repeat, _), cap = run, goal.cap
        extent, size = max(largest(centre.u / scaler.of_u), 1.0) if centre else 1.0, scaling.size
        known = max(min(start.length, size) if start.gap else size, _LEAST_AIMED * size)
        length = self.at_least(known, _LEAST_AIMED, program, centre, scaling) / size
        residual, gap = _AIM * CONVERGED_VIOLATION * (length if centre else 1.0), 0.0
        if trial.solver.method == "ADMM":
            by, order = self._sensitivity_of(goal, scaler), self.structure.order
            residual = goal.for_admm(by, residual / 2, extent, order, norm(warm.y) if warm else 0.0)
        elif trial.solver.method == "interior point":
            first = CONVERGED_GAP * (1e-5 if self.structure.is_polyhedral else 1e-2)
            gap = _AIM * (start.gap * scaler.of_objective or first)
            if self.structure.is_polyhedral and not cap:
                residual *= _BALANCE_AIM
            if is_repeat:
                residual, gap = residual * _REPEATED_AIM, gap * _REPEATED_AIM**0.5
            by = self._sensitivity_of(goal, scaler)
            residual, gap = goal.for_interior_point(by, residual, gap, extent, scaling.weight)
        else:
            residual = ROUNDING / 4 * self.at_least(size, 1.0, program, centre, scaling) / size
        limits = cap or trial.limit, cap is not None, is_safeguarded, goal.deadline
        return make(Request, (residual, gap, *limits))

    def _quality(
        self, trial: Trial, goal: Goal, scaler: Scaler, residuals: Residuals, is_converged: bool
    ) -> tuple[bool, float, float]:
        """Return the last three fields of a `Result`."""
        if is_converged and goal.accuracy == inf:  # so a Hessian's eigenvalues are not needed
            return True, inf, 0.0
        if is_converged and trial.solver.method != "ADMM" and residuals.is_exact():
            if goal.accuracy and not goal.is_euclidean:
                return True, inf, 0.0
            by = self._sensitivity_of(goal, scaler)
            distance = by.distances(residuals, False)[0] if by.is_proved else inf
            return True, by.exact_error(distance, residuals.extent + largest(residuals.y)), 0.0
        by = self._sensitivity_of(goal, scaler)
        distances = by.distances(residuals, trial.solver.method == "interior point")
        forces = max(residuals.steepest, largest(residuals.y)) / scaler.scaling.weight
        size = max(residuals.extent, forces * goal.is_euclidean)
        is_met = goal.is_met(is_converged, distances, by, size)
        return is_met, distances[0] if by.is_proved else inf, distances[1]

    def _raise_if_certified(
        self, run: Run, program: Program, scaled: Program, found: Answer, goal: Goal, scaler: Scaler
    ) -> None:
        """Raise if the solver's proof holds."""
        has_only_admm = not suits_interior_point(self.structure)
        if found.claim == Claim.INFEASIBLE and (run.scaling.is_from_data or has_only_admm):
            u = run.centre.u if run.centre else np.zeros(self.structure.width)
            terms = self.matrices.stacked(program).magnitudes.dot(np.abs(u))[len(u) :]
            blur, slack = ROUNDING * terms * scaler.of_sides, _ADMM_SLACK**has_only_admm
            if proof := certificates.conflict(scaled, found.y, blur, scaler.of_sides, slack):
                raise proof
        is_claimed = found.claim == Claim.UNBOUNDED and not goal.metric.definiteness
        if is_claimed and certificates.is_ray(scaled, found):
            raise UnboundedError

    def _sensitivity_of(self, goal: Goal, scaler: Scaler) -> Sensitivity:
        known = self._sensitivity
        if known is None or known[0] is not goal.metric or known[1] is not scaler:
            known = self._sensitivity = goal.metric, scaler, Sensitivity.of(goal.metric, scaler)
        return known[2]

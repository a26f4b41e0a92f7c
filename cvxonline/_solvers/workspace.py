"""One run of one solver: scale the program, solve it, and check the answer."""

from math import inf
from typing import Any, NamedTuple

import numpy as np

from cvxonline._arrays import Array, largest, make, norm
from cvxonline._declarations import Nonnegative, Positive
from cvxonline._errors import InfeasibleError, StepError, UnboundedError
from cvxonline._external import reraise_external
from cvxonline._metric import Metric
from cvxonline._solvers.check import Checker, Verdict
from cvxonline._solvers.choice import Adapter, Trial, suits_interior_point
from cvxonline._solvers.goal import Goal, Sensitivity
from cvxonline._solvers.program import Answer, Claim, Program, Request, Structure
from cvxonline._solvers.scaling import Scaler, Scaling, from_data, from_metric
from cvxonline._solvers.units import likely_units
from cvxonline._tolerances import DISTANT_SIDE, GRADUAL_SHORTFALL, OBJECTIVE_FLOOR

_CAPPED = int(Claim.CAPPED)


class Conflict(InfeasibleError):
    """No point meets some rows. `constraints` numbers those of the model that they come from."""

    def __init__(self, structure: Structure, rows: Array, reason: str = "") -> None:
        super().__init__(reason)
        origins = structure.origins
        self.constraints = np.unique(origins.cols[np.isin(origins.rows, rows)])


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
    objective: Nonnegative = 0.0  # the size against which its gap was judged
    data_size: Nonnegative = 0.0  # of a plain prox, as `size_from_data` found it, in the units of x
    alpha: Positive = 1.0  # of its goal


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
        self.structure, self.checker = structure, Checker(structure)
        self._adapters: dict[Any, Adapter] = {}
        self._scaler: Scaler | None = None
        self._natural: tuple[Array, Array, Scaling] | None = None
        self._sensitivity: tuple[Metric, Scaler, Sensitivity] | None = None
        self._last: tuple[Answer, Answer, Scaler] | None = None  # in both units

    def run(
        self,
        trial: Trial,
        program: Program,
        start: Start,
        goal: Goal,
        is_careful: bool = False,
        is_fresh: bool = False,
    ) -> Result | None:
        """Return None if there is no point, or the scaling no longer suits the matrices.

        Raise if the solver proves that there is no solution. A proof counts only if `is_fresh` says
        that the scaling was made for this data.
        """
        warm, solver, scaling, objective, data_size, alpha = start
        scaler, last, method = self._scaler, self._last, trial.solver.method
        assert scaling is not None
        if scaler is None or scaler.scaling is not scaling:
            scaler = self._scaler_for(scaling)
        scaled = scaler.program(program)
        if scaler.is_stale:
            return None
        # Scaling an answer again rounds it, as in a restored run. DAQP reads only its signs.
        if last is not None and last[0] is warm and last[2] is scaler and trial.name == "DAQP":
            warm = last[1]
        elif warm is not None:
            warm = scaler.scaled(warm)
        if warm is not None and solver != trial.name:
            warm = warm._replace(resume=None)
        residual = gap = 0.0
        if method == "ADMM":  # the others read only the signs of the multipliers, if that
            warm = warm and warm._replace(y=warm.y * (goal.alpha / alpha))
            multipliers = 0.0 if warm is None else norm(warm.y)
            residual = goal.for_admm(
                self._sensitivity_of(goal, scaler), self.structure, multipliers
            )
        elif method == "interior point":
            size = objective * scaler.of_objective or OBJECTIVE_FLOOR
            residual, gap = goal.for_interior_point(self._sensitivity_of(goal, scaler), size)
        cap = goal.cap
        request = make(Request, (residual, gap, cap or trial.limit, cap is not None, is_careful))
        found = self.solve_scaled(trial, scaled, warm, request)
        answer = scaler.unscaled(found)
        if found.claim > _CAPPED:
            return self._disproved(trial, program, answer, goal, scaler) if is_fresh else None
        self._last = answer, found, scaler
        verdict = self.checker.verdict(
            program, answer, scaler, found if method == "active set" else None
        )
        if not verdict.shortfall:
            # No solver could do better, so a Hessian's eigenvalues can wait until they are needed.
            error = inf
            if goal.is_euclidean or not goal.accuracy:
                by = self._sensitivity_of(goal, scaler)
                error = by.rounding(verdict) if by.is_proved else inf
            return make(Result, (answer, trial.name, scaling, verdict, True, error, 0.0))
        if verdict.shortfall == inf:
            return None
        by = self._sensitivity_of(goal, scaler)
        distances = by.distances(verdict, method == "interior point", self.structure.is_polyhedral)
        is_met = goal.is_met(verdict, distances, by, data_size)
        error = distances[0] if by.is_proved else inf
        # These stop just inside any test, where an interior point's last step goes far beyond it.
        is_gradual = method == "ADMM" or (cap is not None and found.claim == _CAPPED)
        rests_on_check = goal.accuracy == inf or (goal.accuracy and not by.is_proved)
        if is_gradual and rests_on_check and "polish" not in trial.name:
            is_met = is_met and verdict.shortfall <= GRADUAL_SHORTFALL
        if method == "interior point" and rests_on_check and verdict.is_coarse:
            is_met = False
        return Result(answer, trial.name, scaling, verdict, is_met, error, distances[1])

    def solve_scaled(
        self, trial: Trial, program: Program, start: Answer | None, request: Request
    ) -> Answer:
        if (adapter := self._adapters.get(trial.solver.adapter)) is None:
            adapter = self._adapters[trial.solver.adapter] = trial.solver.adapter(self.structure)
        try:
            return adapter.solve(program, start, request)
        except (StepError, ValueError) as error:
            reraise_external(error)
            raise Unsolved(str(error)) from error

    def suits(self, program: Program, scaling: Scaling) -> bool:
        """Say whether the matrices are still of the sizes that a scaling was made for."""
        scaler = self._scaler_for(scaling)
        scaler.program(program)
        return not scaler.is_stale

    def natural_scaling(self, program: Program, metric: Metric) -> Scaling:
        """Return the scaling in which a metric's diagonal is one."""
        known = self._natural
        if known is None or known[0] is not program.P or known[1] is not program.A:
            scaling = from_metric(program, metric.diagonal**-0.5)
            known = self._natural = program.P, program.A, scaling
        return known[2]

    def _disproved(
        self, trial: Trial, program: Program, answer: Answer, goal: Goal, scaler: Scaler
    ) -> Result | None:
        """Raise if a certificate holds."""
        if answer.claim == Claim.INFEASIBLE:
            # A plain prox has one unit for all entries, which may be far too small for some.
            has_one_unit = goal.is_euclidean and suits_interior_point(self.structure)
            units = likely_units(program) if has_one_unit else None
            if (rows := self.checker.conflict(program, answer.y, scaler, units)) is not None:
                raise Conflict(self.structure, rows)
        elif answer.claim == Claim.UNBOUNDED and (length := largest(answer.u / scaler.of_u)) > 0:
            if not goal.metric.definiteness and self.checker.is_ray(program, answer, scaler):
                # Units from an earlier answer can shrink a column until its rows cannot see it.
                by_data = Scaler(self.structure, from_data(program), None)
                if self.checker.is_ray(program, answer, by_data):
                    raise UnboundedError
            if trial.solver.takes != "conic":  # it gave no ray
                return None
            # Something stops the ray, far out. A point there shows the next run its units.
            u, y = answer.u * (DISTANT_SIDE / length), np.zeros(len(answer.y))
            far = answer._replace(claim=Claim.SOLVED, u=u, y=y)
            verdict = self.checker.verdict(program, far, scaler, None)
            if 1 < verdict.shortfall < inf:
                return Result(far, trial.name, scaler.scaling, verdict, False, inf, inf)
        return None

    def _scaler_for(self, scaling: Scaling) -> Scaler:
        if self._scaler is None or not self._scaler.applies(scaling):
            self._scaler = Scaler(self.structure, scaling, self._scaler)
        return self._scaler

    def _sensitivity_of(self, goal: Goal, scaler: Scaler) -> Sensitivity:
        known = self._sensitivity
        if known is None or known[0] is not goal.metric or known[1] is not scaler:
            known = self._sensitivity = goal.metric, scaler, Sensitivity.of(goal.metric, scaler)
        return known[2]

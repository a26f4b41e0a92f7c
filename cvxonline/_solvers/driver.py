"""Solve a program: try solvers in turn until one passes the check, and remember which failed."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from math import inf, sqrt
from typing import NamedTuple, cast

import numpy as np

from cvxonline._arrays import Array, largest, make, scattered
from cvxonline._backoff import Setbacks, after_try, after_turn, is_waiting
from cvxonline._errors import StepError, UnboundedError
from cvxonline._solvers import choice
from cvxonline._solvers.attempts import next_scaling, rank, take_turn
from cvxonline._solvers.balancing import solve_balanced
from cvxonline._solvers.choice import Trial
from cvxonline._solvers.conflicts.memory import Conflicts
from cvxonline._solvers.goal import Goal
from cvxonline._solvers.program import Answer, Claim, Program, Structure
from cvxonline._solvers.recession import steepest_ray, without_cost
from cvxonline._solvers.scaling import size_from_data, size_of_point
from cvxonline._solvers.workspace import Conflict, Result, Start, Unconverged, Unsolved, Workspace
from cvxonline._tolerances import (
    BOUND_CROSSING,
    NEARLY_CONVERGED,
    RAY_SLOPE,
    STALLED_RESIDUAL,
    STALLED_SIZE,
)


class SolverState(NamedTuple):
    """All that one solve passes to the next."""

    start: Start = Start()
    # Of each solver, of "quick" and its name for runs with no precautions, and of each polish.
    setbacks: Setbacks = {}  # noqa: RUF012
    checksum: float = 0.0  # of the matrices, where factoring them again would be slow
    conflicts: Conflicts = Conflicts()
    shifted_sides: Array | None = None  # that the answer is for, in two rows, after a conflict


# The new state, whose start holds the answer, then the iterations, the error, and whether capped.
Solved = tuple[SolverState, int, float, bool]
# Takes over when the quickest way fails. It is also given the full search, to run if it likes.
Fallback = Callable[["Driver", Program, Goal, SolverState, Callable[[], Solved]], Solved]


class Driver:
    """Solves the programs of one structure. It keeps only what saves time."""

    def __init__(
        self, structure: Structure, requested: str | None, is_euclidean: bool, balances: bool = True
    ) -> None:
        """`is_euclidean` says that the metric will be that of a plain prox.

        `balances` lets it restate the cones when it cannot solve the program as it is.
        """
        self._balances = (
            balances and not structure.is_polyhedral and choice.suits_interior_point(structure)
        )
        self.structure, self.workspace = structure, Workspace(structure)
        self._trials = [
            choice.trials(structure, requested, is_euclidean, cap) for cap in (False, True)
        ]
        self._counts_factorisations = requested is None and choice.is_slow_to_factor(structure)
        self._summed: tuple[Array | None, Array | None, float] = None, None, 0.0
        # Whether the last solve was left with an inexact answer after its first solver fell short.
        self.is_in_doubt = False

    def solver(self, state: SolverState, is_capped: bool) -> str:
        """Return the name of the solver that the next warm solve starts with."""
        return _available(self._trials[is_capped], state.setbacks, is_warm=True)[0].name

    def solve(
        self, program: Program, goal: Goal, state: SolverState, fallback: Fallback | None = None
    ) -> Solved:
        """Raise `InfeasibleError`, `UnboundedError`, or `StepError` if no answer comes close."""
        start, setbacks, checksum, conflicts, _ = afresh = state
        self.is_in_doubt = False
        first = self._trials[goal.cap is not None][0]
        if start.solver == "DAQP" == first.name and start.scaling and "DAQP" not in setbacks:
            # This nearly always succeeds, and is over before the data could be looked at.
            is_same = not self._counts_factorisations or self._checksum(program) == checksum
            result = self.workspace.run(first, program, start, goal) if is_same else None
            if result and result.is_accurate:
                answer, scaling = result.answer, next_scaling(self.workspace, program, result, goal)
                start = make(
                    Start, (answer, "DAQP", scaling, result.verdict.objective, 0.0, goal.alpha)
                )
                setbacks = setbacks and after_turn(setbacks)
                state = make(SolverState, (start, setbacks, checksum, conflicts, None))
                return state, answer.iterations, result.error, False
            if is_same and (result is None or result.verdict.shortfall > 1):
                afresh = state._replace(start=start._replace(scaling=None))
        if fallback is None:
            return self._search(program, goal, afresh)
        return fallback(self, program, goal, state, partial(self._search, program, goal, afresh))

    def _search(self, program: Program, goal: Goal, state: SolverState) -> Solved:
        program = _without_crossed_sides(program)
        try:
            if self._balances and goal.cap is None:
                return self._plain_or_balanced(program, goal, state)
            return _Search(self, program, goal, state).solved()
        except (UnboundedError, Unconverged) as error:
            if isinstance(error, Unconverged) and not self._has_ray(program, goal):
                raise
            # A ray makes the program unbounded only if there is a feasible point to start it at.
            goal = goal._replace(accuracy=inf, cap=None)
            with suppress(StepError):
                _Search(self, without_cost(program), goal, SolverState()).solved()
            raise UnboundedError("The problem is unbounded at these parameter values.") from None

    def _has_ray(self, program: Program, goal: Goal) -> bool:
        if goal.metric.definiteness or not choice.suits_interior_point(self.structure):
            return False
        ray, goal = steepest_ray(program), Goal.without_metric(goal.metric.size, inf)
        with suppress(StepError):
            driver = Driver(ray.structure, "CLARABEL", is_euclidean=False)
            state, _, _, is_capped = _Search(driver, ray, goal, SolverState()).solved()
            slope = ray.q @ cast(Answer, state.start.answer).u
            return not is_capped and bool(slope < -RAY_SLOPE * largest(ray.q))
        return False

    def _plain_or_balanced(self, program: Program, goal: Goal, state: SolverState) -> Solved:
        """Solve the program as it is, or else with its cones balanced, which takes longer."""
        solved, failure, setbacks = None, None, after_turn(state.setbacks)
        if not is_waiting(state.setbacks, "unbalanced"):
            try:
                solved = _Search(self, program, goal, state).solved()
            except Unconverged as error:
                failure = error
            if solved and not solved[3]:
                return solved
            setbacks = after_try(setbacks, "unbalanced", False)
        errors = []

        def solve(balanced: Program) -> tuple[Answer, bool]:
            driver = Driver(balanced.structure, "CLARABEL", goal.is_euclidean, balances=False)
            end, _, error, is_capped = driver.solve(balanced, goal, SolverState())
            errors.append(error)
            return cast(Answer, end.start.answer), not is_capped

        answer, is_good = solve_balanced(program, solve) or (None, False)
        if answer and (is_good or not solved):
            state = SolverState(Start(answer, "CLARABEL", alpha=goal.alpha), setbacks)
            return state, answer.iterations, errors[-1] if is_good else inf, not is_good
        if failure:
            raise failure
        return solved or _Search(self, program, goal, state).solved()

    def _checksum(self, program: Program) -> float:
        if not self._counts_factorisations:
            return 0.0
        P, A, checksum = self._summed
        if program.P is not P or program.A is not A:
            checksum = sum(
                float(values @ scattered(len(values))) for values in (program.P, program.A)
            )
            self._summed = program.P, program.A, checksum
        return checksum


class _Search:
    """One solve, with its best answer so far."""

    def __init__(self, driver: Driver, program: Program, goal: Goal, state: SolverState) -> None:
        self._driver, self._program, self._goal = driver, program, goal
        self._start, setbacks, self._checksum, self._conflicts, _ = state
        if self._start.scaling and not driver.workspace.suits(program, self._start.scaling):
            self._start = self._start._replace(scaling=None)
        self._trials = _available(
            driver._trials[goal.cap is not None], setbacks, bool(self._start.answer)
        )
        self._waiting, self._setbacks = setbacks, after_turn(setbacks)
        self._best: Result | None = None
        self._failures: list[str] = []
        self._iterations, self._data_size = 0, 0.0

    def solved(self) -> Solved:
        cap = self._goal.cap
        for trial in self._trials:
            if self._solve_with(trial):
                break
            self._goal = self._goal._replace(cap=None)  # a cap is for the solver that can carry on
        best = self._best
        is_capped = bool(best and self._goal.cap and best.answer.claim == Claim.CAPPED)
        if not (is_capped or (best and best.is_accurate)):
            best = self._polished()
            is_capped = not self._counts_as_converged(best)
        assert best is not None
        is_capped = is_capped and not best.is_accurate
        fell_short = trial is not self._trials[0] or not best.is_accurate
        fell_short = fell_short or best.verdict.shortfall > 1
        self._driver.is_in_doubt = bool(
            fell_short and best.verdict.shortfall and not (is_capped and self._goal.cap)
        )
        scaling = next_scaling(self._driver.workspace, self._program, best, self._goal)
        start = Start(
            best.answer,
            best.solver,
            scaling,
            best.verdict.objective,
            self._data_size,
            self._goal.alpha,
        )
        return (
            SolverState(start, self._setbacks, self._checksum, self._conflicts),
            min(self._iterations, cap or self._iterations),
            inf if is_capped else best.error,
            is_capped,
        )

    def _solve_with(self, trial: Trial) -> bool:
        """Say whether the solver did what it is for, so that no other need try."""
        driver, name, quick = self._driver, trial.name, f"quick {trial.name}"
        is_careful = is_waiting(self._waiting, quick)
        try:
            turn = take_turn(
                driver.workspace, trial, self._program, self._start, self._goal, is_careful
            )
        except Unsolved as failure:
            self._failures.append(f"{name}: {failure}")
            self._setbacks = after_try(self._setbacks, name, False)
            return False
        result, self._data_size = turn.best, turn.data_size or self._data_size
        is_capped = self._goal.cap is not None and result.answer.claim == Claim.CAPPED
        is_converged = result.verdict.shortfall <= 1 and trial.solver.method != "ADMM"
        succeeded = is_done = result.is_accurate or is_converged or is_capped
        if name == "DAQP":
            before, self._checksum = self._checksum, driver._checksum(self._program)
            succeeded = is_done and before in (self._checksum, 0.0)
        self._setbacks = after_try(self._setbacks, name, succeeded)
        if not is_careful:
            self._setbacks = after_try(self._setbacks, quick, not turn.was_careful)
        self._best = result if is_done or self._best is None else min(self._best, result, key=rank)
        self._iterations += turn.iterations
        return is_done

    def _polished(self) -> Result:
        """Carry on from the best answer with the methods that gain the last digits."""
        best, goal = self._best, self._goal._replace(cap=None)
        quick, slow = choice.finishing(self._program.structure)
        for trial in (slow,) if best is None else (quick, slow):
            is_far = best is None or (trial is slow and best.verdict.shortfall > NEARLY_CONVERGED)
            is_wanted = trial is quick or best is None or best.verdict.shortfall > 1
            if not (
                is_far
                or goal.accuracy == 0
                or (is_wanted and not is_waiting(self._waiting, trial.name))
            ):
                continue
            start = (
                Start() if best is None else Start(best.answer, "", best.scaling, alpha=goal.alpha)
            )
            try:
                result = take_turn(
                    self._driver.workspace, trial, self._program, start, goal, False
                ).best
            except Unsolved as failure:
                self._failures.append(f"{trial.name}: {failure}")
            else:
                best = min(best, result._replace(solver=best.solver), key=rank) if best else result
            self._setbacks = after_try(self._setbacks, trial.name, bool(best and best.is_accurate))
            if best and best.is_accurate:
                break
        if best is None:
            raise self._unsolvable()
        return best

    def _counts_as_converged(self, result: Result) -> bool:
        """Raise if the answer is not even close."""
        verdict, structure = result.verdict, self._program.structure
        if result.is_accurate or verdict.shortfall <= 1:
            return True
        stalled = STALLED_RESIDUAL * sqrt(structure.kkt.height)
        if self._goal.is_euclidean and verdict.infeasibility + verdict.gap <= stalled:
            # In units that were learnt from a wild answer, any residual looks small.
            units = self._driver.workspace.natural_scaling(self._program, self._goal.metric)
            found = size_of_point(structure, units, result.answer.u)
            if found <= STALLED_SIZE * size_from_data(self._program, units):
                return True
        is_too_large = all(trial.solver.method == "ADMM" for trial in self._trials)
        if verdict.shortfall <= NEARLY_CONVERGED or is_too_large:
            return False
        raise self._unsolvable()

    def _unsolvable(self) -> Unconverged:
        reasons = f" ({'; '.join(self._failures)})" if self._failures else ""
        return Unconverged(
            f"No solver gave an answer that passes the check{reasons}. The problem may be nearly "
            "infeasible, unbounded or badly scaled: loosen or rescale its constraints.",
            self._best and self._best.answer.u,
        )


def _available(trials: list[Trial], setbacks: Setbacks, is_warm: bool) -> list[Trial]:
    """Leave out those that are waiting after a failure. The last is always tried."""
    ready = [trial for trial in trials[:-1] if not is_waiting(setbacks, trial.name)]
    return [trial for trial in ready if is_warm or not trial.needs_start] + trials[-1:]


def _without_crossed_sides(program: Program) -> Program:
    """Raise if no number lies between a row's sides. Mend those that cross only by rounding."""
    lower, upper = program.lower, program.upper
    with np.errstate(invalid="ignore"):
        crossed = np.flatnonzero(~(lower - upper <= 0))  # inf - inf is among them
        if not len(crossed):
            return program
        low, high = lower[crossed], upper[crossed]
        real = crossed[~(low - high <= BOUND_CROSSING * np.minimum(abs(low), abs(high)))]
        real = np.union1d(real, crossed[np.isinf(low - high)])
    if len(real):
        reason = f"a lower bound, {lower[real[0]]:g}, is not below its upper, {upper[real[0]]:g}"
        raise Conflict(program.structure, real[:1], reason)
    return program._replace(lower=np.minimum(lower, upper))

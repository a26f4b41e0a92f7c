"""Solve a program: try solvers in turn until one passes the check, and remember which failed."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from math import inf
from typing import NamedTuple, cast

import numpy as np

from cvxonline._arrays import Array, largest, make, scattered
from cvxonline._backoff import Setbacks, after_try, after_turn, is_waiting
from cvxonline._errors import StepError, UnboundedError
from cvxonline._solvers import choice, work
from cvxonline._solvers.balancing import solve_balanced
from cvxonline._solvers.capped import capped_run
from cvxonline._solvers.certificates import Conflict
from cvxonline._solvers.choice import Trial
from cvxonline._solvers.conflicts.memory import Conflicts
from cvxonline._solvers.deadline import OutOfTime, is_late
from cvxonline._solvers.goal import Goal
from cvxonline._solvers.program import Answer, Claim, Program, Structure, no_answer
from cvxonline._solvers.refinement import NEARLY_CONVERGED, Refinement
from cvxonline._solvers.workspace import Result, Start, Unconverged, Unsolved, Workspace
from cvxonline._tolerances import BOUND_CROSSING

# If the best answer still misses a row by this share of its size, the rows may conflict slightly.
_CONFLICT_VIOLATION = 1e-10


class SolverState(NamedTuple):
    """All that one solve passes to the next."""

    start: Start = Start()
    # Of each solver, of "quick" and its name for runs with no safeguards, and of each polish.
    setbacks: Setbacks = {}  # noqa: RUF012
    checksum: float = 0.0  # of the matrices, where factoring them again would be slow
    conflicts: Conflicts = Conflicts()
    shifted_sides: Array | None = None  # that the answer is for, in two rows, after a conflict


# The new state, whose start holds the answer, then the iterations, the error, and whether capped.
Solved = tuple[SolverState, int, float, bool]
# Stands between the caller and the search, which it is given to run.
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
        self._counts_factorisations = requested is None and work.is_slow_to_factor(structure)
        self._summed: tuple[Array | None, Array | None, float] = None, None, 0.0
        # Whether the last solve missed its goal, and whether it then also missed some row.
        self.missed_goal = self.may_conflict = False
        self._uncrossed: tuple[Array | None, Array | None] = None, None

    def solver(self, state: SolverState, is_capped: bool) -> str:
        """Return the name of the solver that the next warm solve starts with."""
        return choice.available(self._trials[is_capped], state.setbacks, True, "")[0].name

    def solve(
        self, program: Program, goal: Goal, state: SolverState, fallback: Fallback | None = None
    ) -> Solved:
        """Raise `InfeasibleError`, `UnboundedError`, or `StepError` if no answer comes close."""
        start, setbacks, checksum, conflicts, _ = state
        first = self._trials[goal.cap is not None][0]
        is_usual = start.solver == "DAQP" == first.name and "DAQP" not in setbacks
        is_usual = is_usual and self._checksum(program) == checksum
        is_usual = is_usual and not (goal.deadline and start.is_early)
        # This nearly always succeeds, and is over before the data could be looked at.
        if is_usual and (found := self.workspace.exact_run(first, program, goal, start)):
            kept = found[0], *start[1:4], goal.alpha, 0.0, 0.0, start.reach, False, False
            fields = make(Start, kept), setbacks and after_turn(setbacks), checksum, conflicts, None
            return make(SolverState, fields), found[0].iterations, found[1], False
        search = partial(self._search, program, goal, state)
        try:
            return fallback(self, program, goal, state, search) if fallback else search()
        except OutOfTime:
            answer = start.answer or no_answer(program.structure, Claim.CAPPED)
            start = start._replace(answer=answer, is_early=True)
            return state._replace(start=start), 0, inf, True

    @np.errstate(all="ignore")
    def _search(self, program: Program, goal: Goal, state: SolverState) -> Solved:
        self.missed_goal = self.may_conflict = False
        if program.lower is not self._uncrossed[0] or program.upper is not self._uncrossed[1]:
            program = _without_crossed_sides(program)
            self._uncrossed = program.lower, program.upper
        try:
            if self._balances and goal.cap is None:
                return self._plain_or_balanced(program, goal, state)
            return _Search(self, program, goal, state).solved()
        except UnboundedError:
            # A ray makes the program unbounded only if there is a feasible point to start it at.
            feasibility = program._replace(q=np.zeros(len(program.q)), constant=float)
            with suppress(StepError):
                goal = goal._replace(accuracy=inf, cap=None)
                *_, is_capped = _Search(self, feasibility, goal, SolverState()).solved()
                if is_capped and is_late(goal.deadline):
                    raise OutOfTime from None
            raise UnboundedError("The problem is unbounded at these parameter values.") from None

    def _plain_or_balanced(self, program: Program, goal: Goal, state: SolverState) -> Solved:
        """Solve the program as it is, or else with its cones balanced, which takes longer."""
        solved, failure, setbacks = None, None, after_turn(state.setbacks)
        point = state.start.answer and state.start.answer.u
        if not is_waiting(state.setbacks, "unbalanced"):
            try:
                solved = _Search(self, program, goal, state).solved()
                point = cast(Answer, solved[0].start.answer).u
            except Unconverged as error:
                failure, point = error, error.point
            is_short = not solved or solved[3] or (goal.accuracy == 0 and self.missed_goal)
            if solved and (not is_short or is_late(goal.deadline)):
                return solved
            setbacks = after_try(setbacks, "unbalanced", False)
        errors = []

        def solve(balanced: Program, centre: Array | None) -> tuple[Answer, bool]:
            driver = Driver(balanced.structure, "CLARABEL", goal.is_euclidean, balances=False)
            end, _, error, is_capped = driver.solve(balanced, goal, starting_at(balanced, centre))
            errors.append(error)
            return cast(Answer, end.start.answer), not is_capped

        answer, is_good = solve_balanced(program, point, solve, goal.deadline) or (None, False)
        if answer and (is_good or not solved):
            state = SolverState(Start(answer, "CLARABEL", alpha=goal.alpha), setbacks)
            return state, answer.iterations, errors[-1] if is_good else inf, not is_good
        if failure:
            raise OutOfTime if is_late(goal.deadline) else failure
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


def starting_at(program: Program, u: Array | None) -> SolverState:
    """Return a cold state, but for the point that the first run is centred on."""
    return SolverState(Start(None if u is None else no_answer(program.structure)._replace(u=u)))


class _Search:
    """One solve: each solver's turn, and then the polishes."""

    def __init__(self, driver: Driver, program: Program, goal: Goal, state: SolverState) -> None:
        self._driver, self._program, self._goal, self._state = driver, program, goal, state
        self._start, setbacks, self._checksum, _, _ = state
        if self._start.is_adrift and not (goal.cap or goal.metric.has_positive_diagonal):
            self._start = Start()  # as a centre, it would carry its drift into every later answer
        answer, last = self._start.answer, self._start.solver
        is_unfinished = self._start.is_early and answer is not None and answer.claim == Claim.CAPPED
        self._trials = driver._trials[goal.cap is not None]
        if setbacks or not answer or is_unfinished:
            has_start = answer is not None and not is_unfinished
            self._trials = choice.available(self._trials, setbacks, has_start, last)
        if goal.deadline and not goal.cap and is_unfinished:
            self._trials = choice.after_deadline(self._trials, program.structure, last)
        self._setbacks = setbacks and after_turn(setbacks)
        self._runs = Refinement(driver.workspace, program, goal, self._start)
        self._failures: list[str] = []
        self._data_size = 0.0

    def solved(self) -> Solved:
        runs, cap, trials = self._runs, self._goal.cap, self._trials
        if not (self._program.q.any() or _excludes_zero(self._program)):
            zero = no_answer(self._program.structure, Claim.SOLVED)
            return self._ended(self._start._replace(answer=zero, solver=""), 0.0, False)
        if cap and (result := self._capped(trials[0], cap)):
            return self._ended_with(result, not result.is_accurate)
        for trial in () if cap and self._is_out_of_time() else trials:
            # Only the last can prove a conflict, so a suspicion of one goes straight to it.
            if (trial is trials[-1] or not runs.may_be_infeasible) and self._solve_with(trial):
                break
        if not (runs.is_accurate or self._is_out_of_time()):
            self._polish()
        if self._is_out_of_time():
            if runs.best is None:
                raise OutOfTime
            return self._ended(runs.unfinished_start(runs.best, self._data_size), inf, True)
        if (best := runs.best) is None:
            raise self._unsolvable()
        # An answer that refinement cannot improve is judged by the problem's own distances.
        shortfall = 0.0 if best.is_accurate else best.verdict.shortfall
        if shortfall > 1:
            best, shortfall = runs.stalled()
        found, self._driver.missed_goal = best.verdict.residuals, not best.is_accurate
        self._driver.may_conflict = (
            not best.is_accurate and largest(found.misses) > _CONFLICT_VIOLATION * found.extent
        )
        if shortfall <= 1:
            return self._ended_with(best, False)
        if shortfall <= NEARLY_CONVERGED or trials[-1].solver.method == "ADMM":
            return self._ended_with(best, True)
        raise self._unsolvable()

    def _is_out_of_time(self) -> bool:
        """Say whether time has run out with the goal not met, which is no solver's failure."""
        return not self._runs.is_accurate and is_late(self._goal.deadline)

    def _capped(self, trial: Trial, cap: int) -> Result | None:
        """Return the result of one run, unless it stopped early and short of the goal."""
        workspace, result = self._driver.workspace, None
        run, self._data_size = capped_run(workspace, trial, self._program, self._goal, self._start)
        with suppress(Unsolved):
            result = self._runs.run(run, cap)
        if not isinstance(result, Result):
            return None
        found, metric = result.verdict.residuals, self._goal.metric
        is_drifting = found.is_oversized and not metric.has_positive_diagonal
        if result.is_accurate or (result.answer.claim == Claim.CAPPED and not is_drifting):
            self._note(trial, True)
            return result
        return None

    def _solve_with(self, trial: Trial) -> bool:
        """Say whether the solver did what it is for, or time ran out, so that no other tries."""
        quick, runs = f"quick {trial.name}", self._runs
        is_safeguarded = is_waiting(self._state.setbacks, quick)
        try:
            result = runs.turn(trial, is_safeguarded or self._goal.accuracy == 0)
        except Unsolved as failure:
            self._failures.append(f"{trial.name}: {failure}")
            result = None
        if self._is_out_of_time():
            return True
        is_done = result is not None and result.is_accurate
        if result is not None and not is_done and trial.solver.method != "ADMM":
            is_done = result.verdict.shortfall <= 1 or runs.stalled()[1] <= 1
        self._note(trial, is_done)
        if not is_safeguarded and (runs.needed_safeguards or self._setbacks):
            self._setbacks = after_try(self._setbacks, quick, not runs.needed_safeguards)
        return is_done

    def _note(self, trial: Trial, succeeded: bool) -> None:
        if trial.name == "DAQP":
            before, self._checksum = self._checksum, self._driver._checksum(self._program)
            succeeded = succeeded and before in (self._checksum, 0.0)
        self._setbacks = after_try(self._setbacks, trial.name, succeeded)

    def _polish(self) -> None:
        """Try the quick way to gain digits, and then the slow one if the answer needs them."""
        runs, (quick, slow) = self._runs, choice.finishing(self._program.structure)
        for trial in (quick, slow) if runs.best else (slow,):
            shortfall = runs.stalled()[1] if runs.best else inf
            is_due = not is_waiting(self._state.setbacks, trial.name)
            if trial is quick:
                is_due = is_due or self._goal.wants_best
            else:
                is_due = (is_due and shortfall > 1) or self._goal.accuracy == 0
            if not (is_due or shortfall > NEARLY_CONVERGED):
                continue
            try:
                runs.finish(trial)
            except Unsolved as failure:
                self._failures.append(f"{trial.name}: {failure}")
            if self._is_out_of_time():
                break
            self._setbacks = after_try(self._setbacks, trial.name, runs.is_accurate)
            if runs.is_accurate:
                break

    def _ended_with(self, result: Result, is_capped: bool) -> Solved:
        start = self._runs.start_from(result, self._data_size)
        return self._ended(start, inf if is_capped else result.error, is_capped)

    def _ended(self, start: Start, error: float, is_capped: bool) -> Solved:
        fields = start, self._setbacks, self._checksum, self._state.conflicts, None
        iterations = min(self._runs.iterations, self._goal.cap or self._runs.iterations)
        return make(SolverState, fields), iterations, error, is_capped

    def _unsolvable(self) -> Unconverged:
        reasons, best = f" ({'; '.join(self._failures)})" if self._failures else "", self._runs.best
        return Unconverged(
            f"No solver gave an answer that passes the check{reasons}. The problem may be nearly "
            "infeasible, unbounded or badly scaled: loosen or rescale its constraints.",
            best and best.answer.u,
        )


def _excludes_zero(program: Program) -> bool:
    linear = program.structure.linear
    return bool(
        (program.lower > 0).any() or (program.upper < 0).any() or program.lower[linear:].any()
    )


def _without_crossed_sides(program: Program) -> Program:
    """Raise if no number lies between a row's sides. Mend those that cross only by rounding."""
    lower, upper = program.lower, program.upper
    if (lower - upper <= 0).all():  # inf - inf fails it too
        return program
    gaps = np.nan_to_num(lower - upper, nan=inf, posinf=inf, neginf=0.0)
    is_real = (gaps > BOUND_CROSSING * np.minimum(abs(lower), abs(upper))) | (gaps == inf)
    if not is_real.any():
        return program._replace(lower=np.minimum(lower, upper))
    row, weights = np.flatnonzero(is_real)[:1], np.zeros((2, len(gaps)))
    weights[:, row] = 1.0
    reason = f"a lower bound, {lower[row[0]]:g}, is not below its upper, {upper[row[0]]:g}"
    raise Conflict(program.structure, row, weights, float(gaps[row[0]]), reason)

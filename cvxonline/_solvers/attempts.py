"""One solver's turn at a program. When an answer fails the check, it shows better units."""

from typing import NamedTuple

import numpy as np

from cvxonline._arrays import dot, largest
from cvxonline._errors import StepError
from cvxonline._solvers import scaling as scalings
from cvxonline._solvers.check import Verdict
from cvxonline._solvers.choice import Trial
from cvxonline._solvers.goal import Goal
from cvxonline._solvers.program import Answer, Claim, Program, no_answer
from cvxonline._solvers.scaling import Scaling
from cvxonline._solvers.workspace import Result, Start, Unsolved, Workspace
from cvxonline._tolerances import (
    ADRIFT,
    DISTANT_SIDE,
    INPUT_ROUNDING,
    NEARLY_CONVERGED,
    NEGLIGIBLE_METRIC,
    STALE_START,
)

_MOST_RUNS = 4
# Units suit an answer if its size, and that of its dual terms, is within this factor of one.
_SUITABLE = 16.0
_LARGEST_DATA = 1e150


class Turn(NamedTuple):
    best: Result
    iterations: int
    was_careful: bool  # whether it needed the solver's precautions
    data_size: float


@np.errstate(all="ignore")
def take_turn(
    workspace: Workspace, trial: Trial, program: Program, start: Start, goal: Goal, is_careful: bool
) -> Turn:
    """Return the best of a few runs. Raise `Unsolved` if none gave a point."""
    is_admm, is_interior = (trial.solver.method == name for name in ("ADMM", "interior point"))
    # ADMM is fastest in the metric's own units, and a capped run never learns better ones.
    is_natural = goal.is_euclidean or (goal.cap is not None and goal.metric.has_positive_diagonal)
    is_fresh = start.scaling is None or (is_natural and is_admm)
    if not (program.q.any() or _excludes_zero(program)):
        zero, exact = no_answer(program.structure, Claim.SOLVED), Verdict(0.0, 0.0, 0.0, 0.0)
        scaling = start.scaling or _fresh(workspace, program, start, goal, is_natural).scaling
        assert scaling is not None
        return Turn(Result(zero, "", scaling, exact, True, 0.0, 0.0), 0, False, 0.0)
    if is_fresh:
        start = _fresh(workspace, program, start, goal, is_natural)
    best, used, was_careful, was_doubtful = None, 0, is_careful, False
    for run in range(_MOST_RUNS):
        left = goal._replace(cap=goal.cap and goal.cap - used)
        result = workspace.run(
            trial, program, start, left, is_careful or goal.accuracy == 0, is_fresh
        )
        if result is None:
            if trial.solver.method == "polish" or (is_fresh and (is_careful or not is_interior)):
                break
            # A capped run from nothing would undo the progress, and never see infeasibility.
            goal, is_careful, is_fresh = goal._replace(cap=None), is_fresh, True
            start = _fresh(workspace, program, Start(), goal, is_natural)
            continue
        if not (is_fresh or "polish" in trial.name) and _is_adrift(program, goal, result):
            is_fresh, start = True, _fresh(workspace, program, Start(), goal, is_natural)
            continue
        answer, verdict, used = result.answer, result.verdict, used + result.answer.iterations
        # The check's floors are in these units, so they are put right before it has the last word.
        is_doubtful = (
            is_fresh and best is None and not is_natural and _dwarfs_a_variable(program, result)
        )
        if best is None or rank(result) < rank(best) or (was_doubtful and verdict.shortfall <= 1):
            best, was_careful, was_doubtful = result, is_careful, is_doubtful
        if is_doubtful:
            start = Start(
                answer, trial.name, _from_answer(workspace, program, result), alpha=goal.alpha
            )
            continue
        if _is_final(trial, goal, result) or (goal.cap and used >= goal.cap):
            break
        if is_interior and not is_careful and verdict.size > 10 * DISTANT_SIDE:
            is_careful = True  # it may have been on its way to a proof that there is no minimum
            continue
        if is_admm and is_natural:
            scaling = _grown(program, result)
        elif is_interior and _had_wide_gap(start, verdict):
            scaling = result.scaling
        else:
            scaling = _from_answer(workspace, program, result)
            # If the units were right, or new ones have not helped, the fault is in the accuracy.
            is_careful = is_careful or _is_suitable(verdict) or run > 0
        solver = "" if _is_at_limit(trial, goal, result) else trial.name
        start = Start(answer, solver, scaling, verdict.objective, start.data_size, goal.alpha)
    if best is None:
        raise Unsolved("it gave no answer")
    return Turn(best, used, was_careful, start.data_size)


def rank(result: Result) -> tuple[bool, bool, bool, float]:
    """Order answers, the best first."""
    shortfall = result.verdict.shortfall
    return not result.is_accurate, shortfall > 1, shortfall > NEARLY_CONVERGED, result.estimate


def next_scaling(workspace: Workspace, program: Program, result: Result, goal: Goal) -> Scaling:
    """Return the result's scaling, brought up to date if the answers have drifted away from it."""
    verdict, scaling = result.verdict, result.scaling
    size, dual_size = verdict.size, verdict.dual_size
    if dual_size and not goal.is_euclidean:
        is_too_small = max(dual_size, verdict.multipliers) * _SUITABLE**2 < size
        if is_too_small or dual_size > size * _SUITABLE**2:
            return _from_answer(workspace, program, result)
    if 1 / _SUITABLE < size < _SUITABLE:
        return scaling
    size = size if size > 1 else max(size, min(verdict.multipliers, 1.0))
    if not size or 1 / _SUITABLE < size < 1.1:
        return scaling
    return scalings.resized(scaling, scaling.size * size / 2)


def _is_adrift(program: Program, goal: Goal, result: Result) -> bool:
    """Say whether an answer may be far out along a flat direction.

    A solver goes along one as far as its units and its start suggest. If those followed the answer,
    they would grow at every tick, and with them all that the check allows.
    """
    if result.verdict.size <= _SUITABLE and (
        goal.is_euclidean or not _cost_cancels(program, result.answer) or goal.metric.definiteness
    ):
        return False
    # A cold start undoes the progress of capped runs, so they may go further first.
    furthest = ADRIFT**2 if goal.cap and result.verdict.shortfall > 1 else ADRIFT
    units = scalings.from_data(program)
    return scalings.size_of_point(program.structure, units, result.answer.u) > furthest


def _cost_cancels(program: Program, answer: Answer) -> bool:
    """Compare the terms of q' u with those of the dual objective, which no flat direction moves."""
    P, u, y = program.structure.P, answer.u, answer.y
    sides = np.where((y > 0) & (program.upper < np.inf), program.upper, program.lower)
    left = dot(np.abs(program.q), np.abs(u)) / ADRIFT
    left -= dot(np.abs(y), np.where(np.isfinite(sides), np.abs(sides), 0.0))
    return left >= 0 and left >= dot(program.P * u[P.rows], u[P.cols])


def _is_at_limit(trial: Trial, goal: Goal, result: Result) -> bool:
    """An interior-point method that runs out of iterations by itself has failed instead."""
    is_interior = trial.solver.method == "interior point"
    return result.answer.claim == Claim.CAPPED and (not is_interior or goal.cap is not None)


def _is_final(trial: Trial, goal: Goal, result: Result) -> bool:
    """Say whether another run, in better units, would add nothing."""
    verdict, method = result.verdict, trial.solver.method
    if result.is_accurate or method == "polish":
        return True
    if method == "ADMM":
        has_outgrown_its_units = verdict.size > _SUITABLE and goal.cap is None
        return _is_at_limit(trial, goal, result) and not has_outgrown_its_units
    needs_only_a_polish = verdict.shortfall <= 1 and (goal.accuracy != 0 or _is_suitable(verdict))
    return needs_only_a_polish or _is_at_limit(trial, goal, result)


def _had_wide_gap(start: Start, verdict: Verdict) -> bool:
    """Say whether the units were right, but the objective was smaller than the run allowed for."""
    return _is_suitable(verdict) and not 0 < start.objective < 2 * verdict.objective


def _grown(program: Program, result: Result) -> Scaling:
    """Return the same units, for a solution as large as the answer or the data suggest."""
    scaling = result.scaling
    size = max(scalings.size_from_data(program, scaling), scaling.size * result.verdict.size)
    return scalings.resized(scaling, size)


def _fresh(
    workspace: Workspace, program: Program, start: Start, goal: Goal, is_natural: bool
) -> Start:
    """Return the start with the scaling that the program suggests."""
    metric, structure = goal.metric, program.structure
    if metric.least_entry < -INPUT_ROUNDING * metric.largest_entry or metric.largest_entry < 0:
        raise StepError("The metric of the step is neither positive definite nor semidefinite.")
    if not (is_natural or metric.has_positive_diagonal):
        return start._replace(scaling=scalings.from_data(program))
    scaling = workspace.natural_scaling(program, metric)
    size = scalings.size_from_data(program, scaling)
    if not (is_natural or size <= NEGLIGIBLE_METRIC * scalings.furthest_side(program, scaling)):
        return start._replace(scaling=scalings.from_data(program))
    if not size < _LARGEST_DATA:
        raise StepError("The prox subproblem's data is too large or not finite.")
    data_size = size * largest(scaling.columns[: structure.size])
    answer = None if STALE_START * start.data_size > data_size else start.answer
    if answer is not None and is_natural:
        size = max(size, scalings.size_of_point(structure, scaling, answer.u))
    scaling = scalings.resized(scaling, max(size, 1 / _LARGEST_DATA))
    return start._replace(
        answer=answer, scaling=scaling, data_size=data_size if is_natural else 0.0
    )


def _excludes_zero(program: Program) -> bool:
    linear = program.structure.linear
    return bool(
        (program.lower > 0).any() or (program.upper < 0).any() or program.lower[linear:].any()
    )


def _from_answer(workspace: Workspace, program: Program, result: Result) -> Scaling:
    P, u = program.structure.P, result.answer.u
    terms = workspace.checker.terms(program, result.answer)[0]
    terms = terms + np.bincount(P.rows, np.abs(program.P * u[P.cols]), len(u))
    return scalings.from_answer(program, result.scaling, u, terms, result.verdict.size)


def _dwarfs_a_variable(program: Program, result: Result) -> bool:
    """Say whether an inexact answer passed in units that are far too large for a variable."""
    structure, scaling, size = program.structure, result.scaling, result.verdict.size
    if not 0 < result.verdict.shortfall <= 1:
        return False
    sizes = np.abs(result.answer.u) / (scaling.size * scaling.columns)
    return bool(
        scalings.variable_sizes(structure, sizes, size)[: structure.size].min() * _SUITABLE**2
        < size
    )


def _is_suitable(verdict: Verdict) -> bool:
    dual_size = max(verdict.dual_size, min(verdict.multipliers, 1.0))
    return all(1 / _SUITABLE < size < _SUITABLE for size in (verdict.size, dual_size))

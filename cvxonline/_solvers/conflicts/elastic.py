"""The elastic program on some rows: minimise the sum of the slacks that make them feasible."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import Array, largest, largest_by
from cvxonline._errors import StepError
from cvxonline._solvers.adapters.clarabel_adapter import Clarabel
from cvxonline._solvers.deadline import Deadline, OutOfTime, is_late
from cvxonline._solvers.program import Claim, Cones, Pattern, Program, Request, Structure, no_answer

# A row takes part in a conflict if its multiplier is this share of the largest.
_CONFLICT_MULTIPLIER = 1e-6
_MOST_ITERATIONS = 60


class RowSubset:
    """Some rows of a structure, which hold whole cones, on the columns that they read."""

    def __init__(self, whole: Structure, numbers: Array) -> None:
        self.whole, self.numbers, A = whole, numbers, whole.A
        self.linear = int(np.count_nonzero(numbers < whole.linear))
        self.entries = np.flatnonzero(np.isin(A.rows, numbers))
        self.columns, cols = np.unique(A.cols[self.entries], return_inverse=True)
        rows = numbers.searchsorted(A.rows[self.entries])
        self.A = Pattern(len(numbers), len(self.columns), rows, cols)
        self.groups = np.unique(whole.groups[numbers], return_inverse=True)[1]
        self.equality = np.isin(numbers, np.flatnonzero(whole.equality))

    def cones(self) -> Cones:
        cones, groups = self.whole.cones, self.whole.groups[self.numbers]
        is_chosen = np.isin(self.whole.linear + np.arange(len(cones.sizes)), groups)
        ends = np.cumsum([len(cones.second_order), len(cones.semidefinite), cones.exponential])
        second_order, semidefinite, exponential, power = np.split(is_chosen, ends)
        return Cones(
            tuple(compress(cones.second_order, second_order)),
            tuple(compress(cones.semidefinite, semidefinite)),
            int(exponential.sum()),
            tuple(compress(cones.power, power)),
        )


class ElasticAnswer(NamedTuple):
    """An answer to the elastic program. Nothing in it has been checked."""

    is_solved: bool
    u: Array
    y: Array  # zero where it is negligible
    slacks: Array  # added to each row
    in_cones: Array  # the solver's estimate of A u + slacks - lower, on the rows of the cones


class Elastic:
    """The slacks are marked in two rows: those added to a row of A, and those taken from it."""

    def __init__(self, rows: RowSubset, has_slack: Array) -> None:
        self.has_slack, self._rows, A = has_slack, rows, rows.A
        kinds, self._owners = has_slack.nonzero()
        count, self._signs = len(kinds), 1.0 - 2.0 * kinds
        each, width, own = np.arange(count), A.width + count, np.arange(A.width)
        # The bounds on the slacks come first, since the rows of the cones must come last.
        entries = (
            np.concatenate((count + A.rows, count + self._owners, each)),
            np.concatenate((A.cols, A.width + each, A.width + each)),
        )
        both = np.ones(count + rows.linear, bool)
        self._structure = replace(
            rows.whole,
            size=width,
            P=Pattern(width, width, own, own),
            A=Pattern(count + A.height, width, *entries),
            equality=np.append(np.zeros(count, bool), rows.equality[: rows.linear]),
            has_lower=both,
            has_upper=both,
            cones=rows.cones(),
        )
        self._cost = np.append(np.zeros(A.width), np.ones(count))
        self._solver = Clarabel(self._structure)

    def solve(
        self,
        values: Array,
        sides: Array,
        limits: Array,
        tolerance: float,
        is_safeguarded: bool,
        deadline: Deadline | None,
    ) -> ElasticAnswer:
        """`sides` and the `limits` on the slacks each have two rows."""
        rows, A, count = self._rows, self._rows.A, len(self._signs)
        program = Program(
            self._structure,
            np.full(A.width, tolerance),  # keeps u finite where no row does
            self._cost,
            np.concatenate((values, self._signs, self._cost[A.width :])),
            np.concatenate((np.zeros(count), sides[0])),
            np.concatenate((limits[self.has_slack], sides[1])),
        )
        request = Request(tolerance, tolerance, _MOST_ITERATIONS, False, is_safeguarded, deadline)
        try:
            answer = self._solver.solve(program, None, request)
        except StepError:
            answer = no_answer(self._structure)
        if is_late(deadline):
            raise OutOfTime
        y = answer.y[count:]
        is_solved = answer.claim == Claim.SOLVED and bool(np.isfinite(answer.u).all())
        least = _CONFLICT_MULTIPLIER * (1.0 if is_solved else largest(y))
        y = np.where(largest_by(rows.groups, np.abs(y), A.height)[rows.groups] > least, y, 0.0)
        slacks = np.bincount(self._owners, self._signs * answer.u[A.width :], A.height)
        if is_solved and answer.slacks is not None:  # a row that is further off than this is idle
            distances = np.where(y > 0, *answer.slacks[::-1, count:])[: rows.linear]
            y[: rows.linear] *= rows.equality[: rows.linear] | (abs(y[: rows.linear]) > distances)
        in_cones = y[:0] if answer.slacks is None else answer.slacks[0, count + rows.linear :]
        return ElasticAnswer(is_solved, answer.u[: A.width], y, slacks, in_cones)

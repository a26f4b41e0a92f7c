"""The prox of a program in any metric: argmin alpha h(x) + x' M x / 2 - centre' x."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from math import inf
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cvxonline._arrays import Array, axpy, dot_for, make, norm
from cvxonline._errors import StepError
from cvxonline._metric import Metric
from cvxonline._outcome import Outcome
from cvxonline._solvers.clipping import Box, clipped, restored
from cvxonline._solvers.deadline import Deadline
from cvxonline._solvers.driver import Driver, Fallback, SolverState
from cvxonline._solvers.goal import Goal
from cvxonline._solvers.program import Pattern, Program, Structure

# Up to this order a dense metric keeps its zeros, so that its pattern never moves.
_LARGEST_FULL = 64
_COLD = SolverState()


class _Sum(NamedTuple):
    """The driver for one pattern of M, and where h's P and then M go in the sum's entries."""

    rows: Array
    cols: Array
    places: Array | None
    driver: Driver


class SolverProx:
    """h is the least value of a program over its auxiliaries."""

    def __init__(self, structure: Structure, requested: str | None, is_euclidean: bool) -> None:
        self._structure, self._requested, self._is_euclidean = structure, requested, is_euclidean
        self._dot, self._has_auxiliaries = dot_for(structure.size), structure.size < structure.width
        self._sum: _Sum | None = None
        # The metric, h's P and alpha that the last Hessian was made from, then it and its driver.
        self._P: tuple[Any, Any, float, Array, Driver] | None = None

    def solver(self, metric: Metric, state: SolverState | None, is_capped: bool) -> str:
        """Return the name of the solver that the next prox starts with."""
        return self._sum_for(*_entries(metric)[:2]).driver.solver(state or _COLD, is_capped)

    def require_fitting(self, state: SolverState | None) -> None:
        """Raise `ValueError` unless a saved state has the shapes of this program."""
        if state is None:
            return
        width, height = self._structure.width, self._structure.A.height
        answer, scaling = state.start.answer, state.start.scaling
        arrays: list[tuple[Array | None, tuple[int, ...]]] = []
        if answer is not None:
            arrays += [(answer.u, (width,)), (answer.y, (height,)), (answer.slacks, (2, height))]
        if scaling is not None:
            arrays += [(scaling.columns, (width,)), (scaling.rows, (height,))]
            arrays.append((scaling.lengths, (2 * width + height,)))
        if not all(a is None or (a.shape == shape and np.isfinite(a).all()) for a, shape in arrays):
            raise ValueError("the warm start does not fit the program")
        if not state.conflicts.fits(self._structure):
            raise ValueError("the conflicts do not fit the program")

    def prox(
        self,
        h: Program,
        box: Box,
        centre: Array,
        alpha: float,
        metric: Metric,
        state: SolverState | None,
        cap: int | None,
        accuracy: float | None,
        constant: Callable[[], float] = float,
        fallback: Fallback | None = None,
        deadline: Deadline | None = None,
    ) -> Outcome:
        """`box` repeats h's bounds on x. `cap`, `accuracy` and `deadline` are as in `Goal`."""
        if not (self._dot(centre, centre) < inf and 0 < alpha < inf):
            raise StepError("The prox was given a point or a step size that is not finite.")
        known = self._P
        if (
            known is None
            or known[0] is not metric
            or (len(h.P) and (known[1] is not h.P or known[2] != alpha))
        ):
            known = self._P = metric, h.P, alpha, *self._hessian(h.P, alpha, metric)
        driver, size = known[4], len(centre)
        if self._has_auxiliaries:
            q = alpha * h.q
            axpy(-1.0, centre, q[:size])
        else:
            q = axpy(alpha, h.q, -centre)
        program = make(Program, (driver.structure, known[3], q, h.A, h.lower, h.upper, constant))
        cap = None if accuracy == 0 else cap
        goal = make(Goal, (metric, accuracy, cap, self._is_euclidean, alpha, deadline))
        end, iterations, error, capped = driver.solve(program, goal, state or _COLD, fallback)
        u = end.start.answer.u  # type: ignore[union-attr]
        if end.shifted_sides is not None and box[0] is not None and box[1] is not None:
            # Where bounds cross, the solution lies between them.
            box = np.minimum(box[0], box[1]), np.maximum(box[0], box[1])
        # The bounds then hold exactly, and clipping moves no further from the solution.
        x = clipped(u[:size] if self._has_auxiliaries else u, box)
        timed_out = capped and deadline is not None and deadline.was_reached
        scaling = None if self._structure.is_polyhedral else end.start.scaling
        if scaling and not (cap or timed_out):
            nearest, x = x, restored(program, u, x, box, scaling.size * scaling.columns)
            error += 0.0 if x is nearest else norm(x - nearest)
        return x, end, iterations, error, capped

    def solved_program(
        self, h: Program, centre: Array, alpha: float, metric: Metric, state: SolverState
    ) -> Program:
        """Return the program whose answer `prox` left in a state."""
        known, q = self._P, alpha * h.q
        if known is None or known[0] is not metric or known[1] is not h.P or known[2] != alpha:
            known = self._P = metric, h.P, alpha, *self._hessian(h.P, alpha, metric)
        q[: len(centre)] -= centre
        program = h._replace(structure=known[4].structure, P=known[3], q=q)
        sides = state.shifted_sides
        return program if sides is None else program._replace(lower=sides[0], upper=sides[1])

    def _hessian(self, P: Array, alpha: float, metric: Metric) -> tuple[Array, Driver]:
        rows, cols, values = _entries(metric)
        if not dot_for(len(values))(values, values) < inf and not np.isfinite(values).all():
            raise StepError("The Hessian is not finite at these parameters.")
        found = self._sum_for(rows, cols)
        if found.places is not None:
            values = np.bincount(found.places, np.concatenate((alpha * P, values)))
        return values, found.driver

    def _sum_for(self, rows: Array, cols: Array) -> _Sum:
        old, structure = self._sum, self._structure
        if old is not None and (
            rows is old.rows or (np.array_equal(rows, old.rows) and np.array_equal(cols, old.cols))
        ):
            return old
        own, width, places = structure.P, structure.width, None
        pattern = Pattern(width, width, rows, cols)
        if len(own.rows):
            cells = np.append(own.rows, rows) * width + np.append(own.cols, cols)
            cells, places = np.unique(cells, return_inverse=True)
            pattern = Pattern(width, width, *np.divmod(cells, width))
        driver = Driver(replace(structure, P=pattern), self._requested, self._is_euclidean)
        self._sum = _Sum(rows, cols, places, driver)
        return self._sum


def _entries(metric: Metric) -> tuple[Array, Array, Array]:
    """Return the rows, columns and values of M."""
    if metric.is_diagonal:
        curved = metric.diagonal.nonzero()[0]
        return curved, curved, metric.diagonal[curved]
    if sparse.issparse(metric.entries):
        coo = metric.entries.tocoo()
        return coo.row.astype(np.intp), coo.col.astype(np.intp), coo.data
    if metric.size <= _LARGEST_FULL:
        return *_all_cells(metric.size), metric.entries.ravel()
    rows, cols = metric.entries.nonzero()
    return rows, cols, metric.entries[rows, cols]


@cache
def _all_cells(order: int) -> tuple[Array, Array]:
    return np.divmod(np.arange(order * order), order)

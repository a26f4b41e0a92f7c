"""Run the core on the rows of a table, with no Python between the ticks."""

from collections.abc import Iterator, Mapping, Sequence
from time import perf_counter
from typing import Any

import numpy as np

from cvxonline._arrays import Array
from cvxonline._input.intake import Intake
from cvxonline._model.model import Model
from cvxonline._native.assembly import Assembly
from cvxonline._native.builder import attempt
from cvxonline._native.layout import Source
from cvxonline._native.lowering import Lowered
from cvxonline._native.records import entries_for_core, iterations_in

# A call starts with this many ticks, and grows until it takes about this long.
_FIRST_TICKS, _SECONDS = 16, 0.02
# The logs of plain steps pass through this many cells, which stay in the cache.
_SCRATCH_CELLS = 2**16


def cells_kept(lowered: Lowered) -> int:
    """Return the cells that are kept of each tick. They start with x."""
    return lowered.log_size if lowered.direct else lowered.x.size


class RowRunner:
    """Writes what is kept of each tick, and its iterations, in the rows of two arrays.

    Attributes:
        log: That of the last tick that was done.
    """

    log: Array

    def __init__(
        self, lowered: Lowered, columns: Mapping[int, Array], kept: Array, iterations: Array
    ) -> None:
        self._lowered, self._kept, self._iterations = lowered, kept, iterations
        self._columns = [columns.get(place) for place in range(len(lowered.inputs))]
        self._size, self._scratch, self._cells = _FIRST_TICKS, None, lowered.iteration_cells()
        if lowered.direct is None:
            self._scratch = np.empty((_SCRATCH_CELLS // lowered.log_size + 1, lowered.log_size))

    def stretches(self, first: int, stop: int) -> Iterator[range]:
        """Yield the rows of each call, and end at the first tick that the core does not do."""
        lowered, scratch = self._lowered, self._scratch
        while first < stop:
            end = min(first + self._size, stop)
            logs = self._kept[first:end] if scratch is None else scratch[: end - first]
            started = perf_counter()
            done = logs[: lowered.runner.run(_rows_from(first, self._columns), logs)]
            rows = slice(first, first + len(done))
            if len(done):
                if perf_counter() - started < _SECONDS / 4:
                    self._size = max(self._size, 4 * len(done))
                if scratch is not None:
                    self._kept[rows] = done[:, lowered.first_output :][:, : lowered.x.size]
                self._iterations[rows], self.log = iterations_in(done, self._cells), done[-1].copy()
                yield range(first, first := rows.stop)
            if len(done) < len(logs):
                return


def objectives(
    model: Model, intake: Intake, held: Sequence[Any], columns: Mapping[int, Array], x: Array
) -> Array:
    """Return the objective at each row of x, with NaN where the core does not find it.

    `held` are valid values of all the parameters, of which `columns` replace some.
    """
    found = np.full((len(x), 1), np.nan)
    runner = attempt(lambda: _objective_runner(model, intake))[0]
    if runner is not None:
        runner.advance((*map(entries_for_core, held), None), False, 0.0)
        given, row = [*map(columns.get, range(len(held))), np.ascontiguousarray(x)], 0
        while row < len(x):
            logs = found[row : row + _SCRATCH_CELLS]
            done = runner.run(_rows_from(row, given), logs)
            row += done + (done < len(logs))
    return found[:, 0]


def _objective_runner(model: Model, intake: Intake) -> Any:
    assembly = Assembly(model, intake)
    x = assembly.add_point(model.layout.size, Source.TICK)
    return assembly.pack([], [assembly.objective(model, x, True)])[0].runner


def _rows_from(first: int, columns: Sequence[Array | None]) -> tuple[Array | None, ...]:
    return tuple(None if rows is None else rows[first:] for rows in columns)

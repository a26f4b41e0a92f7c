"""What is kept of many ticks, from which any one of them can be made a `Step` again."""

from math import nan
from typing import Any, NamedTuple

import numpy as np

from cvxonline._api.paths import STATUS, failed_status
from cvxonline._api.results import Step
from cvxonline._api.stepping import Stepping
from cvxonline._arrays import Array
from cvxonline._errors import Error
from cvxonline._graph.formula import Data
from cvxonline._input.intake import Intake
from cvxonline._input.tables import Table
from cvxonline._lazy import Lazy
from cvxonline._native.rows import cells_kept, objectives
from cvxonline._step.state import Record, State
from cvxonline._step.tick import Tick

# From this many ticks on, finding their objectives in C repays lowering the objective.
_MANY_OBJECTIVES = 100


class Share(NamedTuple):
    """What a worker in another process sends back."""

    x: Array
    iterations: Array
    is_native: Array
    status: Array
    errors: dict[int, Error]


class Outcomes:
    """Row i of each array is tick i's.

    Attributes:
        kept: x, and then the rest of the log if C solved the whole problem in a call on many rows.
        steps: The ticks that `step` did.
    """

    def __init__(self, tracker: Stepping, count: int, table: Table | None) -> None:
        self._source, self._intake, self._native = tracker._source, tracker._intake, tracker._native
        self.model, self.table, size = tracker._plan.model, table, tracker._layout.size
        width = cells_kept(self._native.lowered) if self._native and table else size
        self.kept = np.empty((count, width))
        self.x = self.kept[:, :size]
        self.iterations, self.is_native = np.zeros(count, int), np.zeros(count, bool)
        self.steps: dict[int, Step] = {}
        self.errors: dict[int, Error] = {}
        self._shared: list[tuple[slice, Array]] = []  # the rows from elsewhere, and their status
        self._has_log = np.full(count, width > size)

    def add(self, row: int, outcome: Step | Error) -> None:
        self._has_log[row] = False
        if isinstance(outcome, Error):
            self.errors[row], self.x[row] = outcome, nan
            self.iterations[row] = self.is_native[row] = 0
        else:
            self.steps[row], self.x[row] = outcome, outcome._x
            self.iterations[row], self.is_native[row] = outcome.prox_iters, outcome.is_native

    def as_share(self) -> Share:
        return Share(self.x.copy(), self.iterations, self.is_native, self.status(), self.errors)

    def add_share(self, first: int, share: Share) -> None:
        rows = slice(first, first + len(share.x))
        self.x[rows], self.iterations[rows], self.is_native[rows] = share[:3]
        self.errors |= {first + row: error for row, error in share.errors.items()}
        self._has_log[rows] = False
        self._shared.append((rows, share.status))

    def status(self) -> Array:
        status = np.full(len(self.x), "ok", STATUS)
        for rows, found in self._shared:
            status[rows] = found
        in_doubt = () if self._source.auditor.trusts_convergence else self._has_log.nonzero()[0]
        for row in (*in_doubt, *self.steps):
            status[row] = self.step(row).status
        for row, error in self.errors.items():
            status[row] = failed_status(error)
        return status

    def objective(self) -> Array:
        found, table = np.full(len(self.x), nan), self.table
        has_many = len(found) - len(self.steps) - len(self.errors) >= _MANY_OBJECTIVES
        if has_many and self._native and table and table.is_plain:
            held = [self._sample.tick.data[source] for source in self.model.inputs]
            found = objectives(self.model, self._intake, held, table.columns, self.x)
        for row in np.flatnonzero(~np.isfinite(found)).tolist():
            found[row] = nan if row in self.errors else self.step(row).objective
        return found

    def each(self, field: str) -> Array:
        rows = range(len(self.x))
        return np.array([nan if r in self.errors else getattr(self.step(r), field) for r in rows])

    def step(self, row: int) -> Step:
        """Return a tick that did not fail. Without its log, it is a point with no moves."""
        if row in self.steps:
            return self.steps[row]
        tick, state = Tick(0, self._data_at(row), {}), self._sample.state
        if self._has_log[row]:
            reader, log = self._native.reader, self.kept[row].tobytes()  # type: ignore[union-attr]
            record = reader.record(reader.with_readings(tick, log), state, log)
        else:
            record = Record(tick, State(self.x[row].copy()))
        return Step(self._source, record, nan, bool(self.is_native[row]))

    @Lazy
    def _sample(self) -> Record:
        """A tick that `step` did. It has the parameters that the table leaves out."""
        return next(iter(self.steps.values()))._record

    @Lazy
    def _data(self) -> Data:
        return self._sample.tick.data

    def _data_at(self, row: int) -> Data:
        """Each starts from the last, to keep the formulas of the parameters that stay."""
        data = Data(self._data)
        for slot, value in clean_values(self._intake, self.table, row):
            data.assign(slot.source, value)
        self._data = data
        return data


def clean_values(intake: Intake, table: Any, row: int) -> list[tuple[Any, Any]]:
    """Return the slots that a valid row gives values to, and those values as a tick holds them."""
    given = [(slot, table.columns.get(place)) for place, slot in enumerate(intake.slots)]
    labels = dict(table.labels)
    return [(slot, slot.reader.read(rows[row], labels)) for slot, rows in given if rows is not None]

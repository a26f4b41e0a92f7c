"""All that a study reads from inside a tracker, a `Batch` or a `Rule`."""

from collections.abc import Callable, Mapping, Sequence
from math import inf, nan
from typing import Any, NamedTuple, TypeVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxonline._api.paths import Paths
from cvxonline._api.results import Step
from cvxonline._arrays import Array
from cvxonline._audit.auditor import MoveErrors
from cvxonline._compiler.options import Schedule
from cvxonline._input.tables import Table, Values
from cvxonline._model.layout import Point
from cvxonline._study.entries import Batch, Entry, Rule

# A violation below this share of the point's largest entry is a solver's tolerance.
_STUDY_FEASIBILITY = 1e-7
_LARGEST_DENSE_HESSIAN = 500
P = TypeVar("P", bound=Paths)


class Observation(NamedTuple):
    """What one tick shows without its minimiser. It holds none of the tick's parameters."""

    start: Array  # where the first step began
    x: Array
    mu: float
    L: float
    moves: list[MoveErrors]
    jumps: list[float]  # from where the step before ended to where each began
    slope: float
    objective: float
    violation: float
    is_feasible: bool
    error_bound: float
    time: float
    status: str
    iterations: int


class Probe:
    """One entry of a study.

    Attributes:
        exclusion: Why none of the paper's results apply, if that is so.
        can_wait: Whether a tick can be taken in now, and solved after later ones.
        table: The ticks, if they came as one.
    """

    def __init__(self, entry: Entry) -> None:
        tracker = self.tracker = entry._tracker if isinstance(entry, Batch | Rule) else entry
        plan, self._entry, self.is_batch = tracker._plan, entry, isinstance(entry, Batch)
        self._model, self.reference = plan.model, plan.reference
        self.layout, self.sign = plan.model.layout, plan.model.sign
        self.has_black_box = plan.options.has_black_box
        self.exclusion = self._exclusion()
        self.parameters, self.has_feedback = plan.model.parameters, bool(plan.model.feedback)
        self.can_wait = self.is_batch and not any(slot.callback for slot in tracker._intake.slots)
        self.start = tracker._last.state.x
        self.start_name = self._start_name()
        self.idle_options = tracker._engine.idle_options()
        self.skips_readings = entry is not tracker
        self.is_scheduled = isinstance(plan.options.step_size, Schedule)
        self.table: Table | None = None

    def step(self, values: Values) -> Step:
        entry = self._entry
        return entry._step(values) if isinstance(entry, Batch | Rule) else entry.step(values)

    def take(self, is_shared: bool, values: Values) -> Callable[[], Step]:
        """Shared leaves are left to the entries that step now, and know if a tick failed."""
        assert isinstance(self._entry, Batch)
        with self.tracker._intake.leaves_kept(unless_done=not is_shared):
            return self._entry._take(values)

    def own_part(self, values: Any) -> Any:
        """Leave out the readings that are meant for another entry."""
        if not (self.skips_readings and isinstance(values, Mapping)):
            return values
        return {
            key: value
            for key, value in values.items()
            if isinstance(key, cp.Parameter) or not isinstance(key, cp.Expression)
        }

    def read_table(self, ticks: Any) -> Table:
        self.table = self.tracker._table(self.own_part(ticks))
        return self.table

    def has_leaves_of(self, other: "Probe") -> bool:
        return any(map(self.has_variable, other.layout.variables))

    def has_variable(self, variable: Any) -> bool:
        return any(own is variable for own in self.layout.variables)

    def paths(self, kind: type[P], points: Array) -> P:
        return kind.of(self._model, points, self.table)

    @property
    def starting_point(self) -> dict[Any, Array]:
        return dict(Point(self.layout, self.tracker._x0))

    @property
    def newton_is_affordable(self) -> bool:
        g = self.tracker._plan.g
        return g.size <= _LARGEST_DENSE_HESSIAN and not g.is_linear

    def has_model_of(self, other: "Probe") -> bool:
        return (
            self._model.problem is other._model.problem
            or self.tracker._fingerprint == other.tracker._fingerprint
        )

    def values(self, step: Step) -> list[Any]:
        """Return the tick's own copies of the parameters. An unchanged one is the same object."""
        return [step._record.tick.data[source] for source in self._model.inputs]

    def iterate(self, step: Step) -> Array:
        return step._record.state.x

    def footprint(self, step: Step, before: Step | None) -> int:
        """Estimate the bytes that keeping a step costs, on top of keeping the one before."""
        tick, state, moves, *_ = step._record
        shared = {} if before is None else before._record.tick.data
        sources = self._model.inputs
        fresh = [tick.data[s] for s in sources if tick.data[s] is not shared.get(s)]
        return 8 * sum(value.size for value in fresh) + 4 * len(moves) * state.x.nbytes

    def observe(self, step: Step) -> Observation:
        record, auditor = step._record, self.tracker._auditor
        tick, x = record.tick, record.state.x
        is_covered = self.exclusion is None
        moves = record.moves if is_covered else record.moves[-1:]
        ends = [moves[0].x if moves else x, *(move.z for move in moves)]
        # The prox's centre gives a scale even where the point is 0.
        centres = [np.abs(move.y).max() / 1000 for move in moves[-1:] if move.is_plain]
        is_feasible = step.violation <= _STUDY_FEASIBILITY * max([np.abs(x).max(), *centres])
        mu, L = auditor.plan.constants(tick.data) if is_covered else (nan, nan)
        return Observation(
            start=ends[0],
            x=x,
            mu=mu,
            L=L,
            moves=[auditor.errors(tick, move) for move in moves] or [MoveErrors(*[nan] * 4)],
            jumps=[float(np.linalg.norm(move.x - end)) for move, end in zip(moves, ends)],
            slope=auditor.slope(record) if is_covered and is_feasible and mu else inf,
            objective=step.objective,
            violation=step.violation,
            is_feasible=bool(is_feasible),
            error_bound=nan if self.is_batch else step.error_bound,
            time=step.time,
            status=step.status,
            iterations=step.prox_iters,
        )

    def _exclusion(self) -> str | None:
        plain = "the plain step of equation [8]"
        names = self.tracker._plan.options.beyond_the_paper()
        if self.has_black_box:
            return "a known g, but part of the cost is a black box"
        if self._entry is not self.tracker:
            return f"{plain}, but the entry is a {type(self._entry).__name__}"
        if self.tracker._engine.solves_outright and not names:
            names = ["the minimiser itself, since g is linear"]
        return f"{plain}, but the tracker uses {' and '.join(names)}" if names else None

    def _start_name(self) -> str:
        tracker = self.tracker
        if self.is_batch:
            return "-"
        if k := tracker._last.tick.k:
            return f"tick {k}"
        if not self.start.any():
            return "zero"
        return ".value" if self.start is tracker._x0 and tracker._plan.options.x0 is None else "x0"


def are_equal(values: Sequence[Any], others: Sequence[Any]) -> bool:
    return all(
        a is b or (not (a != b).nnz if sp.issparse(a) else np.array_equal(a, b))
        for a, b in zip(values, others)
    )

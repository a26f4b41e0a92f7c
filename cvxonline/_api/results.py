"""What a tracker returns: points, steps and solutions. None of them ever changes."""

import html
import weakref
from collections.abc import Callable, Sequence
from math import isfinite
from typing import Any, NamedTuple, Self

import cvxpy as cp

from cvxonline._api.duals import TickDuals, dual_value
from cvxonline._arrays import Array
from cvxonline._audit.auditor import Auditor
from cvxonline._audit.dual_solver import Multipliers
from cvxonline._errors import Error
from cvxonline._lazy import Lazy
from cvxonline._model.internals import Tree
from cvxonline._model.layout import Layout, Place, Point
from cvxonline._native.records import Snapshot
from cvxonline._step.state import Record


def html_table(title: str, rows: Sequence[tuple[str, object]]) -> str:
    cells = "".join(
        f"<tr><th style='text-align:left'><code>{html.escape(name)}</code></th>"
        f"<td style='text-align:left'><pre>{html.escape(str(value))}</pre></td></tr>"
        for name, value in rows
    )
    # A notebook would otherwise read text between two dollar signs as mathematics.
    table = f"<table class='tex2jax_ignore mathjax_ignore'><caption>{html.escape(title)}</caption>"
    return f"{table}{cells}</table>"


class _CopiedLayout(Layout):
    """The layout of an unpickled result, which also knows the originals of its variables."""

    def place(self, key: Any) -> Place:
        try:
            return super().place(key)
        except KeyError:
            if isinstance(key, cp.Variable):
                for place in self.places:
                    mine = place.variable
                    if (mine.id, mine.name(), mine.shape) == (key.id, key.name(), key.shape):
                        return place
            raise


class _PickledLayout:
    """Stands for a layout in a pickle, where all the results that share it refer to one copy."""

    def __init__(self, variables: list[Tree]) -> None:
        self._variables = variables

    def __reduce__(self) -> tuple[Any, ...]:
        return _CopiedLayout, (self._variables,)


_PICKLED_LAYOUTS: weakref.WeakKeyDictionary[Layout, _PickledLayout] = weakref.WeakKeyDictionary()


class Result(Point):
    """A point that pickles: as its variables, its values and its `_FIELDS`, and no more."""

    _FIELDS: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        layout = _PICKLED_LAYOUTS.setdefault(self._layout, _PickledLayout(self._layout.variables))
        return {**self._essentials(), "_layout": layout}

    def __copy__(self) -> Self:
        """Return the same result, holding nothing of the tracker but its variables."""
        copy = object.__new__(type(self))
        vars(copy).update(self._essentials(), _layout=self._layout)
        return copy

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()

    def _essentials(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("_x", *self._FIELDS)}


class _WithDuals(Result):
    """A result that finds all of its dual values when the first is read."""

    _multipliers: Multipliers | None = None
    _source: Any = None  # of the multipliers. A copy has none.

    def dual(self, constraint: cp.Constraint) -> Any:
        """Return a constraint's optimal multiplier at this tick's parameters.

        It has the sign and the shape of CVXPY's `dual_value`, so a cone gives a list of arrays. It
        belongs to the minimiser, however far this point is from that. Unless the tick solved the
        whole problem on a solver, the first read takes a solve.

        Raises:
            KeyError: The constraint is not one of the problem's.
            InfeasibleError: No point meets the constraints, which a capped tick may not notice.
            StepError: The solve failed, or the problem is unbounded.
        """
        if self._multipliers is None:
            if self._source is None:
                raise Error("A copy has dual values only if one was read before it was made.")
            self._multipliers = self._find_multipliers()
        return dual_value(constraint, self._multipliers)

    def _find_multipliers(self) -> Multipliers:
        raise NotImplementedError

    def _essentials(self) -> dict[str, Any]:
        return {**super()._essentials(), "_multipliers": self._multipliers}


class StepSource(NamedTuple):
    """What all of a tracker's steps need for the fields that are computed when read."""

    layout: Layout
    auditor: Auditor
    lock: Any  # for the auditor's solvers, since a queue pickles steps in a thread of its own
    duals: TickDuals


class Step(_WithDuals):
    """The result of one tick. `step[x]` is the new value of x, by variable or by name.

    `objective`, `violation`, `prox_error` and `error_bound` are computed when they are first read,
    and are still right when read after later ticks. For that a step keeps its tick's parameters;
    a copy or a pickle reads all four, and keeps none. Example::

        step = tracker.step({b: b_k})
        if step.error_bound < 0.01:
            act(step[x])
    """

    _FIELDS = (
        *("k", "time", "step_size", "steps", "prox_iters", "status", "is_native"),
        *("objective", "violation", "prox_error", "error_bound"),
    )

    # All that the native binding sets. It is a `Snapshot`, from which the rest is found when read.
    _snapshot: Any = None

    def __init__(self, source: StepSource, record: Record, time: float, is_native: bool) -> None:
        self._source, self._layout, self._record = source, source.layout, record
        self._x, self.time, self.is_native = record.state.x, time, is_native

    def __getitem__(self, variable: Any) -> Array:
        taken = self._snapshot
        value = taken and taken[0].reader.value(taken[3], variable)
        return super().__getitem__(variable) if value is None else value

    @Lazy
    def _source(self) -> Any:
        return self._snapshot and self._snapshot[0].source

    @property
    def _auditor(self) -> Auditor:
        return self._source.auditor

    @Lazy
    def _layout(self) -> Layout:  # type: ignore[override]
        return self._source.layout

    @Lazy
    def _x(self) -> Array:  # type: ignore[override]
        stretch, _, _, log, _, _ = self._snapshot
        return stretch.reader.x(log)

    @Lazy
    def _record(self) -> Record:
        return Snapshot(*self._snapshot).record()

    @Lazy
    def time(self) -> float:
        """Seconds that the tick took, taking in the parameters included."""
        *_, started, ended = self._snapshot
        return ended - started

    @Lazy
    def is_native(self) -> bool:
        """Whether the tick was done in C."""
        return self._snapshot is not None

    @Lazy
    def k(self) -> int:
        """The number of this tick, from 1."""
        return self._snapshot[0].k + self._snapshot[1] if self._snapshot else self._record.tick.k

    @Lazy
    def step_size(self) -> float:
        """alpha, in the tick's last step. Under a metric it multiplies that metric's steps."""
        return float(self._record.moves[-1].alpha)

    @Lazy
    def steps(self) -> int:
        """The number of proximal-gradient steps taken."""
        return self._record.steps

    @Lazy
    def prox_iters(self) -> int:
        """The iterations that the prox took in those steps. A closed form takes none."""
        taken = self._snapshot
        return taken[0].reader.iterations(taken[3]) if taken else int(self._record.iterations)

    @Lazy
    def status(self) -> str:
        """Either "ok", or "capped" when a cap or a limit ended the work or `tol` was missed."""
        if self._snapshot and self._snapshot[0].source.auditor.trusts_convergence:
            return "ok"
        with self._source.lock:
            record, meets_tol = self._record, self._auditor.meets_tol
            is_ok = not record.capped and meets_tol(record, lambda: self.error_bound)
        return "ok" if is_ok else "capped"

    @Lazy
    def objective(self) -> float:
        """The objective at this point, in the problem's own sign, without the constraints."""
        if (taken := self._snapshot) and isfinite(found := taken[0].reader.objective(taken[3])):
            return found
        model = self._auditor.plan.model
        return model.sign * model.objective(self._x, self._record.tick.data)

    @Lazy
    def violation(self) -> float:
        """The largest violation of a constraint, or of an atom's domain, at this point."""
        return self._auditor.plan.violation(self._x, self._record.tick.data)

    @Lazy
    def prox_error(self) -> float:
        """An upper bound on r = |x - prox(y)|, the distance to the last step's exact prox.

        In a singular metric, as for a linear objective, it is only an estimate.
        """
        with self._source.lock:
            return float(self._auditor.prox_error(self._record.tick, self._record.moves[-1]))

    @Lazy
    def error_bound(self) -> float:
        """An upper bound on |x - x*|, or inf where no strong convexity is proved."""
        with self._source.lock:
            return float(self._auditor.error_bound(self._record))

    def _find_multipliers(self) -> Multipliers:
        return self._source.duals.of(self._record)

    def _summary(self) -> list[tuple[str, object]]:
        return [
            ("status", self.status),
            ("objective", f"{self.objective:.6g}"),
            ("violation", f"{self.violation:.2g}"),
            ("error_bound", f"{self.error_bound:.3g}"),
            ("step_size", f"{self.step_size:.4g}"),
            ("steps", self.steps),
            ("time", f"{1e6 * self.time:.0f} us"),
        ]

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value}" for name, value in self._summary())
        return f"Step(k={self.k}, {fields})"

    def _repr_html_(self) -> str:
        return html_table(f"Step {self.k}", self._summary() + self._previews())


class Solution(_WithDuals):
    """A full re-solve. `solution[x]` is x*, by variable or by name.

    Attributes:
        objective: The optimal value, in the problem's own sign.
        time: Seconds that the solve took.
    """

    _FIELDS = ("objective", "time")

    def __init__(
        self,
        layout: Layout,
        x: Array,
        objective: float,
        time: float,
        duals: Callable[[], Multipliers],
    ) -> None:
        super().__init__(layout, x)
        self.objective, self.time, self._source = objective, time, duals

    def _find_multipliers(self) -> Multipliers:
        return self._source()

    def __repr__(self) -> str:
        return f"Solution(objective={self.objective:.6g}, {super().__repr__()})"

    def _repr_html_(self) -> str:
        return html_table("Solution", [("objective", f"{self.objective:.6g}"), *self._previews()])

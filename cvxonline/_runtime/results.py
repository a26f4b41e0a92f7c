"""What a tick and a re-solve return."""

import html
from collections.abc import Sequence
from functools import cached_property

from cvxonline._arrays import Array
from cvxonline._model.layout import Layout, Point
from cvxonline._runtime.audit import Auditor
from cvxonline._runtime.tick import Tick


def html_table(title: str, rows: Sequence[tuple[str, object]]) -> str:
    cells = "".join(
        f"<tr><th style='text-align:left'>{html.escape(name)}</th>"
        f"<td style='text-align:left'><code>{html.escape(str(value))}</code></td></tr>"
        for name, value in rows
    )
    # A notebook would otherwise read text between two dollar signs as mathematics.
    table = f"<table class='tex2jax_ignore mathjax_ignore'><caption>{html.escape(title)}</caption>"
    return f"{table}{cells}</table>"


class Step(Point):
    """The result of one tick. `step[x]` is the new value of x, by variable or by name.

    `objective`, `violation`, `prox_error` and `error_bound` are computed when they are first read,
    and are still right when read after later ticks. Example::

        step = tracker.step({b: b_k})
        if step.error_bound < 0.01:
            act(step[x])

    Attributes:
        time: Seconds that the tick took, taking in the parameters included.
    """

    def __init__(self, auditor: Auditor, layout: Layout, tick: Tick, time: float) -> None:
        self._auditor, self._layout, self._tick, self._x, self.time = (
            auditor,
            layout,
            tick,
            tick.x,
            time,
        )

    @property
    def k(self) -> int:
        """The number of this tick, from 1."""
        return self._tick.k

    @property
    def step_size(self) -> float:
        """alpha, in the tick's last step. Under a metric it multiplies that metric's steps."""
        return self._tick.moves[-1].alpha

    @property
    def steps(self) -> int:
        """The number of proximal-gradient steps taken."""
        return self._tick.steps

    @property
    def prox_iters(self) -> int:
        """The iterations that the prox took in those steps. A closed form takes none."""
        return self._tick.iterations

    @property
    def status(self) -> str:
        """ "ok", or "capped" when a cap or a limit ended the work, or `tol` was not reached."""
        tick, tol = self._tick, self._auditor.plan.options.tol
        # Under a margin or with readings, the steps converge to a point beside the minimiser.
        missed = tol is not None and tick.bound is None and tol < self.error_bound < float("inf")
        return "capped" if tick.capped or missed else "ok"

    @cached_property
    def objective(self) -> float:
        """The objective at this point, in the problem's own sign, without the constraints."""
        model = self._auditor.plan.model
        return model.sign * model.objective(self._x, self._tick.data)

    @cached_property
    def violation(self) -> float:
        """The largest constraint violation at this point."""
        return self._auditor.plan.model.violation(self._x, self._tick.data)

    @cached_property
    def prox_error(self) -> float:
        """An upper bound on r = |x - prox(y)|, the distance to the last step's exact prox."""
        return self._auditor.prox_error(self._tick, self._tick.moves[-1])

    @cached_property
    def error_bound(self) -> float:
        """An upper bound on |x - x*|, with no re-solve. It is inf where mu is 0."""
        return self._auditor.error_bound(self._tick)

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


class Solution(Point):
    """A full re-solve. `solution[x]` is x*, by variable or by name.

    Attributes:
        objective: The optimal value, in the problem's own sign.
        time: Seconds that the solve took.
    """

    def __init__(self, layout: Layout, x: Array, objective: float, time: float) -> None:
        super().__init__(layout, x)
        self.objective, self.time = objective, time

    def __repr__(self) -> str:
        return f"Solution(objective={self.objective:.6g}, {super().__repr__()})"

    def _repr_html_(self) -> str:
        return html_table("Solution", [("objective", f"{self.objective:.6g}"), *self._previews()])

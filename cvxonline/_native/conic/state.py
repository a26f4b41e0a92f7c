"""The sparse kernel's state: as cells, as a warm start that Python can use, and in words."""

from typing import NamedTuple

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.formula import Data
from cvxonline._native.builder import Builder
from cvxonline._native.conic.rows import Rows
from cvxonline._native.layout import SHIFT_CHOICES, Source
from cvxonline._solvers.driver import SolverState
from cvxonline._solvers.program import Structure
from cvxonline._solvers.workspace import Start


class Learned(NamedTuple):
    """The end of the state. core/cone_solver.h explains it."""

    solves: float
    length: float
    force: float
    compliance: float
    reach: float
    growth: float
    smoothing: float
    first_failures: float
    first_wait: float
    last_failures: float
    last_wait: float
    shifted: float
    is_cut: float
    iterations: float

    @classmethod
    def of(cls, cells: Array) -> "Learned":
        return cls(*cells[-len(cls._fields) :].tolist())


class StateCells:
    """The kernel's state is u, s, z, the units and their fit, the shifts' scores, and `Learned`.

    An `Answer` holds all but u as its `resume`, so that a restored run carries on alike.
    """

    name = "the sparse interior-point kernel"
    iterations_at = Learned._fields.index("iterations") - len(Learned._fields)

    def __init__(self, builder: Builder, structure: Structure, rows: Rows, series: int) -> None:
        self._rows, self._series, self._is_exact = rows, series, structure.is_polyhedral
        width, height = structure.width, rows.height
        sizes = width, height, height, 2 * width, series * SHIFT_CHOICES, len(Learned._fields)
        self._ends, self.state = np.cumsum(sizes), builder.allocate(sum(sizes), Source.TICK)

    def write(self, warm: SolverState | None, cells: Array) -> None:
        cells[:] = 0.0
        if warm is None or (answer := warm.start.answer) is None:
            return
        u, s, z, *_ = np.split(cells, self._ends)
        u[:] = answer.u
        if (resume := self._resume(warm)) is not None:
            cells[len(u) :] = resume
        else:
            s[:], z[:] = self._rows.from_answer(answer)

    def read(self, cells: Array, alpha: float, data: Data) -> tuple[SolverState, int, float]:
        (u, s, z, *_), learned = np.split(cells, self._ends[:3]), Learned.of(cells)
        answer = self._rows.to_answer(u, s, z)
        answer = answer._replace(iterations=int(learned.iterations), resume=cells[len(u) :])
        error = 0.0 if self._is_exact and not learned.is_cut else np.inf
        return SolverState(Start(answer, alpha=alpha)), answer.iterations, error

    def describe(self, warm: SolverState | None) -> list[str]:
        """Say what the kernel has learned."""
        if warm is None or (resume := self._resume(warm)) is None:
            return ["The kernel has no answer of its own yet, so its next solve starts cold."]
        learned = Learned.of(resume)
        newton = "first tries Newton steps on the last active set"
        if learned.first_wait > 0:
            newton = f"leaves out Newton steps for {learned.first_wait:.0f} solves, as they failed"
        shift = "It has seen no rolling window."
        if learned.shifted:
            shift = (
                f"It has seen a rolling window, and shifts the start of {learned.shifted:.0f} of "
                f"its {self._series} series of variables and rows."
            )
        return [
            f"The kernel's last solve took {learned.iterations:.0f} factorisations. It {newton}.",
            f"Its interior start has mu = {learned.smoothing:.2g} times the change in the data.",
            shift,
        ]

    def _resume(self, warm: SolverState) -> Array | None:
        resume = warm.start.kernel_resume
        is_own = resume is not None and resume.shape == (self.state.size - self._ends[0],)
        return resume if is_own else None

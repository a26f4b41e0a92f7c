"""The prox at run time: blocks that share no entry of x, each with its own method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import sqrt
from typing import Any, Literal

import numpy as np

from cvxonline._arrays import Array
from cvxonline._errors import InfeasibleError
from cvxonline._graph.formula import Data, Formula
from cvxonline._metric import Metric
from cvxonline._outcome import Outcome
from cvxonline._prox.subproblem.assembly import Subproblem
from cvxonline._solvers.certificates import Conflict
from cvxonline._solvers.choice import is_interior_point
from cvxonline._solvers.conflicts.reconciling import Reconciler, allowances_of
from cvxonline._solvers.deadline import Deadline
from cvxonline._solvers.driver import Solved
from cvxonline._solvers.program import Program
from cvxonline._solvers.proximal import SolverProx

# Names the model's constraints with these numbers or, if there are none, on these entries of x.
Blame = Callable[[Sequence[int] | Array, Array], str]

_ORDERS: tuple[Literal["C", "F"], ...] = ("C", "F")


@dataclass(eq=False)
class KernelBlock:
    """A kernel applied to signs * (x[columns] - shift). It takes a diagonal metric."""

    method: str
    columns: Array
    kernel: Formula
    # How far the metric's entries may differ while the method stays valid.
    steps_by: Literal["entry", "row", "block"] = "block"
    shift: Formula | None = None
    signs: Array | None = None
    is_exact: bool = True  # False where the kernel may iterate
    # Builds the kernel with its sides shifted, for when they conflict by rounding.
    reconcile: Callable[[], Formula] | None = None

    @cached_property
    def reconciled(self) -> "KernelBlock | None":
        return replace(self, kernel=self.reconcile(), reconcile=None) if self.reconcile else None

    def prox(
        self,
        y: Array,
        alpha: float,
        metric: Metric,
        data: Data,
        warm: Any,
        cap: int | None,
        accuracy: float | None,
        deadline: Deadline | None = None,
    ) -> Outcome:
        step: Any = alpha
        if metric.entries is not None:
            diagonal = metric.entries[self.columns]
            y, step = y / diagonal, alpha / diagonal
            if self.steps_by != "entry":
                step = step[:, :1] if self.steps_by == "row" else float(step.flat[0])
        if self.shift is None and self.signs is None:
            return data[self.kernel].prox(y, step, warm, cap, accuracy)
        shift = 0.0 if self.shift is None else data[self.shift]
        u = y - shift if self.signs is None else self.signs * (y - shift)
        outcome = data[self.kernel].prox(u, step, warm, cap, accuracy)
        x = outcome[0] if self.signs is None else outcome[0] * self.signs
        return x + shift, *outcome[1:]

    @property
    def key(self) -> str:
        """Says what its warm start is for, whatever the wording of `method`."""
        return f"kernel on {self.columns.size}"

    def describe(self, metric: Metric, warm: Any, is_capped: bool) -> str:
        return self.method

    def with_own_solvers(self) -> "KernelBlock":
        return self


@dataclass(eq=False)
class SolverBlock:
    """The CVXPY subproblem, on solvers that are kept between ticks."""

    columns: Array
    build: Callable[[], Subproblem]  # it returns the same at every call
    requested: str | None
    is_euclidean: bool  # whether its metrics are those of plain steps, and not Hessians
    # What the metric's quadratic leaves out of the objective.
    constant: Callable[[Data], float] | None = None
    steps_by, reconciled = "entry", None  # its driver reconciles
    is_exact = False

    def __post_init__(self) -> None:
        self._metrics: tuple[Metric | None, Metric] = None, Metric(len(self.columns))
        self._reconciler = Reconciler()
        self._allowances: Formula | None = None

    @cached_property
    def subproblem(self) -> Subproblem:
        return self.build()

    @cached_property
    def solver(self) -> SolverProx:
        return SolverProx(self.subproblem.structure, self.requested, self.is_euclidean)

    def prox(
        self,
        centre: Array,
        alpha: float,
        metric: Metric,
        data: Data,
        warm: Any,
        cap: int | None,
        accuracy: float | None,
        deadline: Deadline | None = None,
    ) -> Outcome:
        _, program, box, _ = self.subproblem
        constant = partial(self.constant, data) if self.constant else float
        metric = self.own_part(metric)
        fallback = partial(self._fallback, data)
        given = data[program], data[box], centre, alpha, metric, warm, cap, accuracy
        return self.solver.prox(*given, constant, fallback, deadline)

    def _fallback(self, data: Data, *rest: Any) -> Solved:
        return self._reconciler.solve(partial(self._allowed, data), *rest)

    def _allowed(self, data: Data) -> Array:
        self._allowances = self._allowances or allowances_of(self.subproblem.program, data)
        return data[self._allowances]

    def solved_program(
        self, centre: Array, alpha: float, metric: Metric, data: Data, end: Any
    ) -> Program:
        """Return the program whose answer `prox` left in its warm start `end`."""
        h = data[self.subproblem.program]
        return self.solver.solved_program(h, centre, alpha, self.own_part(metric), end)

    def own_part(self, metric: Metric) -> Metric:
        """Return this block's part of a metric on all of x."""
        if metric.size == len(self.columns):
            return metric
        if self._metrics[0] is not metric:
            entries = None if metric.entries is None else metric.entries[self.columns]
            self._metrics = metric, Metric(len(self.columns), entries)
        return self._metrics[1]

    @property
    def key(self) -> str:
        return f"solver on {self.columns.size}"

    def describe(self, metric: Metric, warm: Any, is_capped: bool) -> str:
        name = self.solver.solver(self.own_part(metric), warm, is_capped)
        start = "which cannot warm start" if is_interior_point(name) else "warm-started"
        return f"CVXPY subproblem on {name}, {start}"

    def with_own_solvers(self) -> "SolverBlock":
        return replace(self)


Block = KernelBlock | SolverBlock


class Prox:
    """argmin alpha h(x) + x' M x / 2 - centre' x, block by block.

    Where M is definite, that is the prox at y = M^-1 centre. Only a lone solver block takes an M
    that is singular or not diagonal. A warm start has one entry for each block.
    """

    def __init__(
        self, blocks: Sequence[Block], size: int, conditions: Formula | None, blame: Blame
    ) -> None:
        """`conditions` raises if a constraint with no variable fails."""
        self.blocks, self.size, self.conditions, self.blame = blocks, size, conditions, blame
        self.solver_block = next((b for b in blocks if isinstance(b, SolverBlock)), None)
        self.is_exact = all(block.is_exact for block in blocks)
        # Whether it is for the identity and other positive diagonals, and not for Hessians.
        self.is_plain = self.solver_block is None or self.solver_block.is_euclidean
        self.moved_terms: Sequence[Any] = ()  # of g, into this h
        self.apply: Callable[..., Outcome] = self._by_blocks
        if len(blocks) == 1:
            columns, everything = blocks[0].columns, np.arange(size)
            if np.array_equal(columns, everything):
                self.apply = self._whole
            for order in _ORDERS if columns.ndim > 1 else ():
                if np.array_equal(columns.ravel(order), everything):
                    self.apply, self._order = self._reshaped, order

    @property
    def is_one_block(self) -> bool:
        return self.apply != self._by_blocks

    def with_own_solvers(self) -> "Prox":
        """Return the same prox on solvers of its own, for work that must not slow a run."""
        blocks = [block.with_own_solvers() for block in self.blocks]
        return Prox(blocks, self.size, self.conditions, self.blame)

    def methods(self, metric: Metric, warm: Any, is_capped: bool) -> list[str]:
        """Say how each block would be solved next."""
        starts = warm or [None] * len(self.blocks)
        return [
            block.describe(metric, start, is_capped) for block, start in zip(self.blocks, starts)
        ]

    def resembles(self, other: "Prox") -> bool:
        """Say whether a warm start of one prox is one for the other."""
        return len(self.blocks) == len(other.blocks) and all(
            mine.columns is theirs.columns for mine, theirs in zip(self.blocks, other.blocks)
        )

    def admissible(self, diagonal: Array) -> Metric:
        """Return a diagonal metric, raised until it is even wherever a block needs it to be."""
        diagonal = diagonal.copy()
        for block in self.blocks:
            if block.steps_by != "entry":
                axis = 1 if block.steps_by == "row" else None
                diagonal[block.columns] = diagonal[block.columns].max(axis=axis, keepdims=True)
        return Metric(self.size, diagonal)

    def _reconciled(self, block: Block, error: InfeasibleError, *arguments: Any) -> Outcome:
        """Take the prox of a block whose set was empty again, with rounding allowed for."""
        if block.reconciled is not None:
            try:
                return block.reconciled.prox(*arguments)
            except InfeasibleError as failure:
                error = failure if str(failure) else error
        raise self.infeasible(block, error) from None

    def infeasible(self, block: Block, error: InfeasibleError) -> InfeasibleError:
        constraints = error.constraints if isinstance(error, Conflict) else ()
        reason = f" ({text})" if (text := str(error).rstrip(".")) else ""
        return InfeasibleError(
            f"No point meets {self.blame(constraints, block.columns)} at this tick{reason}. Check "
            "the parameters that they use, or soften a constraint into a penalty."
        )

    def _whole(
        self,
        centre: Array,
        alpha: float,
        metric: Metric,
        data: Data,
        warm: Any,
        cap: int | None,
        accuracy: float | None,
        deadline: Deadline | None = None,
    ) -> Outcome:
        if self.conditions is not None:
            data[self.conditions]
        try:
            x, warm, iterations, error, capped = self.blocks[0].prox(
                centre, alpha, metric, data, warm and warm[0], cap, accuracy, deadline
            )
        except InfeasibleError as failure:
            given = centre, alpha, metric, data, warm and warm[0], cap, accuracy
            x, warm, iterations, error, capped = self._reconciled(self.blocks[0], failure, *given)
        return x, (warm,), iterations, error, capped

    def _reshaped(self, centre: Array, /, *rest: Any) -> Outcome:
        """One block that is all of x in another shape needs no gathering."""
        shape, order = self.blocks[0].columns.shape, self._order
        x, warm, iterations, error, capped = self._whole(centre.reshape(shape, order=order), *rest)
        return x.ravel(order), warm, iterations, error, capped

    def _by_blocks(
        self,
        centre: Array,
        alpha: float,
        metric: Metric,
        data: Data,
        warm: Any,
        cap: int | None,
        accuracy: float | None,
        deadline: Deadline | None = None,
    ) -> Outcome:
        if self.conditions is not None:
            data[self.conditions]
        x = centre.copy() if metric.entries is None else centre / metric.entries
        ends, most, squares, capped = [], 0, 0.0, False
        for place, block in enumerate(self.blocks):
            columns = block.columns
            rest = alpha, metric, data, warm and warm[place], cap, accuracy, deadline
            try:
                x[columns], end, iterations, error, stopped = block.prox(centre[columns], *rest)
            except InfeasibleError as failure:
                x[columns], end, iterations, error, stopped = self._reconciled(
                    block, failure, centre[columns], *rest
                )
            ends.append(end)
            most, capped = max(most, iterations), capped or stopped
            squares += error * error
        return x, tuple(ends), most, sqrt(squares), capped

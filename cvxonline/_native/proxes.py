"""Lower the prox of a plain step. Most kernels are traced as they are, and a few have C twins."""

from typing import Any, Protocol

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.entries import Entries
from cvxonline._graph.formula import Data
from cvxonline._metric import Metric
from cvxonline._native import layout
from cvxonline._native.builder import ONE, Builder, NotNative
from cvxonline._native.conic.program import Accuracy
from cvxonline._native.formulas import TracedData
from cvxonline._native.kernel_choice import kernel_for
from cvxonline._native.layout import Code, Source, Span
from cvxonline._native.traced import Traced, span_of, traced
from cvxonline._outcome import Outcome
from cvxonline._prox.blocks import Prox, SolverBlock
from cvxonline._prox.kernels import affine, budget, cones, norms, nuclear, overlap, variation
from cvxonline._prox.kernels.separable import Separable, check_bounds

# A prox with cones aims for a last step of this share of its centre.
_PROX_DISTANCE = 1e-6


class WarmCells(Protocol):
    """The cells in which a block keeps its warm start, and how they stand for Python's."""

    state: Span
    iterations_at: int  # counted back from the state's end, or 0 if there are none

    def write(self, warm: Any, cells: Array) -> None: ...

    def read(self, cells: Array, alpha: float, data: Data) -> tuple[Any, int, float | None]:
        """Return the warm start, its iterations, and its error, or None to ask the kernel."""


def _placed(builder: Builder, reads: list[Span], **shaped: tuple[Any, Any]) -> dict[str, int]:
    """Give each value cells in its shape, add those to `reads`, and return where they start."""
    spans = {name: span_of(builder, np.broadcast_to(*pair)) for name, pair in shaped.items()}
    reads += spans.values()
    return {name: span.start for name, span in spans.items()}


def _separable(
    builder: Builder, reads: list[Span], f: Separable | None, shape: tuple[int, ...]
) -> layout.SeparablePlan:
    f = f or Separable(None, None, None, None, None)
    hinges = max(len(f.slopes) - 1, 0)
    starts = _placed(
        builder,
        reads,
        lower=(-np.inf if f.lower is None else f.lower, shape),
        upper=(np.inf if f.upper is None else f.upper, shape),
        kinks=(0.0 if f.kinks is None else f.kinks, (hinges, *shape)),
        slopes=(np.stack(f.slopes) if hinges else 0.0, (len(f.slopes), *shape)),
    )
    return layout.SeparablePlan(hinges, **starts)


class _Budget:
    iterations_at = 0

    def __init__(
        self, builder: Builder, f: Separable | None, normal: Any, low: Any, high: Any
    ) -> None:
        check_bounds(low, high)
        self._builder, self._f, self._normal = builder, f, normal
        self._sides = -np.inf if low is None else low, np.inf if high is None else high
        self.state = builder.allocate(len(normal), Source.POINT)

    def prox(self, y: Traced, step: Any, *rest: Any) -> Outcome:
        builder, (groups, width), reads = self._builder, y.shape, list[Span]()
        starts = _placed(
            builder,
            reads,
            y=(y, y.shape),
            alpha=(step, ()),
            normal=(self._normal, y.shape),
            low=(self._sides[0], groups),
            high=(self._sides[1], groups),
        )
        f, work = _separable(builder, reads, self._f, y.shape), builder.allocate(width).start
        plan = layout.Budget(groups, width, f, **starts, multipliers=self.state.start, work=work)
        x = builder.emit(Code.BUDGET, y.size, reads, builder.records([plan]).first)
        return traced(builder, x, y.shape), self, 0, 0.0, False  # type: ignore[return-value]

    def write(self, warm: Any, cells: Array) -> None:
        cells[:] = warm[0] if warm else 0.0

    def read(self, cells: Array, alpha: float, data: Data) -> tuple[Any, int, None]:
        return (cells,), 0, None  # its rounding may matter


class _OverlappingNorms:
    iterations_at = -2

    def __init__(
        self, builder: Builder, groups: overlap.Groups, weights: Any, f: Separable | None = None
    ) -> None:
        self._builder, self._groups, self._weights, self._f = builder, groups, weights, f
        self.state = builder.allocate(len(weights) + 2, Source.POINT)

    def prox(self, y: Traced, step: Any, *rest: Any) -> Outcome:
        builder, count, reads = self._builder, len(self._weights), list[Span]()
        radii = step * self._weights
        plan = layout.Overlap(
            y.size,
            count,
            builder.table(self._groups.starts),
            builder.table(self._groups.members),
            _separable(builder, reads, self._f, y.shape),
            **_placed(builder, reads, y=(y, y.shape), alpha=(step, ()), radii=(radii, count)),
            state=self.state.start,
            work=builder.allocate(3 * y.size + 6 * count).start,
        )
        x = builder.emit(Code.OVERLAP, y.size, reads, builder.records([plan]).first)
        return traced(builder, x), self, 0, 0.0, False  # type: ignore[return-value]

    def write(self, warm: Any, cells: Array) -> None:
        cells[:-2] = warm[0] if warm else 0.0

    def read(self, cells: Array, alpha: float, data: Data) -> tuple[Any, int, float]:
        warm = (cells[:-2], overlap.CONVERGED) if cells[:-2].all() else None
        return warm, int(cells[-2]), float(cells[-1])


class _L1Ball:
    def __init__(self, builder: Builder, radius: Any, scale: Any) -> None:
        norms.check_radius(radius)
        orthant = Separable(np.zeros(scale.shape), None, None, None, None)
        self._sizes = _Budget(builder, orthant, scale, None, radius)

    prox = norms.L1Ball.prox


class _TotalVariation:
    """The dynamic program, which in C is fast enough to need no warm start."""

    def __init__(self, builder: Builder, weights: Any) -> None:
        self._builder, self._weights = builder, weights

    def prox(self, y: Traced, step: Any, warm: Any, *rest: Any) -> Outcome:
        builder = self._builder
        spans = span_of(builder, y), span_of(builder, step * self._weights)
        work = builder.allocate(8 * len(y))
        x = builder.emit(Code.VARIATION, len(y), spans, *(span.start for span in (*spans, work)))
        return traced(builder, x), warm, 0, 0.0, False  # type: ignore[return-value]


def _refuse(*args: Any) -> None:
    remedy = 'For linear equations, compile with tol="auto" or with closed_form=False.'
    raise NotNative("the prox needs a matrix decomposition", remedy, True)


_DECOMPOSING = affine.Factored, cones.SemidefiniteCone, nuclear.NuclearNorm
KERNELS = {
    budget.Budget: _Budget,
    norms.L1Ball: _L1Ball,
    variation.TotalVariation: _TotalVariation,
    overlap.OverlappingNorms: _OverlappingNorms,
    **dict.fromkeys(_DECOMPOSING, _refuse),
}


def lower_prox(
    data: TracedData, prox: Prox, centre: Traced, alpha: Traced
) -> tuple[Traced, list[WarmCells | None]]:
    """Return the prox of alpha h at the centre, and where each block keeps its warm start."""
    x, identity, warms = centre.copy(), Metric(prox.size), list[Any]()
    for block in prox.blocks:
        own = centre[block.columns]
        if not isinstance(block, SolverBlock):
            x[block.columns], warm, *_ = block.prox(own, alpha, identity, data, None, None, None)  # type: ignore[arg-type]
            warms.append(warm)
        else:
            M = Entries.selection(np.arange(len(own)), np.full(len(own), ONE))
            accuracy = Accuracy(_PROX_DISTANCE * np.sqrt(own @ own), False)
            x[block.columns], warm = kernel_for(data, block.subproblem, M, alpha, accuracy).solve(
                own
            )
            warms.append(warm)
    return x, warms

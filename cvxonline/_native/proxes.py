"""Lower the prox of a plain step. Most kernels are traced as they are, and a few have C twins."""

from typing import Any, Protocol

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.formula import Data
from cvxonline._metric import Metric
from cvxonline._native import layout
from cvxonline._native.builder import Builder, NotNative
from cvxonline._native.formulas import TracedData
from cvxonline._native.layout import Code, Source, Span
from cvxonline._native.qp import MOST_VARIABLES, TOO_LARGE, DenseProgram
from cvxonline._native.traced import Traced, span_of, traced
from cvxonline._outcome import Outcome
from cvxonline._prox.blocks import Prox, SolverBlock
from cvxonline._prox.kernels import affine, budget, cones, norms, nuclear, overlap, variation
from cvxonline._prox.kernels.separable import Separable, check_bounds


class WarmCells(Protocol):
    """The cells in which a block keeps its warm start, and how they stand for Python's."""

    state: Span

    def write(self, warm: Any, cells: Array) -> None: ...

    def read(self, cells: Array, alpha: float, data: Data) -> tuple[Any, int]:
        """Return the warm start, and the iterations that led to it."""


class _Budget:
    def __init__(
        self, builder: Builder, f: Separable | None, normal: Any, low: Any, high: Any
    ) -> None:
        check_bounds(low, high)
        self._builder, self._normal = builder, normal
        self._separable = f or Separable(None, None, None, None, None)
        self._sides = -np.inf if low is None else low, np.inf if high is None else high
        self.state = builder.allocate(len(normal), Source.POINT)

    def prox(self, y: Traced, step: Any, *rest: Any) -> Outcome:
        builder, f, (groups, width) = self._builder, self._separable, y.shape
        hinges = max(len(f.slopes) - 1, 0)
        shaped = {
            "y": (y, y.shape),
            "alpha": (step, ()),
            "normal": (self._normal, y.shape),
            "low": (self._sides[0], (groups,)),
            "high": (self._sides[1], (groups,)),
            "lower": (-np.inf if f.lower is None else f.lower, y.shape),
            "upper": (np.inf if f.upper is None else f.upper, y.shape),
            "kinks": (0.0 if f.kinks is None else f.kinks, (hinges, *y.shape)),
            "slopes": (np.stack(f.slopes) if hinges else 0.0, (len(f.slopes), *y.shape)),
        }
        spans = {name: span_of(builder, np.broadcast_to(*pair)) for name, pair in shaped.items()}
        starts = {name: span.start for name, span in spans.items()}
        work = builder.allocate(width).start
        plan = layout.Budget(
            groups, width, hinges, **starts, multipliers=self.state.start, work=work
        )
        x = builder.emit(Code.BUDGET, y.size, spans.values(), builder.table(plan))
        return traced(builder, x, y.shape), self, 0, 0.0, False  # type: ignore[return-value]

    def write(self, warm: Any, cells: Array) -> None:
        cells[:] = warm[0] if warm else 0.0

    def read(self, cells: Array, alpha: float, data: Data) -> tuple[Any, int]:
        return (cells,), 0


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


def _refusal(reason: str) -> Any:
    def refuse(*args: Any) -> None:
        raise NotNative(reason)

    return refuse


_DECOMPOSING = affine.Factored, cones.SemidefiniteCone, nuclear.NuclearNorm
KERNELS = {
    budget.Budget: _Budget,
    norms.L1Ball: _L1Ball,
    variation.TotalVariation: _TotalVariation,
    overlap.OverlappingNorms: _refusal("the prox of overlapping norms has no closed form"),
    **dict.fromkeys(_DECOMPOSING, _refusal("the prox needs a matrix decomposition")),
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
        elif len(own) > MOST_VARIABLES:
            raise NotNative(TOO_LARGE)
        else:
            warms.append(program := DenseProgram(data, block.subproblem, np.eye(len(own)), alpha))
            x[block.columns] = program.solve(own)
    return x, warms

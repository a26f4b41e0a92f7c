"""The part of h that acts on each entry of x alone: bounds, absolute values and hinges."""

from collections.abc import Sequence

import numpy as np

from cvxonline._arrays import Array
from cvxonline._model.entries import Entries, pile
from cvxonline._model.formula import Data, Formula, apply, defer, is_fixed
from cvxonline._model.graph import Form, Graph
from cvxonline._model.linear import scale
from cvxonline._prox.kernels.separable import Separable
from cvxonline._prox.pieces import Units
from cvxonline._prox.polyhedron import Polyhedron


class EntrywisePart:
    """Hinge j is max(left[j] * (x[i] - kink[j]), right[j] * (x[i] - kink[j])), on one entry i."""

    def __init__(self, graph: Graph, polyhedron: Polyhedron, hinges: Sequence[Units]) -> None:
        self._graph, self._size = graph, graph.x.size
        self.lower, self.upper, self.units = polyhedron.lower, polyhedron.upper, hinges
        forms = list(zip(*(_hinge(graph, units) for units in hinges))) or [[], [], []]
        self._kinks, self._left, self._right = (pile(parts) for parts in forms)
        self._columns = pile([units.argument.matrix for units in hinges]).cols
        count = len(self._columns)
        self._owners = Entries.summed(self._size, self._columns, np.arange(count), np.ones(count))
        self.hinges = self._owners.counts()
        self.bounded = (self.lower.present | self.upper.present)[: self._size]
        self.idle = ~self.bounded & (self.hinges == 0)
        fixed = ~(self.lower.moves | self.upper.moves)
        signs = (
            fixed & np.isin(self.lower.fixed, (0, -np.inf)) & np.isin(self.upper.fixed, (0, np.inf))
        )
        shifted = np.bincount(self._columns[self._kinks.rows], minlength=self._size) > 0
        # Scaling an entry by a positive number scales this part by the same number.
        self.homogeneous = signs[: self._size] & ~shifted
        self._fixed = fixed[: self._size] & ~shifted

    def kernel(self, columns: Array) -> Formula | None:
        """Return this part's kernel on an array of columns, or None if it is idle there."""
        flat, shape = columns.ravel(), columns.shape
        if self.idle[flat].all():
            return None
        lower, upper = (
            apply(lambda limits: limits.reshape(shape), side.at(flat))
            if len(shape) > 1
            else side.at(flat)
            for side in (self.lower, self.upper)
        )
        lower = lower if self.lower.present[flat].any() else None
        upper = upper if self.upper.present[flat].any() else None
        owned = self._owners.take(flat)
        if not len(owned.rows):
            return defer(Separable, lower, upper, None, None, None)
        rank = np.arange(len(owned.rows)) - owned.rows.searchsorted(owned.rows)
        table = np.full((rank.max() + 1, len(flat)), -1)
        table[rank, owned.rows] = owned.cols
        kinks, left, right = (
            apply(
                lambda values: values.reshape(-1, *shape),
                self._graph.evaluate(form.take(table.ravel())),
            )
            for form in (self._kinks, self._left, self._right)
        )
        kinks = None if is_fixed(kinks) and not kinks.any() else kinks
        return defer(Separable, lower, upper, kinks, left, right)

    def alike(self, first: Array, second: Array) -> Array:
        """Say, pair by pair, whether this part is the same function on two entries at every tick."""
        # The slopes are linear in the parameter-only values, so equal at random ones means equal.
        random = np.random.default_rng(0)
        probe = Data({formula: random.uniform(1, 2, size) for formula, size in self._graph.slots()})
        slopes = [probe.read(self._graph.evaluate(form)) for form in (self._left, self._right)]
        traits = [np.bincount(self._columns, slope, self._size) for slope in slopes]
        traits += [self.lower.fixed, self.upper.fixed]
        same = np.all([trait[first] == trait[second] for trait in traits], axis=0)
        return same & self._fixed[first] & self._fixed[second]


def _hinge(graph: Graph, units: Units) -> tuple[Form, Form, Form]:
    """Return the kinks and the two slopes of weight * abs(s x + c), or of weight * pos(s x + c)."""
    (matrix, offset), count = units.argument, units.sizes.height

    def of_slope(function: object) -> Form:
        return graph.slot(apply(function, matrix.values), count)  # type: ignore[arg-type]

    inverse = of_slope(lambda s: -1 / np.where(s == 0, np.inf, s))
    if units.kind == "abs":
        right = scale(graph, units.sizes, of_slope(np.abs))
        return scale(graph, offset, inverse), -right, right
    left = scale(graph, units.sizes, of_slope(lambda s: np.minimum(s, 0)))
    right = scale(graph, units.sizes, of_slope(lambda s: np.maximum(s, 0)))
    return scale(graph, offset, inverse), left, right

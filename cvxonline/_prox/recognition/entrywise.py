"""The part of h that acts on each entry of x alone: bounds, absolute values and hinges."""

from collections.abc import Callable, Sequence

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.entries import Entries, vstack
from cvxonline._graph.formula import Formula, apply, defer, is_fixed
from cvxonline._graph.graph import Form, Graph
from cvxonline._graph.linear import scale
from cvxonline._prox.kernels.separable import Separable
from cvxonline._prox.recognition.matching import generic_data
from cvxonline._prox.recognition.pieces import Units
from cvxonline._prox.recognition.polyhedron import Polyhedron


class EntrywisePart:
    """Hinge j is max(left[j] * (x[i] - kink[j]), right[j] * (x[i] - kink[j])), on one entry i."""

    def __init__(self, graph: Graph, polyhedron: Polyhedron, hinges: Sequence[Units]) -> None:
        self._graph, self._size = graph, graph.x.size
        self.lower, self.upper, self.units = polyhedron.lower, polyhedron.upper, hinges
        forms = [_hinge(graph, units) for units in hinges]
        self._kinks, self._left, self._right = (vstack([f[i] for f in forms]) for i in range(3))
        self._columns = np.concatenate([np.zeros(0, int), *map(entry_of, hinges)])
        count = len(self._columns)
        self._owners = Entries.summed(self._size, self._columns, np.arange(count), np.ones(count))
        self.hinges = self._owners.counts()
        self.bounded = (self.lower.present | self.upper.present)[: self._size]
        self.idle = ~self.bounded & (self.hinges == 0)
        fixed = ~(self.lower.moves | self.upper.moves)
        signs = (
            fixed & np.isin(self.lower.fixed, (0, -np.inf)) & np.isin(self.upper.fixed, (0, np.inf))
        )
        self._shifted = np.bincount(self._columns[self._kinks.rows], minlength=self._size) > 0
        # Scaling an entry by a positive number scales this part by the same number.
        self.homogeneous = signs[: self._size] & ~self._shifted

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
        """Say, pair by pair, whether this part is always the same function on two entries."""
        probe = generic_data(self._graph)
        slopes = [probe.read(self._graph.evaluate(form)) for form in (self._left, self._right)]
        traits = [np.bincount(self._columns, slope, self._size) for slope in slopes]
        traits += [trait for side in (self.lower, self.upper) for trait in side.traits(probe)]
        same = np.all([trait[first] == trait[second] for trait in traits], axis=0)
        return same & ~self._shifted[first] & ~self._shifted[second]


def entry_of(units: Units) -> Array:
    """Return the one entry of x that each hinge reads, and -1 for any other unit."""
    matrix, count = units.argument.matrix, units.sizes.height
    first, last = np.full(count, np.iinfo(np.int64).max), np.full(count, -1)
    if units.kind in ("abs", "pos") or (units.kind == "max" and units.width == 2):
        np.minimum.at(first, matrix.rows // units.width, matrix.cols)
        np.maximum.at(last, matrix.rows // units.width, matrix.cols)
    return np.where(first == last, last, -1)


def _hinge(graph: Graph, units: Units) -> tuple[Form, Form, Form]:
    """Return the kinks and the two slopes of weight * max(a x + c, b x + d)."""
    (matrix, offset), count = units.argument, units.sizes.height
    slopes = Entries(matrix.height, matrix.rows, 0 * matrix.cols, matrix.values).dense(1)
    if units.kind == "max":
        pairs = apply(lambda both: both.reshape(-1, 2).T, slopes)
        gap = offset.take(np.arange(1, 2 * count, 2)) - offset.take(np.arange(0, 2 * count, 2))
    else:
        second = -1.0 if units.kind == "abs" else 0.0
        pairs = apply(lambda a: np.array([[1.0], [second]]) * a.T, slopes)
        gap = offset.times(second - 1)

    def of_slopes(function: Callable[[Array, Array], Array]) -> Form:
        return graph.slot(apply(lambda pair: function(*pair), pairs), count)

    kinks = scale(graph, gap, of_slopes(lambda a, b: 1 / np.where(a == b, np.inf, a - b)))
    right = scale(graph, units.sizes, of_slopes(np.maximum))
    if units.kind == "abs":
        return kinks, -right, right
    return kinks, scale(graph, units.sizes, of_slopes(np.minimum)), right

"""A sparse matrix with no set width, whose values may depend on parameters.

SciPy's formats pay for their width and need numbers. Here a row over a million columns is as cheap
as its entries, which keeps models of thousands of small terms linear in their size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import mul
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import EPSILON, Array
from cvxonline._graph.formula import Quantity, apply, is_fixed

# A sum of coefficients below this share of the sum of their sizes is zero.
_COEFFICIENT_CANCELLATION = 2 * EPSILON
# Past this many partial products, SciPy's product is faster and needs less memory.
_MOST_PRODUCTS = 100_000


@dataclass(frozen=True, eq=False)
class Entries:
    """Entries sorted by row and then by column, with no position repeated."""

    height: int
    rows: Array
    cols: Array
    values: Quantity

    @staticmethod
    def summed(height: int, rows: Array, cols: Array, values: Quantity) -> "Entries":
        """Build from entries in any order, adding up those that share a position."""
        rows, cols = rows.astype(np.int64, copy=False), cols.astype(np.int64, copy=False)
        if len(rows) > 1:
            keys = rows * (cols.max() + 1) + cols
            if not (keys[1:] > keys[:-1]).all():
                order = keys.argsort(kind="stable")
                keys = keys[order]
                starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
                rows, cols, values = rows[order[starts]], cols[order[starts]], pick(values, order)
                if len(starts) < len(order):
                    add = _add_cancelling if is_fixed(values) else np.add.reduceat
                    values = apply(add, values, starts)
        entries = Entries(height, rows, cols, values)
        return entries.where(values != 0) if is_fixed(values) and not values.all() else entries

    @staticmethod
    def selection(cols: Array, values: Quantity = None) -> "Entries":
        """Build the matrix with one entry in each row, 1 by default."""
        values = np.ones(len(cols)) if values is None else values
        return Entries.summed(len(cols), np.arange(len(cols)), cols, values)

    @staticmethod
    def of(matrix: Any) -> "Entries":
        """Build from a dense or SciPy matrix."""
        if sp.issparse(matrix):
            coo = matrix.tocoo()
            return Entries.summed(coo.shape[0], coo.row, coo.col, coo.data.astype(float))
        rows, cols = np.nonzero(matrix)
        return Entries(len(matrix), rows, cols, matrix[rows, cols])

    @staticmethod
    def empty(height: int) -> "Entries":
        none = np.zeros(0, np.int64)
        return Entries(height, none, none, np.zeros(0))

    def counts(self) -> Array:
        """Return the number of entries in each row."""
        return np.bincount(self.rows, minlength=self.height)

    def where(self, keep: Array) -> "Entries":
        """Keep the entries that a mask selects."""
        if keep.all():
            return self
        at = np.flatnonzero(keep)
        return Entries(self.height, self.rows[at], self.cols[at], pick(self.values, at))

    def take(self, rows: Array) -> "Entries":
        """Return these rows, in this order. Row -1 is empty."""
        first = self.rows.searchsorted(rows)
        counts = self.rows.searchsorted(rows, "right") - first
        new_rows = np.arange(len(rows)).repeat(counts)
        at = np.arange(len(new_rows)) + (first - counts.cumsum() + counts)[new_rows]
        return Entries(len(rows), new_rows, self.cols[at], pick(self.values, at))

    def times(self, factor: Quantity) -> "Entries":
        """Scale by a number, or row by row."""
        if not is_fixed(factor) or np.ndim(factor):
            factor = pick(factor, self.rows)
        if is_fixed(factor) and not np.all(factor):
            keep = np.broadcast_to(factor, self.rows.shape) != 0  # 0 * inf must stay 0
            kept, factor = self.where(keep), np.broadcast_to(factor, keep.shape)[keep]
            return Entries(self.height, kept.rows, kept.cols, apply(mul, kept.values, factor))
        return Entries(self.height, self.rows, self.cols, _product(self.values, factor))

    def renumbered(self, columns: Array) -> "Entries":
        """Move column j to columns[j]."""
        return Entries.summed(self.height, self.rows, columns[self.cols], self.values)

    def shifted(self, columns: int) -> "Entries":
        cols = self.cols + columns if columns else self.cols
        return Entries(self.height, self.rows, cols, self.values)

    def transposed(self, width: int) -> "Entries":
        return Entries.summed(width, self.cols, self.rows, self.values)

    def sparse(self, width: int) -> Quantity:
        """Return this as a SciPy CSR array."""
        starts = self.rows.searchsorted(np.arange(self.height + 1))
        return apply(compressed_rows, self.values, self.cols, starts, (self.height, width))

    def dense(self, width: int) -> Quantity:
        at, shape = self.rows * width + self.cols, (self.height, width)
        return apply(
            lambda values: scatter(values, at, math.prod(shape)).reshape(shape), self.values
        )

    def __neg__(self) -> "Entries":
        return self.times(-1.0)

    def __add__(self, other: "Entries") -> "Entries":
        return total([self, other])

    def __sub__(self, other: "Entries") -> "Entries":
        return total([self, -other])

    def __matmul__(self, other: "Entries") -> "Entries":
        products = len(self.rows) * len(other.rows) / max(other.height, 1)
        if products > _MOST_PRODUCTS and is_fixed(self.values, other.values):
            used, narrow = np.unique(other.cols, return_inverse=True)
            right = Entries(other.height, other.rows, narrow, other.values).sparse(len(used))
            product = self.sparse(other.height) @ right
            product.sort_indices()
            return Entries.of(product).renumbered(used)
        parts = other.take(self.cols)
        values = _product(pick(self.values, parts.rows), parts.values)
        return Entries.summed(self.height, self.rows[parts.rows], parts.cols, values)


def compressed_rows(values: Array, cols: Array, starts: Array, shape: tuple[int, int]) -> Any:
    return sp.csr_array((values, cols, starts), shape)


def scatter(values: Array, at: Array | slice, size: int, otherwise: float = 0.0) -> Array:
    """Return a vector that has these values at these positions."""
    vector = np.zeros(size, like=values)  # `like` lets a traced array stand in
    if otherwise:
        vector[:] = otherwise
    vector[at] = values
    return vector


def pick(values: Quantity, at: Array) -> Quantity:
    """Return values[at]."""
    if is_fixed(values):
        return values[at]
    return apply(lambda array: array[at], values) if at.size else np.zeros(at.shape)


def join(parts: Sequence[Quantity]) -> Quantity:
    """Return the vectors laid end to end."""
    parts = [part for part in parts if not is_fixed(part) or len(part)] or [np.zeros(0)]
    return parts[0] if len(parts) == 1 else apply(lambda *all_: np.concatenate(all_), *parts)


def total(parts: Sequence[Entries]) -> Entries:
    """Add matrices of one height."""
    parts = [part for part in parts if len(part.rows)] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    rows, cols = np.concatenate([p.rows for p in parts]), np.concatenate([p.cols for p in parts])
    return Entries.summed(parts[0].height, rows, cols, join([p.values for p in parts]))


def vstack(parts: Sequence[Entries]) -> Entries:
    """Put matrices on top of each other."""
    if len(parts) <= 1:
        return parts[0] if parts else Entries.empty(0)
    tops = np.cumsum([0] + [part.height for part in parts])
    rows = np.concatenate([part.rows + top for part, top in zip(parts, tops)])
    cols = np.concatenate([part.cols for part in parts])
    return Entries(int(tops[-1]), rows, cols, join([part.values for part in parts]))


def _add_cancelling(parts: Array, starts: Array) -> Array:
    """What rounding leaves of 0.1 x + 0.2 x - 0.3 x must be zero, or `<= 0` would constrain x."""
    sums = np.add.reduceat(parts, starts)
    sums[abs(sums) < _COEFFICIENT_CANCELLATION * np.add.reduceat(abs(parts), starts)] = 0
    return sums


def _product(left: Quantity, right: Quantity) -> Quantity:
    for moving, fixed in ((left, right), (right, left)):
        if is_fixed(fixed) and (not is_fixed(moving) or np.ndim(moving)) and np.all(fixed == 1):
            return moving
    return apply(mul, left, right)

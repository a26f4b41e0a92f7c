"""Sums and matrix products of traced arrays, dense or sparse as their zeros suggest."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array
from cvxonline._graph.entries import Entries
from cvxonline._native.builder import ONE, ZERO, Builder, NotNative, addresses, require_small
from cvxonline._native.layout import Code, Span, SparsePlan
from cvxonline._native.traced import Traced, builder_of, cells_of, span_of, traced, wrap

# A term of a sparse sum costs about as much as this many of a dense product.
SPARSE_COST = 5
# A dense product has too much overhead for fewer terms, and for rows that are shorter.
_FEW_TERMS, _SHORT_ROW = 32, 4


def sums(builder: Builder, owners: Array, left: Array, right: Array, count: int) -> Array:
    """Return the cells of `count` sums. Each adds the products left * right that it owns."""
    kept = ((left != ZERO) & (right != ZERO)).nonzero()[0]
    kept = kept[owners[kept].argsort(kind="stable")]
    owners, left, right = owners[kept], left[kept], right[kept]
    terms, cells = np.bincount(owners, minlength=count), np.full(count, ZERO)
    is_copy = (terms[owners] == 1) & ((left == ONE) | (right == ONE))
    cells[owners[is_copy]] = np.where(left == ONE, right, left)[is_copy]
    owners, left, right = owners[~is_copy], left[~is_copy], right[~is_copy]
    with np.errstate(invalid="ignore"):
        known = np.bincount(owners, builder.known(left) * builder.known(right), count)
    is_moving = np.isnan(known)
    folded = (~is_moving & (cells == ZERO) & (terms > 0)).nonzero()[0]
    if len(folded):
        cells[folded] = builder.constant(known[folded])
    if len(moving := is_moving.nonzero()[0]):
        pairs = np.column_stack([left, right])[is_moving[owners]]
        operands = builder.table(terms[moving].cumsum()), builder.table(pairs)
        cells[moving] = addresses(builder.emit(Code.SUMS, len(moving), [pairs], *operands))
    return cells


def add_by(owners: Array, values: Traced, count: int) -> Any:
    """As `np.bincount`."""
    cells, builder = values.cells.ravel(), values.builder
    return wrap(builder, sums(builder, owners, cells, np.full(len(cells), ONE), count))


def summed_entries(builder: Builder, order: int, parts: Sequence[Entries]) -> Entries:
    """Add square matrices whose values are addresses, and whose entries may be in any order."""
    keys = np.concatenate([part.rows * order + part.cols for part in parts])
    cells = np.concatenate([part.values for part in parts]).astype(np.intp)
    keys, owners = np.unique(keys, return_inverse=True)
    cells = sums(builder, owners, cells, np.full(len(cells), ONE), len(keys))
    return Entries(order, *np.divmod(keys, order), cells).where(cells != ZERO)


def sparse_plan(builder: Builder, matrix: Entries) -> tuple[SparsePlan, Span]:
    """Add a matrix whose values are addresses to the plan. Also return where those values are."""
    values = builder.contiguous(matrix.values)
    starts = builder.table(matrix.rows.searchsorted(np.arange(matrix.height + 1)))
    return SparsePlan(matrix.height, starts, builder.table(matrix.cols), values.start), values


def matmul(left: Any, right: Any) -> Any:
    builder, shape = builder_of(left, right), (*left.shape[:-1], *right.shape[1:])
    if not (0 < left.ndim <= 2 and 0 < right.ndim <= 2):
        raise NotNative("a formula multiplies stacks of matrices")
    left = left if left.ndim == 2 else left.reshape(1, -1)
    right = right if right.ndim == 2 else right.reshape(-1, 1)
    (m, k), n = left.shape, right.shape[1]
    require_small(m * n)
    # A vector may hold infinities only where the matrix is sparse, and then must meet no zero.
    if not (sp.issparse(left) or sp.issparse(right)):
        terms = int(_is_present(left).sum(axis=0) @ _is_present(right).sum(axis=1))
        if terms >= _FEW_TERMS and SPARSE_COST * terms > m * k * n:
            return _dense_product(builder, left, right).reshape(shape)
    first, second = entries_of(builder, left), entries_of(builder, right)
    require_small(second.counts()[first.cols].sum())
    paired = second.take(first.cols)
    owners = first.rows[paired.rows] * n + paired.cols
    cells = sums(builder, owners, first.values[paired.rows], paired.values, m * n)
    return wrap(builder, cells.reshape(shape))


def _is_present(matrix: Any) -> Array:
    return matrix.cells != ZERO if isinstance(matrix, Traced) else matrix != 0


def entries_of(builder: Builder, matrix: Any) -> Entries:
    """Return a matrix's entries, with their addresses as values."""
    if isinstance(matrix, Traced):
        return Entries.of(matrix.cells)
    own = Entries.of(matrix)
    return Entries(own.height, own.rows, own.cols, cells_of(builder, own.values))


def _lies_by_columns(matrix: Any) -> bool:
    """Say whether to read a matrix as its transpose: where that needs no copy, or has long rows."""
    height, width = matrix.shape
    if isinstance(matrix, Traced) and height > 1 and width > 1:
        return bool(matrix.cells[1, 0] - matrix.cells[0, 0] == 1)
    return width < min(height, _SHORT_ROW)


def _dense_product(builder: Builder, left: Any, right: Any) -> Traced:
    if right.shape[1] == 1 < left.shape[0]:  # so that the matrix is the operand that has a choice
        return _dense_product(builder, right.T, left.T).T
    (m, k), n = left.shape, right.shape[1]
    code, right = (Code.DOTS, right.T) if _lies_by_columns(right) else (Code.PRODUCT, right)
    a, b = span_of(builder, left), span_of(builder, right)
    return traced(builder, builder.emit(code, m * n, [a, b], a.start, b.start, k, n), (m, n))

"""How each NumPy function acts on traced arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from cvxonline._arrays import Array
from cvxonline._graph.linear import dense
from cvxonline._native.builder import ONE, ZERO, NotNative, addresses
from cvxonline._native.layout import Code
from cvxonline._native.products import add_by, matmul, sums
from cvxonline._native.traced import (
    RULES,
    AllOf,
    Traced,
    builder_of,
    cells_of,
    span_of,
    traced,
    wrap,
)


def _entrywise(code: Code, *args: Any) -> Any:
    builder, shape = builder_of(*args), np.broadcast_shapes(*map(np.shape, args))
    if not np.prod(shape):
        return np.zeros(shape)
    spread = [a if np.shape(a) == shape else np.broadcast_to(dense(a), shape) for a in args]
    spans = [span_of(builder, arg) for arg in spread]
    out = builder.emit(code, spans[0].size, spans, *(span.start for span in spans))
    if not builder.sources(addresses(out)):
        raise NotNative("a formula fills an array with constants")
    return traced(builder, out, shape)


def _sparingly(code: Code, ufunc: Any, identity: int, left: Any, right: Any) -> Any:
    """Add or multiply. A matrix keeps its structural zeros, and costs only its other entries."""
    builder = builder_of(left, right)
    for one, other in ((left, right), (right, left)):
        if isinstance(one, int | float) and one == (identity == ONE):
            return other.copy()
    if max(np.ndim(left), np.ndim(right)) != 2:
        return _entrywise(code, left, right)
    a, b = np.broadcast_arrays(cells_of(builder, left), cells_of(builder, right))
    cells = np.where(a == identity, b, a)
    is_needed = (a != ZERO) & (b != ZERO)
    if identity == ONE:
        cells[~is_needed] = ZERO
        is_needed &= (a != ONE) & (b != ONE)
    if 2 * np.count_nonzero(is_needed) > is_needed.size:
        return _entrywise(code, left, right)
    results = ufunc(wrap(builder, a[is_needed]), wrap(builder, b[is_needed]))
    cells[is_needed] = cells_of(builder, results)
    return wrap(builder, cells)


def _power(base: Any, exponent: Any) -> Any:
    if not isinstance(exponent, Traced) and np.size(exponent) == 1 >= np.ndim(exponent) + 1:
        simple = {1: np.positive, 2: np.square, 0.5: np.sqrt, -1: np.reciprocal}
        if function := simple.get(float(exponent)):
            return function(base)
    return _entrywise(Code.POWER, base, exponent)


def _logaddexp(a: Any, b: Any) -> Any:
    return np.maximum(a, b) + np.log1p(np.exp(-abs(a - b)))


def _log_sum_exp(values: Traced, axis: int) -> Any:
    largest = np.max(values, axis, keepdims=True)
    return np.squeeze(largest, axis) + np.log(np.exp(values - largest).sum(axis))


def _entropy(x: Traced) -> Any:
    return np.where(x > 0, -x * np.log(x), np.where(x == 0, 0.0, -np.inf))


def _reduction(of_rows: Callable[[Traced], Any], default: int | None) -> Callable[..., Any]:
    def rule(values: Traced, axis: Any = default, keepdims: bool = False) -> Any:
        shape, last = np.zeros(values.shape).sum(axis, keepdims=keepdims).shape, -np.size(axis)
        cells = values.cells if axis is None else np.moveaxis(values.cells, axis, range(last, 0))
        rows = Traced(values.builder, cells.reshape(int(np.prod(shape)), -1))
        return of_rows(rows).reshape(shape) if rows.shape[1] != 1 else rows.reshape(shape)

    return rule


def _row_sums(rows: Traced) -> Any:
    return matmul(rows, np.ones(rows.shape[1]))


def _row_maxima(rows: Traced) -> Any:
    return _by_rows(Code.ROW_MAXIMUM, rows, len(rows))


def _row_minima(rows: Traced) -> Any:
    return -_row_maxima(-rows)


def _by_rows(code: Code, rows: Traced, size: int) -> Any:
    builder, span = rows.builder, rows.builder.contiguous(rows.cells)
    return traced(builder, builder.emit(code, size, [span], span.start, rows.shape[-1]))


def _along(code: Code, values: Any, axis: int) -> Any:
    rows = np.moveaxis(values, axis, -1)
    return np.moveaxis(_by_rows(code, rows, rows.size).reshape(rows.shape), -1, axis)


def _vecdot(left: Any, right: Any) -> Any:
    builder = builder_of(left, right)
    a, b = np.broadcast_arrays(cells_of(builder, left), cells_of(builder, right))
    count, width = a.size // a.shape[-1], a.shape[-1]
    cells = sums(builder, np.arange(count).repeat(width), a.ravel(), b.ravel(), count)
    return wrap(builder, cells.reshape(a.shape[:-1]))


def _add_runs(values: Traced, starts: Array) -> Any:
    lengths = np.diff(starts, append=len(values))
    return add_by(np.arange(len(starts)).repeat(lengths), values[starts[0] :], len(starts))


def _update_at(ufunc: Any, target: Traced, places: Array, values: Traced) -> None:
    waiting = np.arange(len(places))
    while len(waiting):
        distinct, first = np.unique(places[waiting], return_index=True)
        target[distinct] = ufunc(target[distinct], values[waiting[first]])
        waiting = np.delete(waiting, first)


def _putmask(target: Traced, mask: Any, values: Any) -> None:
    target[...] = np.where(mask, values, target)


def _cholesky(matrix: Traced) -> Traced:
    """The factor's operation also guards that the matrix is positive definite."""
    builder, span = matrix.builder, span_of(matrix.builder, matrix.T)
    factor = builder.emit(Code.CHOLESKY, span.size, [span], span.start, len(matrix))
    return Traced(builder, np.tril(addresses(factor).reshape(matrix.shape).T))


def _inverse(matrix: Traced) -> Traced:
    """The core inverts only a positive definite matrix."""
    is_zero, builder = matrix.cells == ZERO, matrix.builder
    if matrix.ndim != 2 or (is_zero != is_zero.T).any() or not (matrix == matrix.T).all():
        raise NotNative("a formula inverts a matrix that is not symmetric")
    span, work = span_of(builder, matrix), builder.allocate(matrix.size)
    out = builder.emit(Code.INVERSE, span.size, [span], span.start, len(matrix), work.start)
    return traced(builder, out, matrix.shape)


def _eigenvalues(matrix: Traced) -> Any:
    builder, order = matrix.builder, len(matrix)
    span, work = span_of(builder, matrix), builder.allocate(order * (order + 2))
    values = builder.emit(Code.EIGENVALUES, order, [span], span.start, work.start)
    return np.sort(traced(builder, values))


def _rearranged(function: Callable[..., Array], values: Traced, *args: Any, **keywords: Any) -> Any:
    return Traced(values.builder, function(values.cells, *args, **keywords))


def _joined(function: Callable[..., Array], parts: Any, *args: Any, **keywords: Any) -> Any:
    builder = builder_of(*parts)
    return Traced(builder, function([cells_of(builder, part) for part in parts], *args, **keywords))


_ENTRYWISE = {
    np.subtract: Code.SUBTRACT,
    np.divide: Code.DIVIDE,
    np.minimum: Code.MINIMUM,
    np.maximum: Code.MAXIMUM,
    np.copysign: Code.COPYSIGN,
    np.hypot: Code.HYPOT,
    np.less: Code.LESS,
    np.less_equal: Code.LESS_EQUAL,
    np.equal: Code.EQUAL,
    np.where: Code.SELECT,
    np.absolute: Code.ABSOLUTE,
    np.sqrt: Code.SQRT,
    np.exp: Code.EXP,
    np.log: Code.LOG,
    np.log1p: Code.LOG1P,
    np.bitwise_and: Code.MINIMUM,  # a truth value is 0 or 1
    np.bitwise_or: Code.MAXIMUM,
}
_REARRANGING = np.reshape, np.ravel, np.transpose, np.squeeze, np.broadcast_to, np.flip, np.repeat
_REDUCTIONS = (np.sum, np.add, _row_sums), (np.max, np.maximum, _row_maxima)

RULES |= {function: partial(_entrywise, code) for function, code in _ENTRYWISE.items()}
RULES |= {f: partial(_rearranged, f) for f in (*_REARRANGING, np.moveaxis, np.diagonal)}
RULES |= {function: partial(_joined, function) for function in (np.concatenate, np.stack)}
for _function, _ufunc, _of_rows in (*_REDUCTIONS, (np.min, np.minimum, _row_minima)):
    RULES |= {_function: _reduction(_of_rows, None), (_ufunc, "reduce"): _reduction(_of_rows, 0)}
RULES |= {
    np.add: partial(_sparingly, Code.ADD, np.add, ZERO),
    np.multiply: partial(_sparingly, Code.MULTIPLY, np.multiply, ONE),
    np.positive: Traced.copy,
    np.negative: lambda x: x * -1.0,
    np.square: lambda x: x * x,
    np.reciprocal: lambda x: 1.0 / x,
    np.power: _power,
    np.sign: lambda x: (x > 0) - (x < 0),
    np.greater: lambda a, b: np.less(b, a),
    np.greater_equal: lambda a, b: np.less_equal(b, a),
    np.not_equal: lambda a, b: 1.0 - np.equal(a, b),
    np.isfinite: lambda x: abs(x) < np.inf,
    np.fmax: lambda a, b: np.where(a == a, np.where(b > a, b, a), b),
    np.fmin: lambda a, b: np.where(a == a, np.where(b < a, b, a), b),
    np.logaddexp: _logaddexp,
    special.expit: lambda x: 1.0 / (1.0 + np.exp(-x)),
    special.entr: _entropy,
    np.matmul: matmul,
    np.dot: matmul,
    np.vecdot: _vecdot,
    np.all: AllOf,
    np.bincount: add_by,
    np.cumsum: lambda x, axis=0: _along(Code.ROW_CUMSUM, x, axis),
    np.sort: lambda x, axis=-1: _along(Code.ROW_SORT, x, axis),
    np.append: lambda first, second: np.concatenate([np.ravel(first), np.ravel(second)]),
    np.putmask: _putmask,
    np.linalg.cholesky: _cholesky,
    np.linalg.inv: _inverse,
    np.linalg.eigvalsh: _eigenvalues,
    np.ndim: lambda x: x.ndim,
    np.shape: lambda x: x.shape,
    np.size: lambda x: x.size,
    (np.add, "reduceat"): _add_runs,
    (np.add, "accumulate"): lambda x, axis=0: _along(Code.ROW_CUMSUM, x, axis),
    (np.logaddexp, "reduce"): _log_sum_exp,
    (np.minimum, "at"): partial(_update_at, np.minimum),
    (np.maximum, "at"): partial(_update_at, np.maximum),
}

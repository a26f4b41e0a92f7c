"""An array that records what NumPy code does to it, as operations of the core.

So a formula, a gradient or a kernel is written once, in NumPy, and running it on these lowers it.
What has no rule here raises, and is then left to Python.

A test of a traced value, as in `if (r > 0).all():`, is taken to hold, and becomes a guard: a tick
in which it fails is declined. So code that is to be traced puts its usual case under the `if`.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from cvxonline._arrays import Array
from cvxonline._graph.linear import dense
from cvxonline._native.builder import Builder, NotNative, addresses, require_small
from cvxonline._native.layout import Code, Span

# The rule for a NumPy function, or for a ufunc and the name of its method. `rules.py` fills this.
RULES: dict[Any, Callable[..., Any]] = {}


def _method(function: Any) -> Callable[..., Any]:
    return lambda self, *args, **keywords: function(self, *args, **keywords)


class Traced(NDArrayOperatorsMixin):
    """The addresses of an array's entries. Moving entries about only moves their addresses."""

    def __init__(self, builder: Builder, cells: Array) -> None:
        self.builder, self.cells = builder, np.asarray(cells)
        self.shape, self.ndim, self.size = self.cells.shape, self.cells.ndim, self.cells.size

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **keywords: Any) -> Any:
        (out,) = keywords.pop("out", (None,))
        result = _rule(ufunc if method == "__call__" else (ufunc, method))(*args, **keywords)
        if out is not None:
            out[...] = result
        return result if out is None else out

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        if function in (np.zeros, np.full, np.array):  # these come here only through `like=`
            return Traced(self.builder, cells_of(self.builder, function(*args, **keywords)))
        return _rule(function)(*args, **keywords)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """SciPy leaves a product to its other operand if that converts to a lone object."""
        if dtype is not None:
            raise NotNative("a formula needs its numbers")
        box = np.empty((), object)
        box[()] = object()
        return box

    def __bool__(self) -> bool:
        return bool(AllOf(self.reshape(1)))

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        return wrap(self.builder, self.cells[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        self.cells[key] = cells_of(self.builder, value)

    def copy(self) -> "Traced":
        return Traced(self.builder, self.cells.copy())

    def reshape(self, *shape: Any, **keywords: Any) -> "Traced":
        return Traced(self.builder, self.cells.reshape(*shape, **keywords))

    @property
    def T(self) -> "Traced":
        return Traced(self.builder, self.cells.T)

    ravel, repeat, diagonal = map(_method, (np.ravel, np.repeat, np.diagonal))
    sum, max, min, all = map(_method, (np.sum, np.max, np.min, np.all))
    dot, cumsum = map(_method, (np.dot, np.cumsum))


class AllOf:
    """What `np.all` gives. It can only be tested."""

    def __init__(self, values: Traced) -> None:
        self._values = values

    def __bool__(self) -> bool:
        builder = self._values.builder
        span = builder.contiguous(self._values.cells)
        builder.guard(Code.REQUIRE, [span], *span)
        return True


def _rule(key: Any) -> Callable[..., Any]:
    if key not in RULES:
        raise NotNative(f"the core has no operation for {getattr(key, '__name__', key)}")
    return RULES[key]


def builder_of(*values: Any) -> Builder:
    return next(value.builder for value in values if isinstance(value, Traced))


def cells_of(builder: Builder, value: Any) -> Array:
    """Return the addresses of a traced value, or of a constant, which may be a sparse matrix."""
    if isinstance(value, Traced):
        return value.cells
    require_small(np.prod(np.shape(value), dtype=float))
    numbers = np.asarray(dense(value))
    if numbers.dtype.kind not in "biuf":
        raise NotNative("a formula is not real")
    return builder.constant(numbers)


def span_of(builder: Builder, value: Any) -> Span:
    """Return contiguous cells that hold a value, in C order."""
    if isinstance(value, np.ndarray) and value.dtype == float:
        return builder.allocate(value.size, values=value.ravel())
    return builder.contiguous(cells_of(builder, value))


def wrap(builder: Builder, cells: Array) -> Any:
    """Return the value in these cells, as a plain array if all are constants."""
    return Traced(builder, cells) if builder.sources(cells) else builder.known(cells)


def traced(builder: Builder, span: Span, shape: tuple[int, ...] | None = None) -> Traced:
    return Traced(builder, addresses(span).reshape(span.size if shape is None else shape))

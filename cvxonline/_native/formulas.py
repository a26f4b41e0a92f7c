"""Trace formulas. One that cannot be traced becomes a call back into Python."""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np

import cvxonline._native.rules  # noqa: F401
from cvxonline._arrays import Array
from cvxonline._errors import Error
from cvxonline._external import reraise_external
from cvxonline._graph.entries import Entries, compressed_rows
from cvxonline._graph.formula import Data, Formula, Input, Quantity, is_fixed
from cvxonline._graph.linear import dense
from cvxonline._model.affine import REARRANGING, UNCHANGING
from cvxonline._model.constants import atom_value
from cvxonline._model.internals import Tree, kind, numeric
from cvxonline._model.layout import describe
from cvxonline._native.builder import ZERO, Builder, NotNative, require_small
from cvxonline._native.layout import Code, Span
from cvxonline._native.products import entries_of
from cvxonline._native.traced import Traced, builder_of, cells_of, traced, wrap

Shape = tuple[int, ...]

# CVXPY's own functions for these would insist on plain arrays.
_ATOMS: dict[str, Callable[..., Any]] = {
    "AddExpression": lambda *terms: reduce(np.add, terms),
    "NegExpression": np.negative,
    "multiply": np.multiply,
    "DivExpression": np.divide,
    "MulExpression": lambda a, b: a @ b if a.ndim and b.ndim else a * b,
    "Power": np.power,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "maximum": lambda *args: reduce(np.maximum, args),
    "minimum": lambda *args: reduce(np.minimum, args),
    **dict.fromkeys(UNCHANGING.split(), np.positive),
}


def _atom_value(atom: Tree, *values: Any) -> Any:
    builder, name = builder_of(*values), kind(atom)
    if name in REARRANGING.split():  # the atom moves the addresses, and fills in with zeros
        moved = numeric(atom, [cells_of(builder, value).astype(float) for value in values])
        return wrap(builder, np.asarray(dense(moved)).astype(np.intp).reshape(atom.shape))
    if name == "Sum":
        result = np.sum(values[0], atom.axis)
    elif name in _ATOMS:
        result = _ATOMS[name](*values)
    else:
        raise NotNative(f"the core has no operation for {describe(atom, 60)}")
    if name not in (*UNCHANGING.split(), "NegExpression") and not np.isfinite(result).all():
        raise NotNative("a formula is never finite")
    return result.reshape(atom.shape)


def _matrix(values: Traced, cols: Array, starts: Array, shape: Shape) -> Traced:
    require_small(shape[0] * shape[1])
    cells = np.full(shape, ZERO)
    cells[np.arange(shape[0]).repeat(np.diff(starts)), cols] = values.cells
    return Traced(values.builder, cells)


class Callbacks:
    """The formulas that the core asks Python for, when one of their inputs has changed."""

    def __init__(self) -> None:
        self.causes: list[Exception] = []  # why formulas could not be traced
        self._calls: list[tuple[Formula, dict[Input, Array], Span]] = []

    def add(
        self, builder: Builder, formula: Formula, inputs: dict[Input, Array], size: int
    ) -> Span:
        out = builder.emit(Code.CALL, size, inputs.values(), len(self._calls))
        self._calls.append((formula, inputs, out))
        return out

    def __len__(self) -> int:
        return len(self._calls)

    def on(self, arena: Array) -> Callable[[int], bool]:
        """Return the function that a runner on this arena calls."""
        return partial(self._call, arena, Data())

    def _call(self, arena: Array, data: Data, number: int) -> bool:
        formula, inputs, out = self._calls[number]
        for source, cells in inputs.items():
            data.assign(source, np.asarray(arena[cells]))
        try:
            out.of(arena)[:] = np.ravel(dense(data[formula]))
        except Error:  # Python will raise it again, in its own tick
            return False
        return True


class TracedData(Data):
    """Gives each formula's value as a traced array, or as a plain one if it is constant."""

    def __init__(
        self, builder: Builder, shapes: Mapping[Formula, Shape], replaced: Mapping[Any, Any]
    ) -> None:
        """Only a formula of known shape can be a callback. `replaced` maps functions to others."""
        self.builder, self.shapes, self.callbacks = builder, dict(shapes), Callbacks()
        self._replaced, self.variable_shapes = replaced, list[Shape]()

    def with_input(self, source: Input, value: Any) -> "TracedData":
        other = TracedData(self.builder, self.shapes, self._replaced)
        other.update({formula: self[formula] for formula in self if source not in formula.inputs})
        other.callbacks, other[source] = self.callbacks, value
        return other

    def __missing__(self, formula: Formula) -> Any:
        try:
            value = self._trace(formula)
        except Exception as error:
            reraise_external(error)
            if formula not in self.shapes or not formula.inputs:
                raise
            value = self.call_back(formula, self.shapes[formula])
            self.callbacks.causes.append(error.with_traceback(None))
        self[formula] = value
        return value

    def _trace(self, formula: Formula) -> Any:
        if formula.call is None:
            return formula.evaluate(self)
        function, args = formula.call[0], [self.read(arg) for arg in formula.call[1]]
        if function in self._replaced:
            return self._replaced[function](self.builder, *args)
        if function in _STAND_INS and any(isinstance(arg, Traced) for arg in args):
            return _STAND_INS[function](*args)
        return function(*args)

    def read_entries(self, matrix: Quantity) -> Entries:
        """Return a matrix's entries, with addresses as values. A sparse one is never made dense."""
        if is_fixed(matrix) or matrix.call is None or matrix.call[0] is not compressed_rows:
            return entries_of(self.builder, self.read(matrix))
        values, cols, starts, (height, _) = matrix.call[1]
        rows = np.arange(height).repeat(np.diff(starts))
        return Entries(height, rows, cols, cells_of(self.builder, self.read(values)))

    def call_back(self, formula: Formula, shape: Shape) -> Any:
        inputs = {source: cells_of(self.builder, self[source]) for source in formula.inputs}
        if not any(map(self.builder.sources, inputs.values())):
            return Data({source: self[source] for source in inputs})[formula]
        out = self.callbacks.add(self.builder, formula, inputs, int(np.prod(shape)))
        return traced(self.builder, out, shape)


_STAND_INS: dict[Any, Callable[..., Any]] = {atom_value: _atom_value, compressed_rows: _matrix}

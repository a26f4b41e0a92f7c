"""Write straight-line NumPy. Only names made here reach the source, never a user's."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.entries import Entries, scatter, total
from cvxonline._graph.formula import Data, Formula, Quantity

# One dense product beats several calls up to about this many cells, or past this density.
_SMALL_MATRIX, _DENSE_SHARE = 8000, 0.2
# SciPy's sparse product has microseconds of overhead, which pays only past this many entries.
_FEW_ENTRIES = 1000
# Past this many vectors, they are joined and multiplied once.
_FEW_VECTORS = 8


class Product(NamedTuple):
    """matrix @ vector. `finite` is False if the vector may hold infinities."""

    matrix: Entries
    width: int
    vector: str
    finite: bool = True


class Code:
    """The body of one function, with the arrays and functions that it refers to."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.reads: list[Formula] = []
        self._scope: dict[str, Any] = {}
        self._names: dict[int, str] = {}

    def bind(self, value: Any, hint: str) -> str:
        """Return a name for an object."""
        if id(value) not in self._names:
            hint = re.sub("[^A-Za-z_]", "", hint)
            name = self._names[id(value)] = f"{hint}{len(self._scope)}"
            self._scope[name] = value
        return self._names[id(value)]

    def read(self, quantity: Quantity, hint: str = "c") -> str:
        """Return an expression for a quantity at the current parameters."""
        if isinstance(quantity, Formula):
            self.reads.append(quantity)
            return f"data[{self.bind(quantity, hint)}]"
        return self.bind(quantity, hint)

    def call(self, function: Callable[..., Any], *args: str, hint: str = "") -> str:
        return f"{self.bind(function, hint or function.__name__)}({', '.join(args)})"

    def let(self, expression: str, hint: str = "t") -> str:
        """Evaluate an expression once, and return its name."""
        if expression.isidentifier():
            return expression
        name = f"{hint}_{len(self.lines)}"
        self.lines.append(f"{name} = {expression}")
        return name

    def product(self, matrix: Entries, width: int, vector: str, finite: bool = True) -> str:
        """Return the cheapest expression for matrix @ vector.

        A vector that may hold infinities must meet no stored zero, so it gets no dense product.
        """
        height, rows, cols, values = matrix.height, matrix.rows, matrix.cols, matrix.values
        single = len(rows) > 0 and bool((rows[1:] > rows[:-1]).all())
        full = single and len(rows) == height
        run = single and isinstance(_slice(cols), slice)
        cells = height * width
        cheap = cells <= _SMALL_MATRIX or (not single and len(rows) > _DENSE_SHARE * cells)
        if finite and cheap and not (full and (run or (values == 1).all())):
            # BLAS is faster on columns while the matrix fits in the cache.
            dense = np.asarray(matrix.dense(width), order="F" if cells <= _SMALL_MATRIX else "C")
            return f"({self.bind(dense, 'A')} @ {vector})"
        if not single and len(rows) > _FEW_ENTRIES:
            return f"({self.bind(matrix.sparse(width), 'S')} @ {vector})"
        if not (run and len(cols) == width):
            vector = f"{vector}[{self.bind(_slice(cols), 'at')}]"
        if (values == -1).all():
            vector = f"-{vector}"
        elif (values != 1).any():
            # A 0-d array multiplies faster than a Python float.
            scale = np.array(values[0]) if (values == values[0]).all() else values
            vector = f"{self.bind(scale, 'w')} * {vector}"
        if full:
            return vector
        if single:
            return self.call(scatter, vector, self.bind(_slice(rows), "at"), str(height))
        return self.call(np.bincount, self.bind(rows, "at"), vector, str(height))

    def products(self, products: Sequence[Product]) -> list[str]:
        """Return expressions that add up to these products, at a cost linear in their entries."""
        if len(products) <= _FEW_VECTORS:
            return [self.product(*product) for product in products]
        matrices, widths, vectors, finite = zip(*products)
        starts = np.cumsum([0, *widths])
        joined = total([matrix.shifted(start) for matrix, start in zip(matrices, starts)])
        vector = self.call(np.concatenate, f"[{', '.join(vectors)}]")
        return [self.product(joined, int(starts[-1]), vector, all(finite))]

    def sum(self, terms: Sequence[str], size: int) -> str:
        """Return an expression for the sum of vectors."""
        if not terms:
            return self.bind(np.zeros(size), "zeros")
        return " + ".join(terms).replace("+ -", "- ")

    def source(self, name: str, arguments: str, result: str) -> str:
        body = [*self.lines, f"return {result}"]
        return f"def {name}({arguments}):\n" + "".join(f"    {line}\n" for line in body)

    def function(self, name: str, arguments: str, result: str) -> Callable[..., Any]:
        scope = dict(self._scope)
        exec(compile(self.source(name, arguments, result), f"<{name}>", "exec"), scope)
        return scope[name]

    def formula(self, result: str) -> Quantity:
        """Return the result as a quantity. The code must not read x."""
        evaluate = self.function("formula", "data", result)
        return Formula(evaluate, self.reads) if self.reads else evaluate(Data())


def _slice(index: Array) -> Array | slice:
    if len(index) and (np.diff(index) == 1).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index

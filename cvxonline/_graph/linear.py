"""Linear operations that are not folded into a form: too dense, or dependent on parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array
from cvxonline._graph.entries import Entries, pick, total, vstack
from cvxonline._graph.formula import Quantity, apply, is_fixed
from cvxonline._graph.graph import Form, Graph, Operation, Source


class Linear(Operation):
    """An operation that is linear in its first argument. Any other does not depend on x."""

    linear = True
    fill = 0  # where multiplying it out would square the size: the entries that this would make
    backward: Callable[..., Array]  # the transpose, with the same further arguments

    def matrix(self, graph: Graph, node: Source) -> Entries:
        raise NotImplementedError

    def pull(self, graph: Graph, node: Source, weights: Form) -> Form:
        """Return the transpose applied to weights that do not depend on x."""
        pulled = apply(self.backward, graph.evaluate(weights), *self.extras)
        return graph.slot(pulled, node.args[0].height)


class Scale(Linear):
    """The entrywise product with a second argument."""

    name = key = "scale"
    value = backward = staticmethod(np.multiply)

    def matrix(self, graph: Graph, node: Source) -> Entries:
        return Entries.selection(np.arange(node.size), graph.evaluate(node.args[1]))

    def pull(self, graph: Graph, node: Source, weights: Form) -> Form:
        return scale(graph, weights, node.args[1])


def scale(graph: Graph, form: Form, factor: Form) -> Form:
    """Return the entrywise product of a form and a factor that does not depend on x."""
    for moving, fixed in ((form, factor), (factor, form)):
        if graph.is_number(fixed).all():
            return moving.times(graph.numbers(fixed))
    return graph.node(Scale(), [form, factor], form.height)


class MatrixProduct(Linear):
    """operand @ X if `left`, else X @ operand, for a product of shape (m, k) by (k, n)."""

    name = "matmul"

    def __init__(
        self,
        operand: Quantity,
        left: bool,
        m: int,
        k: int,
        n: int,
        pattern: tuple[Array, ...] | None,
    ) -> None:
        """`pattern` lists where a moving operand may be nonzero, if not everywhere."""
        self._pattern = pattern
        self.extras, self.left, self.dims = (operand,), left, (m, k, n)
        if left and n == 1:
            self.value, self.backward = _times, _transposed_times
        elif not left and m == 1:
            self.value, self.backward = _transposed_times, _times
        elif left:
            self.value = lambda x, A: (A @ x.reshape(k, n)).ravel()
            self.backward = lambda y, A: (A.T @ y.reshape(m, n)).ravel()
        else:
            self.value = lambda x, A: (x.reshape(m, k) @ A).ravel()
            self.backward = lambda y, A: (y.reshape(m, n) @ A.T).ravel()

    def matrix(self, graph: Graph, node: Source) -> Entries:
        return self.expanded()

    def entries(self) -> int:
        """Return the most entries that `expanded` has."""
        m, k, n = self.dims
        copies = n if self.left else m
        return m * k * n if self._pattern is None else copies * len(self._pattern[0])

    def expanded(self) -> Entries:
        """Return this as a matrix on the flat X."""
        (operand,), (m, k, n) = self.extras, self.dims
        shape, copies = ((m, k), n) if self.left else ((k, n), m)
        if is_fixed(operand):
            own = Entries.of(operand)
            i, j, values = own.rows, own.cols, own.values
        elif self._pattern is not None:
            i, j = at = tuple(map(np.asarray, self._pattern))
            values = apply(lambda A: dense(A[at]).ravel(), operand)
        else:
            i, j = np.indices(shape).reshape(2, -1)
            values = apply(lambda A: dense(A).ravel(), operand)
        if copies > 1:
            values = pick(values, np.arange(len(i)).repeat(copies))
        i, j, copy = i[:, None], j[:, None], np.arange(copies)
        rows, cols = (i * n + copy, j * n + copy) if self.left else (copy * n + j, copy * k + i)
        return Entries.summed(m * n, rows.ravel(), cols.ravel(), values)


def _times(x: Array, A: Array) -> Array:
    return A @ x


def _transposed_times(x: Array, A: Array) -> Array:
    return A.T @ x


class RunningSum(Linear):
    """The cumulative sum along one axis."""

    name = "cumsum"

    def __init__(self, shape: tuple[int, ...], axis: int) -> None:
        self.shape, self.axis = shape, axis
        self.fill = int(np.prod(shape)) * (shape[axis] + 1) // 2
        self.value = lambda x: x.reshape(shape).cumsum(axis).ravel()
        self.backward = lambda y: np.flip(
            np.flip(y.reshape(shape), axis).cumsum(axis), axis
        ).ravel()

    def matrix(self, graph: Graph, node: Source) -> Entries:
        return self.expanded()

    def expanded(self) -> Entries:
        size = int(np.prod(self.shape))
        lines = np.moveaxis(np.arange(size).reshape(self.shape), self.axis, 0)
        later, earlier = np.tril_indices(len(lines))
        rows, cols = lines[later].ravel(), lines[earlier].ravel()
        return Entries.summed(size, rows, cols, np.ones(len(rows)))


class Copy(Linear):
    """The identity. It keeps long rows from being repeated in the forms above it."""

    name = "copy"
    value = backward = staticmethod(np.ravel)

    def __init__(self, fill: int) -> None:
        self.fill = fill

    def matrix(self, graph: Graph, node: Source) -> Entries:
        return Entries.selection(np.arange(node.size))


def dense(value: Any) -> Array:
    return value.toarray() if sp.issparse(value) else value


class Affine(NamedTuple):
    """matrix @ x + offset, where the offset is a form that does not depend on x."""

    matrix: Entries
    offset: Form

    def take(self, rows: Array) -> "Affine":
        return Affine(self.matrix.take(rows), self.offset.take(rows))

    @staticmethod
    def vstack(parts: "list[Affine]") -> "Affine":
        return Affine(vstack([p.matrix for p in parts]), vstack([p.offset for p in parts]))


def flatten(graph: Graph, form: Form) -> Affine:
    """Multiply out the linear operations of an affine form. Readings are left out."""
    slopes: dict[Source, Entries] = {}

    def combine(form: Form) -> Entries:
        direct = form.where(form.cols < graph.x.size)
        through = [block @ slopes[s] for s, block in graph.blocks(form) if s in slopes]
        return total([direct, *through])

    for node in graph.nodes(form):
        slopes[node] = node.operation.matrix(graph, node) @ combine(node.args[0])
    return Affine(combine(form), at_origin(graph, form, readings=False))


def at_origin(graph: Graph, form: Form, readings: bool) -> Form:
    """Return an affine form at x = 0."""
    values: dict[Source, Form] = {}

    def combine(form: Form) -> Form:
        direct = graph.part(form, lambda s: not s.varying and (readings or not s.feedback))
        blocks = graph.blocks(form) if values else []
        return total([direct, *(block @ values[s] for s, block in blocks if s in values)])

    for node in graph.nodes(form):
        if len((inner := combine(node.args[0])).rows):
            values[node] = graph.node(node.operation, [inner, *node.args[1:]], node.size)
    return combine(form)


def is_flat_cheaply(graph: Graph, form: Form) -> bool:
    """Say whether a form is affine, and multiplying it out would not square its size."""
    return all(node.operation.linear and not node.operation.fill for node in graph.nodes(form))


def weights(graph: Graph, root: Form) -> dict[Source, Form]:
    """Write a scalar form as a weighted sum of x and the outermost nonlinear operations."""
    gathered: dict[Source, list[Form]] = {}

    def push(form: Form, weight: Form) -> None:
        for source, block in graph.blocks(form):
            if source.varying:
                gathered.setdefault(source, []).append(block.transposed(source.size) @ weight)

    push(root, graph.constant(np.ones(1)))
    for node in reversed(graph.nodes(root)):
        if node.operation.linear and node in gathered:
            push(node.args[0], node.operation.pull(graph, node, total(gathered.pop(node))))
    return {source: total(parts) for source, parts in gathered.items()}

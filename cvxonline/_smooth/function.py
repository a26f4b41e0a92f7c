"""The smooth part g of a problem: its gradient, its curvature and its domain."""

from collections.abc import Callable
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array
from cvxonline._graph.entries import Entries, total
from cvxonline._graph.formula import Data, Quantity, apply, is_fixed
from cvxonline._graph.forward import evaluator
from cvxonline._graph.graph import Form, Graph, Source
from cvxonline._graph.linear import Scale, at_origin, flatten, is_flat_cheaply, weights
from cvxonline._smooth.curvature import Curvature, Part
from cvxonline._smooth.domains import Restoration, membership, restricted
from cvxonline._smooth.gradient import Expansion, Extension, Gradient, write_gradient
from cvxonline._smooth.jacobian import has_jacobian, is_matrix_matrix_product, jacobian
from cvxonline._smooth.operations import Entrywise, HalfQuadraticForm, is_half_square
from cvxonline._smooth.scalars import HALF_HUBER, HALF_SQUARE, one_sided
from cvxonline._smooth.spectrum import Gram, spectrum
from cvxonline._smooth.terms import Terms

# A Hessian with no formula comes from differences over this share of each entry.
_HESSIAN_DIFFERENCE = 1e-7
# Returns limits that the constraints put on a form. If asked, only those that never move.
Enclose = Callable[[Form, bool], tuple[Quantity, Quantity]]

# Folding J' W J may add this many entries for free: a small product costs only its call.
_FREE_ENTRIES = 4000


def is_kept_inside(graph: Graph, node: Source, enclose: Enclose) -> bool:
    """Say whether fixed constraints keep an argument strictly positive."""
    if not isinstance(node.operation, Entrywise) or not is_flat_cheaply(graph, node.args[0]):
        return False
    return has_jacobian(graph, node.args[0]) and bool((enclose(node.args[0], True)[0] > 0).all())


class SmoothPart:
    """g, compiled."""

    def __init__(self, graph: Graph, form: Form, enclose: Enclose) -> None:
        self._graph, self._enclose = graph, enclose
        self.size = graph.x.size
        self._form = graph.stacked(form)
        self._weights = weights(graph, self._form)
        linear = self._linear = self._weights.pop(graph.x, Entries.empty(self.size))
        self._extensions: dict[Source, Extension] = {}
        self._has_unbounded_part = False
        self._parts: dict[Source, Part] = {}
        for node in sorted(self._weights, key=lambda node: node.operation.local):
            if has_jacobian(graph, node.args[0]):
                self._parts[node] = self._part(node)
        nonlinear = [node for node in graph.nodes(self._form) if not node.operation.linear]
        # An operation inside another has no part, and neither has the one around it.
        complete = len(self._parts) == len(nonlinear)
        self.curvature = Curvature(list(self._parts.values()), self.size, complete)
        self.is_linear = not nonlinear
        self.is_local = any(node.operation.local for node in nonlinear)
        # If not, its value may hold any constant, or grow with x, and says nothing of a length.
        self.is_sum_of_squares = (
            all(_is_piecewise_square(node.operation) for node in nonlinear)
            and not len(linear.rows)
            and all(source.curved for source in graph.sources(self._form))
        )
        # If so, even a step that is too long cannot overflow.
        self.has_bounded_curvature = complete and not self._has_unbounded_part
        self._expansion = self._folded(linear)
        self.gradient, self.source = write_gradient(graph, self._expansion, self._extensions)

        self._restricted = restricted(graph, self._form)
        # Only an outermost operation is extended, to serve points that break the constraints.
        self._unproved = [
            node
            for node in self._restricted
            if not (complete and is_kept_inside(graph, node, enclose))
        ]
        self.contains = membership(graph, self._restricted, strict=True)
        # None where `gradient` works at every point.
        self.admits = membership(graph, self._unproved, strict=True)

    def value(self, x: Array, data: Data) -> float:
        with np.errstate(all="ignore"):
            return float(self.vector_value(x, data)[0])

    def plain_gradient(self) -> Gradient:
        """Return the gradient of g as the user wrote it, extended only outside its domain."""
        if not self._extensions:
            return self.gradient
        plain, contains = write_gradient(self._graph, self._expansion, {})[0], self.contains
        if contains is None:
            return plain
        return lambda x, data: (plain if contains(x, data) else self.gradient)(x, data)

    @cached_property
    def terms(self) -> Terms | None:
        """g as a sum of simple functions of affine arguments, if it is one."""
        simple = all(isinstance(n.operation, Entrywise | HalfQuadraticForm) for n in self._parts)
        if not (self.curvature.complete and simple):
            return None
        return Terms(self._graph, self._parts, self._weights, self._linear)

    def hessian(self, x: Array, data: Data) -> Any:
        """Return the Hessian at x, exact where every term has a formula for it."""
        return self._differenced(x, data) if self.terms is None else self.terms.hessian(x, data)

    @cached_property
    def restoration(self) -> Restoration:
        return Restoration(self._graph, self._unproved or self._restricted)

    @cached_property
    def vector_value(self) -> Callable[[Array, Data], Array]:
        return evaluator(self._graph, self._form)

    def _differenced(self, x: Array, data: Data) -> Array:
        here, columns = self.gradient(x, data), np.zeros((self.size, self.size))
        sizes = np.maximum(abs(x), abs(x).max() / 100 or 1.0)
        for index, length in enumerate(_HESSIAN_DIFFERENCE * sizes):
            for shift in length * np.array([1, -1, 1e-3, -1e-3]):
                nearby = x.copy()
                nearby[index] += shift
                if self.admits is None or self.admits(nearby, data):
                    columns[index] = (self.gradient(nearby, data) - here) / shift
                    break
        values, vectors = np.linalg.eigh(columns + columns.T)
        return vectors * np.maximum(values / 2, 0) @ vectors.T

    def _part(self, node: Source) -> Part:
        graph, operation, arg = self._graph, node.operation, node.args[0]
        weight = self._weights[node].take(np.arange(node.size).repeat(operation.width))
        J = jacobian(graph, arg)
        thin, columns = _is_thin(graph, arg, J), len(graph.entries_read(arg))
        if isinstance(operation, HalfQuadraticForm):
            scalar, P = graph.evaluate(self._weights[node]), operation.extras[0]
            return Part(J, scalar, scalar, P, arg.height, columns, thin and sp.issparse(P))
        low, high = self._limits(node)
        has_pole = operation.domain in ("steep", "barrier")  # its curvature is infinite at zero
        if has_pole and arg.height < self.size and self._is_strongly_convex():
            # An upper limit would only bound the curvature from below, which costs every gradient
            # more than it can add to mu.
            high = np.broadcast_to(np.inf, arg.height)
        bounds = apply(operation.curvature, low, high, *operation.extras)
        least, most = apply(itemgetter(0), bounds), apply(itemgetter(1), bounds)
        if operation.local:
            self._has_unbounded_part |= not (is_fixed(most) and np.isfinite(most).all())
            limits = [None if _has_magnitude(q, np.inf) else q for q in (low, high)]
            if has_pole and _has_magnitude(low, 0):
                limits[0] = None
            if any(limit is not None for limit in limits):
                outside = None if _has_magnitude(least, 0) else least
                self._extensions[node] = Extension(limits[0], limits[1], outside)
        lower = _weighted(graph, weight, least)
        same = is_fixed(bounds) and np.array_equal(least, most)
        upper = lower if same else _weighted(graph, weight, most)
        return Part(
            J, lower, upper, None, arg.height, columns, isinstance(operation, Entrywise) and thin
        )

    def _is_strongly_convex(self) -> bool:
        """Say whether the fixed parts so far make g strongly convex."""
        fixed = [part for part in self._parts.values() if is_fixed(*part)]
        return spectrum([Gram(p.J, p.lower, p.middle) for p in fixed], self.size).mu > 0

    def _limits(self, node: Source) -> tuple[Quantity, Quantity]:
        """Return the interval on which an operation's curvature is bounded."""
        operation, arg = node.operation, node.args[0]
        low, high = (np.broadcast_to(end, arg.height) for end in (-np.inf, np.inf))
        floor = 0.0 if operation.domain in ("steep", "barrier") else -np.inf
        if (
            operation.local
            and isinstance(operation, Entrywise)
            and is_flat_cheaply(self._graph, arg)
        ):
            low, high = self._enclose(arg, True)
            if not np.isfinite(operation.curvature(np.maximum(low, floor), high)[1]).all():
                low, high = self._enclose(arg, False)
        low = apply(np.maximum, low, floor)
        # An empty interval means an infeasible tick, which is for the prox to report.
        return low, apply(lambda a, b: np.where((b >= a) & (b > floor), b, np.inf), low, high)

    def _folded(self, linear: Form) -> Expansion:
        """Multiply out the constant sums of squares where that makes the gradient cheaper."""
        graph, squares, linears, rest = self._graph, [Entries.empty(self.size)], [linear], {}
        for node, weight in self._weights.items():
            part = self._parts.get(node)
            if part is None or not self._folds(node, part):
                rest[node] = weight
                continue
            gram = Gram(part.J, part.upper)
            squares.append(Entries.of(gram.matrix()))
            offset = at_origin(graph, node.args[0], readings=True)
            linears.append(Entries.of(gram.weighted(part.J).T) @ offset)
        return Expansion(total(squares), total(linears), rest)

    def _folds(self, node: Source, part: Part) -> bool:
        if not is_half_square(node.operation) or not is_fixed(*part):
            return False
        if any(
            is_matrix_matrix_product(inner) or inner.operation.fill
            for inner in self._graph.nodes(node.args[0])
        ):
            return False
        return Gram(part.J, part.upper).fill() <= 2 * (part.J != 0).sum() + _FREE_ENTRIES


def _is_piecewise_square(operation: Any) -> bool:
    if not isinstance(operation, Entrywise):
        return isinstance(operation, HalfQuadraticForm)
    return any(operation.scalar in (even, one_sided(even)) for even in (HALF_SQUARE, HALF_HUBER))


def _is_thin(graph: Graph, form: Form, J: Quantity) -> bool:
    """Say whether J' J has few entries."""
    if is_fixed(J):
        counts = np.asarray((J != 0).sum(axis=1), float)
    elif all(isinstance(node.operation, Scale) for node in graph.nodes(form)):
        counts = flatten(graph, form).matrix.counts().astype(float)
    else:
        return False
    return bool(counts @ counts <= min(0.2 * graph.x.size, 1000) * graph.x.size)


def _has_magnitude(quantity: Quantity, value: float) -> bool:
    return is_fixed(quantity) and bool((abs(quantity) == value).all())


def _weighted(graph: Graph, weight: Form, curvature: Quantity) -> Quantity:
    if is_fixed(curvature) and np.isfinite(curvature).all():
        return graph.evaluate(weight.times(curvature))
    return apply(lambda w, c: w * np.where(w > 0, c, 0), graph.evaluate(weight), curvature)

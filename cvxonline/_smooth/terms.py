"""g as q' x plus weighted entrywise functions and quadratic forms of affine arguments.

In that form its Hessian has a formula, and it can be evaluated at many points in one call.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array
from cvxonline._graph.formula import Data, Formula, Quantity, apply, defer, is_fixed
from cvxonline._graph.forward import evaluator
from cvxonline._graph.graph import Form, Graph, Source
from cvxonline._metric import Metric
from cvxonline._smooth.curvature import Part
from cvxonline._smooth.operations import Entrywise
from cvxonline._smooth.spectrum import Gram, assemble

# Where the curvature is infinite, this many times the largest finite one gives a safe step.
_STEEP = 1e6


class _Term(NamedTuple):
    operation: Any
    part: Part
    weight: Quantity
    argument: Callable[[Array, Data], Array]


class Terms:
    def __init__(
        self, graph: Graph, parts: Mapping[Source, Part], weights: Mapping[Source, Form], q: Form
    ) -> None:
        self._size, self._q = graph.x.size, graph.evaluate(q)
        self._terms = [
            _Term(
                node.operation, part, graph.evaluate(weights[node]), evaluator(graph, node.args[0])
            )
            for node, part in parts.items()
        ]

    def hessian(self, x: Array, data: Data) -> Any:
        grams = []
        for operation, part, weight, argument in self._terms:
            diagonal = data.read(weight)
            if isinstance(operation, Entrywise):
                r = argument(x, data)
                second = operation.curvature(r, r, *map(data.read, operation.extras))[1]
                finite = np.isfinite(second)
                diagonal = diagonal * np.where(
                    finite, second, _STEEP * second[finite].max(initial=1)
                )
            grams.append(Gram(data.read(part.J), diagonal, data.read(part.middle)))
        return assemble(grams, self._size)

    def gradient_sizes(self, x: Array, data: Data) -> Array:
        """Return, for each entry of the gradient, the sum of the sizes of what it adds up."""
        sizes = np.abs(data.read(self._q))
        for operation, part, weight, argument in self._terms:
            with np.errstate(all="ignore"):
                slopes = operation.slope(argument(x, data), *map(data.read, operation.extras))
            slopes = np.where(np.isfinite(slopes), slopes, 0.0)  # outside its domain
            sizes = sizes + np.abs(data.read(weight) * slopes) @ abs(data.read(part.J))
        return sizes

    def rises(self, x: Array, moves: Array, data: Data) -> Array:
        """Return g(x + d) - g(x) for each row d. It is not finite outside the domain."""
        rises = moves @ data.read(self._q)
        with np.errstate(all="ignore"):
            for operation, part, weight, argument in self._terms:
                r, changes = argument(x, data), (data.read(part.J) @ moves.T).T
                if isinstance(operation, Entrywise):
                    extras = [data.read(extra) for extra in operation.extras]
                    rise = operation.value(r + changes, *extras) - operation.value(r, *extras)
                    rises += rise @ data.read(weight)
                else:
                    images = (data.read(part.middle) @ changes.T).T
                    rises += data.read(weight)[0] * (images * (r + changes / 2)).sum(axis=1)
        return rises


def constant_hessian(parts: Sequence[Part], size: int) -> Formula:
    """Return the Hessian of a quadratic g, as a `Metric`. Its fixed terms are added up once."""
    fixed = [_matrix(part) for part in parts if is_fixed(*part)]
    matrices = [_matrix(part) for part in parts if not is_fixed(*part)]
    if fixed:
        matrices.append(sum(fixed[1:], fixed[0]))
    if not matrices:
        return defer(Metric, size, np.zeros(size))
    return defer(lambda first, *rest: Metric.of(sum(rest, first)), *matrices)


def _matrix(part: Part) -> Quantity:
    J = part.J
    is_identity = (
        is_fixed(J) and J.shape[0] == J.shape[1] and not (J != sp.eye_array(*J.shape)).sum()
    )
    if is_identity and part.middle is not None:
        return apply(lambda weights, middle: weights[0] * middle, part.upper, part.middle)

    def product(J: Any, weights: Array, middle: Any) -> Any:
        if middle is not None and sp.issparse(J):
            middle = sp.csr_array(middle)  # or the product would be dense over all of x
        return Gram(J, weights, middle).matrix()

    return apply(product, J, part.upper, part.middle)

"""Write the gradient of g as straight-line NumPy, by one reverse pass over the graph."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.codegen import Code, Product
from cvxonline._graph.entries import Entries
from cvxonline._graph.formula import Data, Quantity, is_fixed
from cvxonline._graph.forward import Forward
from cvxonline._graph.graph import Form, Graph, Source
from cvxonline._graph.linear import Scale
from cvxonline._smooth.operations import is_half_square

Gradient = Callable[[Array, Data], Array]


class Extension(NamedTuple):
    """Outside [low, high] a function goes on as a parabola, so that L and mu hold everywhere.

    The constraints keep its argument inside, so the minimiser is the same. None is no limit.
    """

    low: Quantity
    high: Quantity
    curvature: Quantity


class Expansion(NamedTuple):
    """g(x) = x' H x / 2 + linear' x + the sum of weights' operation(...), up to a constant."""

    H: Entries
    linear: Form
    weights: dict[Source, Form]


def write_gradient(
    graph: Graph, expansion: Expansion, extensions: Mapping[Source, Extension]
) -> tuple[Gradient, str]:
    """Return the function and its source."""
    code = Code()
    forward = Forward(graph, code)
    adjoints: dict[Source, list[Product]] = defaultdict(list)
    if len(expansion.H.rows):
        adjoints[graph.x].append(Product(expansion.H, graph.x.size, "x"))
    for node in reversed(graph.nodes(*(node.form() for node in expansion.weights))):
        operation, arg = node.operation, node.args[0]
        if operation.linear:
            if node not in adjoints:
                continue
            above = code.let(code.sum(code.products(adjoints[node]), node.size), "a")
            if isinstance(operation, Scale):
                below = f"{code.read(graph.evaluate(node.args[1]), 'p')} * {above}"
            else:
                below = code.call(operation.backward, above, *forward.extras(node), hint="matmul_T")
        else:
            below = _slope(code, node, forward.arguments(node), extensions.get(node))
            spread = np.arange(node.size).repeat(operation.width)
            weight = expansion.weights.get(node, Entries.empty(node.size))
            if node not in adjoints and graph.is_number(weight).all():
                arg = arg.times(graph.numbers(weight)[spread])  # the weights join the matrix
            elif node not in adjoints:
                weight = weight if node.size == 1 else weight.take(spread)
                below = f"{code.read(graph.evaluate(weight), 'w')} * {below}"
            else:
                fixed = [code.read(graph.evaluate(weight), "w")] if len(weight.rows) else []
                above = code.let(code.sum(code.products(adjoints[node]) + fixed, node.size), "a")
                repeat = f".repeat({operation.width})" if operation.width > 1 else ""
                below = f"{above}{repeat} * {below}"
        below = code.let(below, "a")
        for source, block in graph.blocks(arg):
            if source.varying:
                adjoints[source].append(Product(block.transposed(source.size), arg.height, below))
    terms, linear = code.products(adjoints[graph.x]), graph.evaluate(expansion.linear)
    if not is_fixed(linear) or linear.any():
        terms.append(code.read(linear, "q"))
    call = ("gradient", "x, data", code.sum(terms, graph.x.size))
    return code.function(*call), code.source(*call)


def _slope(code: Code, node: Source, arguments: list[str], extension: Extension | None) -> str:
    operation, (r, *extras) = node.operation, arguments
    if is_half_square(operation):
        return r
    if extension is None:
        return code.call(operation.slope, r, *extras, hint=f"d_{operation.name}")
    inner = r
    for limit, clip in ((extension.low, np.maximum), (extension.high, np.minimum)):
        if limit is not None:
            inner = code.call(clip, inner, code.read(limit, "limit"))
    inner = code.let(inner, "r")
    slope = code.call(operation.slope, inner, *extras, hint=f"d_{operation.name}")
    if extension.curvature is None:
        return slope
    return f"({slope} + {code.read(extension.curvature, 'mu')} * ({r} - {inner}))"

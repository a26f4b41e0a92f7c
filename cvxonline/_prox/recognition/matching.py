"""Look through a form at the operations under it, and take parameter factors out of them."""

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.entries import vstack
from cvxonline._graph.formula import Data, Input, apply
from cvxonline._graph.graph import Form, Graph, Source
from cvxonline._graph.linear import Scale
from cvxonline._model.kinks import Kink, members
from cvxonline._smooth.operations import is_half_square


def operation_of(graph: Graph, form: Form) -> tuple[str | None, int]:
    """Return the name and width of the one kind of operation that a form refers to, if any."""
    kinds = {_kind(source) for source in graph.sources(form)}
    return kinds.pop() if len(kinds) == 1 else (None, 1)


def _kind(source: Source) -> tuple[str | None, int]:
    operation = source.operation
    if isinstance(operation, Kink):
        return operation.name, operation.width
    if isinstance(operation, Scale):
        return "scale", 1
    return "square" if is_half_square(operation) else None, 1


def arguments(graph: Graph, form: Form, width: int = 1, which: int = 0) -> Form:
    """Return the `width` rows of the argument under each entry of a form, in the entries' order."""
    blocks = graph.blocks(form)
    stacked = vstack(
        [source.args[which].take(members(block.cols, width)) for source, block in blocks]
    )
    order = np.concatenate([block.rows for _, block in blocks]).argsort(kind="stable")
    return stacked.take(members(order, width))


def under(graph: Graph, form: Form, name: str) -> Form | None:
    """Return c r if each row of the form is c times this entrywise operation of some r."""
    if operation_of(graph, form)[0] != name or (form.counts() != 1).any():
        return None
    return arguments(graph, form).times(form.values)


def factored(graph: Graph, form: Form, width: int) -> tuple[Form, Form] | None:
    """Return r and |p| if each group of `width` rows is p r, for a parameter-only scalar p."""
    if (inner := under(graph, form, "scale")) is None:
        return None
    factors, firsts = arguments(graph, form, which=1), np.arange(0, form.height, width)
    if len((factors - factors.take(firsts.repeat(width))).rows):
        return None
    return inner, graph.node(Kink("abs"), [factors.take(firsts)], len(firsts))


def limit_on_product(graph: Graph, limit: Form, factor: Form) -> Form:
    """Return the largest t with factor * t <= limit, for a nonnegative factor."""

    def largest(limit: Array, factor: Array, _: None) -> Array:
        free, is_positive = np.where(limit < 0, -np.inf, np.inf), factor > 0
        return np.where(is_positive, limit / np.where(is_positive, factor, 1.0), free)

    marker = Input(lambda: None, unbounded=True)  # tells readers that the result may be infinite
    values = apply(largest, graph.evaluate(limit), graph.evaluate(factor), marker)
    return graph.slot(values, limit.height)


def may_be_infinite(graph: Graph, form: Form) -> bool:
    slots = [source.quantity for source in graph.sources(form) if source.quantity is not None]
    unbounded = any(source.unbounded for slot in slots for source in slot.inputs)
    return unbounded or not np.isfinite(form.values).all()


def generic_data(graph: Graph) -> Data:
    """Return random parameter-only values. Forms that are equal at these are always equal."""
    random = np.random.default_rng(0)
    return Data({formula: random.uniform(1, 2, size) for formula, size in graph.slots()})

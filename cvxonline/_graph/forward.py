"""Straight-line code for the values of forms."""

from collections.abc import Callable

from cvxonline._arrays import Array
from cvxonline._graph.codegen import Code, Product
from cvxonline._graph.formula import Data, is_fixed
from cvxonline._graph.graph import Form, Graph, Source


class Forward:
    """Writes each value once, and only those that are asked for."""

    def __init__(self, graph: Graph, code: Code) -> None:
        self._graph, self._code = graph, code
        self._outputs: dict[Source, str] = {graph.x: "x"}
        self._arguments: dict[Source, list[str]] = {}

    def value(self, form: Form) -> str:
        """Return an expression for a form's value."""
        self._write(form)
        return self._combine(form)

    def arguments(self, node: Source) -> list[str]:
        """Return expressions for everything that a node's operation takes."""
        if node not in self._arguments:
            self._write(*node.args)
            values = [self._code.let(self._combine(arg), "r") for arg in node.args]
            self._arguments[node] = values + self.extras(node)
        return self._arguments[node]

    def extras(self, node: Source) -> list[str]:
        return [self._code.read(extra, "p") for extra in node.operation.extras]

    def _write(self, *forms: Form) -> None:
        """Write the operations under these forms, arguments first, so that nothing recurses far."""
        for node in self._graph.nodes(*forms, known=self._outputs):
            operation = node.operation
            call = self._code.call(operation.value, *self.arguments(node), hint=operation.name)
            self._outputs[node] = self._code.let(call)

    def _combine(self, form: Form) -> str:
        products = [
            Product(block, source.size, self._outputs[source], not source.curved)
            for source, block in self._graph.blocks(form)
            if source.varying
        ]
        terms = self._code.products(products)
        offset = self._graph.evaluate(form)
        if not is_fixed(offset) or offset.any():
            terms.append(self._code.read(offset, "b"))
        return self._code.sum(terms, form.height)


def evaluator(graph: Graph, form: Form) -> Callable[[Array, Data], Array]:
    """Compile a form into a function of x and the parameters."""
    code = Code()
    return code.function("value", "x, data", Forward(graph, code).value(graph.stacked(form)))

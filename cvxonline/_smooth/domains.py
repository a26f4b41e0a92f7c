"""Where the restricted atoms are defined: a test, and a cheap move toward the domain."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.linalg import lsqr

from cvxonline._arrays import Array
from cvxonline._graph.codegen import Code
from cvxonline._graph.entries import vstack
from cvxonline._graph.formula import Data
from cvxonline._graph.forward import Forward, evaluator
from cvxonline._graph.graph import Form, Graph, Source
from cvxonline._graph.linear import flatten, is_flat_cheaply
from cvxonline._model.internals import entries_used
from cvxonline._model.lowering import NONNEGATIVE_ARGUMENTS, Opaque
from cvxonline._smooth.operations import NegativeLogDet, Smooth

Test = Callable[[Array, Data], bool]

_DEFINITE_ARGUMENTS = {"MatrixFrac": (1,), "tr_inv": (0,)}


def restricted(graph: Graph, form: Form) -> list[Source]:
    """Return the operations under a form that have no gradient, or no value, somewhere."""
    return [node for node in graph.nodes(form) if _is_restricted(node)]


def _is_restricted(node: Source) -> bool:
    operation = node.operation
    if isinstance(operation, Opaque):
        return bool(_nonnegative(operation)) or operation.name in _DEFINITE_ARGUMENTS
    return isinstance(operation, Smooth) and operation.domain in ("steep", "barrier")


def _nonnegative(operation: Opaque) -> list[tuple[int, Array]]:
    """Return the place of each argument that must be nonnegative, and which of its entries."""
    places = NONNEGATIVE_ARGUMENTS.get(operation.name, lambda atom: ())(operation.atom)
    return [(place, entries_used(operation.atom, place)) for place in places]


def sign_conditions(graph: Graph, form: Form) -> list[Form]:
    """Return the affine forms that the atoms under a form require to be nonnegative."""
    forms = []
    for node in graph.nodes(form):
        if isinstance(node.operation, Opaque):
            forms += [node.args[place].take(used) for place, used in _nonnegative(node.operation)]
        elif isinstance(node.operation, Smooth) and node.operation.domain in ("closed", "steep"):
            forms.append(node.args[0])
    return [form for form in forms if is_flat_cheaply(graph, form)]


def membership(graph: Graph, nodes: Sequence[Source], strict: bool) -> Test | None:
    """Compile the test that all these operations have a gradient, or if not `strict`, a value."""
    if not nodes:
        return None
    code = Code()
    forward = Forward(graph, code)
    for node in nodes:
        arguments = forward.arguments(node)[: len(node.args)]
        test = node.operation.inside if strict else _has_value(node.operation)
        code.lines.append(f"if not {code.call(test, *arguments)}: return False")
    return code.function("inside", "x, data", "True")


def _has_value(operation: Smooth | Opaque) -> Callable[..., bool]:
    if isinstance(operation, Smooth):
        return operation.inside if operation.domain == "barrier" else lambda r: bool(r.min() >= 0)

    nonnegative = _nonnegative(operation)
    last = nonnegative[-1][0] if nonnegative else 0  # only this argument can be a denominator

    def test(*args: Array) -> bool:
        for place in _DEFINITE_ARGUMENTS.get(operation.name, ()):
            if not NegativeLogDet(round(len(args[place]) ** 0.5)).inside(args[place]):
                return False
        with np.errstate(all="ignore"):
            # A denominator above zero is the usual case, and the one that the native core traces.
            if nonnegative and all(
                args[place][used].min() >= 0 if place < last else args[place][used].min() > 0
                for place, used in nonnegative
            ):
                return True
            signs = all(args[place][used].min() >= 0 for place, used in nonnegative)
            return signs and bool(np.isfinite(operation.value(*args)).all())

    return test


class Restoration:
    """Moves a point toward the domain by least squares. The result may still be outside."""

    def __init__(self, graph: Graph, nodes: Sequence[Source]) -> None:
        self._nodes = [node for node in nodes if is_flat_cheaply(graph, node.args[0])]
        form = vstack([node.args[0] for node in self._nodes])
        self.arguments = evaluator(graph, form)
        self._matrix = flatten(graph, form).matrix.sparse(graph.x.size)

    def nearer(self, x: Array, data: Data, wanted: Array | None) -> Array:
        """`wanted` are arguments that were inside, such as those of the last tick."""
        if not self._nodes:
            return x
        now = self.arguments(x, data)
        if wanted is None or wanted.shape != now.shape:
            ends = np.cumsum([node.args[0].height for node in self._nodes])
            wanted = np.concatenate([*map(_target, self._nodes, np.split(now, ends))])
        return x + lsqr(data.read(self._matrix), wanted - now, iter_lim=200)[0]


def _target(node: Source, r: Array) -> Array:
    margin = 0.1 * abs(r).max() or 1.0
    if not isinstance(node.operation, NegativeLogDet):
        return np.where(r > 0, r, margin)
    matrix = r.reshape(node.operation.order, -1)
    least = np.linalg.eigvalsh(matrix + matrix.T)[0] / 2
    return r if least > 0 else (matrix + (margin - least) * np.eye(len(matrix))).ravel()

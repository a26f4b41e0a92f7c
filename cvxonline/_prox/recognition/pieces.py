"""Read the terms and constraints of h as pieces of a few known kinds.

Recognition works on forms, not on trees, so every spelling of a piece looks the same here.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.entries import Entries, total, vstack
from cvxonline._graph.formula import apply
from cvxonline._graph.graph import Form, Graph, Source
from cvxonline._graph.linear import Affine, flatten, is_flat_cheaply, scale, weights
from cvxonline._model.checks import INEQUALITIES
from cvxonline._model.internals import Tree, kind, operands
from cvxonline._model.kinks import Kink, members
from cvxonline._model.lowering import Lowering
from cvxonline._model.residuals import cone_rows, excess
from cvxonline._prox.recognition.matching import (
    arguments,
    factored,
    limit_on_product,
    may_be_infinite,
    operation_of,
    under,
)

# A kind of piece, the shape of one unit's argument, the arguments, and one size for each unit.
Piece = tuple[str, tuple[int, ...], Form, Form]
# The origin of what is in no constraint.
OBJECTIVE = -1


@dataclass(frozen=True, eq=False)
class Units:
    """Like pieces, each on `width` consecutive rows of one affine map.

    Penalties, with a weight: abs, pos, max, l2, linf, nuclear. Balls, with a radius: l1 ball,
    l2 ball. Cones: second-order, whose first row bounds the others' norm, and semidefinite.
    """

    kind: str
    shape: tuple[int, ...]
    argument: Affine
    sizes: Form
    origins: Array  # the number of each unit's constraint, or OBJECTIVE

    @property
    def width(self) -> int:
        return int(np.prod(self.shape))

    @property
    def shifted(self) -> Array:
        """Say, unit by unit, whether the argument has an offset."""
        return self.argument.offset.counts().reshape(-1, self.width).sum(axis=1) > 0

    def take(self, units: Array) -> "Units":
        argument = self.argument.take(members(units, self.width))
        return Units(self.kind, self.shape, argument, self.sizes.take(units), self.origins[units])


class Linear(NamedTuple):
    """An affine form that is zero, or at most zero."""

    form: Form
    is_equality: bool
    origin: int


class Unrecognised(NamedTuple):
    """A CVXPY tree, with forms that show what it reads."""

    tree: Tree
    forms: list[Form]
    origin: int


@dataclass
class Pieces:
    """h, sorted."""

    units: list[Units] = field(default_factory=list)
    linear: list[Linear] = field(default_factory=list)
    others: list[Unrecognised] = field(default_factory=list)


def recognise(lowering: Lowering, terms: Sequence[Tree], constraints: Sequence[Tree]) -> Pieces:
    graph, pieces = lowering.graph, Pieces()
    penalties = [Entries.empty(1)]
    for term in terms:
        if _is_penalty(graph, form := lowering.form(term)):
            penalties.append(form)
        else:
            pieces.others.append(Unrecognised(term, [form], OBJECTIVE))
    penalty = graph.stacked(total(penalties))
    found = [(_penalty(graph, *pair), OBJECTIVE) for pair in weights(graph, penalty).items()]
    for origin, constraint in enumerate(constraints):
        if (parts := _constraint(lowering, constraint)) is None:
            forms = [lowering.form(arg) for arg in operands(constraint)]
            pieces.others.append(Unrecognised(constraint, forms, origin))
        else:
            found += [(part, origin) for part in parts]
    like: dict[tuple[str, tuple[int, ...], bool], list[tuple[Piece, int]]] = defaultdict(list)
    for piece, origin in found:
        if piece is not None and piece[0] in ("<=", "=="):
            pieces.linear.append(Linear(piece[2], piece[0] == "==", origin))
        elif piece is not None:
            like[piece[0], piece[1], is_moving(graph, piece[2])].append((piece, origin))
    for (name, shape, _), group in like.items():
        form = graph.stacked(vstack([piece[2] for piece, _ in group]))
        sizes = vstack([piece[3] for piece, _ in group])
        origins = np.repeat(
            [origin for _, origin in group], [piece[3].height for piece, _ in group]
        )
        pieces.units.append(Units(name, shape, flatten(graph, form), sizes, origins))
    return pieces


def is_moving(graph: Graph, form: Form) -> bool:
    return any(source.moving for source in graph.sources(form))


def _penalty(graph: Graph, node: Source, weight: Form) -> Piece | None:
    if not isinstance(node.operation, Kink):
        return None
    name, arg = node.operation.name, node.args[0]
    if name == "max" and (inner := under(graph, arg, "abs")) is not None:
        name, arg = "linf", inner
    if not is_flat_cheaply(graph, arg):
        return None
    if name not in ("pos", "max") and (parts := factored(graph, arg, node.operation.width)):
        arg, weight = parts[0], scale(graph, weight, parts[1])
    return name, node.operation.shape, arg, weight


def _is_penalty(graph: Graph, form: Form) -> bool:
    """Say whether a term is a weighted sum of kinks of affine arguments, and a constant."""
    waiting = [source for source in graph.sources(form) if source.varying]
    while waiting:
        source = waiting.pop()
        if source.curved and source.operation.linear:
            waiting += [parent for parent in source.parents if parent.varying]
        elif _penalty(graph, source, Entries.empty(source.size)) is None:
            return False
    return True


def _constraint(lowering: Lowering, constraint: Tree) -> list[Piece] | None:
    graph, name = lowering.graph, kind(constraint)
    if name in INEQUALITIES:
        return _inequality(graph, excess(lowering, constraint))
    if name in ("Equality", "Zero"):
        return _sizeless(graph, "==", (), excess(lowering, constraint))
    if name == "SOC":
        bounds, vectors = (lowering.form(arg) for arg in constraint.args)
        vectors = vectors.take(cone_rows(constraint).ravel())
        if vectors.height and _is_constant(graph, bounds):
            return _ball(graph, "l2", vectors, bounds)
        return _sizeless(graph, *_cones(bounds, vectors))
    if name == "PSD":
        matrix = constraint.expr
        return _sizeless(graph, "semidefinite", matrix.shape[-2:], lowering.form(matrix))
    return None


def _sizeless(graph: Graph, name: str, shape: tuple[int, ...], form: Form) -> list[Piece] | None:
    if not form.height:
        return []
    units = Entries.empty(form.height // int(np.prod(shape)))
    return [(name, shape, form, units)] if is_flat_cheaply(graph, form) else None


def _cones(bounds: Form, vectors: Form) -> tuple[str, tuple[int, ...], Form]:
    count = bounds.height
    rows = np.arange(count, count + vectors.height).reshape(count, -1)
    order = np.column_stack([np.arange(count), rows])
    return "second-order", (order.shape[1],), vstack([bounds, vectors]).take(order.ravel())


def _inequality(graph: Graph, form: Form) -> list[Piece] | None:
    """Read form <= 0, where each row holds equally many entries of one kind of operation."""
    curved = graph.part(form, lambda source: source.curved)
    if not len(curved.rows):
        return _sizeless(graph, "<=", (), form)
    rest, counts = graph.part(form, lambda source: not source.curved), curved.counts()
    name, width = operation_of(graph, curved)
    if name is None or (counts != counts[0]).any():
        return None
    if name == "scale":
        plain = _without_weights(graph, curved, rest)
        return None if plain is None else _inequality(graph, plain)
    factors = (curved.values / 2) ** 0.5 if name == "square" else curved.values
    arg = arguments(graph, curved, width).times(factors.repeat(width))
    per_row = arg.height // form.height
    if name in ("abs", "l2", "square") and _is_constant(graph, rest):
        return _ball(graph, name, arg, -rest) if counts[0] == 1 or name != "l2" else None
    if counts[0] == 1 and name in ("abs", "pos", "max"):
        sides = [arg + rest.take(np.arange(form.height).repeat(per_row))]
        if name != "max":
            sides.append(rest - arg if name == "abs" else rest)
        parts = [_inequality(graph, side) for side in sides]
        return None if None in parts else [piece for part in parts for piece in part or ()]
    # A cone's rows must be finite, so one whose limit may be absent stays a tree.
    if counts[0] == 1 and name == "l2" and not may_be_infinite(graph, rest):
        return _sizeless(graph, *_cones(-rest, arg))
    return None


def _ball(graph: Graph, name: str, arg: Form, limits: Form) -> list[Piece] | None:
    """Read an upper limit on each group's sum of magnitudes, 2-norm or sum of squares."""
    width = arg.height // limits.height
    if name == "square":
        roots = apply(lambda square: np.sign(square) * abs(square) ** 0.5, graph.evaluate(limits))
        limits = graph.slot(roots, limits.height)
    if not is_flat_cheaply(graph, arg):
        return None
    if parts := factored(graph, arg, width):
        arg, limits = parts[0], limit_on_product(graph, limits, parts[1])
    if width == 1:
        return [("<=", (), side - limits, Entries.empty(arg.height)) for side in (arg, -arg)]
    return [("l1 ball" if name == "abs" else "l2 ball", (width,), arg, limits)]


def _without_weights(graph: Graph, curved: Form, rest: Form) -> Form | None:
    """Restate curved + rest <= 0 with no parameter weights on the nonlinear operations."""
    inner, factors = arguments(graph, curved), arguments(graph, curved, which=1)
    if (magnitudes := under(graph, inner, "abs")) is not None:
        # In a convex sum each weight is nonnegative, so it may move inside.
        inside = scale(graph, magnitudes, factors.times(curved.values))
        entries = graph.node(Kink("abs"), [inside], inside.height)
        return Entries.summed(rest.height, curved.rows, entries.cols, entries.values) + rest
    kinks = graph.part(inner, lambda source: source.curved)
    if inner.height > rest.height or not _is_constant(graph, rest) or not kinks.counts().all():
        return None
    signs = np.unique(np.sign(kinks.values))
    if len(signs) > 1 or operation_of(graph, kinks)[0] in (None, "scale"):
        return None
    # These operations are convex, so the weight has the sign of their coefficients.
    sizes = factors.times(signs[0] * curved.values)
    return inner.times(signs[0]) - limit_on_product(graph, -rest, sizes)


def _is_constant(graph: Graph, form: Form) -> bool:
    return not any(source.varying for source in graph.sources(form))

"""Read the terms and constraints of h as pieces of a few known kinds.

Recognition works on forms, not on trees, so every spelling of a piece looks the same here.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cvxonline._arrays import Array
from cvxonline._model.checks import INEQUALITIES
from cvxonline._model.entries import Entries, pile, total
from cvxonline._model.formula import apply
from cvxonline._model.graph import Form, Graph, Source
from cvxonline._model.internals import Tree, kind
from cvxonline._model.kinks import Kink, members
from cvxonline._model.linear import Affine, flatten, is_flat_cheaply, weights
from cvxonline._model.lowering import Lowering
from cvxonline._model.residuals import cone_rows, excess
from cvxonline._smooth.scalars import HALF_SQUARE

# A kind of piece, the shape of one unit's argument, the arguments, and one size for each unit.
Piece = tuple[str, tuple[int, ...], Form, Form]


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

    @property
    def width(self) -> int:
        return int(np.prod(self.shape))

    def take(self, units: Array) -> "Units":
        argument = self.argument.take(members(units, self.width))
        return Units(self.kind, self.shape, argument, self.sizes.take(units))


@dataclass
class Pieces:
    """h, sorted. What is not recognised stays a CVXPY tree, with forms that show what it reads."""

    units: list[Units] = field(default_factory=list)
    inequalities: list[Form] = field(default_factory=list)  # affine, at most zero
    equalities: list[Form] = field(default_factory=list)
    others: list[tuple[Tree, list[Form]]] = field(default_factory=list)


def recognise(lowering: Lowering, terms: Sequence[Tree], constraints: Sequence[Tree]) -> Pieces:
    graph, pieces = lowering.graph, Pieces()
    penalties = [Entries.empty(1)]
    for term in terms:
        if _is_penalty(graph, form := lowering.form(term)):
            penalties.append(form)
        else:
            pieces.others.append((term, [form]))
    (penalty,) = graph.stacked([total(penalties)])
    found = [_penalty(graph, node, weight) for node, weight in weights(graph, penalty).items()]
    for constraint in constraints:
        if (parts := _constraint(lowering, constraint)) is None:
            pieces.others.append((constraint, [lowering.form(arg) for arg in constraint.args]))
        else:
            found += parts
    like: dict[tuple[str, tuple[int, ...], bool], list[Piece]] = defaultdict(list)
    for piece in filter(None, found):
        if piece[0] in ("<=", "=="):
            (pieces.inequalities if piece[0] == "<=" else pieces.equalities).append(piece[2])
        else:
            like[piece[0], piece[1], is_moving(graph, piece[2])].append(piece)
    for (name, shape, _), group in like.items():
        (form,) = graph.stacked([pile([piece[2] for piece in group])])
        sizes = pile([piece[3] for piece in group])
        pieces.units.append(Units(name, shape, flatten(graph, form), sizes))
    return pieces


def is_moving(graph: Graph, form: Form) -> bool:
    return any(source.moving for source in graph.sources(form))


def _under_abs(graph: Graph, form: Form) -> Form | None:
    """Return r if the form is abs(r)."""
    blocks = graph.blocks(form)
    if len(blocks) == 1 and _name(blocks[0][0]) == "abs" and (form.counts() == 1).all():
        source, block = blocks[0]
        return (
            source.args[0].take(block.cols).times(block.values) if block.values.min() > 0 else None
        )
    return None


def _name(source: Source) -> str | None:
    if isinstance(source.operation, Kink):
        return source.operation.name
    return "square" if getattr(source.operation, "scalar", None) is HALF_SQUARE else None


def _penalty(graph: Graph, node: Source, weight: Form) -> Piece | None:
    if not isinstance(node.operation, Kink):
        return None
    name, arg = node.operation.name, node.args[0]
    if name == "max" and (inner := _under_abs(graph, arg)) is not None:
        name, arg = "linf", inner
    return (name, node.operation.shape, arg, weight) if is_flat_cheaply(graph, arg) else None


def _is_penalty(graph: Graph, form: Form) -> bool:
    """Say whether a term is a weighted sum of kinks of affine arguments, and a constant."""
    waiting = [source for source in graph.sources(form) if source.varying]
    while waiting:
        source = waiting.pop()
        if source.curved and source.operation.linear:
            waiting += [parent for parent in source.parents if parent.varying]
        elif _penalty(graph, source, form) is None:
            return False
    return True


def _constraint(lowering: Lowering, constraint: Tree) -> list[Piece] | None:
    graph, name = lowering.graph, kind(constraint)
    if name in INEQUALITIES:
        return _inequality(graph, excess(lowering, constraint))
    if name in ("Equality", "Zero"):
        piece = ("==", (), excess(lowering, constraint))
    elif name == "SOC":
        bounds, vectors = (lowering.form(arg) for arg in constraint.args)
        piece = _cones(bounds, vectors.take(cone_rows(constraint).ravel()))
    elif name == "PSD":
        piece = ("semidefinite", constraint.expr.shape[-2:], lowering.form(constraint.expr))
    else:
        return None
    return _sizeless(graph, *piece)


def _sizeless(graph: Graph, name: str, shape: tuple[int, ...], form: Form) -> list[Piece] | None:
    if not form.height:
        return []
    units = Entries.empty(form.height // int(np.prod(shape)))
    return [(name, shape, form, units)] if is_flat_cheaply(graph, form) else None


def _cones(bounds: Form, vectors: Form) -> tuple[str, tuple[int, ...], Form]:
    count = bounds.height
    rows = np.arange(count, count + vectors.height).reshape(count, -1)
    order = np.column_stack([np.arange(count), rows])
    return "second-order", (order.shape[1],), pile([bounds, vectors]).take(order.ravel())


def _inequality(graph: Graph, form: Form) -> list[Piece] | None:
    """Read form <= 0, where each row holds the same number of entries of one nonlinear node."""
    curved = [(source, block) for source, block in graph.blocks(form) if source.curved]
    if not curved:
        return _sizeless(graph, "<=", (), form)
    (node, block), counts = curved[0], curved[0][1].counts()
    if len(curved) > 1 or _name(node) is None or (counts != counts[0]).any():
        return None
    name, width = _name(node), node.operation.width
    rest = graph.part(form, lambda source: not source.curved)
    factors = (block.values / 2) ** 0.5 if name == "square" else block.values
    arg = node.args[0].take(members(block.cols, width)).times(factors.repeat(width))
    if counts[0] == 1 and name in ("abs", "pos", "max"):
        sides = [arg + rest.take(np.arange(form.height).repeat(width))]
        if name != "max":
            sides.append(rest - arg if name == "abs" else rest)
        parts = [_inequality(graph, side) for side in sides]
        return None if None in parts else [piece for part in parts for piece in part or ()]
    if not is_flat_cheaply(graph, arg):
        return None
    shape = (arg.height // form.height,)
    if any(source.varying for source in graph.sources(rest)):
        return _sizeless(graph, *_cones(-rest, arg)) if name == "l2" and counts[0] == 1 else None
    if name == "square":
        radii = apply(lambda square: np.sign(square) * abs(square) ** 0.5, graph.evaluate(-rest))
        return [("l2 ball", shape, arg, graph.slot(radii, form.height))]
    if name == "abs" or (name == "l2" and counts[0] == 1):
        return [("l1 ball" if name == "abs" else "l2 ball", shape, arg, -rest)]
    return None

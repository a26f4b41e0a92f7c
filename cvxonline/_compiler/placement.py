"""Decide for each term whether it joins g or h. h is always correct; g is cheaper."""

from typing import NamedTuple

from cvxonline._compiler.options import Options
from cvxonline._errors import CompileError
from cvxonline._graph.graph import Graph, Source
from cvxonline._graph.linear import weights
from cvxonline._model.internals import Tree, kind
from cvxonline._model.kinks import Kink
from cvxonline._model.layout import describe
from cvxonline._model.model import Model, Term
from cvxonline._smooth.domains import restricted
from cvxonline._smooth.function import Enclose, is_kept_inside
from cvxonline._smooth.operations import Smooth

_KINKS = {"abs": "abs", "pos": "a hinge", "max": "max", "l2": "a 2-norm", "nuclear": "normNuc"}


class Placement(NamedTuple):
    term: Term
    is_smooth: bool
    reason: str


def placements(model: Model, options: Options, enclose: Enclose) -> list[Placement]:
    moved = {id(term) for wanted in options.nonsmooth for term in _terms_of(wanted, model)}
    return [
        Placement(term, False, "moved by nonsmooth=")
        if id(term) in moved
        else Placement(term, *_side(model.graph, term, options.given_step is None, enclose))
        for term in model.terms
    ]


def _terms_of(wanted: Tree, model: Model) -> list[Term]:
    """Return the terms that an expression is, is part of, or is made of."""
    found = [term for term in model.terms if any(tree is wanted for tree in term.path)]
    if not found and kind(wanted) == "AddExpression":
        return [term for arg in wanted.args for term in _terms_of(arg, model)]
    found = found or [t for t in model.terms if any(_is_same(tree, wanted) for tree in t.path)]
    if not found:
        raise CompileError(
            f"nonsmooth= names {describe(wanted)}, which is not a term of the objective. Pass the "
            "same object that the objective was built from."
        )
    return found


def _is_same(first: Tree, second: Tree) -> bool:
    """Say whether two trees are the same expression, written twice."""
    if first is second or kind(first) != kind(second) or first.shape != second.shape:
        return first is second
    if not first.args:
        return kind(first) == "Constant" and not (first.value != second.value).sum()
    same_settings = str(first.get_data()) == str(second.get_data())
    return (
        same_settings
        and len(first.args) == len(second.args)
        and all(map(_is_same, first.args, second.args))
    )


def _side(graph: Graph, term: Term, may_backtrack: bool, enclose: Enclose) -> tuple[bool, str]:
    nonlinear = [node for node in graph.nodes(term.form) if not node.operation.linear]
    if not nonlinear:
        return True, "constant" if term.real.is_constant() else "affine"
    for node in nonlinear:
        if isinstance(node.operation, Kink):
            return False, f"{_KINKS[node.operation.name]} is not differentiable"
        if not isinstance(node.operation, Smooth):
            return False, f"{node.operation.name} has no gradient rule"
    if not (limited := restricted(graph, term.form)):
        return True, "smooth"
    unproved = [node for node in limited if not is_kept_inside(graph, node, enclose)]
    if not unproved:
        return True, "smooth, as the constraints keep it away from the edge of its domain"
    if not _are_barriers(graph, term, unproved):
        return False, "the minimiser may lie at the edge of its domain, where it has no gradient"
    if not may_backtrack:
        return False, "a fixed step could leave its domain"
    return True, "a barrier: smooth inside its domain, which backtracking never leaves"


def _are_barriers(graph: Graph, term: Term, nodes: list[Source]) -> bool:
    """Say whether the term grows without limit toward the edge of each of these domains."""
    outermost = weights(graph, term.form)
    return all(
        node.operation.domain == "barrier"
        and node in outermost
        and graph.is_number(outermost[node]).all()
        and (graph.numbers(outermost[node]) > 0).all()
        for node in nodes
    )

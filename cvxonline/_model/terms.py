"""Split a scalar expression into the terms of a sum, through signs, weights and other sums."""

import cvxpy as cp

from cvxonline._model.affine import AFFINE_RULES
from cvxonline._model.internals import Tree, kind, rebuilt

_STACKS = ("Hstack", "Vstack", "Concatenate")


def split(expression: Tree) -> list[tuple[Tree, list[Tree]]]:
    """Return each term, with the nodes of the original tree that it was taken out of."""
    terms = []
    # Each entry is a subtree, the linear atoms above it from the inside out, and the path to it.
    waiting: list[tuple[Tree, tuple[tuple[Tree, int], ...], list[Tree]]] = [(expression, (), [])]
    while waiting:
        tree, above, path = waiting.pop()
        path = [*path, tree]
        varying = [place for place, arg in enumerate(tree.args) if _varies(arg)]
        if kind(tree) not in AFFINE_RULES or (above and tree.is_affine()) or not varying:
            terms.append((_wrapped(tree, above), path))
        elif kind(tree) == "AddExpression":
            waiting += [(_spread(arg, tree.shape), above, path) for arg in reversed(tree.args)]
        elif kind(tree) == "Sum" and tree.shape == () and kind(tree.args[0]) in _STACKS:
            waiting += [(cp.sum(arg), above, path) for arg in reversed(tree.args[0].args)]
        elif len(varying) == 1 and kind(tree) not in _STACKS:
            waiting.append((tree.args[varying[0]], ((tree, varying[0]), *above), path))
        else:
            terms.append((_wrapped(tree, above), path))
    return terms


def _varies(tree: Tree) -> bool:
    return isinstance(tree, cp.Expression) and not tree.is_constant()


def _spread(tree: Tree, shape: tuple[int, ...]) -> Tree:
    return tree if tree.shape == shape else cp.broadcast_to(tree, shape)


def _wrapped(tree: Tree, above: tuple[tuple[Tree, int], ...]) -> Tree:
    for atom, place in above:
        if atom.args[place] is tree:
            tree = atom
        elif kind(atom) == kind(tree) == "NegExpression":
            tree = tree.args[0]
        elif not kind(atom).endswith("_wrap"):  # a claim about a sum says nothing of its terms
            tree = rebuilt(atom, [*atom.args[:place], tree, *atom.args[place + 1 :]])
    return tree

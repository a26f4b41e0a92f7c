"""Private copies of CVXPY trees, for the reference solve and the warm method's templates.

CVXPY's own `tree_copy` follows only `args` and keeps ids, so its copies share bounds, huber's
threshold, cone weights and inner problems with the original. These copies share only numbers.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp

from cvxonline._arrays import Array
from cvxonline._model.fields import fields_of, from_fields, nodes_in, substituted
from cvxonline._model.internals import (
    bottom_up,
    depth_first,
    everything,
    fresh_id,
    held,
    is_leaf,
    parameters_in,
)
from cvxonline._model.kinds import kind, standard_class

_ID_FIELDS = ("id", "constr_id")
_SUMS = ("AddExpression", "NegExpression", "multiply", "DivExpression", "Sum", "Hstack")


def nodes(root: Any) -> list[Any]:
    """Return every expression, constraint and problem under `root`, once each, children first."""
    return list(depth_first(nodes_in(root), lambda node: nodes_in(fields_of(node))))


def freezes_parameters(problem: cp.Problem) -> bool:
    """Would CVXPY's cache keep the first value of some parameter for good?"""
    trees = everything(problem)
    frozen = [part for tree in trees if not _keeps_symbols(tree) for part in held(tree)]
    frozen += [tree.args[0] for tree in trees if kind(tree) == "SuppFuncAtom"]
    # A quadratic form stays symbolic only as a term of the objective.
    outermost = bottom_up(problem.objective.expr, lambda tree: kind(tree) in _SUMS)
    inner = [arg for tree in outermost if kind(tree) not in _SUMS for arg in tree.args]
    frozen += [t.args[1] for t in everything(*inner, *problem.constraints) if kind(t) == "QuadForm"]
    return bool(parameters_in(*frozen))


def _keeps_symbols(tree: Any) -> bool:
    if kind(tree) == "huber":
        # CVXPY calls huber(constant, M) a constant, and then takes its epigraph all the same.
        varies = any(isinstance(node, cp.Variable) for node in everything(tree.args[0]))
        return varies and is_leaf(tree.M)
    return is_leaf(tree)


def without_copies(problem: cp.Problem, groups: Sequence[Sequence[Any]]) -> cp.Problem:
    """Return the problem over the first leaf of each group of copies."""
    if all(len(group) == 1 for group in groups):
        return problem
    return clone(problem, {id(leaf): group[0] for group in groups for leaf in group})


def clone(root: Any, replacements: Mapping[int, Any] | None = None) -> Any:
    """Copy a tree, or a list of trees, with fresh ids and no values, duals, callbacks or caches.

    `replacements` maps the Python `id` of a leaf to the expression that takes its place.
    """
    copies = dict(replacements or {})
    for node in nodes(root):
        if id(node) not in copies:
            copies[id(node)] = _rebuild(node, substituted(fields_of(node), copies))
    return substituted(root, copies)


def constant(value: Any) -> cp.Constant:
    """Return a constant that keeps a small real part."""
    return _keep_real_part(cp.Constant(value))


def semidefinite_constant(matrix: Array) -> cp.Expression:
    """Return a constant that CVXPY takes to be PSD without a test that rounding could fail."""
    leaf = constant(matrix)
    leaf._psd_test = True
    return leaf if leaf.is_complex() else cp.psd_wrap(leaf)  # The wrap cannot be complex.


def _rebuild(node: Any, fields: dict[str, Any]) -> Any:
    if isinstance(node, cp.Problem):
        return cp.Problem(**fields)
    for key in _ID_FIELDS:
        if key in fields:
            fields[key] = fresh_id()
    if isinstance(node, cp.Variable | cp.Parameter):
        fields["_value"] = None
    elif isinstance(node, cp.Constant):
        fields["_value"] = node.value
    cls = cp.Parameter if isinstance(node, cp.Parameter) else standard_class(node)
    copy = from_fields(cls, fields)
    return _keep_real_part(copy) if isinstance(copy, cp.Constant) else copy


def _keep_real_part(leaf: cp.Constant) -> cp.Constant:
    # CVXPY calls a constant imaginary, and drops the rest, if its real part is below 1e-5.
    if leaf.is_complex() and leaf.is_imag() and abs(leaf.value.real).max() > 0:
        leaf._imag = False
    return leaf

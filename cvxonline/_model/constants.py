"""Subexpressions with no variable, as numbers or as formulas of the parameters."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array
from cvxonline._errors import ParameterError
from cvxonline._graph.formula import Formula, Quantity, apply
from cvxonline._graph.linear import dense
from cvxonline._model.internals import (
    Tree,
    bottom_up,
    is_leaf,
    kind,
    numeric,
    operands,
    parameters_in,
)
from cvxonline._model.layout import describe

# These atoms take sparse values as they are. Any other gets dense ones.
_KEEP_SPARSE = {
    "MulExpression",
    "NegExpression",
    "multiply",
    "Sum",
    "AddExpression",
    "psd_wrap",
    "nsd_wrap",
    "symmetric_wrap",
}
# Past this many cells, a sparse matrix is not made dense to be transposed, multiplied or summed.
_MOST_DENSIFIED = 10_000


class Constants:
    """Evaluates each variable-free subexpression once."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Tree, Quantity]] = {}
        self._derived: dict[tuple[int, Callable[..., Any]], Tree] = {}

    def define(self, leaf: Tree, quantity: Quantity) -> None:
        # Holding the tree keeps its id from being reused.
        self._known[id(leaf)] = (leaf, quantity)

    def value(self, root: Tree) -> Quantity:
        """Return the value, in the expression's shape. A matrix may be sparse."""
        known = self._known
        if id(root) not in known:
            for tree in bottom_up(root, lambda tree: id(tree) not in known and _needs_args(tree)):
                if id(tree) not in known:
                    self.define(tree, self._evaluate(tree))
        return known[id(root)][1]

    def flat(self, tree: Tree) -> Quantity:
        """Return the value as a dense vector, in C order."""
        value = self.value(tree)
        if is_leaf(tree) and tree.ndim == 1 and not tree.attributes["sparsity"]:
            return value
        return apply(_flat, value)

    def derived(self, tree: Tree, function: Callable[[Any], Array]) -> Tree:
        """Return a leaf of the same shape that stands for function(tree)."""
        if (id(tree), function) not in self._derived:
            leaf = self._derived[id(tree), function] = cp.Parameter(tree.shape)
            self.define(leaf, apply(function, self.value(tree)))
        return self._derived[id(tree), function]

    def shapes(self) -> dict[Formula, tuple[int, ...]]:
        """Return the shape of each real value that depends on parameters."""
        moving = [pair for pair in self._known.values() if isinstance(pair[1], Formula)]
        return {formula: tree.shape for tree, formula in moving if not tree.is_complex()}

    def _evaluate(self, tree: Tree) -> Quantity:
        if is_leaf(tree):
            return _clean(tree.value, tree)
        if not _needs_args(tree):
            return np.ones(tree.shape)
        args = [self.value(arg) for arg in operands(tree)]
        if kind(tree) == "Promote":  # a view, since it often only scales a sparse matrix
            return apply(lambda value: np.broadcast_to(np.squeeze(value), tree.shape), *args)
        if kind(tree) == "huber":
            return apply(_huber, *args, self.value(tree.M))
        if kind(tree) == "Power":
            args.append(self.value(tree.p))
        return apply(atom_value, tree, *args)


def is_large_and_sparse(tree: Tree) -> bool:
    """Say whether a large matrix is made from a parameter that is declared sparse or diagonal."""
    if tree.ndim != 2 or tree.size <= _MOST_DENSIFIED:
        return False
    return any(p.attributes["sparsity"] or p.attributes["diag"] for p in tree.parameters())


def _needs_args(tree: Tree) -> bool:
    return tree.size > 0 and not (kind(tree) == "Power" and tree.p_used == 0)


def atom_value(atom: Tree, *values: Any) -> Any:
    """Return an atom's value from its operands', or raise if they are outside its domain."""
    name = kind(atom)
    if name == "transpose" and sp.issparse(values[0]) and atom.size > _MOST_DENSIFIED:
        return _clean(values[0].transpose() if _swaps_axes(atom) else values[0], atom)
    if name not in _KEEP_SPARSE or atom.ndim > 2:
        values = tuple(dense(value) for value in values)
    with np.errstate(all="ignore"):
        try:
            result = _clean(np.power(*values) if name == "Power" else numeric(atom, values), atom)
        except np.linalg.LinAlgError:
            result = np.array(np.nan)
    if name not in ("transpose", "NegExpression", "index", "reshape"):
        numbers = _numbers(result)
        if not np.isfinite(numbers).all() and (
            np.isnan(numbers).any() or all(np.isfinite(_numbers(value)).all() for value in values)
        ):
            names = ", ".join(repr(parameter.name()) for parameter in parameters_in(atom))
            raise ParameterError(
                f"{describe(atom)} is not finite at these values. Keep {names or 'it'} inside its "
                "domain."
            )
    return result


def _swaps_axes(transpose: Tree) -> bool:
    return transpose.axes is None or transpose.axes[0] % 2 == 1


def _clean(value: Any, tree: Tree) -> Any:
    dtype = complex if tree.is_complex() else float
    if sp.issparse(value) and tree.ndim == 2:
        return sp.csr_array(value if tree.is_complex() else value.real, dtype=dtype)
    value = np.asarray(dense(value))
    return np.asarray(value if tree.is_complex() else value.real, dtype).reshape(tree.shape)


def _numbers(value: Any) -> Array:
    return value.data if sp.issparse(value) else value


def _flat(value: Any) -> Array:
    return dense(value).ravel()


def _huber(value: Array, threshold: Array) -> Array:
    inner = np.minimum(abs(dense(value)), threshold)
    return inner * (2 * abs(dense(value)) - inner)

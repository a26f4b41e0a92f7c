"""Walks over CVXPY trees, and thin wrappers over its non-public atom classes and leaf storage.

Only `solve_results` also imports CVXPY's inner modules. A few read its private attributes, and need
the same care when it changes: `kinds`, `fields`, `leaves`, `cloning`, `outline`, `setter`,
`watching`, `solver_data` and `_prox.subproblem.canonical`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxonline._arrays import EPSILON, Array
from cvxonline._model.fields import fields_of, from_fields, nodes_in, substituted
from cvxonline._model.kinds import UNKNOWN, Tree, is_approximate, kind, standard_class
from cvxonline._model.versions import lacking

# Absolute. A perspective's value is taken at a scale of at least this, to avoid 0 / 0.
_PERSPECTIVE_SCALE_FLOOR = EPSILON
try:
    from cvxpy.atoms.affine.affine_atom import AffAtom
    from cvxpy.atoms.affine.wraps import (
        nonneg_wrap,
        nonpos_wrap,
        nsd_wrap,
        psd_wrap,
        skew_symmetric_wrap,
        symmetric_wrap,
    )
    from cvxpy.expressions.leaf import Leaf
    from cvxpy.lin_ops.lin_utils import ID_COUNTER
    from cvxpy.lin_ops.lin_utils import get_id as fresh_id
    from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS
except ImportError as error:
    raise ImportError(lacking(error)) from error


def is_leaf(tree: Tree) -> bool:
    return isinstance(tree, Leaf)


def is_affine_atom(tree: Tree) -> bool:
    return isinstance(tree, AffAtom)


def is_even_power(atom: Tree) -> bool:
    """Say whether the solver reads power(x, p) as |x|^p. Otherwise it requires x >= 0.

    This is not what `.domain` says: a rational p is even if its numerator is a power of two.
    """
    p = atom.p_used
    if p <= 1:
        return False
    return p.numerator.bit_count() == 1 if is_approximate(atom) else p % 2 == 0


def depth_first(
    roots: Sequence[Tree], children: Callable[[Tree], Sequence[Tree]], parents_first: bool = False
) -> Iterator[Tree]:
    """Yield each node once, from left to right: after its children, unless `parents_first`.

    It does not recurse, so a tree may be of any depth. `children` is called only when a node is
    reached, so it may depend on what the caller did with the nodes before.
    """
    seen: set[int] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        tree, finished = stack.pop()
        if finished:
            yield tree
        elif id(tree) not in seen:
            seen.add(id(tree))
            if parents_first:
                yield tree
            else:
                stack.append((tree, True))
            if below := children(tree):
                stack += [(child, False) for child in reversed(below)]


def bottom_up(root: Tree, enter: Callable[[Tree], bool] = lambda tree: True) -> Iterator[Tree]:
    """Yield each node once, after its arguments, going below only those that `enter` accepts."""
    return depth_first([root], lambda tree: tree.args if enter(tree) else ())


# Expressions that a node keeps beside its arguments.
_SETTINGS = {
    "huber": "M",
    "Power": "p",
    "perspective": "f",
    "PowCone3D": "alpha",
    "PowConeND": "alpha",
}


def held(tree: Tree) -> list[Tree]:
    """Return the trees that a node holds outside its `args`, which most of CVXPY overlooks."""
    if isinstance(tree, cp.Variable):
        return [bound for bound in tree.bounds or () if isinstance(bound, cp.Expression)]
    name = kind(tree)
    if name == "SuppFuncAtom":
        return tree._parent.constraints
    if name == UNKNOWN:
        usual = set(map(id, [*tree.args, *getattr(tree, "dual_variables", ())]))
        return [node for node in nodes_in(fields_of(tree)) if id(node) not in usual]
    return [getattr(tree, _SETTINGS[name])] if name in _SETTINGS else []


def below(tree: Tree, bounds: bool = True) -> list[Tree]:
    """Return the nodes right under a tree or a problem. `bounds` adds those of a variable."""
    if kind(tree) == "Problem":
        return [tree.objective, *tree.constraints]
    if isinstance(tree, cp.suppfunc):
        return [tree.x, *tree.constraints]
    return [*tree.args, *held(tree)] if tree.args or bounds else []


def operands(tree: Tree) -> list[Tree]:
    """Return the arguments. For an unknown node, add the trees that it holds and that can move."""
    if kind(tree) != UNKNOWN:
        return tree.args
    return tree.args + [
        part
        for part in held(tree)
        if any(isinstance(leaf, cp.Variable | cp.Parameter) for leaf in everything(part))
    ]


def everything(*roots: Tree, bounds: bool = True) -> list[Tree]:
    """Return every node under these trees or problems, held ones too, once each, parents first.

    `bounds` says whether to go into the bounds of variables.
    """
    return list(depth_first(roots, lambda tree: below(tree, bounds), parents_first=True))


def parameters_in(*roots: Tree, bounds: bool = True) -> list[Tree]:
    """Return the parameters under these trees, with those that `.parameters()` misses."""
    return [tree for tree in everything(*roots, bounds=bounds) if isinstance(tree, cp.Parameter)]


def all_parameters(problem: Tree, trees: Sequence[Tree] = ()) -> list[Tree]:
    """Return `problem.parameters()`, then those that it misses among `everything(problem)`."""
    found = [tree for tree in trees or everything(problem) if isinstance(tree, cp.Parameter)]
    return list({id(parameter): parameter for parameter in problem.parameters() + found}.values())


def hidden_parameters(tree: Tree) -> list[Tree]:
    """Return parameters that CVXPY turns into numbers when it canonicalises this node."""
    has_shape = kind(tree) in ("SuppFuncAtom", "perspective", "PowCone3D", "PowConeND")
    return parameters_in(*held(tree)) if has_shape else []


def reserve_ids(trees: Sequence[Tree]) -> None:
    """Keep new leaves and constraints from taking the ids of trees made in another process."""
    duals = [dual for tree in trees for dual in getattr(tree, "dual_variables", ())]
    largest = max(getattr(tree, "id", 0) for tree in [*trees, *duals])
    ID_COUNTER.count = max(ID_COUNTER.count, largest + 1)


def rebuilt(tree: Tree, args: Sequence[Tree]) -> Tree:
    """Return the same atom or constraint, in CVXPY's own class, on other `operands`."""
    cls = standard_class(tree)
    if kind(tree) == "SuppFuncAtom":
        return cls(args[0], tree._parent)
    if kind(tree) == UNKNOWN:  # its `copy` may lose what its constructor was given
        replacements = dict(zip(map(id, operands(tree)), args))
        copy = from_fields(cls, substituted(fields_of(tree), replacements))
    else:
        standard: Tree = tree if tree.__class__ is cls else from_fields(cls, fields_of(tree))
        copy = standard.copy(list(args))
    if isinstance(tree, cp.Constraint):
        copy.id = fresh_id()  # a copy keeps its id, and ids must not repeat in a problem
    return copy


def at_values(tree: Tree, values: Sequence[Any]) -> Tree:
    """Return a node with these numbers as its `operands`, for CVXPY to evaluate."""
    return rebuilt(tree, [cp.Constant(value) for value in values])


def sum_of(terms: Sequence[Tree]) -> Tree:
    """Add scalar terms in linear time, which repeated `+` does not."""
    if len(terms) < 2:
        return terms[0] if terms else cp.Constant(0.0)
    return standard_class(terms[0] + terms[1])(terms)


def like(model: Tree, expression: Tree) -> Tree:
    """Let an expression claim the sign and symmetry that CVXPY proved for `model`."""
    if model.is_nonneg():
        expression = nonneg_wrap(expression)
    if model.is_nonpos():
        expression = nonpos_wrap(expression)
    if model.ndim != 2 or model.shape[0] != model.shape[1] or model.size == 1:
        return expression
    # CVXPY calls any block of a PSD variable PSD, and the wrap would claim symmetry as well.
    if model.is_constant() and (model.is_psd() or model.is_nsd()):
        return psd_wrap(expression) if model.is_psd() else nsd_wrap(expression)
    return (
        symmetric_wrap(expression) if model.is_hermitian() or model.is_symmetric() else expression
    )


def hermitian_parts(model: Tree, real: Tree, imaginary: Tree) -> tuple[Tree, Tree]:
    """Mark the two parts of a Hermitian matrix with what is known of them."""
    wrap = symmetric_wrap
    if not isinstance(model, cp.Constant):  # whose real part can be tested, if that is ever needed
        wrap = psd_wrap if model.is_psd() else nsd_wrap if model.is_nsd() else symmetric_wrap
    return wrap(real), skew_symmetric_wrap(imaginary)


def real_parts(tree: Tree, real: list[Tree], imaginary: list[Tree]) -> tuple[Any, Any] | None:
    """Return a node's real and imaginary parts from its arguments', or None if it has no rule.

    A part that is None is zero.
    """
    if kind(tree) in ("psd_wrap", "nsd_wrap"):
        zero = cp.Constant(np.zeros(tree.shape))
        return hermitian_parts(tree, zero if real[0] is None else real[0], imaginary[0])
    if kind(tree).endswith(("Wrap", "_wrap")) and standard_class(tree) not in CANON_METHODS:
        return real[0], imaginary[0]
    if (rule := CANON_METHODS.get(standard_class(tree))) and type(tree) not in CANON_METHODS:
        tree = rebuilt(tree, tree.args)
    return rule(tree, real, imaginary, {tree.id: fresh_id()}) if rule else None


def numeric(atom: Tree, values: Sequence[Any]) -> Any:
    """Return an atom's value from those of its `operands`, touching no leaf."""
    name = kind(atom)
    if name == "SuppFuncAtom" or (name == UNKNOWN and not _is_numeric(atom, len(values))):
        return at_values(atom, values).value
    if name == "perspective":
        scale, f = max(float(np.squeeze(values[0])), _PERSPECTIVE_SCALE_FLOOR), atom.f
        known = {id(arg): value / scale for arg, value in zip(atom.args[1:], values[1:])}
        for node in bottom_up(f, lambda node: not node.is_constant()):
            if id(node) not in known:
                constant = node.is_constant()
                known[id(node)] = (
                    node.value if constant else numeric(node, [known[id(a)] for a in node.args])
                )
        return scale * known[id(f)]
    return atom.numeric(list(values))


def _is_numeric(atom: Tree, count: int) -> bool:
    """Say whether an atom's value is what `numeric` makes of its arguments' values."""
    return count == len(atom.args) and type(atom)._value_impl is AffAtom._value_impl


def index_key(atom: Tree) -> Any:
    """Return the NumPy key that an `index` or `special_index` stands for."""
    return atom._orig_key if kind(atom) == "index" else atom.key


def entries_used(atom: Tree, place: int) -> Array:
    """Return the positions that an atom reads in an argument. A zero weight leaves one out."""
    positions = np.arange(atom.args[place].size)
    if kind(atom) != "GeoMean":
        return positions
    kept = atom._aligned_arg(cp.Constant(positions.reshape(atom.args[0].shape)))
    return np.sort(kept.value, axis=None).astype(int)


def support_set(atom: Tree) -> tuple[Tree, list[Tree]]:
    """Return the variable and the constraints of the set that a support function is of."""
    return atom._parent.x, atom._parent.constraints


def stored_entries(leaf: Tree) -> tuple[Array, ...] | None:
    """Return the positions that a `sparsity` leaf stores, in CVXPY's order."""
    # Copies, since SciPy cannot index by a large array that came through pickle.
    return leaf.sparse_idx and tuple(map(np.array, leaf.sparse_idx))


# A leaf's attribute dictionary holds its value under this key. Going there directly skips the
# setter's checks, which cost more than a whole tick.
VALUE = "_value"


def atom_domain(atom: Tree) -> list[Tree]:
    """Return the convex constraints that this atom itself puts on its arguments."""
    return [constraint for constraint in atom._domain() if constraint.is_dcp()]

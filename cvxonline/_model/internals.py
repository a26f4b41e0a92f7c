"""What the compiler uses of CVXPY's non-public parts: atom classes, leaf storage, cone data."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.wraps import (
    nonneg_wrap,
    nonpos_wrap,
    nsd_wrap,
    psd_wrap,
    skew_symmetric_wrap,
    symmetric_wrap,
)
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.expressions.leaf import Leaf
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS

from cvxonline._arrays import Array

# A node of a CVXPY tree: an expression, or a constraint at the root.
Tree = Any


def kind(tree: Tree) -> str:
    """Return the name under which the rule tables list a node.

    The match is exact, because CVXPY's subclasses change the meaning: log1p is a log.
    """
    known = type(tree).__module__.startswith("cvxpy.")
    return type(tree).__name__.removesuffix("Approx") if known else "unknown"


def is_leaf(tree: Tree) -> bool:
    return isinstance(tree, Leaf)


def bottom_up(root: Tree, enter: Callable[[Tree], bool] = lambda tree: True) -> Iterator[Tree]:
    """Yield each node once, after its arguments, going below only those that `enter` accepts."""
    seen: set[int] = set()
    stack = [(root, False)]
    while stack:
        tree, finished = stack.pop()
        if finished:
            yield tree
        elif id(tree) not in seen:
            seen.add(id(tree))
            stack.append((tree, True))
            if enter(tree):
                stack += [(arg, False) for arg in reversed(tree.args)]


def rebuilt(tree: Tree, args: Sequence[Tree]) -> Tree:
    """Return the same atom or constraint on other arguments."""
    if isinstance(tree, SuppFuncAtom):
        return SuppFuncAtom(args[0], tree._parent)
    copy = tree.copy(list(args))
    if isinstance(tree, cp.Constraint):
        copy.id = cp.Variable().id  # a copy keeps its id, and ids must not repeat in a problem
    return copy


def sum_of(terms: Sequence[Tree]) -> Tree:
    """Add scalar terms in linear time, which repeated `+` does not."""
    return AddExpression(terms) if len(terms) > 1 else terms[0] if terms else cp.Constant(0.0)


def like(model: Tree, expression: Tree) -> Tree:
    """Let an expression claim the sign and symmetry that CVXPY proved for `model`."""
    if model.ndim == 2 and model.shape[0] == model.shape[1] > 1:
        if model.is_psd():
            return psd_wrap(expression)
        if model.is_nsd():
            return nsd_wrap(expression)
        if model.is_symmetric() and not (model.is_nonneg() or model.is_nonpos()):
            return symmetric_wrap(expression)
    if model.is_nonneg():
        return nonneg_wrap(expression)
    return nonpos_wrap(expression) if model.is_nonpos() else expression


def hermitian_parts(model: Tree, real: Tree, imaginary: Tree) -> tuple[Tree, Tree]:
    """Mark the two parts of a Hermitian matrix with what is known of them."""
    wrap = psd_wrap if model.is_psd() else nsd_wrap if model.is_nsd() else symmetric_wrap
    return wrap(real), skew_symmetric_wrap(imaginary)


def real_parts(tree: Tree, real: list[Tree], imaginary: list[Tree]) -> tuple[Any, Any]:
    """Return a node's real and imaginary parts from its arguments'. None stands for zero."""
    if type(tree) not in CANON_METHODS:
        return rebuilt(tree, real), None
    return CANON_METHODS[type(tree)](tree, real, imaginary, {tree.id: cp.Variable().id})


def hidden_parameters(tree: Tree) -> list[Tree]:
    """Return parameters that CVXPY turns into numbers when it canonicalises this node."""
    if isinstance(tree, SuppFuncAtom):
        return [p for constraint in tree._parent.constraints for p in constraint.parameters()]
    if kind(tree) == "perspective":
        return tree.f.parameters()
    return tree.alpha.parameters() if kind(tree) in ("PowCone3D", "PowConeND") else []


def numeric(atom: Tree, values: Sequence[Any]) -> Any:
    """Return an atom's value from its arguments' values, touching no leaf."""
    if isinstance(atom, SuppFuncAtom):
        return SuppFuncAtom(cp.Constant(values[0]), atom._parent).value
    if kind(atom) == "perspective":
        scale, f = max(float(np.squeeze(values[0])), np.finfo(float).eps), atom.f
        known = {id(arg): value / scale for arg, value in zip(atom.args[1:], values[1:])}
        for node in bottom_up(f, lambda node: not node.is_constant()):
            if id(node) not in known:
                constant = node.is_constant()
                known[id(node)] = (
                    node.value if constant else numeric(node, [known[id(a)] for a in node.args])
                )
        return scale * known[id(f)]
    return atom.numeric(list(values))


def stored_entries(leaf: Tree) -> tuple[Array, ...] | None:
    """Return the positions that a `sparsity` leaf stores, in CVXPY's order."""
    return leaf.sparse_idx


def callback(parameter: Tree) -> Callable[[], Any] | None:
    return parameter._callback if isinstance(parameter, cp.CallbackParam) else None


# A leaf's attribute dictionary holds its value under this key. Going there directly skips the
# setter's checks, which cost more than a whole tick.
VALUE = "_value"


def record_solve(problem: Tree, value: float, status: str) -> None:
    """Set `problem.value` and `problem.status`, as a solver would."""
    problem._value, problem._status = value, status


class Tensor(NamedTuple):
    """Entries of a matrix, each a weight times one entry of (parameters, 1) in Fortran order."""

    rows: Array
    cols: Array
    entry: Array
    weights: Array


class ConeProgram(NamedTuple):
    """Minimise u'Pu / 2 + q'u subject to A (u, 1) in the cones, in SCS's order."""

    size: int
    height: int
    P: Tensor
    q: Tensor
    A: Tensor
    cones: Any
    variable_start: dict[int, int]
    parameter_start: dict[int, int]
    parameter_size: int


def cone_program(problem: Tree, quadratic: bool) -> ConeProgram:
    """Canonicalise a DPP problem once, for every value of its parameters."""
    options = {"use_quad_obj": quadratic}
    data = problem.get_problem_data(cp.SCS, enforce_dpp=True, solver_opts=options)[0]
    program, size = data["param_prob"], data["param_prob"].x.size

    def tensor(matrix: Any, height: int) -> Tensor:
        coo = sp.coo_array((1, 1) if matrix is None else matrix)
        cols, rows = np.divmod(coo.row.astype(np.int64), max(height, 1))
        return Tensor(rows, cols, coo.col.astype(np.int64), coo.data)

    height = program.A.shape[0] // (size + 1)
    return ConeProgram(
        size,
        height,
        tensor(program.P, size),
        tensor(program.q, 1),
        tensor(program.A, height),
        data["dims"],
        program.var_id_to_col,
        program.param_id_to_col,
        program.total_param_size,
    )

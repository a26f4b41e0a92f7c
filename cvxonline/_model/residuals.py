"""How far a point is from meeting each kind of constraint."""

from collections.abc import Callable, Sequence

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.entries import vstack
from cvxonline._graph.graph import Form, Operation
from cvxonline._model.checks import INEQUALITIES
from cvxonline._model.internals import Tree, at_values, kind, operands
from cvxonline._model.lowering import Lowering, indices

# Absolute. Eigenvalues are raised to this before the violation of a cone takes their log or root.
_LOG_EIGENVALUE_FLOOR = 1e-30


def excess(lowering: Lowering, constraint: Tree) -> Form:
    """Return the form that an inequality keeps at or below zero, or an equality at zero."""
    form = lowering.form(constraint.expr)
    return -form if kind(constraint) == "NonNeg" else form


def cone_rows(constraint: Tree, place: int = 1) -> Array:
    """Return the positions in the matrix argument of a cone constraint, one row for each cone."""
    index = indices(constraint.args[place].shape)
    return index.reshape(1, -1) if index.ndim < 2 else index if constraint.axis else index.T


def residual(lowering: Lowering, parts: Sequence[Tree]) -> Form:
    """Return a form whose largest entry, where positive, is a constraint's violation.

    `parts` are the real constraints that it became.
    """
    if [kind(part) for part in parts] == ["Equality", "Equality"]:
        sides = [excess(lowering, part) for part in parts]
        return _node(lowering, np.hypot, sides, sides[0].height)
    return vstack([_residual(lowering, part) for part in parts])


def _node(lowering: Lowering, value: Callable[..., Array], args: list[Form], size: int) -> Form:
    operation = Operation()
    operation.name, operation.value = "violation", value
    return lowering.graph.node(operation, args, size)


def _residual(lowering: Lowering, constraint: Tree) -> Form:
    name = kind(constraint)
    if name in INEQUALITIES:
        return excess(lowering, constraint)
    if name in ("Equality", "Zero"):
        return vstack([excess(lowering, constraint), -excess(lowering, constraint)])
    distance, parts = _DISTANCES.get(name, _own_residual), operands(constraint)

    def value(*args: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.max(distance(constraint, *args), initial=0).reshape(1)

    return _node(lowering, value, [lowering.form(arg) for arg in parts], 1)


def _own_residual(constraint: Tree, *flats: Array) -> Array:
    values = [flat.reshape(part.shape) for flat, part in zip(flats, operands(constraint))]
    return np.asarray(at_values(constraint, values).violation(), float)


def _second_order(constraint: Tree, bound: Array, vectors: Array) -> Array:
    norms = np.linalg.norm(vectors[cone_rows(constraint)], axis=1)
    return np.where(norms < -bound, np.hypot(norms, bound), (norms - bound) / 2**0.5)


def _symmetric(constraint: Tree, flat: Array) -> Array:
    matrix = flat.reshape(constraint.args[0].shape)
    return (matrix + np.swapaxes(matrix, -1, -2)) / 2


def _exponential(constraint: Tree, x: Array, y: Array, z: Array) -> Array:
    """The shortest of three moves into the cone, which bounds the distance to it."""
    flat = np.sqrt(np.maximum(x, 0) ** 2 + y**2 + np.minimum(z, 0) ** 2)
    raised = np.where(y > 0, y * np.exp(x / y) - z, np.inf)
    lowered = np.where((y > 0) & (z > 0), x - y * np.log(z / y), np.inf)
    return np.minimum(flat, np.minimum(raised, lowered))


def _power(bases: Array, powers: Array, z: Array) -> Array:
    """The shorter of shrinking z and raising every base, which bounds the distance to the cone."""
    inside = np.maximum(bases, 0)
    shrunk = abs(z) - (inside**powers).prod(axis=1)
    raised = np.linalg.norm(np.maximum(abs(z)[:, None] - inside, 0), axis=1)
    return np.hypot(np.minimum(shrunk, raised).clip(0), np.linalg.norm(bases - inside, axis=1))


def _power_3d(constraint: Tree, x: Array, y: Array, z: Array) -> Array:
    alpha = np.ravel(constraint.alpha.value)
    return _power(np.column_stack([x, y]), np.column_stack([alpha, 1 - alpha]), z)


def _power_nd(constraint: Tree, bases: Array, z: Array) -> Array:
    index = cone_rows(constraint, 0)
    return _power(bases[index], np.ravel(constraint.alpha.value)[index], z)


def _operator_entropy(constraint: Tree, *flats: Array) -> Array:
    X, Y, Z = (_symmetric(constraint, flat) for flat in flats)

    def of(function: Callable[[Array], Array], matrix: Array) -> Array:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * function(np.maximum(values, _LOG_EIGENVALUE_FLOOR)) @ vectors.T

    root, inverse = of(np.sqrt, X), of(lambda values: values**-0.5, X)
    return -np.linalg.eigvalsh(Z + root @ of(np.log, inverse @ Y @ inverse) @ root)


_DISTANCES: dict[str, Callable[..., Array]] = {
    "SOC": _second_order,
    "PSD": lambda constraint, flat: -np.linalg.eigvalsh(_symmetric(constraint, flat)),
    "ExpCone": _exponential,
    "PowCone3D": _power_3d,
    "PowConeND": _power_nd,
    "RelEntrConeQuad": lambda constraint, x, y, z: _exponential(constraint, -z, x, y),
    "OpRelEntrConeQuad": _operator_entropy,
}

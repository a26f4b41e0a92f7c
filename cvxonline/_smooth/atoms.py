"""The rule for each smooth atom: its form, in terms of the smooth operations.

A rule returns None where it does not cover a use of the atom, which sends the term to h.
"""

from operator import neg

import cvxpy as cp
import numpy as np

from cvxonline._arrays import Array
from cvxonline._errors import ParameterError
from cvxonline._graph.entries import Entries
from cvxonline._graph.formula import apply, is_fixed
from cvxonline._graph.graph import Form
from cvxonline._graph.linear import dense, is_flat_cheaply, scale
from cvxonline._model.affine import add_up, reduced
from cvxonline._model.internals import Tree, is_even_power, is_leaf, kind
from cvxonline._model.layout import describe
from cvxonline._model.lowering import Lowering, Rule, indices
from cvxonline._smooth import scalars
from cvxonline._smooth.even import applied, even, squares
from cvxonline._smooth.operations import (
    Entrywise,
    HalfQuadraticForm,
    LogSumExp,
    NegativeLogDet,
)
from cvxonline._smooth.scalars import Scalar

# Quadratic forms up to this order, if a loop makes many, become sums of squares, which stack.
_LARGEST_FACTORED = 44


def _entrywise(scalar: Scalar, sign: float = 1.0, shift: float = 0.0) -> Rule:
    def rule(lowering: Lowering, atom: Tree) -> Form:
        graph = lowering.graph
        form = lowering.form(atom.args[0])
        if shift:
            form = form + graph.constant(np.full(atom.size, shift))
        return applied(graph, Entrywise(scalar), form).times(sign)

    return rule


def _power(lowering: Lowering, atom: Tree) -> Form | None:
    graph, arg, p = lowering.graph, atom.args[0], float(atom.p_used)
    form = lowering.form(arg)
    if p == 1:
        return form
    if p < 1:
        return applied(graph, Entrywise(scalars.power(p)), form).times(1.0 if p < 0 else -1.0)
    if p != 2 and kind(arg) == "Pnorm" and float(arg.p) == p:
        powers = even(graph, Entrywise(scalars.power(p)), lowering.form(arg.args[0]))
        return add_up(powers, reduced(arg))
    if not arg.is_nonneg():
        if not arg.is_affine() and atom.is_incr(0):
            return None  # the solver means pos(arg) in some entries, and arg >= 0 in others
        if not is_even_power(atom):
            # The plan imposes arg >= 0, which it can only do for a matrix that it can write down.
            closed = Entrywise(scalars.one_sided(scalars.power(p), closed=True))
            return applied(graph, closed, form) if is_flat_cheaply(graph, form) else None
    return squares(graph, form) if p == 2 else even(graph, Entrywise(scalars.power(p)), form)


def _huber(lowering: Lowering, atom: Tree) -> Form:
    graph, form = lowering.graph, lowering.form(atom.args[0])
    threshold = lowering.constants.value(atom.M)
    threshold = apply(np.squeeze, threshold) if atom.M.ndim else threshold
    unit = 1.0
    if is_fixed(threshold) and threshold > 0 and lowering.is_common("huber"):
        unit, threshold = float(threshold), np.ones(())  # only equal thresholds stack
    outer = Entrywise(scalars.HALF_HUBER, threshold)
    return even(graph, outer, form.times(1 / unit)).times(2 * unit**2)


def _quad_over_lin(lowering: Lowering, atom: Tree) -> Form | None:
    numerator, denominator = atom.args
    if not denominator.is_constant():
        return None
    if not numerator.size:
        return Entries.empty(atom.size)

    def inverse(value: Array) -> Array:
        if not value[0] > 0:
            raise ParameterError(f"The denominator of {describe(atom)} must be positive.")
        return 1 / value

    graph = lowering.graph
    factor = graph.slot(apply(inverse, lowering.constants.flat(denominator)), 1)
    sums = add_up(squares(graph, lowering.form(numerator)), reduced(atom))
    return scale(graph, sums, factor.take(np.zeros(atom.size, int)))


def _quad_form(lowering: Lowering, atom: Tree) -> Form:
    vector, matrix = atom.args
    sign = 1.0 if atom.is_convex() else -1.0
    if vector.is_affine() and vector.size <= _LARGEST_FACTORED and lowering.is_common("quad_form"):
        root = lowering.constants.derived(matrix, _root if sign > 0 else _negated_root)
        return _sum_of_squares(lowering, root, vector).times(sign)
    value = lowering.constants.value(matrix)
    if not (is_leaf(matrix) and matrix.parameters()):  # a parameter is made symmetric on intake
        value = apply(lambda P: (P + P.T) / 2, value)
    operation = HalfQuadraticForm(value if sign > 0 else apply(neg, value), vector.size)
    return applied(lowering.graph, operation, lowering.form(vector)).times(2 * sign)


def _root(P: Array) -> Array:
    """Return R with R' R = P."""
    values, vectors = np.linalg.eigh(dense(P + P.T) / 2)
    return (vectors * np.sqrt(np.maximum(values, 0))).T


def _negated_root(P: Array) -> Array:
    return _root(-P)


def _sum_of_squares(lowering: Lowering, matrix: Tree, vectors: Tree) -> Form:
    """Return the form of sum_squares(matrix @ vectors)."""
    return add_up(
        squares(lowering.graph, lowering.form(matrix @ vectors)), indices((1, vectors.size))
    )


def _matrix_frac(lowering: Lowering, atom: Tree) -> Form | None:
    vectors, matrix = atom.args
    if not matrix.is_constant():
        return None
    if is_fixed(value := lowering.constants.value(matrix)) and not _is_definite(value):
        return None  # it then confines the vectors to its range

    def whitening(P: Array) -> Array:
        if not _is_definite(P):
            raise ParameterError(f"The matrix in {describe(atom)} must be positive definite.")
        return np.linalg.inv(np.linalg.cholesky(dense(P + P.T) / 2))

    return _sum_of_squares(lowering, lowering.constants.derived(matrix, whitening), vectors)


def _is_definite(P: Array) -> bool:
    return NegativeLogDet(P.shape[0]).inside(dense(P))


def _log_sum_exp(lowering: Lowering, atom: Tree) -> Form:
    index = reduced(atom)
    form = lowering.form(atom.args[0]).take(index.ravel())
    return applied(lowering.graph, LogSumExp(index.shape[1]), form)


def _log_det(lowering: Lowering, atom: Tree) -> Form | None:
    matrix = atom.args[0]
    if matrix.ndim != 2:
        return None
    return -applied(lowering.graph, NegativeLogDet(matrix.shape[0]), lowering.form(matrix))


def _relative_entropy(with_difference: bool) -> Rule:
    """x log(x / y), plus y - x for kl_div, where one argument is a positive constant."""

    def rule(lowering: Lowering, atom: Tree) -> Form | None:
        graph = lowering.graph
        x, y = (lowering.spread(arg, atom.shape) for arg in atom.args)
        if _is_positive(lowering, atom.args[1]):
            logs = lowering.spread(cp.log(atom.args[1]), atom.shape)
            form = applied(graph, Entrywise(scalars.NEGATIVE_ENTROPY), x) - scale(graph, x, logs)
        elif _is_positive(lowering, atom.args[0]):
            entropy = lowering.spread(cp.entr(atom.args[0]), atom.shape)
            form = scale(graph, applied(graph, Entrywise(scalars.NEGATIVE_LOG), y), x) - entropy
        else:
            return None
        return form + y - x if with_difference else form

    return rule


def _is_positive(lowering: Lowering, tree: Tree) -> bool:
    """Say whether a tree is a positive constant, or a parameter that is declared to be one."""
    if tree.is_constant() and is_fixed(value := lowering.constants.value(tree)):
        return bool((dense(value) > 0).all())
    return isinstance(tree, cp.Parameter) and tree.attributes["pos"]


SMOOTH_RULES: dict[str, Rule] = {
    "exp": _entrywise(scalars.EXP),
    "logistic": _entrywise(scalars.LOGISTIC),
    "xexp": _entrywise(scalars.XEXP),
    "log": _entrywise(scalars.NEGATIVE_LOG, sign=-1.0),
    "log1p": _entrywise(scalars.NEGATIVE_LOG, sign=-1.0, shift=1.0),
    "entr": _entrywise(scalars.NEGATIVE_ENTROPY, sign=-1.0),
    "kl_div": _relative_entropy(with_difference=True),
    "rel_entr": _relative_entropy(with_difference=False),
    "Power": _power,
    "huber": _huber,
    "quad_over_lin": _quad_over_lin,
    "QuadForm": _quad_form,
    "MatrixFrac": _matrix_frac,
    "log_sum_exp": _log_sum_exp,
    "log_det": _log_det,
}

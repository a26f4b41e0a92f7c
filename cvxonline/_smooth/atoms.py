"""The rule for each smooth atom: its form, in terms of the smooth operations.

A rule returns None where it does not cover a use of the atom, which sends the term to h.
"""

from operator import neg

import numpy as np
import scipy.linalg

from cvxonline._arrays import Array
from cvxonline._errors import ParameterError
from cvxonline._model.affine import Rule, add_up, indices, matrix_product, reduced
from cvxonline._model.entries import Entries, total
from cvxonline._model.formula import apply, is_fixed
from cvxonline._model.graph import Form, Graph
from cvxonline._model.internals import Tree, is_leaf
from cvxonline._model.kinks import Kink, members
from cvxonline._model.layout import describe
from cvxonline._model.linear import MatrixProduct, Scale, dense, scale
from cvxonline._model.lowering import Lowering
from cvxonline._smooth import scalars
from cvxonline._smooth.operations import (
    Entrywise,
    HalfQuadraticForm,
    LogSumExp,
    NegativeLogDet,
    Radial,
    Smooth,
)
from cvxonline._smooth.scalars import HALF_SQUARE, Scalar


def _node(graph: Graph, operation: Smooth, form: Form) -> Form:
    return graph.node(operation, [form], form.height // operation.width)


def _entrywise(scalar: Scalar, sign: float = 1.0, shift: float = 0.0) -> Rule:
    def rule(lowering: Lowering, atom: Tree) -> Form:
        graph = lowering.graph
        form = lowering.form(atom.args[0]) + graph.constant(np.full(atom.size, shift))
        return _node(graph, Entrywise(scalar), form).times(sign)

    return rule


def _even(graph: Graph, outer: Entrywise, form: Form) -> Form:
    """Apply an even function. It is flat at zero, so it hides the kink of abs, pos or a norm."""
    alone = form.counts() == 1
    plain = np.ones(form.height, bool)
    parts = []

    def put(rows: Array, values: Form) -> None:
        parts.append(Entries(form.height, rows[values.rows], values.cols, values.values))

    for source, block in (
        graph.blocks(form.where(alone[form.rows])) if not graph.is_affine(form) else ()
    ):
        inner, factor = source.operation, graph.constant(block.values)
        if isinstance(inner, Scale) and source.curved:
            factor = scale(graph, factor, source.args[1].take(block.cols))
            picked = source.args[0].take(block.cols)
            under = graph.blocks(picked)
            if len(under) != 1 or (picked.counts() != 1).any():
                continue
            source, inner = under[0][0], under[0][0].operation
            factor = factor.times(under[0][1].values)
            block = Entries(block.height, block.rows, under[0][1].cols, block.values)
        if isinstance(inner, Kink) and inner.name in ("abs", "pos", "l2"):
            size = graph.node(Kink("abs"), [factor], factor.height)
            arg = source.args[0].take(members(block.cols, inner.width))
            arg = scale(graph, arg, size.take(np.arange(size.height).repeat(inner.width)))
            put(block.rows, _over_kink(graph, outer, inner, arg))
            plain[block.rows] = False
    if plain.any():
        put(np.flatnonzero(plain), _node(graph, outer, form.take(np.flatnonzero(plain))))
    return total(parts)


def _over_kink(graph: Graph, outer: Entrywise, kink: Kink, arg: Form) -> Form:
    if kink.name == "pos":
        return _node(graph, Entrywise(scalars.one_sided(outer.scalar), *outer.extras), arg)
    if kink.name == "abs" or outer.scalar is HALF_SQUARE:
        return add_up(_even(graph, outer, arg), indices((arg.height // kink.width, kink.width)))
    return _node(graph, Radial(outer, kink.width), arg)


def _squares(graph: Graph, form: Form) -> Form:
    return _even(graph, Entrywise(HALF_SQUARE), form).times(2.0)


def _power(lowering: Lowering, atom: Tree) -> Form:
    graph, arg, p = lowering.graph, atom.args[0], float(atom.p_used)
    form = lowering.form(arg)
    if p == 1:
        return form
    if p == 2:
        return _squares(graph, form)
    if p < 1:
        return _node(graph, Entrywise(scalars.power(p)), form).times(1.0 if p < 0 else -1.0)
    if arg.is_nonneg() or np.log2(p) % 1 == 0:
        return _even(graph, Entrywise(scalars.power(p)), form)
    return _node(graph, Entrywise(scalars.one_sided(scalars.power(p), closed=True)), form)


def _huber(lowering: Lowering, atom: Tree) -> Form:
    threshold = apply(np.squeeze, lowering.constants.value(atom.M))
    outer = Entrywise(scalars.HALF_HUBER, threshold)
    return _even(lowering.graph, outer, lowering.form(atom.args[0])).times(2.0)


def _quad_over_lin(lowering: Lowering, atom: Tree) -> Form | None:
    numerator, denominator = atom.args
    if not denominator.is_constant():
        return None
    if not numerator.size:
        return Entries.empty(atom.size)

    def inverse(value: Array) -> Array:
        if value[0] <= 0:
            raise ParameterError(f"The denominator of {describe(atom)} must be positive.")
        return 1 / value

    graph = lowering.graph
    factor = graph.slot(apply(inverse, lowering.constants.flat(denominator)), 1)
    sums = add_up(_squares(graph, lowering.form(numerator)), reduced(atom))
    return scale(graph, sums, factor.take(np.zeros(atom.size, int)))


def _quad_form(lowering: Lowering, atom: Tree) -> Form:
    vector, matrix = atom.args
    value = lowering.constants.value(matrix)
    if not (is_leaf(matrix) and matrix.parameters()):  # a parameter is made symmetric on intake
        value = apply(lambda P: (P + P.T) / 2, value)
    if not atom.is_convex():
        value = apply(neg, value)
    form = _node(lowering.graph, HalfQuadraticForm(value, vector.size), lowering.form(vector))
    return form.times(2.0 if atom.is_convex() else -2.0)


def _matrix_frac(lowering: Lowering, atom: Tree) -> Form | None:
    vectors, matrix = atom.args
    if not matrix.is_constant():
        return None

    def whitening(P: Array) -> Array:
        try:
            root = np.linalg.cholesky(dense(P + P.T) / 2)
        except np.linalg.LinAlgError:
            raise ParameterError(
                f"The matrix in {describe(atom)} must be positive definite."
            ) from None
        return scipy.linalg.solve_triangular(root, np.eye(order), lower=True)

    order = matrix.shape[0]
    operand = apply(whitening, lowering.constants.value(matrix))
    product = MatrixProduct(operand, True, order, order, vectors.size // order)
    squares = _squares(lowering.graph, matrix_product(lowering, product, vectors))
    return add_up(squares, indices((1, vectors.size)))


def _log_sum_exp(lowering: Lowering, atom: Tree) -> Form:
    index = reduced(atom)
    form = lowering.form(atom.args[0]).take(index.ravel())
    return _node(lowering.graph, LogSumExp(index.shape[1]), form)


def _log_det(lowering: Lowering, atom: Tree) -> Form | None:
    matrix = atom.args[0]
    if matrix.ndim != 2:
        return None
    return -_node(lowering.graph, NegativeLogDet(matrix.shape[0]), lowering.form(matrix))


def _relative_entropy(with_difference: bool) -> Rule:
    """x log(x / y), plus y - x for kl_div, where one argument is a positive constant."""

    def rule(lowering: Lowering, atom: Tree) -> Form | None:
        graph = lowering.graph
        x, y = (lowering.spread(arg, atom.shape) for arg in atom.args)
        if graph.is_number(y).all() and (graph.numbers(y) > 0).all():
            entropy = _node(graph, Entrywise(scalars.NEGATIVE_ENTROPY), x)
            form = entropy - x.times(np.log(graph.numbers(y)))
        elif graph.is_number(x).all() and ((known := graph.numbers(x)) > 0).all():
            barrier = _node(graph, Entrywise(scalars.NEGATIVE_LOG), y)
            form = barrier.times(known) + graph.constant(known * np.log(known))
        else:
            return None
        return form + y - x if with_difference else form

    return rule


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

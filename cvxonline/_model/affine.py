"""The rule for each affine atom: its form, from the forms of its arguments."""

import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array
from cvxonline._graph.entries import Entries, total, vstack
from cvxonline._graph.formula import apply, is_fixed
from cvxonline._graph.graph import Form
from cvxonline._graph.linear import MatrixProduct, RunningSum, dense, scale
from cvxonline._model.internals import Tree, index_key, is_leaf, kind, numeric, stored_entries
from cvxonline._model.lowering import Lowering, Rule, indices

# A dense product with more multiplications than this stays a call to BLAS.
_MOST_FOLDED = 2000
# A running sum stays a call to NumPy along a longer axis, or if it would take more entries.
_LONGEST_FOLDED, _MOST_SUMMED = 300, 2_000_000


def add_up(form: Form, index: Array) -> Form:
    """Return, for each row of a matrix of positions, the sum of the entries there."""
    height, count = index.shape
    in_order = index.size == form.height and (index.ravel() == indices((index.size,))).all()
    picked = form if in_order else form.take(index.ravel())
    return Entries.summed(height, picked.rows // max(count, 1), picked.cols, picked.values)


def reduced(atom: Tree) -> Array:
    """Return the positions that an axis atom reduces, one row for each entry of its result."""
    index = indices(atom.args[0].shape)
    axis = getattr(atom, "axis", None)
    if axis is not None and index.ndim:
        axes = np.atleast_1d(axis) % index.ndim
        index = np.moveaxis(index, axes.tolist(), range(-len(axes), 0))
    return index.reshape(atom.size, index.size // max(atom.size, 1))


def _rearrange(lowering: Lowering, atom: Tree) -> Form:
    """Let the atom itself move numbered entries, so that every option means what CVXPY means."""
    forms = [lowering.form(arg) for arg in atom.args]
    if kind(atom) in ("index", "special_index"):  # which must not cost the size of the argument
        return lowering.repeat(forms[0], np.ravel(indices(atom.args[0].shape)[index_key(atom)]))
    numbered, first = [], 1
    for arg in atom.args:
        numbered.append(indices(arg.shape) + float(first))
        first += arg.size
    moved = np.asarray(dense(numeric(atom, list(map(np.asarray, numbered))))).astype(np.int64)
    return lowering.repeat(vstack(forms), moved.ravel() - 1)


def _same(lowering: Lowering, atom: Tree) -> Form:
    return lowering.form(atom.args[0])


def _add(lowering: Lowering, atom: Tree) -> Form:
    return total([lowering.spread(arg, atom.shape) for arg in atom.args])


def _trace(lowering: Lowering, atom: Tree) -> Form:
    diagonal = np.diagonal(indices(atom.args[0].shape), 0, -2, -1)
    return add_up(lowering.form(atom.args[0]), diagonal.reshape(atom.size, -1))


def _cumsum(lowering: Lowering, atom: Tree) -> Form:
    arg = atom.args[0]
    flat = atom.axis is None or arg.ndim == 0
    operation = RunningSum((arg.size,), 0) if flat else RunningSum(arg.shape, atom.axis)
    if operation.shape[operation.axis] <= _LONGEST_FOLDED and operation.fill <= _MOST_SUMMED:
        return operation.expanded() @ lowering.form(arg)
    return lowering.graph.node(operation, [lowering.form(arg)], atom.size)


def _factor(lowering: Lowering, atom: Tree) -> int:
    """Return which of a product's two arguments is the coefficient."""
    left, right = atom.args
    if left.is_constant() and right.is_constant():
        return int(is_fixed(lowering.constants.value(right)))
    return int(right.is_constant())


def _products(lowering: Lowering, atom: Tree, left: Array, right: Array) -> Form:
    """Return the products of the arguments' entries at two arrays of positions."""
    at = [index.ravel() for index in np.broadcast_arrays(left, right)]
    forms = [lowering.repeat(lowering.form(arg), index) for arg, index in zip(atom.args, at)]
    factor = _factor(lowering, atom)
    return scale(lowering.graph, forms[1 - factor], forms[factor])


def _multiply(lowering: Lowering, atom: Tree) -> Form:
    forms, factor = [lowering.spread(arg, atom.shape) for arg in atom.args], _factor(lowering, atom)
    return scale(lowering.graph, forms[1 - factor], forms[factor])


def _divide(lowering: Lowering, atom: Tree) -> Form:
    numerator, denominator = atom.args
    return scale(
        lowering.graph,
        lowering.spread(numerator, atom.shape),
        lowering.spread(lowering.reciprocal(denominator), atom.shape),
    )


def _kron(lowering: Lowering, atom: Tree) -> Form:
    left, right = (indices(arg.shape) for arg in atom.args)
    return _products(lowering, atom, left[:, None, :, None], right[None, :, None, :])


def _convolve(lowering: Lowering, atom: Tree) -> Form:
    taps, signal = (np.arange(arg.size) for arg in atom.args)
    products = _products(lowering, atom, taps[:, None], signal)
    lags = (taps[:, None] + signal).ravel()
    return Entries.summed(atom.size, lags[products.rows], products.cols, products.values)


def _matmul(lowering: Lowering, atom: Tree) -> Form:
    left, right = atom.args
    if not left.ndim or not right.ndim:
        return _multiply(lowering, atom)
    left_shape = left.shape if left.ndim > 1 else (1, left.size)
    right_shape = right.shape if right.ndim > 1 else (right.size, 1)
    (m, k), n = left_shape[-2:], right_shape[-1]
    factor = _factor(lowering, atom)
    operand, other = lowering.constants.value(atom.args[factor]), atom.args[1 - factor]
    small = m * k * n <= _MOST_FOLDED
    spelled_out = left.ndim > 2 or right.ndim > 2
    if not is_fixed(operand):
        is_vector = atom.args[factor].size == k
        spelled_out |= is_vector or (small and lowering.is_common("product"))
    if spelled_out:
        rows = indices(left_shape)[..., :, None, :]
        cols = np.swapaxes(indices(right_shape), -1, -2)[..., None, :, :]
        return add_up(_products(lowering, atom, rows, cols), indices((atom.size, k)))
    if atom.args[factor].ndim == 1:
        operand = apply(np.reshape, operand, (left_shape, right_shape)[factor])
    product = MatrixProduct(operand, factor == 0, m, k, n, _pattern(atom.args[factor]))
    return _matrix_product(lowering, product, other)


def _pattern(matrix: Tree) -> tuple[Array, ...] | None:
    """Return where a matrix that is declared sparse or diagonal may be nonzero."""
    if matrix.ndim != 2:
        return None
    if kind(matrix) == "transpose" and matrix.axes is None:
        pattern = _pattern(matrix.args[0])
        return pattern and pattern[::-1]
    if not is_leaf(matrix):
        return None
    diagonal = np.diag_indices(matrix.shape[0])
    return diagonal if matrix.attributes["diag"] else stored_entries(matrix)


def _matrix_product(lowering: Lowering, product: MatrixProduct, other: Tree) -> Form:
    """Fold a constant product into the form where that is cheaper than calling BLAS."""
    (operand,), (m, k, n), form = product.extras, product.dims, lowering.form(other)
    if is_fixed(operand):
        thin = (m if product.left else n) == 1
        mostly_zero = sp.issparse(operand) or np.count_nonzero(operand) < 0.05 * operand.size
        if m * k * n <= _MOST_FOLDED or thin or mostly_zero:
            return product.expanded() @ form
    return lowering.graph.node(product, [form], m * n)


REARRANGING = (
    "Promote broadcast_to Concatenate Hstack Vstack index special_index reshape transpose "
    "diag_mat diag_vec upper_tri"
)
# Complex numbers are split into parts before any rule runs, so conj and real change nothing.
UNCHANGING = (
    "conj real Wrap nonneg_wrap nonpos_wrap psd_wrap nsd_wrap symmetric_wrap "
    "skew_symmetric_wrap hermitian_wrap"
)

AFFINE_RULES: dict[str, Rule] = {
    **dict.fromkeys(REARRANGING.split(), _rearrange),
    **dict.fromkeys(UNCHANGING.split(), _same),
    "imag": lambda lowering, atom: Entries.empty(atom.size),
    "NegExpression": lambda lowering, atom: -lowering.form(atom.args[0]),
    "AddExpression": _add,
    "Sum": lambda lowering, atom: add_up(lowering.form(atom.args[0]), reduced(atom)),
    "Trace": _trace,
    "cumsum": _cumsum,
    "multiply": _multiply,
    "DivExpression": _divide,
    "MulExpression": _matmul,
    "kron": _kron,
    "conv": _convolve,
    "convolve": _convolve,
}

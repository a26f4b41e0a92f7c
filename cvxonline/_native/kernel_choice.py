"""Choose among gradient steps, the dense active-set kernel and the sparse interior-point kernel."""

from functools import partial
from typing import Any

from cvxonline._graph.entries import Entries
from cvxonline._graph.formula import Data, is_fixed
from cvxonline._native.builder import NotNative
from cvxonline._native.conic.program import Accuracy, SparseProgram
from cvxonline._native.formulas import TracedData
from cvxonline._native.qp import DenseProgram
from cvxonline._prox.subproblem.assembly import Subproblem
from cvxonline._smooth.curvature import Curvature

# Below this many multiplications a tick, the dense kernel is not worth a comparison.
_LITTLE_WORK = 300_000
# A warm solve on the sparse kernel takes about this many iterations.
_ITERATIONS = 4
# A tick of gradient steps in Python costs about as much as the kernel's does with this many
# products in dense matrices, or with this many variables. Past the third as L / mu, they may fail.
_MOST_PRODUCTS, _MOST_VARIABLES, _WELL_CONDITIONED = 500_000, 250, 1e3
# A Hessian that need not be multiplied out at each tick costs this many times less.
_SAVING_IF_FORMED = 16


def prefers_gradient_steps(curvature: Curvature) -> bool:
    """Say whether a few gradient steps with a cheap prox are likely to cost less than a solve."""
    products = 0.0
    for part in curvature.parts:
        rank = min(part.height, part.columns) * part.is_dense
        if part.lower is not part.upper:  # its rows go into every factorisation
            products += rank * part.height * part.columns * _ITERATIONS
        elif part.middle is not None and not part.is_sparse:
            products += part.columns**3 / _SAVING_IF_FORMED
        elif is_fixed(*part):
            products += rank**2 * part.columns / _SAVING_IF_FORMED
        else:
            products += rank * part.height * part.columns
    if products <= _MOST_PRODUCTS and curvature.size <= _MOST_VARIABLES:
        return False
    if not (curvature.matrix_inputs or curvature.quick.inputs):
        mu, L, _ = Data()[curvature.quick]
        if (is_easy := bool(L <= _WELL_CONDITIONED * mu)) or curvature.is_constant:
            return is_easy
    is_wide = sum(part.height for part in curvature.parts) < curvature.size  # and so mu is zero
    return products > _MOST_PRODUCTS and not is_wide


def kernel_for(
    data: TracedData, subproblem: Subproblem, M: Entries, alpha: Any, accuracy: Accuracy
) -> DenseProgram | SparseProgram:
    """The values of M are addresses."""
    make_sparse = partial(SparseProgram, data, data[subproblem.program], M, alpha, accuracy)
    if accuracy.is_timed:
        return make_sparse()
    try:
        dense = DenseProgram(data, subproblem, M, alpha)
    except NotNative:
        return make_sparse()
    if dense.work <= _LITTLE_WORK:
        return dense
    try:
        sparse = make_sparse()
    except NotNative:
        return dense
    return dense if dense.work <= _ITERATIONS * sparse.work else sparse

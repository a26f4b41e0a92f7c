"""Choose between the dense active-set kernel and the sparse interior-point kernel."""

from typing import Any

from cvxonline._graph.entries import Entries
from cvxonline._native.builder import NotNative
from cvxonline._native.conic.program import Accuracy, SparseProgram
from cvxonline._native.formulas import TracedData
from cvxonline._native.qp import DenseProgram
from cvxonline._prox.subproblem.assembly import Subproblem

# Below this many multiplications a tick, the dense kernel is not worth a comparison.
_LITTLE_WORK = 300_000
# A warm solve on the sparse kernel takes about this many iterations.
_ITERATIONS = 4


def kernel_for(
    data: TracedData, subproblem: Subproblem, M: Entries, alpha: Any, accuracy: Accuracy
) -> DenseProgram | SparseProgram:
    """The values of M are addresses."""
    try:
        dense = DenseProgram(data, subproblem, M, alpha)
    except NotNative:
        return SparseProgram(data, data[subproblem.program], M, alpha, accuracy)
    if dense.work <= _LITTLE_WORK:
        return dense
    try:
        sparse = SparseProgram(data, data[subproblem.program], M, alpha, accuracy)
    except NotNative:
        return dense
    return dense if dense.work <= _ITERATIONS * sparse.work else sparse

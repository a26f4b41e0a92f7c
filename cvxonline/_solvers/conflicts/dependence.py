"""The combinations of a matrix's rows that vanish, on which its equations may contradict."""

import numpy as np
import scipy.sparse as sp
from scipy import linalg
from scipy.sparse.linalg import splu

from cvxonline._arrays import Array
from cvxonline._external import reraise_external
from cvxonline._solvers.program import Pattern
from cvxonline._tolerances import DEPENDENT_ROW

_MOST_DENSE_ROWS, _LONGEST_COLUMN = 200, 1000
# The widths of the blocks of vectors that inverse iteration tries, and its steps for each.
_BLOCKS, _INVERSE_STEPS = (4, 32, 256), 3


def dependencies(A: Pattern, values: Array) -> Array | None:
    """Return an orthonormal basis of the y with A' y = 0, or None if that would take too long.

    The rows must be of about unit length.
    """
    if A.height <= _MOST_DENSE_ROWS:
        return _vanishing(np.eye(A.height), A.dense(values).T)
    if np.bincount(A.cols, minlength=1).max() > _LONGEST_COLUMN:
        return None
    matrix = A.sparse(values)
    shift = DEPENDENT_ROW * sp.diags_array(1.0 + A.counts / 100)
    try:
        factors = splu(sp.csc_matrix(matrix @ matrix.T + shift))
    except RuntimeError as error:
        reraise_external(error)
        return None
    for width in _BLOCKS:
        block = np.random.default_rng(0).standard_normal((A.height, min(width, A.height)))
        for _ in range(_INVERSE_STEPS):
            # This is inverse iteration, in a form that leaves a dependency exactly as it is.
            block = np.linalg.qr(block - factors.solve(matrix @ (matrix.T @ block)))[0]
        if (found := _vanishing(block, matrix.T @ block)).shape[1] < width:
            return found
    return None


def cancelling(A: Pattern, values: Array, y: Array) -> Array:
    """Return the nearest y with A' y = 0 on the same rows, or y itself if signs would change."""
    rows, is_kept = np.flatnonzero(y), y[A.rows] != 0
    if not is_kept.any():
        return y
    columns, cols = np.unique(A.cols[is_kept], return_inverse=True)
    support = Pattern(len(rows), len(columns), rows.searchsorted(A.rows[is_kept]), cols)
    if (basis := dependencies(support, values[is_kept])) is None:
        return y
    nearest = np.zeros(len(y))
    nearest[rows] = basis @ (y[rows] @ basis)
    return nearest if (nearest * y > 0)[rows].all() else y


def least_change(basis: Array, target: Array, allowed: Array) -> Array:
    """Return the change that makes a right side consistent, and is least in units of `allowed`."""
    return allowed * np.linalg.lstsq(basis.T * allowed, -(target @ basis))[0]


def _vanishing(block: Array, image: Array) -> Array:
    """Return the combinations of an orthonormal block's columns whose image is zero."""
    _, sizes, vectors = linalg.svd(image, full_matrices=len(image) < image.shape[1])
    return block @ vectors[np.count_nonzero(sizes > DEPENDENT_ROW) :].T

"""Projection onto the solutions of a linear system, dense or sparse, of any rank."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from cvxonline._arrays import EPSILON, Array
from cvxonline._errors import InfeasibleError, StepError
from cvxonline._outcome import Outcome, WarmStart
from cvxonline._solvers.least_norm import LeastNorm
from cvxonline._tolerances import STEP_ROUNDING

# A pivot of the QR factorisation is zero below this, times 16 plus the matrix's longer side.
_RANK_ROUNDING = EPSILON
# Dependent equations that disagree by less than this share of the solution's size are consistent.
_CONSISTENCY = 1e-11
# The diagonal of A A' is raised by this, times 16 plus twice the number of entries in the row.
_GRAM_SHIFT = EPSILON
# SuperLU keeps a diagonal pivot of A A' that is at least this share of its column's largest entry.
_PIVOT_THRESHOLD = 1e-8
# Iterative refinement stops at a residual of this share of |y| + |b| + |x|.
_REFINEMENT_TARGET = 8 * EPSILON
# A projection counts as exact if rounding can move it by no more than this share.
_EXACT_ERROR = 1e-13
# If it stalls first, a residual of this share is accepted.
_RESIDUAL = 1e-12
# If not, weights w with |A' w| below this share of |w| prove that the equations conflict.
_INFEASIBILITY = 1e-12
# A sparse matrix with no more cells than this is faster as a dense one.
_MOST_DENSE_CELLS = 50_000
# A column with more entries than this is kept out of the Gram matrix, which it would fill.
_DENSE_COLUMN = 64
# Past this gain, A A' has lost too many digits, and slower factors of A itself take over.
_LARGEST_GRAM_GAIN, _INVERSE_ITERATIONS = 1e5, 3
_CONFLICT = "the linear equations contradict each other"


class Factored:
    """The work on `matrix` that every target shares. Rows are scaled to unit length first."""

    def __init__(self, matrix: Any) -> None:
        if sp.issparse(matrix) and math.prod(matrix.shape) <= _MOST_DENSE_CELLS:
            matrix = matrix.toarray()
        if sp.issparse(matrix):
            matrix = sp.csr_array(matrix, dtype=float, copy=True)
            lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
        else:
            matrix = np.asarray(matrix, dtype=float)
            lengths = np.sqrt(np.vecdot(matrix, matrix))
        self.zero_rows = None if np.count_nonzero(lengths) == len(lengths) else lengths == 0.0
        self.lengths = lengths if self.zero_rows is None else lengths + self.zero_rows
        self.rows: _DenseRows | _SparseRows
        if sp.issparse(matrix):
            self.rows = _SparseRows(sp.diags_array(1.0 / self.lengths) @ matrix)
        else:
            self.rows = _DenseRows(matrix / self.lengths[:, None])


class AffineSet:
    """The set matrix @ x == target, given `Factored(matrix)`.

    The projection is y - pinv(matrix) (matrix @ y - target), as in `project_affine` of Parikh, Chu
    and Boyd's library cvxgrp/proximal.
    """

    def __init__(self, factored: Factored, target: Array) -> None:
        if factored.zero_rows is not None and np.count_nonzero(target[factored.zero_rows]):
            raise InfeasibleError("an equation has zero coefficients but a nonzero right side")
        self._rows = factored.rows
        self._target = self._rows.prepare(target / factored.lengths)

    def prox(
        self,
        y: Array,
        step: float | Array,
        warm: WarmStart,
        cap: int | None,
        accuracy: float | None,
    ) -> Outcome:
        x = self._rows.project(y, self._target)
        # The rounding of the rows moves the set, and the more so the nearer they are to dependent.
        share = STEP_ROUNDING * self._rows.gain
        error = share * (_length(y) + _length(x)) if share > _EXACT_ERROR else 0.0
        return x, warm, 0, error if error < math.inf else math.inf, False


class _DenseRows:
    """An orthonormal basis of the rows, from a QR factorisation with pivoting."""

    def __init__(self, matrix: Array) -> None:
        packed, order, reflectors, _, _ = lapack.dgeqp3(matrix.T, 64 * (len(matrix) + 1))
        rounding = _RANK_ROUNDING * (16 + max(matrix.shape))
        rank = np.count_nonzero(np.abs(packed.diagonal()) > rounding)
        order -= 1
        self._independent, self._dependent = order[:rank], order[rank:]
        self._triangle = packed[:rank, :rank].copy("F")
        self._combinations = packed[:rank, rank:].T
        self._basis = packed[:, :rank]
        self.gain = 1.0  # about the largest |x| / |b| among the least solutions of A x = b
        if rank:
            # A triangle is its own LU factorisation. SciPy 1.13 has no `dtrcon`.
            inverse = lapack.dgecon(np.triu(self._triangle), 1.0)[0]
            self.gain = 1 / max(inverse, _RANK_ROUNDING**2)
            self._basis = lapack.dorgqr(self._basis, reflectors[:rank], 64 * rank)[0]

    def prepare(self, target: Array) -> Array:
        """Return the coordinates in the basis that every solution has."""
        coordinates = target[self._independent]
        if len(coordinates):
            coordinates = lapack.dtrtrs(self._triangle, coordinates, 0, 1)[0]
        if len(self._dependent):
            miss = np.abs(self._combinations.dot(coordinates) - target[self._dependent])
            if np.count_nonzero(miss > _CONSISTENCY * _length(coordinates)):
                raise InfeasibleError(_CONFLICT)
        return coordinates

    def project(self, y: Array, coordinates: Array) -> Array:
        return y - self._basis.dot(y.dot(self._basis) - coordinates)


class _SparseRows:
    """Factors of A A' plus a shift of the size of rounding, which makes any rank safe.

    Each correction is a combination of rows, so refining until A x = b gives the projection.
    """

    def __init__(self, matrix: Any) -> None:
        self._matrix, self._transpose = matrix.tocsr(), matrix.T.tocsr()
        is_dense = np.diff(self._transpose.indptr) > _DENSE_COLUMN
        if np.count_nonzero(is_dense) >= matrix.shape[0]:
            is_dense[:] = False
        sparse_part, dense_part = self._transpose[~is_dense], self._transpose[is_dense]
        shift = _GRAM_SHIFT * (16.0 + 2.0 * np.diff(self._matrix.indptr))
        # The sum along a very long row cannot even be evaluated to the usual residual.
        self._tolerance = max(_RESIDUAL, shift.max())
        system = sparse_part.T @ sparse_part + sp.diags_array(shift)
        self._padding = np.zeros(dense_part.shape[0])
        if len(self._padding):
            corner = -sp.eye_array(len(self._padding))
            system = sp.block_array([[system, dense_part.T], [dense_part, corner]])
        # Minimum degree gives less fill, but takes quadratic time on a nearly full row.
        system = system.tocsc()
        longest = np.diff(system.indptr).max()
        self._factors = splu(
            system,
            permc_spec="COLAMD" if longest > 5_000 else "MMD_AT_PLUS_A",
            diag_pivot_thresh=_PIVOT_THRESHOLD,
            options={"SymmetricMode": True},
        )
        # Inverse iteration finds the weights under which the rows come nearest to cancelling.
        weights = np.random.default_rng(0).standard_normal(matrix.shape[0])
        for _ in range(_INVERSE_ITERATIONS):
            weights = self._weights(weights / _length(weights))
        self.gain = _length(weights) / (_length(self._transpose @ weights) or STEP_ROUNDING)
        self._least_norm = None
        if self.gain > _LARGEST_GRAM_GAIN:
            least_norm = LeastNorm(self._matrix)  # which can tell dependent rows from nearly so
            self.gain = least_norm.gain
            self._least_norm = least_norm if self.gain > _LARGEST_GRAM_GAIN else None

    def __reduce__(self) -> tuple[Any, ...]:
        # SuperLU's factors do not pickle.
        return _SparseRows, (self._matrix,)

    def prepare(self, target: Array) -> Array:
        return target

    def project(self, y: Array, target: Array) -> Array:
        x, residual = y, self._matrix @ y - target
        miss, size = _length(residual), _length(y) + _length(target)
        if not math.isfinite(miss):
            return np.full(y.shape, np.nan)
        least_norm = self._least_norm
        for _ in range(100):
            if least_norm is None:
                x = x - self._transpose @ self._weights(residual)
            else:
                x = x - least_norm.solve(residual)
            residual = self._matrix @ x - target
            before, miss, scale = miss, _length(residual), size + _length(x)
            if miss <= _REFINEMENT_TARGET * scale or miss > 0.9 * before:
                break
        if miss <= self._tolerance * scale and self.gain < math.inf:
            return x
        # The rows cancel under these weights while the targets do not.
        weights = self._weights(residual)
        left = _length(self._transpose @ weights)
        is_cancelled = left <= _INFEASIBILITY * _length(weights)
        if is_cancelled and abs(weights @ target) > left * _length(x):
            raise InfeasibleError(_CONFLICT)
        raise StepError(
            "the linear equations are too close to dependent to project onto; "
            "rescale the variables, or compile with closed_form=False"
        )

    def _weights(self, residual: Array) -> Array:
        return self._factors.solve(np.concatenate((residual, self._padding)))[: len(residual)]


def _length(vector: Array) -> float:
    return math.sqrt(np.vdot(vector, vector))

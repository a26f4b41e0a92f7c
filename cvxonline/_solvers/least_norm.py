"""The shortest p with A p = b, for rows of about unit length that may be dependent, or nearly."""

from functools import cached_property
from math import inf
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, lsqr, splu

from cvxonline._arrays import EPSILON, Array, largest, norm, probes

# A singular value below this share of the largest, times the root of the longer side, is zero.
_SINGULAR_VALUE_ROUNDING = 4 * EPSILON
# For a large matrix, rows that are closer than this to dependent cannot be told from it.
_LEAST_NORM_DAMPING = 1e-10
# One run of LSQR cuts the miss of a large semidefinite face to this share.
_LSQR_RESIDUAL = 1e-7
# Rows that cancel to within this are dependent, and not merely close to it.
_DEPENDENCE_ROUNDING = 16 * EPSILON
# Rows with less than each of these weights in a dependency may be slack, and not part of it.
_SLIGHT_WEIGHTS = (1e-3, 1e-6, 1e-9)
# Singular values are found outright up to this much work, or if this share of the cells is filled.
_MOST_WORK, _DENSE_SHARE = 3e5, 0.2
_INVERSE_ITERATIONS, _LSQR_ITERATIONS = 3, 500


class LeastNorm:
    """Its error grows with the condition number of A, where that of A A' would be its square.

    A small A has its pseudo-inverse. A large one has the factors of [[d I, A'], [A, -d I]], which
    minimise |A p - b|^2 + d^2 |p|^2 for the damping d.
    """

    def __init__(self, matrix: Any) -> None:
        self._height, self._width = height, width = matrix.shape
        entries = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
        cells, self._matrix, self._inverse = height * width, matrix, None
        if cells * min(height, width) <= _MOST_WORK or entries >= _DENSE_SHARE * cells:
            self._inverse = _pseudo_inverse(matrix.toarray() if sparse.issparse(matrix) else matrix)
            return
        A, order = sparse.coo_array(matrix), np.arange(width + height)
        rows = np.concatenate((order, A.col, width + A.row))
        cols = np.concatenate((order, width + A.row, A.col))
        damping = np.where(order < width, _LEAST_NORM_DAMPING, -_LEAST_NORM_DAMPING)
        self._factors = splu(sparse.csc_array((np.r_[damping, A.data, A.data], (rows, cols))))

    def times(self, p: Array) -> Array:
        return self._matrix @ p

    def solve(self, b: Array) -> Array:
        """`b` is a vector, or a matrix with one in each column."""
        if self._inverse is not None:
            return self._inverse @ b
        padded = np.concatenate((np.zeros((self._width, *b.shape[1:])), b))
        return self._factors.solve(padded)[: self._width]

    def weights(self, p: Array) -> Array:
        """Return the weights under which the rows add up to p, as nearly as they can."""
        if self._inverse is not None:
            return p @ self._inverse
        return self._factors.solve(np.append(p, np.zeros(self._height)))[self._width :]

    def spread(self, errors: Array) -> Array:
        """Return the root mean square of each entry of p, for independent errors in b."""
        if self._inverse is not None:
            return np.sqrt(self._inverse**2 @ errors**2)
        return np.sqrt((self.solve(errors[:, None] * probes(self._height)) ** 2).mean(axis=1))

    @cached_property
    def nearly_dependent(self) -> "list[tuple[Array, LeastNorm]]":
        """Return the sets of rows that are left without those of slight weight in a dependency."""
        b = probes(self._height)
        weights = np.abs(b - self.times(self.solve(b))).max(axis=1, initial=0.0)
        is_outside, found = weights <= _DEPENDENCE_ROUNDING * self._height**0.5, {}
        for slight in _SLIGHT_WEIGHTS if largest(weights) > max(_SLIGHT_WEIGHTS) else ():
            rows = np.flatnonzero(is_outside | (weights > slight))
            found[len(rows)] = rows
        found.pop(self._height, None)
        return [(rows, LeastNorm(self._matrix[rows])) for rows in found.values()]

    @cached_property
    def gain(self) -> float:
        """Estimate the largest |p| / |b|. It is inf where the damping may hide a larger one."""
        if self._inverse is not None:
            return norm(self._inverse.ravel())
        # Inverse iteration finds the weights under which the rows come nearest to cancelling.
        weights = probes(self._height).sum(axis=1)
        for _ in range(_INVERSE_ITERATIONS):
            padded = np.append(np.zeros(self._width), weights / norm(weights))
            weights = self._factors.solve(padded)[self._width :]
        least = norm(weights @ self._matrix) / norm(weights)
        if least > 3 * _LEAST_NORM_DAMPING:
            return 1 / least
        if least > _DEPENDENCE_ROUNDING:
            return inf
        p = self.solve(probes(self._height).sum(axis=1))
        gain = norm(self.weights(p / (norm(p) or 1.0)))
        return gain if 3 * gain * _LEAST_NORM_DAMPING < 1 else inf


class StackedLeastNorm:
    """The same with more rows, which are known only by their products. LSQR meets those."""

    def __init__(self, first: LeastNorm, rest: LinearOperator) -> None:
        self.first, self._rest = first, rest

    def times(self, p: Array) -> Array:
        return np.append(self.first.times(p), self._rest @ p)

    def solve(self, b: Array, tolerance: float = _LSQR_RESIDUAL) -> Array:
        first, rest, height = self.first, self._rest, len(b) - self._rest.shape[0]

        def free(p: Array) -> Array:
            return p - first.solve(first.times(p))

        p = first.solve(b[:height])
        on_free = LinearOperator(
            rest.shape, lambda v: rest @ free(v), lambda v: free(rest.T @ v), dtype=float
        )
        left = b[height:] - rest @ p
        return p + lsqr(on_free, left, 0.0, tolerance, tolerance, iter_lim=_LSQR_ITERATIONS)[0]

    def spread(self, errors: Array) -> Array:
        moves = [self.solve(errors * probe, _LSQR_RESIDUAL**0.5) for probe in probes(len(errors)).T]
        return np.sqrt(np.mean(np.square(moves), axis=0))

    @property
    def gain(self) -> float:
        return self.first.gain


def _pseudo_inverse(matrix: Array) -> Array:
    if not matrix.size:
        return np.zeros(matrix.shape[::-1])
    left, values, right = linalg.svd(matrix, False, check_finite=False, lapack_driver="gesvd")
    kept = values > _SINGULAR_VALUE_ROUNDING * max(matrix.shape) ** 0.5 * values[0]
    return right[kept].T / values[kept] @ left[:, kept].T

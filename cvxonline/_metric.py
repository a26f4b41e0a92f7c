"""The metric M of a step, which measures a move d by d' M d."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from cvxonline._arrays import Array, norm
from cvxonline._external import reraise_external
from cvxonline._tolerances import EIGENVALUE_ROUNDING

# Gershgorin's bound saves a factorisation, unless it is below this.
_USEFUL_GERSHGORIN_BOUND = 0.05
_INVERSE_ITERATIONS, _SHARES_TO_PROVE = 12, (0.9, 0.5)


class Metric:
    """A symmetric positive semidefinite M, which may be singular or zero.

    `entries` is None for the identity, a vector for a diagonal, and otherwise a dense or sparse
    matrix. It is never edited, so solvers refactor only when they are given a new `Metric`.
    """

    def __init__(self, size: int, entries: Any = None) -> None:
        self.size, self.entries = size, entries
        self.is_diagonal = entries is None or entries.ndim == 1

    @staticmethod
    def of(matrix: Any) -> "Metric":
        """Return the metric of a dense or sparse matrix, as a diagonal if it is one."""
        is_dense, diagonal = type(matrix) is np.ndarray, matrix.diagonal()
        if np.count_nonzero(matrix if is_dense else matrix.data) == np.count_nonzero(diagonal):
            return Metric(len(diagonal), diagonal.copy())
        return Metric(len(diagonal), matrix if is_dense else sparse.csr_array(matrix))

    def times(self, vector: Array) -> Array:
        """Return M times a vector, as a new array."""
        if self.entries is None:
            return vector.copy()
        return self.entries * vector if self.is_diagonal else self.entries.dot(vector)

    def solve(self, vector: Array) -> Array:
        """Return the inverse of a positive diagonal M times a vector."""
        return vector if self.entries is None else vector / self.entries

    @cached_property
    def diagonal(self) -> Array:
        if self.entries is None:
            return np.ones(self.size)
        return self.entries if self.is_diagonal else self.entries.diagonal()

    @cached_property
    def least_entry(self) -> float:
        """The least entry of the diagonal."""
        return float(self.diagonal.min())

    @cached_property
    def largest_entry(self) -> float:
        return float(self.diagonal.max())

    def plus(self, diagonal: Array) -> "Metric":
        if self.is_diagonal:
            return Metric(self.size, self.diagonal + diagonal)
        added = sparse.diags_array(diagonal) if sparse.issparse(self.entries) else np.diag(diagonal)
        return Metric(self.size, self.entries + added)

    @cached_property
    def has_positive_diagonal(self) -> bool:
        return self.least_entry > 0

    @cached_property
    def definiteness(self) -> float:
        """The least eigenvalue of M once scaled to a unit diagonal, erring low. 0 if singular."""
        if not self.has_positive_diagonal:
            return 0.0
        if self.is_diagonal:
            return 1.0
        units = self.diagonal**-0.5
        scaled = self.entries * units * units[:, None]
        gershgorin = 2 - float(abs(scaled).sum(axis=1).max())
        if gershgorin > _USEFUL_GERSHGORIN_BOUND:
            return gershgorin
        if sparse.issparse(scaled):
            least = least_eigenvalue(scaled)
        else:
            least = float(linalg.eigvalsh(scaled, subset_by_index=(0, 0), check_finite=False)[0])
        return least if least > self.size * EIGENVALUE_ROUNDING else 0.0


def least_eigenvalue(matrix: Any) -> float:
    """Estimate it by inverse iteration, and prove a share of that by a Cholesky factorisation.

    Unlike an eigenvalue routine's, its rounding does not depend on the variables' units.
    """
    if (solve := positive_factor(matrix)) is None:
        return 0.0
    vector = np.random.default_rng(0).standard_normal(matrix.shape[0])
    for _ in range(_INVERSE_ITERATIONS):
        vector = solve(vector / norm(vector))
    identity = (sparse.eye_array if sparse.issparse(matrix) else np.eye)(len(vector))
    guesses = (share / norm(vector) for share in _SHARES_TO_PROVE)
    return next((least for least in guesses if positive_factor(matrix - least * identity)), 0.0)


def positive_factor(matrix: Any) -> Callable[[Array], Array] | None:
    """Return the product with a symmetric matrix's inverse, if its pivots show it is definite."""
    if not sparse.issparse(matrix):
        triangle, failed = linalg.lapack.dpotrf(matrix)
        return None if failed else lambda b: linalg.lapack.dpotrs(triangle, b)[0]
    try:
        factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError as error:
        reraise_external(error)
        return None
    is_symmetric = np.array_equal(factor.perm_r, factor.perm_c)
    return factor.solve if is_symmetric and (factor.U.diagonal() > 0).all() else None

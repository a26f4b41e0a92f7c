"""Proved bounds on the eigenvalues of a sum of matrices J' W J."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from cvxonline._arrays import Array
from cvxonline._graph.linear import dense
from cvxonline._tolerances import EIGENVALUE_ROUNDING, SUMMAND_ROUNDING

# This share of its largest entry keeps the vector of the Collatz-Wielandt bound positive.
_POWER_VECTOR_FLOOR = 1e-9
# Eigenvalues are computed outright up to these orders, and bounded more cheaply beyond them.
_LARGEST_SPARSE, _LARGEST_DENSE = 1200, 3000
_POWER_STEPS = 20


class Gram(NamedTuple):
    """J' W J, where W is diag(weights), or weights[0] * middle. J and middle may be sparse."""

    J: Any
    weights: Array
    middle: Any = None

    def weighted(self, operand: Any) -> Any:
        """Return W @ operand."""
        if self.middle is not None:
            return self.weights[0] * (self.middle @ operand)
        if sp.issparse(operand):
            return sp.diags_array(self.weights) @ operand
        return (self.weights * operand.T).T

    def matrix(self) -> Any:
        return self.J.T @ self.weighted(self.J)

    def diagonal(self) -> Array:
        product = self.weighted(self.J)
        return np.asarray((self.J * product).sum(axis=0)).ravel()

    def fill(self) -> float:
        """Return a bound on the number of entries of the matrix."""
        nonzero = self.J != 0
        counts = np.asarray(nonzero.sum(axis=1), float)
        pairs = counts @ (counts if self.middle is None else (self.middle != 0) @ counts)
        return min(pairs, float(np.count_nonzero(nonzero.sum(axis=0))) ** 2)


class Spectrum(NamedTuple):
    """mu <= every eigenvalue <= L. `tight` is False where L may be far too large."""

    mu: float
    L: float
    tight: bool = True


def assemble(grams: Sequence[Gram], size: int) -> Any:
    """Return the sum as one matrix, sparse if every part is."""
    matrices = [gram.matrix() for gram in grams] or [sp.csr_array((size, size))]
    return sum(matrices[1:], matrices[0])


def summands(grams: Sequence[Gram]) -> int:
    """Return the most products that one entry of the sum adds up, which its rounding grows with."""
    return sum(
        int(np.bincount(gram.J.tocsr().indices).max(initial=0))
        if sp.issparse(gram.J)
        else len(gram.J)
        for gram in grams
    )


def is_affordable(grams: Sequence[Gram], size: int) -> bool:
    """Say whether the sum fits in memory of the order of its parts."""
    stored = sum(gram.J.size + (0 if gram.middle is None else gram.middle.size) for gram in grams)
    if size <= _LARGEST_DENSE:
        return True
    return all(sp.issparse(g.J) for g in grams) and sum(g.fill() for g in grams) < 200 * stored


def spectrum(grams: Sequence[Gram], size: int) -> Spectrum:
    if not grams:
        return Spectrum(0.0, 0.0)
    if not all(np.isfinite(gram.weights).all() for gram in grams):
        return Spectrum(0.0, np.inf)
    if not is_affordable(grams, size):
        return _part_by_part(grams, size)
    matrix, summed = assemble(grams, size), summands(grams)
    if not sp.issparse(matrix):
        return _extremes(matrix, summed)
    if found := _block_by_block(sp.csr_array(matrix), summed):
        return found
    gershgorin = (2 * matrix.diagonal() - abs(matrix).sum(axis=1)).min()
    bounds = _part_by_part(grams, size)
    return _padded(max(bounds.mu, gershgorin), bounds.L, 1, summed)._replace(tight=bounds.tight)


def _padded(least: float, most: float, order: int, summed: int) -> Spectrum:
    return Spectrum(float(proved_least(float(least), float(most), order, summed)), float(most))


def proved_least(least: Any, most: Any, order: int, summed: int) -> Any:
    """Allow for rounding in the least eigenvalue. One within rounding of zero proves nothing."""
    lost = (EIGENVALUE_ROUNDING / 2 + summed * SUMMAND_ROUNDING) * most
    is_proved = least > lost + order * EIGENVALUE_ROUNDING * most
    return np.where(is_proved, least - lost, 0.0)


def _of_diagonal(diagonal: Array) -> Spectrum:
    """A weight of zero may have been rounded to just below it."""
    return Spectrum(max(float(diagonal.min()), 0.0), max(float(diagonal.max()), 0.0))


def _extremes(matrix: Array, summed: int = 0) -> Spectrum:
    diagonal = matrix.diagonal()
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        return _of_diagonal(diagonal)
    values, _, failed = lapack.dsyevd(matrix, compute_v=0)
    if failed or not np.isfinite(values[-1]):
        return Spectrum(0.0, np.inf)
    return _padded(values[0], values[-1], len(matrix), summed)


def _block_by_block(matrix: Any, summed: int) -> Spectrum | None:
    """Return the exact extremes of a matrix that splits into small diagonal blocks."""
    _, labels = connected_components(matrix, directed=False)
    sizes = np.bincount(labels)
    if (sizes.astype(float) ** 3).sum() > _LARGEST_SPARSE**3:
        return None
    if sizes.max() == 1:
        return _of_diagonal(matrix.diagonal())
    order = labels.argsort(kind="stable")
    within = np.empty(len(labels), int)
    within[order] = np.arange(len(labels)) - (sizes.cumsum() - sizes)[labels[order]]
    coo, extremes = matrix.tocoo(), []
    for size in np.unique(sizes):
        rank, chosen = (sizes == size).cumsum() - 1, sizes[labels[coo.row]] == size
        rows, cols = coo.row[chosen], coo.col[chosen]
        blocks = np.zeros((rank[-1] + 1, size, size))
        blocks[rank[labels[rows]], within[rows], within[cols]] = coo.data[chosen]
        extremes.append(np.linalg.eigvalsh(blocks)[:, [0, -1]])
    values = np.concatenate(extremes)
    return _padded(values.min(), values.max(), int(sizes.max()), summed)


def _part_by_part(grams: Sequence[Gram], size: int) -> Spectrum:
    """Add up bounds on the parts, keeping the diagonal ones exact."""
    diagonal, most = np.zeros(size), 0.0
    for gram in grams:
        single = sp.issparse(gram.J) and (np.diff(gram.J.tocsr().indptr) <= 1).all()
        if single and gram.middle is None:
            diagonal += gram.diagonal()
        else:
            most += _largest(gram)
    most += diagonal.max()
    vector = np.random.default_rng(0).standard_normal(size)
    for _ in range(_POWER_STEPS):
        vector /= np.linalg.norm(vector) or 1.0
        vector = reduce(add, (gram.J.T @ gram.weighted(gram.J @ vector) for gram in grams))
    is_tight = bool(most <= 1.5 * np.linalg.norm(vector))
    return Spectrum(_of_diagonal(diagonal).mu, float(most), is_tight)


def _largest(gram: Gram) -> float:
    J, weights, middle = gram
    if middle is None and J.shape[0] <= (_LARGEST_SPARSE if sp.issparse(J) else _LARGEST_DENSE):
        root = np.sqrt(weights)
        return _extremes(root[:, None] * dense(J @ J.T) * root).L
    # Collatz-Wielandt: for M >= 0 entrywise and any v > 0, no eigenvalue exceeds max(M v / v).
    absolute = Gram(abs(J), weights, None if middle is None else abs(middle))
    vector, bound = np.ones(J.shape[1]), np.inf
    for _ in range(_POWER_STEPS):
        image = absolute.J.T @ absolute.weighted(absolute.J @ vector)
        bound = min(bound, float((image / vector).max()))
        vector = image / (image.max() or 1.0) + _POWER_VECTOR_FLOOR
    return bound

"""The prox of the nuclear norm: exact for small matrices, truncated for large ones of low rank."""

import math

import numpy as np
from scipy.linalg import lapack

from cvxonline._arrays import Array, dot_for
from cvxonline._outcome import Outcome, WarmStart
from cvxonline._tolerances import KERNEL_DEFAULT_ACCURACY

# Above this share of |y|, a singular-value threshold may use y' y, with an error of 2e-12 or less.
_NUCLEAR_GRAM_THRESHOLD = 1e-4
# Below this side, LAPACK's plain QR algorithm, called directly, is the fastest.
_SMALL_SIDE = 26
# From this side on, truncation pays, as long as the basis spans at most this share of it.
_LARGE_SIDE = 100
_LOW_RANK = 0.2
# Vectors kept beyond the rank. They speed up convergence and detect a rise in the rank.
_OVERSAMPLING = 5


class NuclearNorm:
    """f(x) = sum_g weight[g] * (sum of the singular values of x[g]), for x of shape (G, m, n).

    The prox is singular-value thresholding: U max(S - step weight, 0) V' for y = U S V'. See Cai
    and Osher, "Fast singular value thresholding without singular value decomposition", eq. (1).

    Large matrices start from the leading singular vectors in `warm`, and `cap` bounds the subspace
    iterations. Whenever those cannot prove a bound, the matrix is decomposed in full instead.
    """

    __slots__ = ("_weight",)

    def __init__(self, weight: Array) -> None:
        self._weight = weight

    def prox(
        self,
        y: Array,
        step: float | Array,
        warm: WarmStart,
        cap: int | None,
        accuracy: float | None,
    ) -> Outcome:
        count, rows, columns = y.shape
        if rows < columns:
            x, warm, iterations, error, capped = self.prox(y.mT, step, warm, cap, accuracy)
            return np.ascontiguousarray(x.mT), warm, iterations, error, capped
        if columns >= _LARGE_SIDE:
            return _shrink_large(y, step * self._weight, warm, cap, accuracy)
        if count == 1:
            return _shrink(y[0], float(step) * self._weight.item())[0][None], None, 1, 0.0, False
        return _shrink_stack(y, step * self._weight), None, 1, 0.0, False


def _squared_norm(matrix: Array) -> float:
    flat = matrix.ravel("K")
    return dot_for(len(flat))(flat, flat)


def _shrink(y: Array, threshold: float) -> tuple[Array, Array, int]:
    """Return a tall matrix's exact prox, its right singular vectors in rising order, its rank."""
    # The Gram matrix gives a relative error of EPSILON * |y| / threshold.
    if not threshold > _NUCLEAR_GRAM_THRESHOLD * math.sqrt(_squared_norm(y)):
        return _shrink_by_svd(y, threshold)
    gram = y.T.dot(y)
    failed = True
    if len(gram) < _SMALL_SIDE:
        squares, vectors, failed = lapack.dsyev(gram.T, 1, 1)
    if failed:
        squares, vectors = np.linalg.eigh(gram)
    dropped = squares.searchsorted(threshold * threshold, "right")
    kept = vectors[:, dropped:]
    factors = 1.0 - threshold / np.sqrt(squares[dropped:])
    return y.dot(kept).dot((kept * factors).T), vectors, len(factors)


def _shrink_by_svd(y: Array, threshold: float | Array) -> tuple[Array, Array, int]:
    """Do as `_shrink` does, at any threshold and for a stack too."""
    if not np.isfinite(y).all():
        # LAPACK would raise or hang. The caller reports a point that is not finite.
        return np.full(y.shape, np.nan), y, y.shape[-1]
    left, values, right = np.linalg.svd(y, full_matrices=False)
    kept = np.maximum(values - threshold, 0.0)
    return (left * kept[..., None, :]) @ right, right.mT[..., ::-1], int(np.count_nonzero(kept))


def _shrink_stack(y: Array, thresholds: Array) -> Array:
    """Return the exact prox of many tall matrices at once."""
    limits = thresholds[:, None]
    if not (thresholds > _NUCLEAR_GRAM_THRESHOLD * np.sqrt(np.einsum("gij,gij->g", y, y))).all():
        return _shrink_by_svd(y, limits)[0]
    squares, vectors = np.linalg.eigh(y.mT @ y)
    factors = 1.0 - limits / np.maximum(np.sqrt(np.abs(squares)), limits)
    return y @ ((vectors * factors[:, None]) @ vectors.mT)


def _shrink_large(
    y: Array, thresholds: Array, warm: WarmStart, cap: int | None, accuracy: float | None
) -> Outcome:
    """Take the prox of each large tall matrix. An empty basis says that its rank was not low."""
    if accuracy is None:
        accuracy = KERNEL_DEFAULT_ACCURACY * math.sqrt(_squared_norm(y))
    share = accuracy / math.sqrt(len(y))
    x, bases, iterations, error = np.empty(y.shape), [], 1, 0.0
    for g, (matrix, threshold) in enumerate(zip(y, thresholds.tolist())):
        found = None
        if warm and warm[g].size and share > 0 and math.isfinite(_squared_norm(matrix)):
            found = _truncate(matrix, threshold, warm[g], cap, share)
        if found is None:
            point, vectors, rank = _shrink(matrix, threshold)
            low = rank + _OVERSAMPLING <= _LOW_RANK * y.shape[2]
            basis = (
                matrix @ vectors[:, : -rank - _OVERSAMPLING - 1 : -1] if low else np.empty((0, 0))
            )
            found = point, basis, 1, 0.0
        x[g] = found[0]
        bases.append(found[1])
        iterations, error = max(iterations, found[2]), math.hypot(error, found[3])
    return x, tuple(bases), iterations, error, error > accuracy


def _truncate(
    y: Array, threshold: float, basis: Array, cap: int | None, accuracy: float
) -> tuple[Array, Array, int, float] | None:
    """Return (point, basis, iterations, error) by subspace iteration, or None to give up.

    The kept triplets have y V = U S, so y = U S V' + U E' + R with E = y' U - V S, and R orthogonal
    to both U and V. If R has no singular value above the threshold, the point is the exact prox of
    y - U E'. A prox is nonexpansive, so the error is then at most |E|.
    """
    rows, columns = y.shape
    # More iterations than this would cost more than the full decomposition.
    most_iterations = columns // basis.shape[1]
    images = y.T @ basis
    count, error = 0, math.inf
    while True:
        count += 1
        span = np.linalg.qr(images)[0]
        basis, values, rotation = np.linalg.svd(y @ span, full_matrices=False)
        images = y.T @ basis
        rank = int(np.count_nonzero(values > threshold))
        if rank == len(values) or rank + _OVERSAMPLING > _LOW_RANK * columns:
            return None
        right = span @ rotation[:rank].T
        before, error = error, math.sqrt(_squared_norm(images[:, :rank] - right * values[:rank]))
        if error <= accuracy or (cap is not None and count >= cap):
            break
        finishes = cap is not None and cap <= most_iterations
        if (
            not finishes
            and error * min(error / before, 1.0) ** (most_iterations - count) > accuracy
        ):
            return None
    left = basis[:, :rank]
    if not _spectral_norm_is_below(y - left @ images[:, :rank].T, threshold):
        return None
    missing = rank + _OVERSAMPLING - len(values)
    if missing > 0:
        basis = np.hstack([basis, np.random.default_rng(rank).standard_normal((rows, missing))])
    point = (left * (values[:rank] - threshold)) @ right.T
    return point, basis[:, : rank + _OVERSAMPLING], count, error


def _spectral_norm_is_below(matrix: Array, limit: float) -> bool:
    """Try the Frobenius norm, then the Schatten 4-norm, then a test that is exact."""
    square = limit * limit
    if _squared_norm(matrix) <= square:
        return True
    gram = matrix.T @ matrix
    if math.sqrt(_squared_norm(gram)) < square:
        return True
    gram *= -1.0
    gram.flat[:: len(gram) + 1] += square
    try:
        np.linalg.cholesky(gram.T)
    except np.linalg.LinAlgError:
        return False
    return True

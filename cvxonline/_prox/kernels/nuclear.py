"""The prox of the nuclear norm."""

import numpy as np

from cvxonline._arrays import Array
from cvxonline._prox.outcome import Memory, Outcome


class NuclearNorm:
    """f(x) = sum_g weight[g] * (sum of the singular values of x[g]), for x of shape (G, m, n)."""

    def __init__(self, weight: Array) -> None:
        self._weight = weight

    def prox(
        self, y: Array, step: float | Array, memory: Memory, cap: int | None, accuracy: float | None
    ) -> Outcome:
        left, values, right = np.linalg.svd(y, full_matrices=False)
        kept = np.maximum(values - step * self._weight[:, None], 0.0)
        return (left * kept[:, None]) @ right, None, 1, 0.0, False

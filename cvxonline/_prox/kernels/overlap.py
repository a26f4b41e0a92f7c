"""The prox of a sum of l2 norms of overlapping groups."""

import math
from typing import Any

import numpy as np

from cvxonline._arrays import Array
from cvxonline._prox.outcome import Memory, Outcome


class Groups:
    """Index groups of a vector: group g is members[starts[g]:starts[g+1]]."""

    def __init__(self, size: int, members: Array, starts: Array) -> None:
        self.size, self.members, self.heads = size, members, starts[:-1]
        self.owner = np.arange(len(self.heads)).repeat(np.diff(starts))
        self.crowding = np.maximum.reduceat(np.bincount(members)[members], self.heads)


class OverlappingNorms:
    """f(x) = sum_g weights[g] * |x[group g]|_2 + the separable function."""

    def __init__(self, groups: Groups, weights: Array, separable: Any = None) -> None:
        self._groups, self._weights, self._separable = groups, weights, separable

    def prox(
        self, y: Array, step: float | Array, memory: Memory, cap: int | None, accuracy: float | None
    ) -> Outcome:
        g, radii = self._groups, step * self._weights
        target = 1e-6 * math.sqrt(y @ y) if accuracy is None else accuracy
        dual = step * memory[0] if memory else np.zeros(len(g.members))
        for count in range(max(cap or 2000, 1) + 1):
            x = y - np.bincount(g.members, dual, g.size)
            if self._separable is not None:
                x = self._separable.apply(x, step)
            parts = x[g.members]
            gap = radii @ np.sqrt(np.add.reduceat(parts * parts, g.heads)) - dual @ parts
            error = math.sqrt(abs(gap))
            if count and (error <= target or count >= (cap or 2000)):
                break
            dual = dual + parts / g.crowding[g.owner]
            norms = np.sqrt(np.add.reduceat(dual * dual, g.heads))
            dual *= (radii / np.maximum(np.maximum(norms, radii), 1e-300))[g.owner]
        return x, (dual / step,), count, error, error > target

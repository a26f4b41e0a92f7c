"""The iterates of the last ticks, from which the next is extrapolated.

Iterates are extrapolated and not parameters, so no sign, PSD or feasibility condition can break.
"""

from functools import cache
from math import comb
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import Array
from cvxonline._declarations import Iterates


class History(NamedTuple):
    iterates: Iterates | None = None  # the latest first

    def after(self, x: Array, depth: int) -> "History":
        if self.iterates is None:
            return History(x[None])
        return History(np.concatenate([x[None], self.iterates[: depth - 1]]))

    def prediction(self) -> Array | None:
        """Return the next value of the polynomial through the iterates, if there are several."""
        if self.iterates is None or len(self.iterates) < 2:
            return None
        return _coefficients(len(self.iterates))[1][-1].dot(self.iterates)

    def best_prediction(self) -> Array | None:
        """Return that of the order that would have predicted the latest iterate best."""
        if self.iterates is None or len(self.iterates) < 3:
            return None
        differences, predictions = _coefficients(len(self.iterates))
        misses = differences.dot(self.iterates)
        return predictions[np.vecdot(misses, misses).argmin()].dot(self.iterates)


@cache
def _coefficients(count: int) -> tuple[Array, Array]:
    """Return the backward differences x - x', x - 2 x' + x'', and so on, and the predictions.

    The polynomial through the last n iterates predicts x plus the first n - 1 differences.
    """
    binomials = np.array([[(-1.0) ** j * comb(i, j) for j in range(count)] for i in range(count)])
    return binomials[1:], binomials.cumsum(axis=0)

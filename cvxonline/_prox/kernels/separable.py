"""Piecewise-linear functions of single entries, inside a box."""

import numpy as np

from cvxonline._arrays import Array
from cvxonline._errors import InfeasibleError
from cvxonline._outcome import Outcome, WarmStart
from cvxonline._tolerances import BOUND_CROSSING

_LARGEST = np.array(np.finfo(float).max)


class Separable:
    """f(x) = sum_j max(left[j] (x - kinks[j]), right[j] (x - kinks[j])), on lower <= x <= upper.

    f is also summed over the entries of x. A missing bound or slope is absent, and missing kinks
    are zero. An entry that lands on a kink or a bound equals it exactly.

    The attribute `kinks` is sorted, and `slopes` holds the slope of f before, between and after
    them. It is empty for a bare box.
    """

    __slots__ = ("_scaled", "kinks", "lower", "slopes", "upper")

    def __init__(
        self,
        lower: Array | None,
        upper: Array | None,
        kinks: Array | None,
        left: Array | None,
        right: Array | None,
    ) -> None:
        check_bounds(lower, upper)
        self.lower, self.upper, self.kinks = lower, upper, kinks
        self.slopes: list[Array] = []
        self._scaled: tuple[float | None, list[Array]] = (None, [])
        if left is None or right is None:
            self.kinks = None
        elif len(left) == 1:
            self.slopes = [left[0], right[0]]
        elif kinks is None:
            self.slopes = [np.add.reduce(left), np.add.reduce(right)]
        else:
            self.kinks, self.slopes = _sorted_pieces(kinks, left, right)

    def prox(
        self,
        y: Array,
        step: float | Array,
        warm: WarmStart,
        cap: int | None,
        accuracy: float | None,
    ) -> Outcome:
        return self.apply(y, step), warm, 0, 0.0, False

    def apply(self, y: Array, step: float | Array) -> Array:
        """Return the prox point alone. It may be `y` itself."""
        x = y
        if self.slopes:
            moves = self.moves(step)
            if self.kinks is None:
                x = y - np.minimum(np.maximum(y, moves[0]), moves[1])
            else:
                x = y - moves[0]
                for j in range(len(moves) - 1):
                    x = np.maximum(np.minimum(x, self.kinks[j]), y - moves[j + 1])
        if self.lower is not None:
            x = np.maximum(x, self.lower)
        if self.upper is not None:
            x = np.minimum(x, self.upper)
        return x

    def moves(self, step: float | Array) -> list[Array]:
        """Return step times each slope: y - x on each linear piece."""
        if not isinstance(step, float):
            return [step * slope for slope in self.slopes]
        # Read and written as one tuple, so that threads cannot mix two steps.
        scaled = self._scaled
        if scaled[0] != step:
            factor = np.array(step)  # which multiplies faster than a Python float
            scaled = self._scaled = (step, [*map(factor.__mul__, self.slopes)])
        return scaled[1]


def check_bounds(lower: Array | None, upper: Array | None) -> None:
    """Raise InfeasibleError unless some number lies between each pair of bounds."""
    if lower is None and upper is None:
        return
    low = -np.inf if lower is None else lower
    high = np.inf if upper is None else upper
    if (np.maximum(low, -_LARGEST) <= np.minimum(high, _LARGEST)).all():
        return
    closed = np.greater_equal(low, high)
    low, high = (np.broadcast_to(bound, closed.shape)[closed] for bound in (low, high))
    empty = np.isinf(low) | np.isinf(high)
    if not empty.any():
        empty = low - high > BOUND_CROSSING * np.abs(low)
    if empty.any():
        i = empty.argmax()
        raise InfeasibleError(f"no number is at least {low[i]:.15g} and at most {high[i]:.15g}")


def _sorted_pieces(kinks: Array, left: Array, right: Array) -> tuple[Array, list[Array]]:
    """Return the kinks in order, and the summed slope on each piece that they cut."""
    if len(kinks) == 2:
        # The usual case costs a quarter of the general one.
        a, b = kinks[0], kinks[1]
        middle = np.where(a <= b, right[0] + left[1], left[0] + right[1])
        ordered = np.stack((np.minimum(a, b), np.maximum(a, b)))
        return ordered, [left[0] + left[1], middle, right[0] + right[1]]
    ordered = np.sort(kinks, axis=0)
    later = [np.add.reduce(np.where(kinks <= kink, right, left)) for kink in ordered]
    return ordered, [np.add.reduce(left), *later]

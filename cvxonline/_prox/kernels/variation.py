"""The exact prox of weighted one-dimensional total variation."""

from collections import deque

import numpy as np

from cvxonline._arrays import Array
from cvxonline._prox.outcome import Memory, Outcome


class TotalVariation:
    """f(x) = sum_i weights[i] * |x[i+1] - x[i]|."""

    def __init__(self, weights: Array) -> None:
        self._weights = weights

    def prox(
        self, y: Array, step: float | Array, memory: Memory, cap: int | None, accuracy: float | None
    ) -> Outcome:
        return _sweep(y, step * self._weights), None, 1, 0.0, False


def _sweep(y: Array, limits: Array) -> Array:
    """Solve by dynamic programming, in linear time whatever the data.

    The derivative of the least cost of x[:i+1], as a function of x[i], is increasing and piecewise
    linear. `knots` holds its changes of slope. Moving on to i + 1 clips it to +-limits[i].
    """
    centre = y.mean()
    values = (y - centre).tolist()
    # No dual can exceed this, and larger limits would only cost digits.
    limits = np.minimum(limits, 2 * np.abs(y - centre).sum())
    knots: deque[tuple[float, float, float]] = deque()
    ranges = []
    previous = 0.0
    for value, limit in zip(values, [*limits.tolist(), 0.0]):
        left_slope, left_offset = 1.0, -previous - value
        while knots and left_slope * knots[0][0] + left_offset < -limit:
            _, slope, offset = knots.popleft()
            left_slope += slope
            left_offset += offset
        right_slope, right_offset = 1.0, previous - value
        while knots and right_slope * knots[-1][0] + right_offset > limit:
            _, slope, offset = knots.pop()
            right_slope -= slope
            right_offset -= offset
        low, high = (-limit - left_offset) / left_slope, (limit - right_offset) / right_slope
        if limit:
            knots.appendleft((low, left_slope, left_offset + limit))
            knots.append((high, -right_slope, limit - right_offset))
        else:
            knots.clear()
        ranges.append((low, high))
        previous = limit
    level, levels = 0.0, []
    for low, high in reversed(ranges):
        level = low if level < low else high if level > high else level
        levels.append(level)
    return np.array(levels[::-1]) + centre

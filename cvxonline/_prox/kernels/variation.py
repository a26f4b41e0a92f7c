"""The exact prox of weighted one-dimensional total variation."""

from collections import deque

import numpy as np

from cvxonline._arrays import EPSILON, Array, largest
from cvxonline._outcome import Outcome, WarmStart

# The dual of total variation may exceed its limits by this share of the largest entry of x.
_VARIATION_DUAL_ROUNDING = 4 * EPSILON
# The active-set method can be slow or cycle. This many rounds cost about one dynamic program.
_ROUNDS = 40


class TotalVariation:
    """f(x) = sum_i weights[i] * |x[i+1] - x[i]|, for weights >= 0.

    x is the prox exactly when the dual, cumsum(x - y), stays within +-step * weights, ends at zero,
    and at each jump of x is at the limit of the jump's sign. A guess of the jumps and their signs
    thus fixes x, and the conditions that fail correct the guess: a primal-dual active-set method.
    `warm` is the last guess.
    """

    __slots__ = ("_weights",)

    def __init__(self, weights: Array) -> None:
        # The last entry ends a segment like any other, with a jump that is free.
        self._weights = np.zeros(len(weights) + 1)
        self._weights[:-1] = weights

    def prox(
        self,
        y: Array,
        step: float | Array,
        warm: WarmStart,
        cap: int | None,
        accuracy: float | None,
    ) -> Outcome:
        limits = step * self._weights
        segments = warm or _segments(np.zeros(len(y)), limits)
        for count in range(1, _ROUNDS + 1):
            starts, ends, lengths, signs = segments
            end_duals = limits[ends] * signs
            levels = np.add.reduceat(y, starts) + end_duals
            inner, later = end_duals[:-1], levels[1:]
            later -= inner
            levels /= lengths
            x = levels.repeat(lengths)
            dual = np.add.accumulate(x - y)
            excess = np.abs(dual) - limits
            excess[ends] = 0.0
            agreement = (later - levels[:-1]) * inner
            worst = excess[excess.argmax()]
            reversed_jumps = (agreement < 0.0).nonzero()[0]
            if not (worst > 0.0 or len(reversed_jumps)):
                return x, segments, count, 0.0, False

            # Ties would cycle on rounding alone. The dual is known at the ends, which measures it.
            rounding = 2 * largest(dual[ends] - end_duals)
            rounding += _VARIATION_DUAL_ROUNDING * largest(levels)
            if worst <= rounding and not len(reversed_jumps):
                return x, segments, count, 0.0, False
            jumps = np.zeros(len(y))
            jumps[ends] = signs
            jumps[ends[reversed_jumps]] = 0.0
            # A whole run of entries exceeds its limits around one missing jump: take only peaks.
            over = (excess > rounding).nonzero()[0]
            peaks = over[excess[over] >= np.maximum(excess[over - 1], excess[over + 1])]
            jumps[peaks] = np.sign(dual[peaks])
            segments = _segments(jumps, limits)
        x = _dynamic_program(y, limits)
        return x, _segments(np.sign(np.diff(x, append=x[-1])), limits), _ROUNDS + 1, 0.0, False


def _segments(jumps: Array, limits: Array) -> tuple[Array, Array, Array, Array]:
    """Return each constant run's first and last index, its length, and the next jump's sign."""
    # A free jump always ends a run. It needs a sign too, since its weight may grow later.
    ends = np.logical_or(jumps, limits == 0.0).nonzero()[0]
    after = ends + 1
    starts = np.zeros(len(ends), np.intp)
    starts[1:] = after[:-1]
    return starts, ends, after - starts, np.copysign(1.0, jumps[ends])


def _dynamic_program(y: Array, limits: Array) -> Array:
    """Solve by dynamic programming, in linear time whatever the data.

    This is Johnson's algorithm for the fused lasso, as in proxTV, with a weight for each jump.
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
    for value, limit in zip(values, limits.tolist()):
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

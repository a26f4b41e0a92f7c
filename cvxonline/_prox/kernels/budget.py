"""A separable function under one linear constraint per group: simplices, slabs and the like."""

import numpy as np

from cvxonline._arrays import Array, dot_for
from cvxonline._outcome import Outcome, WarmStart
from cvxonline._prox.kernels.breakpoints import search, unmet
from cvxonline._prox.kernels.separable import Separable, check_bounds
from cvxonline._tolerances import BUDGET_RESIDUAL, STEP_ROUNDING

# A budget's residual may be more than rounding in x, if its weights differ by over this factor.
_UNEVEN_BUDGET = 1e2
_NEWTON_STEPS = 8
_ZERO_FUNCTION = Separable(None, None, None, None, None)


class Budget:
    """f(x) = separable(x), on low[g] <= normal[g] @ x[g] <= high[g] for each row g.

    The prox is x = separable.apply(y - multiplier * step * normal), and normal @ x falls
    piecewise linearly as the multiplier grows. Newton's method from the last multiplier, kept
    in `warm`, usually finds the root in one step. It can also stall or cycle, and then a
    search of the breakpoints takes over.
    """

    __slots__ = ("_high", "_low", "_normal", "_separable", "_squares", "is_uneven")

    def __init__(
        self, separable: Separable | None, normal: Array, low: Array | None, high: Array | None
    ) -> None:
        self._separable = _ZERO_FUNCTION if separable is None else separable
        self._normal, self._squares = normal, normal * normal
        least_square = self._squares.min() or self._squares.min(initial=np.inf, where=normal != 0)
        self.is_uneven = self._squares.max() > _UNEVEN_BUDGET**2 * least_square
        self._low = _bound(low, -np.inf, len(normal))
        self._high = _bound(high, np.inf, len(normal))
        if len(normal) == 1:
            least, most = self._low.item(), self._high.item()
            if least <= most and least != np.inf and most != -np.inf:
                return
        check_bounds(low, high)

    def prox(
        self,
        y: Array,
        step: float | Array,
        warm: WarmStart,
        cap: int | None,
        accuracy: float | None,
    ) -> Outcome:
        if len(y) == 1:
            found = self._newton_one(y, step, warm[0].item() if warm else 0.0)
        else:
            found = self._newton_many(y, step, warm[0] if warm else np.zeros(len(y)))
        x, multiplier = found or search(
            self._separable, self._normal, self._low, self._high, y, step
        )
        error = self._error(x, step, multiplier) if self.is_uneven else 0.0
        return x, (multiplier,), 0, error, False

    @np.errstate(all="ignore")
    def _error(self, x: Array, step: float | Array, multiplier: Array) -> float:
        """Where only entries of small weight can move, a rounded total puts them a long way off."""
        normal, low, high = self._normal, self._low, self._high
        total, rounding = np.vecdot(normal, x), STEP_ROUNDING * np.vecdot(abs(normal), abs(x))
        above = np.where(multiplier > 0.0, abs(total - high), total - high)
        below = np.where(multiplier < 0.0, abs(low - total), low - total)
        misses = np.maximum(np.maximum(above, below) + rounding, 0.0)
        is_free = self._room(x) * abs(normal) > misses[:, None]
        moves, rates = np.linalg.norm(step * normal * is_free, axis=1), step * self._squares
        least = np.abs(normal).min(axis=1, initial=np.inf, where=normal != 0)
        gains = np.where(is_free.any(axis=1), moves / np.vecdot(rates, is_free), 1 / least)
        return float(np.linalg.norm(misses * gains))

    def _room(self, x: Array) -> Array:
        """Return the distance from each entry to its nearest kink or bound."""
        separable, room = self._separable, np.full(x.shape, np.inf)
        kinks = (
            () if not separable.slopes else (0.0,) if separable.kinks is None else separable.kinks
        )
        for stop in (*kinks, separable.lower, separable.upper):
            if stop is not None:
                room = np.minimum(room, abs(x - stop))
        return room

    def _newton_many(
        self, y: Array, step: float | Array, multiplier: Array
    ) -> tuple[Array, Array] | None:
        """Return the prox and its multipliers, or None if Newton's method does not find them."""
        normal, low, high = self._normal, self._low, self._high
        direction, rates = step * normal, step * self._squares
        z = y - multiplier[:, None] * direction
        for _ in range(_NEWTON_STEPS):
            x = self._separable.apply(z, step)
            total = np.vecdot(normal, x)
            wrong = unmet(normal, x, total, multiplier, low, high)
            if not np.count_nonzero(wrong):
                return x, multiplier
            rate = np.where(wrong, np.vecdot(rates, self._moving(x, z)), 1.0)
            if np.count_nonzero(rate) < len(rate):
                break
            change = np.maximum(
                (total - high) / rate, np.minimum((total - low) / rate, -multiplier)
            )
            change *= wrong
            before, multiplier = multiplier, multiplier + change
            # Correcting z keeps digits of x that lie below the rounding of y. But if z came from
            # a much larger multiplier, it has lost digits of y and must be formed again.
            if np.count_nonzero(np.abs(before) > 2.0 * np.abs(multiplier)):
                z = y - multiplier[:, None] * direction
            else:
                z = z - change[:, None] * direction
        return None

    def _newton_one(
        self, y: Array, step: float | Array, multiplier: float
    ) -> tuple[Array, Array] | None:
        """Do as `_newton_many` for one group, where Python floats are several times faster."""
        normal, low, high = self._normal, self._low.item(), self._high.item()
        if isinstance(step, np.ndarray):
            unit, direction, rates = 1.0, step * normal, step * self._squares
        else:
            unit, direction, rates = float(step), normal, self._squares
        dot, apply = dot_for(y.size), self._separable.apply
        z = y - (multiplier * unit) * direction if multiplier else y
        for attempt in range(_NEWTON_STEPS):
            x = apply(z, step)
            total = dot(normal, x)
            if multiplier:
                miss = abs(total - (high if multiplier > 0.0 else low))
            else:
                miss = max(total - high, low - total, 0.0)
            if miss <= BUDGET_RESIDUAL * abs(total):
                return x, np.array((multiplier,))
            # Where terms cancel, their sizes set the rounding. A first try seldom gets that close.
            if attempt and miss <= BUDGET_RESIDUAL * dot(np.abs(normal), np.abs(x)):
                return x, np.array((multiplier,))
            rate = unit * dot(rates, self._moving(x, z))
            if not (rate > 0.0 and abs(total) < np.inf):
                break
            change = max((total - high) / rate, min((total - low) / rate, -multiplier))
            before, multiplier = multiplier, multiplier + change
            if abs(before) > 2.0 * abs(multiplier):
                z = y - (multiplier * unit) * direction
            else:
                z = z - (change * unit) * direction
        return None

    def _moving(self, x: Array, z: Array) -> Array:
        """Mark the entries of x = apply(z) that move with z: those on no kink and no bound."""
        separable = self._separable
        if not separable.slopes:
            return x == z
        if separable.kinks is None:
            moving = x != 0.0
        else:
            moving = x != separable.kinks[0]
            for j in range(1, len(separable.kinks)):
                moving &= x != separable.kinks[j]
        for bound in (separable.lower, separable.upper):
            if bound is not None:
                moving &= x != bound
        return moving


def _bound(given: Array | None, missing: float, groups: int) -> Array:
    if given is None:
        given = np.empty(groups)
        given.fill(missing)
    return given

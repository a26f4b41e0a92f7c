"""Norms and norm balls, applied to each row of a (G, k) array."""

import numpy as np

from cvxonline._arrays import Array
from cvxonline._errors import InfeasibleError
from cvxonline._outcome import Kernel, Outcome, WarmStart
from cvxonline._prox.kernels.budget import Budget
from cvxonline._prox.kernels.separable import Separable, check_bounds

# Ufuncs take 0-d arrays faster than Python floats.
ZERO = np.array(0.0)
_LEAST_NORMAL = np.array(np.finfo(float).tiny)


class L2Norm:
    """f(x) = sum_g weight[g] |x[g]|_2.

    The prox is max(1 - step weight[g] / |y[g]|, 0) y[g], as for `NormL2` in ProximalOperators.jl.
    """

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
        lengths = row_lengths(y)
        thresholds = (step[:, 0] if isinstance(step, np.ndarray) else step) * self._weight
        x = y * shrinkage(lengths, np.maximum(lengths - thresholds, ZERO))[:, None]
        return x, warm, 0, 0.0, False


class LinfNorm:
    """f(x) = sum_g weight[g] max_i |x[g, i]|.

    The prox is that of `MaxEntry` on |y|, raised to zero and given the signs of y.
    """

    def __init__(self, weight: Array) -> None:
        self._weight = weight[:, None]

    def prox(
        self,
        y: Array,
        step: float | Array,
        warm: WarmStart,
        cap: int | None,
        accuracy: float | None,
    ) -> Outcome:
        sizes = np.abs(y)
        level = np.maximum(_level(sizes, step * self._weight), ZERO)
        return np.copysign(np.minimum(sizes, level), y), warm, 0, 0.0, False


class MaxEntry:
    """f(x) = sum_g weight[g] max_i x[g, i].

    The prox is min(y[g], t), where sum_i max(y[g, i] - t, 0) = step weight[g], as in `prox_max` of
    Parikh, Chu and Boyd's library cvxgrp/proximal. Here t comes from a sort, and is exact.
    """

    def __init__(self, weight: Array) -> None:
        self._weight = weight[:, None]

    def prox(
        self,
        y: Array,
        step: float | Array,
        warm: WarmStart,
        cap: int | None,
        accuracy: float | None,
    ) -> Outcome:
        return np.minimum(y, _level(y, step * self._weight)), warm, 0, 0.0, False


class L2Ball:
    """The set |x[g]|_2 <= radius[g]."""

    def __init__(self, radius: Array) -> None:
        check_radius(radius)
        self._radius = radius

    def prox(
        self,
        y: Array,
        step: float | Array,
        warm: WarmStart,
        cap: int | None,
        accuracy: float | None,
    ) -> Outcome:
        return y * shrinkage(row_lengths(y), self._radius)[:, None], warm, 0, 0.0, False


class L1Ball:
    """The set sum_i scale[g, i] |x[g, i]| <= radius[g]. `warm` holds the multipliers."""

    def __init__(self, radius: Array, scale: Array) -> None:
        check_radius(radius)
        orthant = Separable(np.zeros(scale.shape), None, None, None, None)
        self._sizes = Budget(orthant, scale, None, radius)

    def prox(
        self,
        y: Array,
        step: float | Array,
        warm: WarmStart,
        cap: int | None,
        accuracy: float | None,
    ) -> Outcome:
        sizes, warm, _, _, _ = self._sizes.prox(np.abs(y), 1.0, warm, None, None)
        return np.copysign(sizes, y), warm, 0, 0.0, False


class CutBall:
    """The set |x[g]|_2 <= radius[g], lower[g] <= x[g, 0] <= upper[g]."""

    def __init__(self, radius: Array, lower: Array, upper: Array) -> None:
        self._radius = radius
        self._lower, self._upper = np.maximum(lower, -radius), np.minimum(upper, radius)
        if not (self._lower <= self._upper).all():
            check_radius(radius)
            check_bounds(self._lower, self._upper)
            # Bounds that cross by rounding must still leave x[g, 0] inside the ball.
            self._upper = np.maximum(self._upper, -radius)

    def prox(
        self,
        y: Array,
        step: float | Array,
        warm: WarmStart,
        cap: int | None,
        accuracy: float | None,
    ) -> Outcome:
        radius, planar = self._radius, y.shape[1] == 2
        rest = np.abs(y[:, 1]) if planar else row_lengths(y[:, 1:])
        head = y[:, 0]
        factor = shrinkage(np.hypot(head, rest), radius)
        on_ball = head * factor
        head = np.minimum(np.maximum(on_ball, self._lower), self._upper)
        rest_radius = np.sqrt(radius * radius - head * head)
        # Near the poles the root loses half its digits, so only the clipped rows use it.
        np.putmask(rest_radius, head == on_ball, rest * factor)
        if planar:
            x = y.copy()
            x[:, 1] = np.copysign(np.minimum(rest, rest_radius), y[:, 1])
        else:
            x = y * shrinkage(rest, rest_radius)[:, None]
        x[:, 0] = head
        return x, warm, 0, 0.0, False


class Composed:
    """f = first + second, for pairs whose prox is second's prox of first's prox.

    Yu, "On Decomposing the Proximal Map" (2013), studies when that holds. At most one of the two
    may use `warm`; the other passes it on. A prox is nonexpansive, so the errors add.
    """

    def __init__(self, first: Kernel, second: Kernel) -> None:
        self._first, self._second = first, second

    def prox(
        self,
        y: Array,
        step: float | Array,
        warm: WarmStart,
        cap: int | None,
        accuracy: float | None,
    ) -> Outcome:
        x, warm, iterations, error, capped = self._first.prox(y, step, warm, cap, accuracy)
        x, warm, more, added, stopped = self._second.prox(x, step, warm, cap, accuracy)
        return x, warm, iterations + more, error + added, capped or stopped


def row_lengths(y: Array) -> Array:
    """Return the Euclidean length of each row."""
    return np.sqrt(np.vecdot(y, y))


def shrinkage(lengths: Array, radius: Array) -> Array:
    """Return the factors that bring rows of these lengths within the radius."""
    return np.minimum(lengths, radius) / np.maximum(lengths, _LEAST_NORMAL)


def _level(y: Array, excess: Array) -> Array:
    """Return the column t with sum_i max(y[g, i] - t[g], 0) = excess[g]."""
    ordered = np.sort(y)
    # Supposing that the j largest entries are above the level gives a lower bound, tight for one j.
    sums = np.add.accumulate(ordered[:, ::-1], 1)
    return np.maximum.reduce((sums - excess) / np.arange(1.0, y.shape[1] + 1), 1, keepdims=True)


def check_radius(radius: Array) -> None:
    if not (radius >= 0.0).all():
        raise InfeasibleError(f"a norm cannot be at most {radius.min():.6g}")

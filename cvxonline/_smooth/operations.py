"""The smooth operations of the graph. Each is convex, and maps `width` entries to one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.formula import Quantity, is_fixed
from cvxonline._graph.graph import Operation
from cvxonline._smooth.scalars import HALF_SQUARE, Scalar


class Smooth(Operation):
    """An operation with a gradient: slope(r, *extras), as long as r."""

    width = 1
    domain = "all"
    local = False
    slope: Callable[..., Array]

    def curvature(self, low: Array, high: Array, *extras: Any) -> tuple[Array, Array]:
        """Return diagonal matrices below and above the Hessian, for low <= r <= high."""
        return np.zeros(len(low)), np.full(len(low), np.inf)

    def inside(self, r: Array) -> bool:
        """Say whether the gradient exists at r."""
        return bool((r > 0).all())


class Entrywise(Smooth):
    """A scalar function of each entry."""

    def __init__(self, scalar: Scalar, *extras: Quantity) -> None:
        self.scalar, self.extras = scalar, extras
        self.name, self.domain, self.local = scalar.name, scalar.domain, scalar.local
        self.value, self.slope = scalar.value, scalar.slope
        self.key = (scalar, *(float(extra) if is_fixed(extra) else extra for extra in extras))

    def curvature(self, low: Array, high: Array, *extras: Any) -> tuple[Array, Array]:
        # The second derivative is monotone on each side of zero, so its extremes are among these.
        points = np.stack([low, high, np.minimum(np.maximum(low, 0), high)]) + 0.0  # no -0.0
        with np.errstate(all="ignore"):
            second = self.scalar.second(points, *extras)
        return second.min(axis=0), second.max(axis=0)


def is_half_square(operation: Any) -> bool:
    return isinstance(operation, Entrywise) and operation.scalar is HALF_SQUARE


class Radial(Smooth):
    """An even scalar function of each group's 2-norm."""

    def __init__(self, outer: Entrywise, width: int) -> None:
        self._outer, self.width, self.extras = outer, width, outer.extras
        self.local = outer.local
        self.name, self.key = f"{outer.name}_of_norm", ("radial", outer.key, width)
        self.value = lambda r, *extras: outer.value(self._norms(r), *extras)

    def _norms(self, r: Array) -> Array:
        return np.sqrt((r * r).reshape(-1, self.width).sum(axis=1))

    def slope(self, r: Array, *extras: Any) -> Array:
        norms = self._norms(r)
        ratio = self._outer.slope(norms, *extras) / np.where(norms > 0, norms, 1)
        return ratio.repeat(self.width) * r

    def curvature(self, low: Array, high: Array, *extras: Any) -> tuple[Array, Array]:
        return self._outer.curvature(np.zeros(len(low)), np.full(len(low), np.inf), *extras)


class LogSumExp(Smooth):
    """log(sum(exp(group))), shifted by the group's largest entry so that nothing overflows."""

    name = "log_sum_exp"

    def __init__(self, width: int) -> None:
        self.width, self.key = width, (self.name, width)
        self.value = lambda r: np.logaddexp.reduce(r.reshape(-1, width), axis=1)

    def slope(self, r: Array) -> Array:
        groups = r.reshape(-1, self.width)
        shares = np.exp(groups - groups.max(axis=1, keepdims=True))
        return (shares / shares.sum(axis=1, keepdims=True)).ravel()

    def curvature(self, low: Array, high: Array, *extras: Any) -> tuple[Array, Array]:
        return np.zeros(len(low)), np.full(len(low), 0.5)


class HalfQuadraticForm(Smooth):
    """r' P r / 2, for a positive semidefinite P."""

    name = "half_quad_form"

    def __init__(self, matrix: Quantity, width: int) -> None:
        self.extras, self.width = (matrix,), width
        self.value = lambda r, P: (r @ (P @ r) / 2).reshape(1)
        self.slope = lambda r, P: P @ r


class NegativeLogDet(Smooth):
    """-log(det(S)), where S is the symmetric part of the argument."""

    name, domain, local = "negative_log_det", "barrier", True

    def __init__(self, order: int) -> None:
        self.order, self.width = order, order * order
        self.slope = lambda r: -np.linalg.inv(self._symmetric(r)).ravel()

    def _symmetric(self, r: Array) -> Array:
        matrix = r.reshape(self.order, self.order)
        return (matrix + matrix.T) / 2

    def value(self, r: Array) -> Array:
        try:
            factor = np.linalg.cholesky(self._symmetric(r))
        except np.linalg.LinAlgError:
            return np.array([np.inf])
        return -2 * np.log(factor.diagonal()).sum(keepdims=True)

    def inside(self, r: Array) -> bool:
        return bool(np.isfinite(self.value(r)[0]))

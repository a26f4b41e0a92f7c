"""Convex functions of one number, with their first two derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np
from scipy import special

from cvxonline._arrays import Array

Function = Callable[..., Array]

# exp stops growing here, so that a sum of squared gradients still fits in a double.
_LARGEST_EXPONENT = 300.0


@dataclass(frozen=True)
class Scalar:
    """A convex function. `second` must be monotone on each side of zero."""

    name: str
    value: Function
    slope: Function
    second: Function
    # "all": smooth everywhere. The others live on r >= 0, and at zero are "closed": smooth, and
    # extended smoothly; "steep": finite, with infinite slope; "barrier": infinite.
    domain: Literal["all", "closed", "steep", "barrier"] = "all"
    # The curvature has no global bound, so L depends on how far the constraints let r range.
    local: bool = False


def _huber(r: Array, threshold: Array) -> Array:
    inner = np.minimum(abs(r), threshold)
    return inner * (abs(r) - inner / 2)


def _exp(r: Array) -> Array:
    return np.exp(np.minimum(r, _LARGEST_EXPONENT))


def _inside(r: Array) -> Array:
    """A solver may end a rounding error outside the domain."""
    return np.maximum(r, 0.0)


HALF_SQUARE = Scalar("half_square", lambda r: r * r / 2, lambda r: r, np.ones_like)
HALF_HUBER = Scalar(
    "half_huber",
    _huber,
    lambda r, threshold: np.minimum(np.maximum(r, -threshold), threshold),
    lambda r, threshold: 1.0 * (abs(r) <= threshold),
)
LOGISTIC = Scalar(
    "logistic",
    lambda r: np.logaddexp(0, r),
    special.expit,
    lambda r: special.expit(r) * special.expit(-r),
)
EXP = Scalar("exp", np.exp, _exp, np.exp, local=True)
XEXP = Scalar(
    "xexp",
    lambda r: r * np.exp(_inside(r)),
    lambda r: (1 + _inside(r)) * _exp(_inside(r)),
    lambda r: np.where(r >= 0, (2 + _inside(r)) * np.exp(r), 0.0),
    "closed",
    local=True,
)
NEGATIVE_LOG = Scalar(
    "negative_log",
    lambda r: -np.log(_inside(r)),
    lambda r: -1 / r,
    lambda r: r**-2.0,
    "barrier",
    local=True,
)
NEGATIVE_ENTROPY = Scalar(
    "negative_entropy",
    lambda r: -special.entr(_inside(r)),
    lambda r: 1 + np.log(r),
    lambda r: 1 / r,
    "steep",
    local=True,
)


@cache
def power(p: float) -> Scalar:
    """|r|^p for p > 1, and whichever of r^p and -r^p is convex for p < 1."""
    if p > 1:
        return Scalar(
            "power",
            lambda r: abs(r) ** p,
            lambda r: p * np.sign(r) * abs(r) ** (p - 1),
            lambda r: p * (p - 1) * abs(r) ** (p - 2),
            local=True,
        )
    sign = 1 if p < 0 else -1
    return Scalar(
        "power",
        lambda r: sign * _inside(r) ** p,
        lambda r: sign * p * r ** (p - 1),
        lambda r: sign * p * (p - 1) * r ** (p - 2),
        "barrier" if p < 0 else "steep",
        local=True,
    )


@cache
def one_sided(even: Scalar, closed: bool = False) -> Scalar:
    """even(max(r, 0)), which is smooth because an even function is flat at zero."""
    zero = np.zeros(())
    return replace(
        even,
        name=f"{even.name}_of_pos",
        value=lambda r, *extras: even.value(np.maximum(r, zero), *extras),
        slope=lambda r, *extras: even.slope(np.maximum(r, zero), *extras),
        second=lambda r, *extras: np.where(r >= 0, even.second(_inside(r), *extras), 0.0),
        domain="closed" if closed else "all",
    )

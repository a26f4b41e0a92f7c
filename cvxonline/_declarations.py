"""Types for the fields of a run's state, which say what a checkpoint may put in them.

A plain `int` is a count, and a plain `float` or `Array` is real and not NaN.
"""

import sys
from collections.abc import Callable
from math import inf
from typing import Annotated, Any, NamedTuple

import numpy as np

from cvxonline._arrays import Array, dot

# Says whether a value may be restored, given the length of x.
Condition = Callable[[Any, int], bool]


class Between(NamedTuple):
    """A number, or every entry of an array, lies in this closed interval."""

    least: float
    most: float = sys.float_info.max

    def __call__(self, value: Any, length: int) -> bool:
        return bool(np.all((self.least <= value) & (value <= self.most)))


def _points(ndim: int) -> Condition:
    def fits(value: Array, length: int) -> bool:
        flat = value.ravel()
        is_shaped = value.ndim == ndim and value.shape[-1] == length and value.size > 0
        return is_shaped and value.dtype.kind == "f" and dot(flat, flat) < inf

    return fits


_ABOVE_ZERO = Between(sys.float_info.min)

Nonnegative = Annotated[float, Between(0.0)]
NonnegativeOrInfinite = Annotated[float, Between(0.0, inf)]
Positive = Annotated[float, _ABOVE_ZERO]
FiniteArray = Annotated[Array, Between(-sys.float_info.max)]
PositiveArray = Annotated[Array, _ABOVE_ZERO]
Iterate = Annotated[Array, _points(1)]
Iterates = Annotated[Array, _points(2)]  # one in each row

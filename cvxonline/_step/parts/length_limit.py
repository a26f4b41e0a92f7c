"""A safeguard on the step size, against losing x in rounding.

A step moves y by about alpha times the slope of g + h. When g is nearly linear, 1 / L lets that be
1e30 times x, and no prox finds its way back from there.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import Array, norm, scattered
from cvxonline._compiler.plan import Plan
from cvxonline._declarations import Nonnegative, NonnegativeOrInfinite
from cvxonline._step.tick import Tick

# The size of the iterates counts as at least this share of the largest so far.
_SIZE_MEMORY = 1e-6
# h is probed this share of the size away from an entry that is zero.
_NARROW_PROBE = 1e-9
# A rise of this share of h's value is rounding.
_FLAT_RISE = 1e-10
# A step may move y by this many times the size of x. A longer one is cut to the second figure, at
# which even an iterative solver is accurate.
LONGEST_MOVE, SAFE_MOVE = 1e7, 1e3


class LengthLimit(NamedTuple):
    """The steps that are known to be safe, so that they need no new estimate of the slope."""

    alpha: NonnegativeOrInfinite = 0.0  # in the metric's longest direction
    move: NonnegativeOrInfinite = 0.0  # the same times the gradient's norm
    largest: Nonnegative = 0.0  # of the norms of the iterates

    def sized(self, x: Array) -> tuple[float, "LengthLimit"]:
        """Return the size of the iterates, or 0 if all were zero. It outlasts a rest at zero."""
        length = norm(x)
        if length > self.largest:
            return length, self._replace(largest=length)
        return (max(length, _SIZE_MEMORY * self.largest) if length else self.largest), self


def objective_slope(plan: Plan, tick: Tick, x: Array, gradient: Array, size: float) -> float:
    """Estimate the slope of g + h within about `size` of x, divided by the tick's metric."""
    slope = norm(tick.metric.solve(gradient))
    if not plan.h_terms:
        return slope
    signs, here = np.sign(scattered(len(x))), plan.h_value(x, tick.data)
    # Wide probes see past flat stretches. The narrow ones are for a domain that those would leave.
    for shift in (np.full(len(x), size / 2 / len(x) ** 0.5), abs(x) / 100 + size * _NARROW_PROBE):
        probes = (x + shift, x + signs * shift, x - signs * shift)
        rises = sorted(
            rise
            for probe in probes
            if _FLAT_RISE * abs(here) < (rise := abs(plan.h_value(probe, tick.data) - here)) < inf
        )
        if rises:
            return slope + rises[len(rises) // 2] / norm(shift) / tick.metric.least_entry
    return slope

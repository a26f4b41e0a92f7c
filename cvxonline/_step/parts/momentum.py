"""Nesterov's momentum, restarted whenever a step turns against it."""

from math import inf, sqrt
from typing import NamedTuple

from cvxonline._arrays import Array, dot
from cvxonline._declarations import Iterate
from cvxonline._step.step import Move


class Momentum(NamedTuple):
    previous: Iterate | None = None  # the iterate before this one
    steps: int = 0  # since the last restart

    def extrapolated(self, x: Array, mu: float, L: float) -> Array:
        """Return x + beta (x - previous), with beta = min(t / (t + 3), (1 - r) / (1 + r)).

        t counts the steps, and r is the root of mu / L.
        """
        if self.previous is None or not self.steps:
            return x
        r = sqrt(mu / L) if 0 < L < inf else 0.0
        return x + min(self.steps / (self.steps + 3), (1 - r) / (1 + r)) * (x - self.previous)

    def after(self, x: Array, move: Move) -> "Momentum":
        """`x` is the iterate that the move's start was extrapolated from."""
        is_uphill = dot(move.subgradient() + move.gradient, move.z - x) > 0
        return Momentum(x, 0 if is_uphill else 1 if move.x is x else self.steps + 1)

"""The step size of the proximal-point method, which equation [8] becomes when g is linear.

Then every step size converges, and a long one converges fastest. alpha times the slope is kept at
a multiple of |x|, so the rule is the same at every scale.
"""

from typing import Annotated, NamedTuple

from cvxonline._arrays import norm
from cvxonline._declarations import Between, Nonnegative, Positive
from cvxonline._step.parts.length_limit import SAFE_MOVE
from cvxonline._step.step import Move

# A proximal-point step that moves this share of its own length has come to rest.
_MOVE_AT_REST = 1e-8
# At the edge of a domain the slope can be huge, so alpha follows it by at most this factor a step.
_LARGEST_CHANGE = 1e6


class ProximalPoint(NamedTuple):
    multiple: Annotated[float, Between(1.0, SAFE_MOVE)] = 1.0
    length: Nonnegative = 0.0  # of the last move
    alpha: Positive = 1.0

    def step_size(self, size: float, slope: float) -> float:
        if not slope:
            return self.alpha
        wanted = self.multiple * size / slope
        return min(max(wanted, self.alpha / _LARGEST_CHANGE), self.alpha * _LARGEST_CHANGE)

    def after(self, move: Move, size: float) -> "ProximalPoint":
        """The multiple grows while progress is slow, and shrinks at rest, for accuracy."""
        multiple, length = self.multiple, norm(move.z - move.x)
        if length <= _MOVE_AT_REST * multiple * size:
            multiple = max(multiple / 4, 1.0)
        elif length > self.length / 5 and not move.capped:
            multiple = min(3 * multiple, SAFE_MOVE)
        return ProximalPoint(multiple, length, move.alpha)

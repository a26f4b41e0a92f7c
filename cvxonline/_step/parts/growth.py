"""A safeguard against divergence: steps that grow many times over, without a break."""

from math import inf, sqrt
from typing import NamedTuple

from cvxonline._arrays import dot
from cvxonline._declarations import NonnegativeOrInfinite
from cvxonline._errors import StepError
from cvxonline._step.step import Move

# Moves are growing if each one's square is larger by the first share, and they are at least the
# second share of the point.
_NOTICEABLE_GROWTH, _NOTICEABLE_MOVE = 1e-3, 1e-6
# Fewer rises than this count as jumps in the data, unless they are larger by the second figure.
_MANY_RISES, _LEAP = 8, 1e12


class Growth(NamedTuple):
    """The squared lengths of the last move and of the first that rose, and the rises since."""

    last: NonnegativeOrInfinite = inf
    first: NonnegativeOrInfinite = inf
    rises: int = 0

    def after(self, move: Move) -> "Growth":
        change = move.z - move.x
        length, (last, first, rises) = dot(change, change), self
        has_grown = length > (1 + _NOTICEABLE_GROWTH) * last
        if has_grown and last > _NOTICEABLE_MOVE**2 * dot(move.x, move.x):
            # The first rise may be a start from rest, and so of any size.
            return Growth(length, min(first, length), rises + 1)
        return Growth(length)

    def exceeds(self, factor: float) -> bool:
        limit = factor * factor * self.first
        return self.last > limit and (self.rises >= _MANY_RISES or self.last > _LEAP**2 * limit)

    def error(self) -> StepError:
        return diverged(f"The steps grew {sqrt(self.last / self.first):.0e} times without a break")


def diverged(symptom: str) -> StepError:
    return StepError(
        f"{symptom}: the iterates diverge. If you set step_size or a very low prox_iters, leave it "
        "out. Otherwise check that the problem is bounded at these parameters."
    )

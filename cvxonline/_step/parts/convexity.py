"""mu and L for a stopping test, with no more eigenvalues than it needs."""

from math import inf
from typing import NamedTuple

from cvxonline._declarations import Nonnegative
from cvxonline._smooth.curvature import Curvature
from cvxonline._step.tick import Tick

# The quick bounds serve while L / mu is below this.
_LOOSE = 100.0
# While a matrix parameter moves, this share of its last mu is tried again for this many ticks,
# unless L / mu is over the third figure or the order over the fourth.
_SHARE, _TICKS, _ILL_CONDITIONED, _LARGEST_DENSE = 0.8, 50, 1e3, 3000


class ConvexityGuess(NamedTuple):
    """A mu that one Cholesky factorisation can prove, until tick `expiry`."""

    mu: Nonnegative = 0.0
    expiry: int = 0

    def constants(
        self, curvature: Curvature, tick: Tick, alpha: float | None, needs_L: bool
    ) -> tuple[float, float, "ConvexityGuess"]:
        """Return a proved mu and L. A recent step size `alpha` stands in for an unknown 1 / L."""
        mu, L, _ = tick.data[curvature.quick]
        largest, needs_L = L if L < inf else 1 / (alpha or inf), needs_L and L == inf
        if 0 < largest < _LOOSE * mu and not needs_L:
            return mu, L, self
        is_worth_trying = tick.hessian_moved and tick.k < self.expiry and not needs_L
        if is_worth_trying and curvature.is_above(self.mu, tick.data):
            return self.mu, L, self
        mu, L, _ = tick.data[curvature.exact]
        if not curvature.is_slow_to_find or curvature.size > _LARGEST_DENSE:
            return mu, L, self
        return mu, L, ConvexityGuess(_SHARE * mu, tick.k + _TICKS * (L < _ILL_CONDITIONED * mu))

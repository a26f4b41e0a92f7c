"""Warnings about settings under which the tracker runs but follows badly. Each is given once."""

from math import inf

from cvxonline._compiler.options import Options
from cvxonline._errors import warn
from cvxonline._runtime.tick import Tick
from cvxonline._smooth.curvature import Curvature

# At this L / mu, halving the error takes thousands of steps.
_SLOW = 1e4
# Eigenvalues are found for the sake of a warning only up to this order.
_AFFORDABLE = 500


class Adviser:
    def __init__(self, options: Options, curvature: Curvature, is_local: bool) -> None:
        self._curvature = curvature
        self._limit = _SLOW * (options.steps or 1)
        affordable = not curvature.shaping or curvature.size <= _AFFORDABLE
        remedied = options.converges or options.accelerate or options.metric == "hessian"
        # L that rests on the constraints says little about the curvature near the iterates.
        self._watch_conditioning = affordable and not remedied and not is_local
        self._watch_step = options.metric != "hessian"
        self._affordable = affordable

    def is_slow(self, mu: float, L: float) -> bool:
        """Say whether bounds that may be loose leave room for bad conditioning."""
        return 0 < self._limit * mu < L < inf

    def on_conditioning(self, tick: Tick) -> None:
        if self._watch_conditioning:
            mu, L, _ = tick.data[self._curvature.exact]
            if self.is_slow(mu, L):
                self._watch_conditioning = False
                warn(
                    f"The problem is ill-conditioned: L / mu = {L / mu:.1e}, so one step removes "
                    f"only about {2 * mu / L:.0e} of the error. Rescale the variables, or compile "
                    'with metric="hessian", metric="diagonal", accelerate=True or tol=.'
                )

    def on_given_step(self, tick: Tick, alpha: float, growing: bool) -> None:
        mu, L, _ = tick.data[self._curvature.quick]
        if self.is_slow(mu, L):
            self.on_conditioning(tick)
        if not self._watch_step or alpha * L <= 2:
            return
        # Where L is dear to find, it is looked up at the start, and when the steps begin to grow.
        if self._curvature.is_dear and not (growing or (tick.k == 1 and self._affordable)):
            return
        _, L, tight = tick.data[self._curvature.exact]
        if 2 < alpha * L < inf and (tight or growing):
            self._watch_step = False
            warn(
                f"step_size={alpha:g} exceeds 2/L = {2 / L:.3g}, so the iterates may diverge. "
                "Lower it, or leave step_size out to have it derived from the model."
            )

"""The warning that a given step size is too long. It is issued once."""

from math import inf

import numpy as np

from cvxonline._arrays import norm
from cvxonline._compiler.options import Options
from cvxonline._errors import warn
from cvxonline._smooth.curvature import Curvature
from cvxonline._step import domain
from cvxonline._step.step import Move
from cvxonline._step.stepper import Stepper
from cvxonline._step.tick import Tick

# Eigenvalues are found for the sake of a warning only up to this order.
AFFORDABLE_ORDER = 500


class Adviser:
    """It changes no iterate, so what it has said is not part of the state."""

    def __init__(self, options: Options, curvature: Curvature) -> None:
        self._curvature, self.is_watching = curvature, options.metric != "hessian"

    def on_given_step(self, stepper: Stepper, tick: Tick, move: Move, growing: bool) -> None:
        curvature = self._curvature
        if not self.is_watching or move.alpha * tick.data[curvature.quick].L <= 2:
            return
        # Where L is slow to find, it is looked up at the start, and when the steps begin to grow.
        is_due = growing or (tick.k == 1 and curvature.size <= AFFORDABLE_ORDER)
        if curvature.is_slow_to_find and not is_due:
            return
        _, L, tight = tick.data[curvature.exact]
        limit = f"2/L = {2 / (L or inf):.3g}"
        if L == inf or not tight:
            L = _curvature_met(stepper, tick, move)
            limit = f"2/L, which is at most {2 / (L or inf):.3g} here"
        if move.alpha * L > 2:
            self.is_watching = False
            warn(
                f"step_size={move.alpha:g} exceeds {limit}, so the iterates may diverge. Lower it, "
                "or leave step_size out to have it derived from the model."
            )


def _curvature_met(stepper: Stepper, tick: Tick, move: Move) -> float:
    """Return how fast the gradient changed along a step, which L cannot be below."""
    is_measurable = move.M.entries is None and not move.is_negligible()
    if not (is_measurable and domain.is_inside(stepper.plan, tick, move.z)):
        return 0.0
    with np.errstate(all="ignore"):
        before = stepper.exact_gradient(tick, move.x)
        change = stepper.exact_gradient(tick, move.z) - before
        return float(norm(change) / norm(move.z - move.x))

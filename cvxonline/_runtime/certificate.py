"""How far the end of a step is from the minimiser, from that step alone.

With an exact prox, v = (y - z) / alpha + grad g(z) is a subgradient of g + h at z. So the distance
is at most |v| / mu, whatever the step size and however y was made.
"""

from math import inf, sqrt

from cvxonline._arrays import EPSILON
from cvxonline._runtime.stepper import Stepper
from cvxonline._runtime.tick import NewtonMove, Tick


def certify(stepper: Stepper, tick: Tick, mu: float, L: float) -> float:
    """Return a bound on the distance from the last move's end, or if mu is 0, the residual |v|."""
    move = tick.moves[-1]
    if not stepper.is_inside(tick, move.z):
        return inf
    v = move.subgradient() + stepper.exact_gradient(tick, move.z)
    residual, slack = sqrt(stepper.dot(v, v)), move.error + 4 * EPSILON * sqrt(move.reach)
    # The exact prox point is within `slack` of z. Its v differs by (metric - Hessian) times that.
    if type(move) is NewtonMove:
        residual += mu * slack
    else:
        inverse = 1 / (move.step if tick.scale is None else move.step.min())
        residual += slack * (L - inverse if 2 * inverse < L < inf else inverse)
    return (slack + residual / mu if mu else residual) if residual < inf else inf

"""What the end of a step proves about its distance from the minimiser.

With an exact prox, v = M (y - z) / alpha + grad g(z) is a subgradient of g + h at z, whatever the
step size and however y was made. With mu > 0 the distance is at most |v| / mu.
"""

from math import inf, sqrt

import numpy as np

from cvxonline._arrays import Array, axpy, norm, scattered
from cvxonline._step import domain
from cvxonline._step.step import Move
from cvxonline._step.stepper import Stepper
from cvxonline._step.tick import Tick
from cvxonline._tolerances import ACTIVE_SET_RESIDUAL, CURVATURE_PROBE, STATIONARY, STEP_ROUNDING

# Hessian times x counts for this share, and for this many times what the gradient itself adds up.
_STIFF_SHARE, _CANCELLING_TERMS = 1e-5, 10.0
# Before the terms of v are measured, its norm must be small next to this many steps' worth of x.
_CURVATURE_PER_STEP = 100.0


def certify(stepper: Stepper, tick: Tick, move: Move, mu: float, L: float) -> float:
    """Bound the distance from a move's end to the minimiser. If mu is 0, bound |v|."""
    g, dot, (_, _, alpha, M, My, prox, z, _, _, slack, _) = stepper.plan.g, stepper.dot, move
    if g.admits is not None and not g.admits(z, tick.measured):
        return inf
    v = axpy(alpha, stepper.exact_gradient(tick, z), My - (z if M.entries is None else M.times(z)))
    # With terms of g moved into h, the step is the whole problem, and its exact end has v = 0.
    residual = 0.0 if prox.moved_terms else sqrt(dot(v, v)) / alpha
    steepest = M.largest_entry / alpha
    # The exact prox is within `slack` of z. Its v differs by (M / alpha - Hessian) times that.
    if prox.is_plain:
        slack += STEP_ROUNDING * sqrt(dot(My, My) if M.entries is None else move.squared_size())
        residual += slack * (max(steepest, L - M.least_entry / alpha) if L < inf else steepest)
    else:
        # On a quadratic, v is zero whatever z is, so the solver's tolerance is all there is.
        residual += ACTIVE_SET_RESIDUAL * norm(My) / alpha
        is_whole = (g.curvature.is_constant or prox.moved_terms) and alpha == 1 and mu > 0
        is_exact_gradient = tick.measured is tick.data and stepper.plan.options.gradient is None
        if is_whole and is_exact_gradient and M.definiteness:
            # The solver's error is the distance. M's rounding is relative to its own diagonal.
            rounding = STEP_ROUNDING * sqrt(len(z) / M.least_entry) * norm(z * M.diagonal**0.5)
            return slack + rounding / M.definiteness
        residual += 0.0 if is_whole else slack * len(v) * steepest
    # The gradient itself is rounded, in proportion to the largest curvature.
    residual += STEP_ROUNDING * sqrt(dot(z, z)) * (steepest if L == inf or g.is_local else L)
    if not residual < inf:
        return inf
    return slack + residual / mu if mu else residual


def least_bound(move: Move, mu: float, L: float) -> float:
    """Return a few times what rounding alone adds to `certify`'s bound."""
    share = 2 * STEP_ROUNDING if move.is_plain else ACTIVE_SET_RESIDUAL
    steepest = max(move.M.largest_entry / move.alpha, L if L < inf else 0.0)
    return 4 * share * norm(move.z) * steepest / mu


def is_stationary(stepper: Stepper, tick: Tick, move: Move, length: float) -> bool:
    """Say whether each entry of v is negligible next to the terms that it is the sum of.

    That is an interior-point method's test, entry by entry. It is the same in any units, which
    a small gradient is not. The terms are h's subgradient, g's gradient, and the Hessian
    times a move of this length.
    """
    z = move.z
    if move.capped or not domain.is_inside(stepper.plan, tick, z):
        return False
    gradient, subgradient, size = stepper.exact_gradient(tick, z), move.subgradient(), norm(z)
    v = gradient + subgradient
    curved = _CURVATURE_PER_STEP * length * move.M.largest_entry / move.alpha
    if norm(v) > STATIONARY * (norm(gradient) + norm(subgradient) + curved):
        return False
    if move.error > STATIONARY * max(length, 1e-4 * size) and move.error < inf:
        return False
    needed = np.abs(v) / STATIONARY - np.abs(gradient) - np.abs(subgradient)
    if needed.max() <= 0:
        return True
    along = z * (length / (size or 1.0))
    across = np.sign(scattered(len(z))) * along
    stiff = _hessian_times(stepper, tick, z, across, gradient)
    if not (needed <= stiff).all():
        stiff += _hessian_times(stepper, tick, z, along, gradient)
        if not (needed <= stiff).all():
            return False
    # One stiff direction would hide the slope along all the others, so it counts for little alone.
    needed -= _STIFF_SHARE * stiff
    return bool(
        needed.max() <= 0
        or (needed <= _CANCELLING_TERMS * _gradient_sizes(stepper, tick, z, across)).all()
    )


@np.errstate(all="ignore")
def _gradient_sizes(stepper: Stepper, tick: Tick, z: Array, across: Array) -> Array:
    """With no formula for the gradient's terms, it is taken where they no longer cancel."""
    if terms := stepper.plan.g.terms:
        return terms.gradient_sizes(z, tick.measured)
    elsewhere = z + across / 2
    if not domain.is_inside(stepper.plan, tick, elsewhere):
        return np.full(len(z), inf)
    return np.nan_to_num(np.abs(stepper.model_gradient(elsewhere, tick.measured)), nan=inf)


def _hessian_times(stepper: Stepper, tick: Tick, z: Array, direction: Array, here: Array) -> Array:
    nearby = z + CURVATURE_PROBE * direction
    if not domain.is_inside(stepper.plan, tick, nearby):
        return np.zeros(len(z))
    return np.abs(stepper.model_gradient(nearby, tick.measured) - here) / CURVATURE_PROBE

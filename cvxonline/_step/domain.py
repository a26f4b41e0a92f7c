"""Safeguards that keep the iterates where the atoms have a value, and g a gradient."""

from collections.abc import Iterator
from math import inf

import numpy as np

from cvxonline._arrays import Array, norm
from cvxonline._compiler.plan import Plan
from cvxonline._errors import StepError
from cvxonline._prox.blocks import Prox
from cvxonline._step.state import State
from cvxonline._step.step import Move, step
from cvxonline._step.tick import Tick

# The shares of a step that are given back, in turn, to return to an atom's domain.
_DOMAIN_RETREATS = (0.0, 1e-12, 1e-9, 1e-6)


def is_inside(plan: Plan, tick: Tick, x: Array) -> bool:
    """Say whether g has a gradient at x."""
    return plan.g.admits is None or plan.g.admits(x, tick.measured)


def entered(plan: Plan, tick: Tick, state: State) -> State:
    """Move the iterate into g's domain: by least squares if that works, else by a re-solve."""
    for wanted in (state.domain_arguments, None, None):
        if is_inside(plan, tick, state.x):
            return state
        state = state.updated(x=plan.g.restoration.nearer(state.x, tick.measured, wanted))
    return state if is_inside(plan, tick, state.x) else restarted(plan, tick, state)


def restarted(plan: Plan, tick: Tick, state: State) -> State:
    """Jump to the minimiser, for when no step can stay inside g's domain."""
    solved = plan.reference.solve([tick.data[source] for source in plan.model.inputs])
    x = plan.model.layout.pack(solved.point)
    if not is_inside(plan, tick, x):
        raise StepError(
            "The minimiser is at the edge of a smooth term's domain, where it has no gradient. "
            "Move that term to h with nonsmooth=."
        )
    return state.updated(x=x)


def finished(tick: Tick, move: Move, prox: Prox, accuracy: float = 0.0) -> Move:
    """Return the same step, with its prox solved to convergence."""
    warm = move.warm if prox.resembles(move.prox) else None
    return step(move.x, move.gradient, move.alpha, move.M, prox, tick.data, warm, None, accuracy)


def defined(plan: Plan, tick: Tick, move: Move, start: Array | None = None) -> Move:
    """Return the move, with its prox finished if that stopped where some atom has no value.

    `start` is the last iterate, if the move did not begin there.
    """
    has_value, start = plan.defined, move.x if start is None else start
    with np.errstate(all="ignore"):
        if has_value is None or has_value(move.z, tick.data):
            return move
        if move.timed_out(tick.deadline):
            if has_value(start, tick.data):
                return move._replace(z=start)
            solved = finished(tick, move._replace(warm=None), move.prox, inf)
            move = move._replace(z=solved.z, warm=solved.warm)
            if has_value(move.z, tick.data):
                return move
        exact = finished(tick, move, move.prox)
        # What is left is the solver's tolerance, which a very short way back usually covers.
        for anchor in _anchors(plan, tick, start, exact.z):
            for share in _DOMAIN_RETREATS:
                if has_value(z := exact.z + share * (anchor - exact.z), tick.data):
                    return move._replace(z=z, error=exact.error + norm(z - exact.z))
    return move._replace(z=exact.z, error=exact.error)


def _anchors(plan: Plan, tick: Tick, start: Array, z: Array) -> Iterator[Array]:
    """Yield the points to retreat toward. A first tick's start may itself be outside."""
    yield start
    yield plan.restoration.nearer(z, tick.data, None)

"""Do a native tick again in Python, from the same state, and require the same result."""

import functools
import warnings

import numpy as np
from numpy.linalg import norm

import cvxonline as co
from cvxonline._arrays import EPSILON
from cvxonline._errors import unadvised
from cvxonline._graph.formula import Data
from cvxonline._step.engine import Engine
from cvxonline._step.tick import Tick

# Later ticks run the same operations, so only a run's first few are done twice.
SHADOWED_TICKS = 4


def shadowed(step):
    """Wrap `Tracker.step`."""

    @functools.wraps(step)
    def checked(tracker, values=None):
        if tracker._native is None or vars(tracker).get("_shadowed", 0) >= SHADOWED_TICKS:
            return step(tracker, values)
        before, result = tracker._last, step(tracker, values)
        if result.is_native:
            tracker._shadowed = vars(tracker).get("_shadowed", 0) + 1
            assert_python_agrees(tracker, before, result._record)
        return result

    return checked


def assert_python_agrees(tracker, before, native):
    plan, tick = tracker._plan, Tick(native.tick.k, Data(native.tick.data), {})
    tick.measured = tick.data if native.tick.measured is native.tick.data else native.tick.measured
    tick.hessian_moved = any(
        tick.data[source] is not before.tick.data.get(source)
        for source in plan.g.curvature.matrix_inputs
    )
    with unadvised(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            python = Engine(plan, None).advance(tick, before.state, 0.0)
        except co.StepError:  # the kernel solves some programs that the libraries give up on
            assert native.moves[-1].prox.solver_block is not None
            return
    move, ours, theirs = native.moves[-1], native.state.x, python.state.x
    size = max(norm(ours), norm(before.state.x), norm(move.My) if move.is_plain else 0.0)
    if move.prox.solver_block is None:
        assert norm(ours - theirs) <= 1e-9 * size
        assert native.steps == python.steps
    elif norm(ours - theirs) > 1e-6 * size and (native.steps == 1 or not move.is_plain):
        # A library's answer is less exact, or is another of many. So ours must be as good.
        allowed = plan.violation(theirs, tick.data) + _rise_within(plan, tick, ours, 1e-11 * size)
        assert plan.violation(ours, tick.data) <= allowed + 1e-9 * size
        mine, other = (_step_objective(plan, tick, move, z) for z in (ours, theirs))
        is_outside = plan.violation(theirs, tick.data) > plan.violation(ours, tick.data)
        rounding = 4 * EPSILON * norm(move.gradient) * norm(ours - theirs)  # both have it
        assert mine <= other + 1e-7 * (abs(mine) + abs(other)) + rounding + 1e-20 or is_outside
    else:
        stated = python.moves[-1].error  # the library may own up to more
        assert norm(ours - theirs) <= 1e-4 * size + (stated if stated < np.inf else 0.0)


def _rise_within(plan, tick, z, distance):
    """Return what a tiny move can add to z's violation, which a steep row magnifies."""
    signs = np.random.default_rng(0).choice([-1, 1], (4, len(z)))
    nearby = z + distance / len(z) ** 0.5 * np.vstack([0 * z, signs, -signs])
    violations = [plan.violation(point, tick.data) for point in nearby]
    return max(violations) - violations[0]


def _step_objective(plan, tick, move, z):
    if not move.is_plain:
        return plan.h_value(z, tick.data) + plan.g.value(z, tick.measured)
    return plan.h_value(z, tick.data) + np.sum((z - move.My) ** 2) / (2 * move.alpha)

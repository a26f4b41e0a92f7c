"""Twenty-two models whose shapes and constants come from public projects, written for this one.

``MODELS[name](seed=0) -> (problem, ticks)``. ``ticks`` is a list of ``{parameter name: value}``,
and the parameters hold the first tick. Where a tick depends on the last answer, the list is the
closed loop under accurate re-solves, and ``PLANTS[name](seed=0)`` is that ``ClosedLoop``, to be
run with any method.

Every model is DPP, so that CVXPY's re-solve is at its best. The drifts, disturbances and set-point
jumps are ours, and so is anything that a docstring calls synthetic.
"""

from functools import partial

from benchmarks.field_models.control import (
    actuators,
    car,
    deepc,
    descent,
    point_mass,
    quadcopter,
    safety_filter,
)
from benchmarks.field_models.energy import charging, dispatch
from benchmarks.field_models.estimation import inpainting, kalman, svm_path, tomography, trend
from benchmarks.field_models.finance import (
    cvar,
    experts,
    factor_portfolio,
    kelly,
    multi_period,
    retirement,
)
from benchmarks.field_models.legged import stance, trot
from benchmarks.field_models.loops import ClosedLoop, assign, exact, recorded

__all__ = ["MODELS", "PLANTS", "SMALL_QPS", "ClosedLoop", "assign", "exact"]

_CONTROLLERS = quadcopter, car, point_mass, actuators, safety_filter, descent, stance, trot, deepc
_PLANNERS = factor_portfolio, multi_period, charging, retirement
_OPEN_LOOPS = kalman, cvar, dispatch, svm_path, trend, inpainting, experts, kelly, tomography

PLANTS = {f.__name__: f for f in (*_CONTROLLERS, *_PLANNERS)}
MODELS = {name: partial(recorded, build) for name, build in PLANTS.items()}
MODELS |= {f.__name__: f for f in _OPEN_LOOPS}
SMALL_QPS = "quadcopter", "car", "point_mass", "actuators", "safety_filter", "dispatch", "stance"

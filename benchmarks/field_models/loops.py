"""What the models are made of: named leaves, ticks, closed loops and accurate solves."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

TICKS = 80


def variable(name, shape=(), **attributes):
    return cp.Variable(shape, name=name, **attributes)


def parameter(name, shape=(), **attributes):
    return cp.Parameter(shape, name=name, **attributes)


def assign(problem, tick):
    parameters = problem.param_dict
    for name, value in tick.items():
        parameters[name].value = value


def primed(problem, ticks):
    """The problem, holding the first tick, and the ticks as a list."""
    ticks = list(ticks)
    assign(problem, ticks[0])
    return problem, ticks


def exact(problem, tick=None):
    """Solve as accurately as Clarabel can, at ``tick`` if given. Return the variables by name."""
    assign(problem, tick or {})
    # Clarabel's default long steps can stall on exponential cones, where shorter ones converge.
    for stride, eps in itertools.product((0.99, 0.7), (1e-12, 1e-10, 1e-8)):
        tolerances = {"tol_gap_abs": eps / 100, "tol_gap_rel": eps, "tol_feas": eps}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve("CLARABEL", warm_start=False, max_step_fraction=stride, **tolerances)
            except cp.SolverError:
                status = "failed"
            else:
                status = problem.status
        if status == "optimal":
            break
    if status not in ("optimal", "optimal_inaccurate"):
        raise cp.SolverError(f"Clarabel found no minimiser: {status}")
    return {name: np.array(leaf.value) for name, leaf in problem.var_dict.items()}


@dataclass
class Trace:
    """A run of a closed loop, with an entry for each tick. A margin below zero is unsafe."""

    ticks: list
    points: list
    costs: tuple
    margins: tuple


@dataclass
class ClosedLoop:
    """A problem, holding its first tick, and the plant that its answers drive.

    ``plant(log)`` is a generator that yields a tick, is sent a point, and appends
    ``(stage cost, safety margin)`` to ``log``. Each call starts the same run again.
    """

    problem: cp.Problem
    plant: Callable
    length: int = TICKS

    def __post_init__(self):
        assign(self.problem, next(self.plant([])))

    def run(self, solve, length=None):
        """Drive the plant with ``solve(tick) -> point``, such as a tracker's ``step``."""
        log, points = [], []
        plant = self.plant(log)
        ticks = [next(plant)]
        for _ in range(self.length)[:length]:
            points.append(solve(ticks[-1]))
            ticks.append(plant.send(points[-1]))
        return Trace(ticks[:-1], points, *zip(*log))


def recorded(build, seed=0):
    """A problem that has never been solved, and its loop's ticks under accurate re-solves."""
    twin = build(seed)
    return build(seed).problem, twin.run(lambda tick: exact(twin.problem, tick)).ticks

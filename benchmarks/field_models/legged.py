"""Foot forces of a trotting quadruped. Each is ``f(seed=0) -> ClosedLoop``."""

import itertools

import cvxpy as cp
import numpy as np

from benchmarks.field_models.loops import ClosedLoop, parameter, variable

HIPS = np.array([[0.17, -0.14, 0], [0.17, 0.14, 0], [-0.17, -0.14, 0], [-0.17, 0.14, 0]])
GRAVITY = 9.8


def stance(seed=0):
    """Force control of an A1 robot, from motion_imitation's qp_torque_optimizer.py.

    A small QP whose matrix moves at each tick, with a condition number near 1e10.
    """
    weight, inertia = 108, 0.1 * np.array([0.017, 0.057, 0.064])
    stiffness, damping = np.array([0, 0, 100, 100, 100, 0]), np.array([40, 30, 10, 10, 10, 30])
    most, importance = np.repeat([10, 20], 3), np.array([1, 1, 1, 10, 10, 1])
    gravity = np.array([0, 0, GRAVITY, 0, 0, 0])
    f, M = variable("f", 12), parameter("M", (6, 12))
    wanted, down = parameter("wanted", 6), parameter("down", 4, nonneg=True)
    cost = cp.sum_squares(cp.multiply(importance**0.5, M @ f - gravity - wanted))
    cost += 1e-4 * (cp.sum(f) ** 2 + cp.sum_squares(f))

    def plant(log):
        rng, pose, rate = np.random.default_rng(seed), np.zeros(6), np.zeros(6)
        for k in itertools.count():
            speed = np.array([0.3, 0, 0, 0, 0, 0] if k < 40 else [0, 0.2, 0, 0, 0, 0.4])
            tick = {
                "M": _response(_feet(k, 15), weight, inertia),
                "down": _contacts(k, 15),
                "wanted": np.clip(-stiffness * pose + damping * (speed - rate), -most, most),
            }
            acceleration = tick["M"] @ (yield tick)["f"] - gravity
            log.append((importance @ (acceleration - tick["wanted"]) ** 2, 0))
            rate = rate + 0.01 * acceleration + rng.normal(0, 0.003, 6)
            pose = pose + 0.01 * rate

    return ClosedLoop(cp.Problem(cp.Minimize(cost), _grip(f, down, weight)), plant)


def trot(seed=0):
    """Convex MPC (Di Carlo et al., 2018), from motion_imitation's torque_stance_leg_controller.py.

    The states are kept as variables, and the body's inertia is that file's default.
    """
    N, dt, weight, inertia = 10, 0.025, 220, np.array([0.07335, 0.25068, 0.25447])
    importance = np.array([0, 0, 10, 5, 5, 0.2, 1, 1, 0, 0, 0, 1])  # place, angles, their rates
    A, hold = np.kron([[1, dt], [0, 1]], np.eye(6)), np.kron([[dt**2 / 2], [dt]], np.eye(6))
    fall = hold @ [0, 0, -GRAVITY, 0, 0, 0]
    x, f = variable("x", (12, N + 1)), variable("f", (12, N))
    now, path = parameter("now", 12), parameter("path", (12, N))
    B, down = parameter("B", (12, 12)), parameter("down", (4, N), nonneg=True)
    cost = cp.sum_squares(np.diag(importance**0.5) @ (x[:, 1:] - path)) + 1e-5 * cp.sum_squares(f)
    constraints = [x[:, 0] == now, x[:, 1:] == A @ x[:, :-1] + B @ f + fall[:, None]]
    constraints += _grip(f, down, weight)

    def plant(log):
        rng, state = np.random.default_rng(seed), np.zeros(12)
        for k in itertools.count():
            speed = np.array([0.6, 0, 0, 0, 0, 0] if k < 40 else [0, 0.3, 0, 0, 0, 0.4])
            level = state[:6] * [1, 1, 0, 0, 0, 1]
            ahead = np.array([np.r_[level + t * dt * speed, speed] for t in range(1, N + 1)]).T
            tick = {
                "now": state,
                "B": hold @ _response(_feet(k, 8), weight, inertia),
                "path": ahead,
                "down": np.array([_contacts(k + t, 8) for t in range(N)]).T,
            }
            push = (yield tick)["f"][:, 0]
            state = A @ state + tick["B"] @ push + fall + np.r_[np.zeros(6), rng.normal(0, 0.01, 6)]
            log.append((importance @ (state - ahead[:, 0]) ** 2, 0))

    return ClosedLoop(cp.Problem(cp.Minimize(cost), constraints), plant)


def _grip(forces, down, weight):
    """Only a foot that is down pushes, within its friction pyramid. ``weight`` is in newtons."""
    normal = forces[2::3]
    constraints = [normal >= 0.1 * weight * down, normal <= 10 * weight * down]
    return constraints + [cp.abs(forces[axis::3]) <= 0.45 * normal for axis in (0, 1)]


def _response(feet, weight, inertia):
    """The body's linear and angular acceleration for each newton at each foot."""
    turns = [np.cross(foot, np.eye(3)).T / inertia[:, None] for foot in feet]
    return np.vstack([np.tile(np.eye(3), 4) / (weight / GRAVITY), np.hstack(turns)])


def _contacts(k, stance_ticks):
    """Which feet are down: the two diagonal pairs take turns."""
    return np.array([0.0, 1, 1, 0] if k // stance_ticks % 2 else [1.0, 0, 0, 1])


def _feet(k, stance_ticks):
    """Where the feet are, seen from the body."""
    return HIPS + np.array([0.04 - 0.08 * (k % stance_ticks) / stance_ticks, 0, -0.24])

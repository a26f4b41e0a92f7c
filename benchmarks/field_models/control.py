"""Controllers. Each is ``f(seed=0) -> ClosedLoop``."""

import itertools

import cvxpy as cp
import numpy as np

from benchmarks.field_models.loops import ClosedLoop, parameter, variable


def _quadcopter_dynamics():
    A, B = np.eye(12), np.zeros((12, 4))
    A[0, 6] = A[1, 7] = A[2, 8] = 0.1
    for i in range(3):
        A[3 + i, 9 + i], A[9 + i, 9 + i] = 0.0992, 0.9846
    for i, sign in enumerate((1, -1)):
        A[3 + i, i], A[3 + i, 6 + i] = sign * 0.0488, sign * 0.0016
        A[9 + i, i], A[9 + i, 6 + i] = sign * 0.9734, sign * 0.0488
    roll, pitch, yaw = np.array([[0, -1, 0, 1], [-1, 0, 1, 0], [-1, 1, -1, 1]])
    B[:3] = 0.0726 * roll, 0.0726 * pitch, 0.0152 * yaw
    B[3:6] = 6e-4 * roll, -6e-4 * pitch, [0.0106] * 4
    B[6:9] = 1.4512 * roll, 1.4512 * pitch, 0.3049 * yaw
    B[9:] = 0.0236 * roll, -0.0236 * pitch, [0.2107] * 4
    return A, B


def quadcopter(seed=0):
    """Linear MPC with a singular state cost, from OSQP's documentation."""
    (A, B), N = _quadcopter_dynamics(), 10
    Q, R = np.diag([0.0, 0, 10, 10, 10, 10, 0, 0, 0, 5, 5, 5]), 0.1 * np.eye(4)
    x, u = variable("x", (12, N + 1)), variable("u", (4, N))
    now, goal = parameter("now", 12), parameter("goal", 12)
    cost, constraints = cp.sum_squares(Q**0.5 @ (x[:, N] - goal)), [x[:, 0] == now]
    for t in range(N):
        cost += cp.sum_squares(Q**0.5 @ (x[:, t] - goal)) + cp.quad_form(u[:, t], R)
        constraints += [x[:, t + 1] == A @ x[:, t] + B @ u[:, t], x[5, t] >= -1]
        constraints += [x[:2, t] >= -np.pi / 6, x[:2, t] <= np.pi / 6]
        constraints += [u[:, t] >= 9.6 - 10.5916, u[:, t] <= 13 - 10.5916]

    def plant(log):
        rng, state = np.random.default_rng(seed), np.zeros(12)
        for k in itertools.count():
            target = np.zeros(12)
            target[2:6] = (1, 0, 0, 0) if k < 40 else (0, 1, -0.5, 1)
            move = (yield {"now": state, "goal": target})["u"][:, 0]
            log.append(((state - target) @ Q @ (state - target) + move @ R @ move, 0))
            state = A @ state + B @ move + np.r_[np.zeros(9), rng.normal(0, 0.01, 3)]

    return ClosedLoop(cp.Problem(cp.Minimize(cost), constraints), plant)


def car(seed=0):
    """Speed and steering MPC, linearised again at each tick, from PythonRobotics."""
    N, dt, wheelbase = 5, 0.2, 2.5
    Q, R, R_change = np.diag([1, 1, 0.5, 0.5]), 0.01 * np.eye(2), np.diag([0.01, 1])
    x, u = variable("x", (4, N + 1)), variable("u", (2, N))
    now, path = parameter("now", 4), parameter("path", (4, N + 1))
    cost = sum(
        cp.quad_form(u[:, t], R) + cp.sum_squares(Q**0.5 @ (path[:, t + 1] - x[:, t + 1]))
        for t in range(N)
    )
    cost += sum(cp.quad_form(u[:, t + 1] - u[:, t], R_change) for t in range(N - 1))
    constraints = [x[:, 0] == now, x[2] <= 55 / 3.6, x[2] >= -20 / 3.6]
    constraints += [cp.abs(u[0]) <= 1, cp.abs(u[1]) <= np.pi / 4]
    constraints += [cp.abs(u[1, t + 1] - u[1, t]) <= np.pi / 6 * dt for t in range(N - 1)]
    for t in range(N):
        A, B, c = parameter(f"A{t}", (4, 4)), parameter(f"B{t}", (4, 2)), parameter(f"c{t}", 4)
        constraints.append(x[:, t + 1] == A @ x[:, t] + B @ u[:, t] + c)
    heading = 0.9 * np.sin(np.arange(0, 200, 0.05) / 7)
    road = np.cumsum(0.05 * np.c_[np.cos(heading), np.sin(heading)], axis=0)

    def drive(state, move):
        v, yaw = state[2:]
        turn = v * np.tan(move[1]) / wheelbase
        return state + dt * np.array([v * np.cos(yaw), v * np.sin(yaw), move[0], turn])

    def road_ahead(state, speed):
        nearest = np.linalg.norm(road - state[:2], axis=1).argmin()
        strides = np.round(abs(state[2]) * dt * np.arange(N + 1) / 0.05)
        at = np.minimum(nearest + strides, len(road) - 1).astype(int)
        return np.vstack([road[at].T, [speed] * (N + 1), heading[at]])

    def linearised(state, plan):
        values = {}
        for t in range(N):
            v, yaw = state[2:]
            A, B, along = np.eye(4), np.zeros((4, 2)), np.array([np.cos(yaw), np.sin(yaw)])
            A[:2, 2], A[:2, 3] = dt * along, dt * v * along[::-1] * [-1, 1]
            B[2, 0], B[3, 1] = dt, dt * v / wheelbase
            values |= {f"A{t}": A, f"B{t}": B, f"c{t}": np.r_[-yaw * A[:2, 3], 0, 0]}
            state = drive(state, plan[:, t])
        return values

    def plant(log):
        rng, state, plan = np.random.default_rng(seed), np.array([0, 0.5, 0, 0]), np.zeros((2, N))
        for k in itertools.count():
            ahead = road_ahead(state, (10 if k < 40 else 15) / 3.6)
            plan = (yield {"now": state, "path": ahead} | linearised(state, plan))["u"]
            miss = state - ahead[:, 0]
            log.append((miss @ Q @ miss + plan[:, 0] @ R @ plan[:, 0], 0))
            state = drive(state, plan[:, 0]) + rng.normal(0, 0.002, 4)

    return ClosedLoop(cp.Problem(cp.Minimize(cost), constraints), plant)


def point_mass(seed=0):
    """MPC of a point mass with every matrix a parameter, from CVXPYgen's examples."""
    N, true_A, true_B = 10, np.eye(6) + 0.1 * np.eye(6, k=3), 0.1 * np.eye(6, 3, k=-3)
    x, u, now = variable("x", (6, N + 1)), variable("u", (3, N)), parameter("now", 6)
    A, B = parameter("A", (6, 6), value=true_A), parameter("B", (6, 3), value=true_B)
    last = parameter("last", (6, 6), value=np.eye(6))
    run = parameter("run", (6, 6), value=np.eye(6))
    effort = parameter("effort", (3, 3), value=0.1**0.5 * np.eye(3))
    cost = cp.sum_squares(last @ x[:, N]) + cp.sum_squares(run @ x[:, :N])
    cost += cp.sum_squares(effort @ u)
    constraints = [x[:, 1:] == A @ x[:, :N] + B @ u, cp.abs(u) <= 1, x[:, 0] == now]

    def plant(log):
        rng, state = np.random.default_rng(seed), np.array([2.0, 2, 2, -1, -1, 1])
        for k in itertools.count():
            move = (yield {"now": state})["u"][:, 0]
            log.append((state @ state + 0.1 * move @ move, 0))
            push = (k == 40) * np.array([-2, 1, 0, 0, 0, 0])
            state = true_A @ state + true_B @ move + rng.normal(0, 0.005, 6) + push

    return ClosedLoop(cp.Problem(cp.Minimize(cost), constraints), plant)


def actuators(seed=0):
    """Allocation of a wrench to eight actuators, from CVXPYgen's examples."""
    geometry = np.array([[1, 0] * 4, [0, 1] * 4, [1, -1, 1, 1, -1, 1, -1, -1]], float)
    u, change = variable("u", 8), variable("change", 8)
    wrench, before = parameter("wrench", 3), parameter("before", 8)
    A, smooth = parameter("A", (3, 8), value=geometry), parameter("smooth", nonneg=True, value=0.5)
    price = parameter("price", 8, nonneg=True, value=np.full(8, 0.1))
    low, high = parameter("low", 8, value=-np.ones(8)), parameter("high", 8, value=np.ones(8))
    cost = cp.sum_squares(A @ u - wrench) + smooth * cp.sum_squares(change) + price @ cp.abs(u)
    constraints = [low <= u, u <= high, change == u - before]

    def plant(log):
        held = np.zeros(8)
        for k in itertools.count():
            phase = 2 * np.pi * k / 127 + 2 * (k >= 40) + seed
            asked = np.array([0.8 * np.cos(phase), 0.8 * np.sin(phase), np.sin(1.4 * phase)])
            move = (yield {"wrench": asked, "before": held})["u"]
            miss = np.sum((geometry @ move - asked) ** 2)
            log.append((miss + 0.5 * np.sum((move - held) ** 2) + 0.1 * abs(move).sum(), 0))
            held = move

    return ClosedLoop(cp.Problem(cp.Minimize(cost), constraints), plant)


def safety_filter(seed=0):
    """Optimal-decay barrier filter for a unicycle, from tkkim-robot/safe_control."""
    u, decay = variable("u", 2), variable("decay", 2)
    nominal, gain = parameter("nominal", 2), parameter("gain", 2)
    drift, h, rate = parameter("drift"), parameter("h"), parameter("rate")
    cost = cp.sum_squares(u - nominal) + 1e4 * cp.sum_squares(decay - 1)
    barrier = gain @ u + drift + 3 * rate * decay[0] + 2.25 * h * decay[1]

    def plant(log):
        place, yaw, v = np.zeros(2), 0.0, 0.5
        for k in itertools.count():
            to_goal = np.array([6, 0] if k < 60 else [5, -3]) - place
            turn = (np.arctan2(to_goal[1], to_goal[0]) - yaw + np.pi) % (2 * np.pi) - np.pi
            from_obstacle = place - [3, 0.3 + 0.01 * seed]
            axes = np.array([[np.cos(yaw), np.sin(yaw)], [-np.sin(yaw), np.cos(yaw)]])
            along, across = axes @ from_obstacle
            tick = {
                "nominal": np.array([1 - v, 2 * turn]),
                "gain": 2 * np.array([along, v * across]),
                "drift": 2 * v * v,
                "h": from_obstacle @ from_obstacle - 0.64,
                "rate": 2 * v * along,
            }
            move = (yield tick)["u"]
            log.append((np.linalg.norm(to_goal), np.linalg.norm(from_obstacle) - 0.8))
            place = place + 0.1 * v * axes[0]
            v, yaw = v + 0.1 * move[0], yaw + 0.1 * move[1]

    return ClosedLoop(cp.Problem(cp.Minimize(cost), [barrier >= 0, cp.abs(u) <= 0.5]), plant)


def descent(seed=0):
    """Fuel-optimal Mars landing SOCP on a shrinking horizon, with G-FOLD's 2007 constants."""
    N, gravity, cant = 30, np.array([-3.7114, 0, 0]), np.cos(np.radians(27))
    least, most, burn = 0.3 * 18600 * cant, 0.8 * 18600 * cant, 1 / (225 * 9.80665 * cant)
    r, v, u = variable("r", (3, N + 1)), variable("v", (3, N + 1)), variable("u", (3, N))
    log_mass, thrust = variable("z", N + 1), variable("s", N)
    now, dt = parameter("now", 7), parameter("dt", nonneg=True)
    low, high = parameter("low", (2, N)), parameter("high", (2, N))
    constraints = [
        r[:, 0] == now[:3],
        v[:, 0] == now[3:6],
        log_mass[0] == now[6],
        r[:, N] == 0,
        v[:, N] == 0,
        v[:, 1:] == v[:, :-1] + dt * (u + gravity[:, None]),
        log_mass[1:] == log_mass[:-1] - burn * dt * thrust,
        r[:, 1:] == r[:, :-1] + dt * (v[:, 1:] + v[:, :-1]) / 2,
        log_mass[N] >= np.log(1505),
        cp.norm(u, axis=0) <= thrust,
        np.tan(np.radians(4)) * cp.norm(r[1:, 1:N], axis=0) <= r[0, 1:N],
        thrust >= low[0] - cp.multiply(low[1], log_mass[:-1]),
        thrust <= high[0] - cp.multiply(high[1], log_mass[:-1]),
    ]

    def plant(log):
        rng = np.random.default_rng(seed)
        state = np.array([1500, 0, 2000, -60, 10, 60, np.log(1905)])
        for k in itertools.count():
            interval = (78 - 0.5 * k) / N
            lightest = np.exp(state[6]) - burn * most * interval * np.arange(N)
            tangent = np.vstack([1 + np.log(lightest), np.ones(N)]) / lightest
            tick = {"now": state, "dt": interval, "low": least * tangent, "high": most * tangent}
            move = (yield tick)["u"][:, 0]
            acceleration = move + gravity + rng.normal(0, 0.01, 3)
            spent = 0.5 * burn * np.linalg.norm(move)
            log.append((spent * np.exp(state[6]), 0))
            state = state + np.r_[0.5 * state[3:6] + acceleration / 8, 0.5 * acceleration, -spent]

    return ClosedLoop(cp.Problem(cp.Maximize(log_mass[N]), constraints), plant, 60)


def deepc(seed=0):
    """Data-enabled predictive control of two tanks, from PyDeePC's example_mimo_twotank.

    The Hankel matrix is dense. It has 200 samples and a horizon of 25, where the source has 300
    and 50. The source's unused slacks, which it holds inside a tiny ball, are left out.
    """
    rng, samples, past, N = np.random.default_rng(seed), 200, 2, 25
    A = np.array([[0.70469, 0], [0.24664, 0.70469]])
    B = np.array([[0.75937, 0.75937], [0.12515, 0]])
    inputs, outputs, state = rng.standard_normal((samples, 2)), np.zeros((samples, 2)), np.zeros(2)
    for t in range(samples):
        outputs[t], state = state + rng.normal(0, 0.01, 2), A @ state + B @ inputs[t]
    hankel = np.vstack([_hankel(inputs, past + N), _hankel(outputs, past + N)])
    g, u, y = variable("g", hankel.shape[1]), variable("u", 2 * N), variable("y", 2 * N)
    last_u, last_y = parameter("last_u", 2 * past), parameter("last_y", 2 * past)
    cost = cp.sum_squares(y - parameter("level")) + 2 * cp.norm1(g)
    constraints = [hankel @ g == cp.hstack([last_u, u, last_y, y]), u >= -1, u <= 1]

    def plant(log):
        rng, state = np.random.default_rng(seed + 1), np.zeros(2)
        moves, readings = np.zeros(2 * past), np.zeros(2 * past)
        for k in itertools.count():
            target = 1.0 if k < 20 else 0.5
            move = (yield {"last_u": moves, "last_y": readings, "level": target})["u"][:2]
            moves = np.r_[moves[2:], move]
            readings = np.r_[readings[2:], state + rng.normal(0, 0.01, 2)]
            state = A @ state + B @ move
            log.append((np.sum((state - target) ** 2), 0))

    return ClosedLoop(cp.Problem(cp.Minimize(cost), constraints), plant, 40)


def _hankel(signal, depth):
    """A column for each run of ``depth`` samples."""
    return np.array([signal[t : t + depth].ravel() for t in range(len(signal) - depth + 1)]).T

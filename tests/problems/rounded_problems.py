"""Problems whose constraints meet exactly, and conflict once a parameter is a little too large.

Each takes a scale, and returns the problem, that parameter, and its value where they just meet.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

RNG = np.random.default_rng


def _nearest(x, scale, constraints, penalty=0):
    target = scale * (1 + np.cos(np.arange(x.size))).reshape(x.shape)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target) + scale * penalty), constraints)


def box(s):
    x, p = cp.Variable(3), cp.Parameter()
    return _nearest(x, s, [x[0] >= p, x <= 0.6 * s]), p, 0.6 * s


def pinned_entry(s):
    x, p = cp.Variable(3), cp.Parameter()
    return _nearest(x, s, [x[0] == p, cp.abs(x) <= 0.6 * s], cp.norm1(x)), p, 0.6 * s


def headroom(s):
    x, p = cp.Variable(3, nonneg=True), cp.Parameter()
    return _nearest(x, s, [p + x[0] <= 0.6 * s]), p, 0.6 * s


def shared_headroom(s):
    x, p = cp.Variable(3, nonneg=True), cp.Parameter()
    return _nearest(x, s, [p + cp.sum(x) <= 0.6 * s]), p, 0.6 * s


def floors_of_a_budget(s):
    x, p = cp.Variable(10), cp.Parameter()
    return _nearest(x, s, [x >= p, cp.sum(x) == s]), p, 0.1 * s


def caps_of_a_budget(s):
    x, p = cp.Variable((2, 5)), cp.Parameter()
    return _nearest(x, s, [x <= 0.2 * s, cp.sum(x, axis=1) >= p]), p, s


def slab(s):
    x, p = cp.Variable(3), cp.Parameter()
    return _nearest(x, s, [cp.sum(x) >= p, cp.sum(x) <= 0.6 * s]), p, 0.6 * s


def variation_in_a_box(s):
    x, p = cp.Variable(5), cp.Parameter()
    return _nearest(x, s, [x >= p, x <= 0.6 * s], cp.tv(x)), p, 0.6 * s


def redundant_equations(s):
    x, p, A = cp.Variable(5), cp.Parameter(), RNG(0).uniform(0.5, 2, (3, 5))
    b = s * np.array([0.3, 0.7, 0.2])
    return _nearest(x, s, [A @ x == b, A.sum(axis=0) @ x == p]), p, b.sum()


def flow_on_a_ring(s, nodes=240):
    x, p = cp.Variable(nodes), cp.Parameter()
    incidence = (sp.eye(nodes) - sp.eye(nodes, k=1) - sp.eye(nodes, k=1 - nodes)).tocsr()
    demands = np.append(np.full(3, -0.2 * s), np.zeros(nodes - 4))
    return _nearest(x, s, [incidence[0] @ x == p, incidence[1:] @ x == demands]), p, 0.6 * s


def l2_ball(s):
    x, p = cp.Variable(3), cp.Parameter()
    return _nearest(x, s, [cp.norm(x - 0.1 * s) <= 0.6 * s - p]), p, 0.6 * s


def l1_ball(s):
    x, p = cp.Variable(3), cp.Parameter()
    return _nearest(x, s, [cp.norm1(x) + p <= 0.6 * s]), p, 0.6 * s


def energy(s):
    x, p = cp.Variable(3), cp.Parameter()
    return _nearest(x, s, [cp.sum_squares(x) + s * p <= 0.6 * s * s]), p, 0.6 * s


def cut_ball(s):
    x, p = cp.Variable(2), cp.Parameter()
    return _nearest(x, s, [cp.norm(x) <= 0.6 * s, x[0] >= p]), p, 0.6 * s


def speed_limit(s, horizon=6):
    speed, push, p = cp.Variable(horizon + 1), cp.Variable(horizon), cp.Parameter()
    rules = [speed[0] == p, speed[1:] == speed[:-1] + push, speed <= 0.6 * s, cp.abs(push) <= s / 2]
    cost = cp.sum_squares(speed - s) + cp.sum_squares(push)
    return cp.Problem(cp.Minimize(cost), rules), p, 0.6 * s


def long_horizon(s):
    return speed_limit(s, 40)


def braking(s):
    place, speed, push, p = cp.Variable(9), cp.Variable(9), cp.Variable(8), cp.Parameter()
    rules = [place[0] == p, speed[0] == 0.4 * s, place <= 1.6 * s, cp.abs(push) <= 0.1 * s]
    rules += [place[1:] == place[:-1] + speed[:-1], speed[1:] == speed[:-1] + push]
    cost = cp.sum_squares(place - 2 * s) + cp.sum_squares(speed) + cp.sum_squares(push)
    return cp.Problem(cp.Minimize(cost), rules), p, 0.6 * s


def dense_rows(s):
    x, p, A = cp.Variable(6), cp.Parameter(), RNG(1).uniform(0.5, 2, (3, 6))
    b = s * np.array([0.3, 0.7, 0.2])
    return _nearest(x, s, [A @ x <= b, A.sum(axis=0) @ x >= p]), p, b.sum()


def linear_cost(s):
    x, p = cp.Variable(4, nonneg=True), cp.Parameter()
    rules = [x[:2] + x[2:] <= 0.3 * s, cp.sum(x) >= p, x[0] + x[1] <= 0.4 * s]
    return cp.Problem(cp.Minimize(np.array([1, 2, 4, 7]) @ x), rules), p, 0.6 * s


def speed_in_the_plane(s):
    speed, push, p = cp.Variable((4, 2)), cp.Variable((3, 2)), cp.Parameter()
    rules = [speed[0] == p * np.array([0.6, 0.8]), speed[1:] == speed[:-1] + push]
    rules.append(cp.norm(speed, axis=1) <= 0.6 * s)
    cost = cp.sum_squares(speed - s) + cp.sum_squares(push)
    return cp.Problem(cp.Minimize(cost), rules), p, 0.6 * s


def trace_limit(s):
    X, p = cp.Variable((2, 2), symmetric=True), cp.Parameter()
    return _nearest(X, s, [X >> p * np.eye(2), cp.trace(X) <= 1.2 * s]), p, 0.6 * s


def tangent_plane(s):
    x, p = cp.Variable(2), cp.Parameter()
    return _nearest(x, s, [cp.norm(x) <= 0.6 * s, np.array([0.6, 0.8]) @ x >= p]), p, 0.6 * s


def beside_a_huge_one(s):
    x, p = cp.Variable(4), cp.Parameter()
    rules = [x[0] == p, x[1] == x[0] + x[2], x[:2] <= 0.6 * s, x[3] + x[2] >= 1e5 * s]
    return _nearest(x, s, rules), p, 0.6 * s


def no_variable(s):
    x, p = cp.Variable(2), cp.Parameter()
    return _nearest(x, s, [p <= 0.6 * s, x <= p]), p, 0.6 * s


CLOSED_FORMS = [
    *(box, pinned_entry, headroom, shared_headroom, floors_of_a_budget, caps_of_a_budget, slab),
    *(variation_in_a_box, redundant_equations, flow_on_a_ring, l2_ball, l1_ball, energy, cut_ball),
]
POLYHEDRA = [speed_limit, long_horizon, braking, dense_rows, linear_cost, beside_a_huge_one]
CONES = [speed_in_the_plane, trace_limit, tangent_plane]

"""Smoothing, classification, images and tomography. Each is ``f(seed=0) -> (problem, ticks)``."""

from itertools import product

import cvxpy as cp
import numpy as np

from benchmarks.field_models.datasets import START_DAYS, stock_returns
from benchmarks.field_models.loops import TICKS, parameter, primed, variable


def kalman(seed=0):
    """Huber smoothing of a vehicle's track on a moving window of 50, from CVXPY's examples."""
    rng, N, dt = np.random.default_rng(seed), 50, 0.05
    A = np.kron([[1, (1 - 0.025 * dt) * dt], [0, 1 - 0.05 * dt]], np.eye(2))
    B = np.kron([[dt * dt / 2], [dt]], np.eye(2))
    x, w, v = variable("x", (4, N + 1)), variable("w", (2, N)), variable("v", (2, N))
    y = parameter("y", (2, N))
    cost = cp.sum_squares(w) + 2 * sum(cp.huber(cp.norm(v[:, t]), 2) for t in range(N))
    constraints = [x[:, 1:] == A @ x[:, :-1] + B @ w, y == x[:2, :-1] + v]
    state, seen = np.array([0, 0, 1, -0.5]), []
    for _ in range(N + TICKS):
        seen.append(state[:2] + rng.standard_normal(2) * (20 if rng.random() < 0.2 else 1))
        state = A @ state + B @ rng.standard_normal(2)
    ticks = ({"y": np.array(seen[k : k + N]).T} for k in range(TICKS))
    return primed(cp.Problem(cp.Minimize(cost), constraints), ticks)


def svm_path(seed=0):
    """An l1 support vector machine along its regularisation path, from CVXPY's examples."""
    rng, m, n = np.random.default_rng(seed), 1000, 20
    X = rng.normal(0, 5, (m, n))
    truth = rng.standard_normal(n) * (rng.random(n) < 0.2) + (np.arange(n) == 0)
    labels = np.sign(X @ truth + rng.normal(0, 45, m))
    beta, offset, weight = variable("beta", n), variable("offset"), parameter("weight", nonneg=True)
    cost = cp.sum(cp.pos(1 - cp.multiply(labels, X @ beta - offset))) / m + weight * cp.norm1(beta)
    ticks = ({"weight": value} for value in np.logspace(-2, 0, 100)[:60])
    return primed(cp.Problem(cp.Minimize(cost)), ticks)


def trend(seed=0):
    """The l1 trend of a real log price on a rolling window of 500 days, from CVXPY's examples."""
    price, n = 7 + np.log1p(stock_returns().mean(1)).cumsum(), 500
    x, y = variable("x", n), parameter("y", n)
    problem = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(y - x) + 50 * cp.norm1(cp.diff(x, 2))))
    first = 300 + seed % START_DAYS
    return primed(problem, ({"y": price[day : day + n]} for day in range(first, first + 60)))


def inpainting(seed=0):
    """Total-variation inpainting, from CVXPY's examples, on a synthetic 24 by 24 video."""
    n = 24
    known, (i, j) = np.random.default_rng(seed).random((n, n)) < 0.7, np.indices((n, n))
    known[-1, -1] = True  # tv does not see this pixel
    U, frame = variable("U", (n, n)), parameter("frame", (n, n))
    agrees = cp.multiply(known, U) == cp.multiply(known, frame)

    def disc(k):
        return 1 / (1 + np.exp(2 * (np.hypot(i - 8 - k / 10, j - 7 - k / 7) - 5)))

    ticks = ({"frame": 0.2 + 0.01 * j + 0.5 * disc(k)} for k in range(60))
    return primed(cp.Problem(cp.Minimize(cp.tv(U)), [agrees]), ticks)


def tomography(seed=0):
    """Bootstrap fits of a synthetic three-qubit state, an SDP, from qiskit-experiments."""
    rng, M = np.random.default_rng(seed), _pauli_measurements()
    real, imaginary = variable("re", (8, 8), symmetric=True), variable("im", (8, 8))
    odds = M.real @ cp.vec(real, order="C") - M.imag @ cp.vec(imaginary, order="C")
    constraints = [
        imaginary == -imaginary.T,
        cp.bmat([[real, -imaginary], [imaginary, real]]) >> 0,
        cp.trace(real) == 1,
    ]

    def frequencies(chances):
        return rng.multinomial(1024, chances.reshape(27, 8)).ravel() / 1024

    ghz = np.r_[1, np.zeros(6), 1j] / 2**0.5
    state = 0.95 * np.outer(ghz, ghz.conj()) + 0.05 * np.eye(8) / 8
    measured = frequencies((M @ state.ravel()).real)
    problem = cp.Problem(cp.Minimize(cp.norm(odds - parameter("seen", 216))), constraints)
    return primed(problem, ({"seen": frequencies(measured)} for _ in range(40)))


def _pauli_measurements():
    """The map from a flattened state to the chances of 8 outcomes in each of 27 bases."""
    kets = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]])
    bases = (kets / np.linalg.norm(kets, axis=1, keepdims=True)).reshape(3, 2, 2)
    probes = np.vstack([np.kron(np.kron(a, b), c) for a, b, c in product(bases, repeat=3)])
    return np.einsum("ki,kj->kij", probes.conj(), probes).reshape(216, 64)

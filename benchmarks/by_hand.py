"""One proximal-gradient step for each workload, as an expert writes it. No input is checked.

Each function takes the workload's problem, for its data, and returns ``tick(values) -> point``.
The step size is 2 / (L + mu). Where L moves, it is taken once, with a margin.
"""

import daqp
import numpy as np
from scipy.linalg.lapack import dgesdd, dptsv
from scipy.special import expit

EQUALITY = 5  # DAQP's code for an equality row


def matrices(problem):
    """The problem's constant matrices, in the order they are written."""
    return [np.array(constant.value) for constant in problem.constants() if constant.ndim == 2]


def daqp_model(hessian, rows, upper, lower, equalities=slice(0)):
    """A solver for min x'Hx/2 + f'x with lower <= (x, rows @ x) <= upper."""
    sense = np.zeros(len(upper), dtype=np.int32)
    sense[equalities] = EQUALITY
    model = daqp.Model()
    rows = np.ascontiguousarray(rows)
    flag, _ = model.setup(hessian, np.zeros(len(hessian)), rows, upper, lower, sense)
    if flag < 0:
        raise RuntimeError(f"DAQP's set-up failed with flag {flag}")
    return model


def capped_simplex_model(hessian):
    n = len(hessian)
    upper, lower = np.append(np.full(n, 5 / n), 1.0), np.append(np.zeros(n), 1.0)
    return daqp_model(hessian, np.ones((1, n)), upper, lower, slice(n, None))


def dynamics(problem):
    """A, B and the horizon of the ``mpc`` workload."""
    A, B = matrices(problem)[:2]
    return A, B, problem.var_dict["u"].shape[1]


def _soft_threshold(y, threshold):
    return y - np.minimum(np.maximum(y, -threshold), threshold)


def _folded_least_squares(A):
    """(alpha, M, K) such that a gradient step on |Ax - b|^2 / 2 is M @ x + K @ b."""
    gram = A.T @ A
    mu, L = np.linalg.eigvalsh(gram)[[0, -1]]
    alpha = 2 / (L + mu)
    return alpha, np.eye(len(gram)) - alpha * gram, np.ascontiguousarray(alpha * A.T)


def lasso(problem):
    """Folded Gram matrix"""
    alpha, M, K = _folded_least_squares(matrices(problem)[0])
    x, threshold = np.zeros(len(M)), float(0.05 * alpha)

    def tick(values):
        nonlocal x
        x = _soft_threshold(M.dot(x) + K.dot(values["b"]), threshold)
        return {"x": x}

    return tick


def window(problem):
    """Two products, L from the first window"""
    first = problem.param_dict["A"].value
    m, n = first.shape
    mu, L = np.linalg.eigvalsh(first.T @ first / m)[[0, -1]] + 0.1
    alpha = float(2 / (1.1 * L + mu))
    x = np.zeros(n)

    def tick(values):
        nonlocal x
        A = values["A"]
        y = (1 - 0.1 * alpha) * x - alpha / m * (A.dot(x) - values["b"]).dot(A)
        x = _soft_threshold(y, 0.05 * alpha)
        return {"x": x}

    return tick


def logistic(problem):
    """Two products, L from the first window"""
    first = problem.param_dict["X"].value
    m, n = first.shape
    L = np.linalg.norm(np.column_stack([first, np.ones(m)]), 2) ** 2 / (4 * m) + 0.1
    alpha = float(2 / (1.1 * L + 0.1))
    decay = 1 - 0.1 * alpha
    w, c = np.zeros(n), 0.0

    def tick(values):
        nonlocal w, c
        X, flipped = values["X"], -values["y"]
        slope = flipped * expit(flipped * (X.dot(w) + c))
        w = _soft_threshold(decay * w - alpha / m * slope.dot(X), 0.01 * alpha)
        c = decay * c - alpha / m * slope.sum()
        return {"w": w, "c": c}

    return tick


def portfolio(problem):
    """DAQP projection"""
    mu, L = np.linalg.eigvalsh(2 * problem.param_dict["Sigma"].value)[[0, -1]]
    alpha = float(2 / (1.2 * L + mu))
    w = np.zeros(problem.var_dict["w"].size)
    projection = capped_simplex_model(np.eye(len(w)))

    def tick(values):
        nonlocal w
        gradient = 2 * values["gamma"] * values["Sigma"].dot(w) - values["mu"]
        projection.update(f=alpha * gradient - w)
        w = projection.solve()[0]
        return {"w": w}

    return tick


def network(problem):
    """DAQP projection"""
    links = problem.var_dict["x"].shape[0]
    n, flows = 2 * links, np.eye(2)
    sources = [c.value for c in problem.objective.constants() if c.shape == (links,)]
    rate = np.array([np.kron(row, flow) for row, flow in zip(sources, flows)])
    balance = np.vstack([np.kron(rows, flow) for rows, flow in zip(matrices(problem), flows)])
    rows = np.vstack([np.kron(np.eye(links), np.ones(2)), rate, balance])
    upper = np.concatenate([np.full(n, 1e30), np.ones(links), [3, 3], np.zeros(len(balance))])
    lower = np.zeros(len(upper))
    lower[n : n + links] = -1e30
    projection = daqp_model(np.eye(n), rows, upper, lower, slice(n + links + 2, None))
    L = 4 * np.linalg.norm(rate, 2) ** 2 + 0.5  # kappa <= 4, and no rate is negative
    alpha = float(2 / (L + 0.5))
    x, pull = np.zeros(n), -alpha * rate

    def tick(values):
        nonlocal x
        upper[n : n + links] = values["free"]
        f = (values["kappa"] / (1 + rate.dot(x))).dot(pull) + (0.5 * alpha - 1) * x
        projection.update(f=f, bupper=upper, blower=lower)
        x = projection.solve()[0]
        return {"x": x.reshape(links, 2)}

    return tick


def feeder(problem):
    """Closed form per inverter"""
    S = np.hstack(matrices(problem))
    n = len(S)
    L = 2 + 400 * np.linalg.norm(S, 2) ** 2
    alpha = float(2 / (L + 0.6))
    decay, push = 1 - alpha * np.repeat([2, 0.6], n), 400 * alpha * S
    x = np.zeros(2 * n)

    def tick(values):
        sun = values["sun"]
        y = decay * x - np.maximum(values["idle"] + S.dot(x) - 1.05, 0.0).dot(push)
        p, q = y[:n] + 2 * alpha * sun, y[n:]
        p *= 0.9 / np.maximum(np.hypot(p, q), 0.9)
        p = np.minimum(np.maximum(p, 0.0), sun, out=x[:n])
        room = np.sqrt(np.abs(0.81 - p * p))
        return {"p": p, "q": np.copysign(np.minimum(np.abs(q), room), q, out=x[n:])}

    return tick


def mpc(problem):
    """DAQP projection"""
    A, B, horizon = dynamics(problem)
    nx, nu = B.shape
    states, inputs = nx * (horizon + 1), nu * horizon
    previous = np.eye(horizon + 1, k=-1)
    rows = np.hstack([-np.kron(previous[:, :-1], B), np.eye(states) - np.kron(previous, A)])
    # DAQP reads the surplus leading bounds as bounds on the leading variables, the inputs.
    upper = np.append(np.full(inputs, 0.3), np.zeros(states))
    lower = -upper
    projection = daqp_model(np.eye(inputs + states), rows, upper, lower, slice(inputs, None))
    slope = 2 / 2.2 * np.repeat([0.2, 2], [inputs, states]) - 1
    z, start = np.zeros(inputs + states), slice(inputs, inputs + nx)

    def tick(values):
        nonlocal z
        upper[start] = lower[start] = values["start"]
        projection.update(f=slope * z, bupper=upper, blower=lower)
        z = projection.solve()[0]
        return {"u": z[:inputs].reshape(-1, nu).T, "x": z[inputs:].reshape(-1, nx).T}

    return tick


def fused(problem):
    """Warm active-set method on the dual"""
    n = problem.var_dict["x"].size
    alpha = 0.5
    x, jumps, limit = np.zeros(n), np.zeros(n - 1), 2 * alpha

    def tick(values):
        nonlocal x, jumps
        residual = x - values["b"]
        y = x - alpha * (residual + 2 * np.minimum(np.maximum(residual, -0.3), 0.3))
        rise = y[1:] - y[:-1]
        for _ in range(20):
            flat = jumps == 0
            dual = limit * jumps
            right = rise.copy()
            right[1:] += dual[:-1]
            right[:-1] += dual[1:]
            coupling = -1.0 * (flat[1:] & flat[:-1])
            dual = dptsv(1.0 + flat, coupling, np.where(flat, right, dual))[2]
            x = y.copy()
            x[:-1] += dual
            x[1:] -= dual
            leaving = np.where(flat, np.abs(dual) > limit, jumps * (x[1:] - x[:-1]) < 0)
            if not leaving.any():
                break
            jumps = np.sign(dual) * (flat == leaving)
        return {"x": x}

    return tick


def groups(problem):
    """Two warm dual sweeps"""
    alpha, M, K = _folded_least_squares(matrices(problem)[0])
    x, radius = np.zeros(len(M)), float(0.1 * alpha)
    # Every other group is disjoint from its neighbours, so each family is one block.
    blocks = x.reshape(-1, 10), x[5:-5].reshape(-1, 10)
    duals = [np.zeros_like(block) for block in blocks]

    def tick(values):
        np.add(M.dot(x), K.dot(values["b"]), out=x)
        for block, dual in zip(blocks, duals):
            block -= dual
        for _ in range(2):
            for block, dual in zip(blocks, duals):
                block += dual
                norms = np.sqrt(np.vecdot(block, block))
                np.multiply(block, (radius / np.maximum(norms, radius))[:, None], out=dual)
                block -= dual
        return {"x": x}

    return tick


def lowrank(problem):
    """One SVD"""
    (mask,) = matrices(problem)
    alpha = 2 / 1.2
    decay, gain = 1 - alpha * (mask + 0.1), alpha * mask
    X = np.zeros_like(mask)

    def tick(values):
        nonlocal X
        U, singular, Vt, _ = dgesdd(decay * X + gain * values["M"], overwrite_a=True)
        X = (U * np.maximum(singular - 0.5 * alpha, 0.0)).dot(Vt)
        return {"X": X}

    return tick


BY_HAND = {
    f.__name__: f
    for f in (lasso, window, logistic, portfolio, network, feeder, mpc, fused, groups, lowrank)
}

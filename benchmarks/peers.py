"""The other ways to follow a problem. Each takes it and returns ``tick(values) -> point``."""

import warnings

import numpy as np
from scipy.linalg import solve_triangular

from benchmarks.by_hand import capped_simplex_model, daqp_model, dynamics, matrices
from benchmarks.isolation import RefusedError

CVXPY_SOLVERS = ("CLARABEL", "OSQP", "SCS")
WRONG_KIND = NOT_A_QP, NOT_AN_LP = "not a QP", "not an LP"
DPP_MAX_SIZE = 2e8  # parameter entries times variable entries


def outgrows_dpp(problem):
    """DPP would run out of memory here, so a user would take CVXPY's advice and turn it off."""
    parameters = sum(parameter.size for parameter in problem.parameters())
    return parameters * sum(variable.size for variable in problem.variables()) > DPP_MAX_SIZE


def require_kind(problem, solver):
    """Refuse a problem that the solver cannot take. HiGHS is raced only as a simplex method."""
    if solver in ("OSQP", "PIQP") and not problem.is_qp():
        raise RefusedError(NOT_A_QP)
    if solver == "HIGHS" and not problem.is_lp():
        raise RefusedError(NOT_AN_LP)


def resolve(problem, **options):
    """Assign the parameters and call ``problem.solve``, which warm starts where it can."""
    require_kind(problem, options.get("solver"))
    if "solver" in options:
        options.setdefault("ignore_dpp", outgrows_dpp(problem))
    silence_cvxpy()
    parameters, variables = problem.param_dict, problem.var_dict

    def tick(values):
        for name, value in values.items():
            parameters[name].value = value
        problem.solve(**options)
        return {name: variable.value for name, variable in variables.items()}

    return tick


def warm_with_duals(problem):
    """The drop-in, in a loop that also reads every dual value."""
    solve, constraints = resolve(problem, method="warm"), problem.constraints

    def tick(values):
        return solve(values) | {"duals": [constraint.dual_value for constraint in constraints]}

    return tick


def accurate_resolve(problem):
    """The minimiser that errors are measured against: Clarabel, cold, at tight tolerances."""
    settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
    # With its default long steps, Clarabel stalls on exponential cones up to 2e-3 from x*.
    settings["max_step_fraction"] = 0.7
    return resolve(problem, solver="CLARABEL", warm_start=False, ignore_dpp=True, **settings)


def silence_cvxpy():
    """Drop the advice about DPP, loops and accuracy, which would be repeated for every process."""
    warnings.simplefilter("ignore", UserWarning)


def tvopt_lasso(problem):
    """One step of tvopt's forward-backward splitting, on a folded Gram matrix."""
    from tvopt import costs, solvers

    (A,) = matrices(problem)
    gram, pull, x = A.T @ A, np.ascontiguousarray(-A.T), np.zeros((A.shape[1], 1))
    alpha = 2 / np.linalg.eigvalsh(gram)[[0, -1]].sum()
    terms = {"f": costs.Quadratic(gram, x.copy()), "g": costs.Norm_1(len(x), 0.05)}

    def tick(values):
        nonlocal x
        terms["f"].b = pull.dot(values["b"])[:, None]
        x = solvers.fbs(terms, alpha, x_0=x, num_iter=1)
        return {"x": x}

    return tick


def direct_lasso(problem):
    """The whole problem in warm DAQP, through its dual, which has only a box."""
    (A,) = matrices(problem)
    n = A.shape[1]
    inverse = np.linalg.inv(A.T @ A)
    pull = -inverse @ A.T
    model = daqp_model(inverse, np.zeros((0, n)), np.full(n, 0.05), np.full(n, -0.05))

    def tick(values):
        f = pull.dot(values["b"])
        model.update(f=f)
        return {"x": -f - inverse.dot(model.solve()[0])}

    return tick


def direct_portfolio(problem):
    """The whole problem in warm DAQP, with a new Hessian at each tick."""
    model = capped_simplex_model(2 * problem.param_dict["Sigma"].value)

    def tick(values):
        model.update(H=2 * values["gamma"] * values["Sigma"], f=-values["mu"])
        return {"w": model.solve()[0]}

    return tick


def direct_mpc(problem):
    """The whole problem in warm DAQP, condensed: the states are eliminated, leaving a box."""
    A, B, horizon = dynamics(problem)
    nx, nu = B.shape
    n, previous = nu * horizon, np.eye(horizon + 1, k=-1)
    recursion = np.eye(nx * (horizon + 1)) - np.kron(previous, A)
    rollout = solve_triangular(recursion, np.eye(len(recursion)), lower=True)
    free, forced = rollout[:, :nx].copy(), rollout @ np.kron(previous[:, :-1], B)
    hessian, pull = forced.T @ forced + 0.1 * np.eye(n), forced.T @ free
    model = daqp_model(hessian, np.zeros((0, n)), np.full(n, 0.3), np.full(n, -0.3))

    def tick(values):
        model.update(f=pull.dot(values["start"]))
        u = model.solve()[0]
        x = free.dot(values["start"]) + forced.dot(u)
        return {"u": u.reshape(-1, nu).T, "x": x.reshape(-1, nx).T}

    return tick


DIRECT = {"lasso": direct_lasso, "portfolio": direct_portfolio, "mpc": direct_mpc}

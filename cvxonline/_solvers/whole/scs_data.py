"""CVXPY's data for SCS as a `Program`, and an `Answer` as SCS's result."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array
from cvxonline._errors import InfeasibleError, StepError
from cvxonline._model.solver_data import block_sizes
from cvxonline._solvers.program import Answer, Cones, Pattern, Program, Structure

INFEASIBLE = "No point meets the constraints at these parameter values."
_NO_BOUND = 1e20


def read_program(data: dict[str, Any]) -> Program:
    """Read solver data, in which b - A u is in the cones."""
    q, b, dims = data["c"], np.array(data["b"], dtype=float), data["dims"]
    cones = Cones(tuple(dims.soc), tuple(dims.psd), dims.exp, tuple(dims.p3d))
    linear, A = dims.zero + dims.nonneg, sp.coo_array(data["A"])
    absent = _absent_cones(b, linear, cones)
    b[absent] = 0.0
    is_stored = (A.data != 0) & ~absent[A.row]
    rows, cols = (at[is_stored].astype(np.intp) for at in A.coords)
    pattern = Pattern(len(b), q.size, rows, cols)
    P, P_values = Pattern.of(data.get("P", sp.coo_array((q.size, q.size))))
    numbers = (P_values, q, A.data[is_stored], b[linear:])
    if np.isnan(b).any() or not all(np.isfinite(part).all() for part in numbers):
        raise StepError("Its data hold NaN, or an infinite number that is not a bound.")
    equality = np.arange(linear) < dims.zero
    lower, upper = np.where(b >= _NO_BOUND, -np.inf, -b), np.full(len(b), np.inf)
    upper[: dims.zero] = lower[: dims.zero]
    constraints, variables = (np.repeat(np.arange(len(s)), s) for s in block_sizes(data))
    origins = Pattern(len(b), len(b), np.arange(len(b)), constraints)
    has_lower = np.ones(linear, bool)
    structure = Structure(
        q.size, P, pattern, equality, has_lower, equality, cones, origins, variables
    )
    return Program(structure, P_values, q, -A.data[is_stored], lower, upper)


def scs_result(data: dict[str, Any], program: Program, answer: Answer) -> dict[str, Any]:
    """Return an answer to the program of these data as CVXPY's interface to SCS reads it."""
    structure, u = program.structure, answer.u
    cost = float(program.P @ (u[structure.P.rows] * u[structure.P.cols]) / 2 + program.q @ u)
    info = {"status_val": 1, "pobj": cost, "solve_time": 0, "setup_time": 0}
    is_absent = _absent_cones(data["b"], structure.linear, structure.cones)
    y = np.where(is_absent, 0.0, 0.0 - answer.y)
    return {"x": u.copy(), "y": y, "info": {**info, "iter": int(answer.iterations)}}


def _absent_cones(b: Array, linear: int, cones: Cones) -> Array:
    """Mark the rows of the second-order cones whose limit is infinite."""
    sizes = np.array(cones.second_order, int)
    limits = b[linear + sizes.cumsum() - sizes]
    if -np.inf in limits:
        raise InfeasibleError(INFEASIBLE)
    absent = np.zeros(len(b), bool)
    absent[linear : linear + sizes.sum()] = np.repeat(limits >= _NO_BOUND, sizes)
    return absent

"""Run CVXPY's canonicalisation up to the solver, through its non-public chain of reductions."""

from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array
from cvxonline._errors import CompileError
from cvxonline._model.internals import everything
from cvxonline._model.kinds import UNKNOWN, Tree, kind
from cvxonline._model.versions import TESTED_VERSIONS, lacking

# CVXPY's quadratic objective takes memory in proportion to variables times parameters.
_MOST_QUADRATIC_CELLS = 5e7


class Tensor(NamedTuple):
    """Entries of a matrix, each a weight times one entry of (parameters, 1) in Fortran order."""

    rows: Array
    cols: Array
    entry: Array
    weights: Array


class Canonical(NamedTuple):
    """CVXPY's tensors for min u'Pu / 2 + q'u subject to A (u, 1) in the cones, in SCS's order."""

    size: int
    height: int
    P: Tensor
    q: Tensor
    A: Tensor
    cones: Any
    variable_start: dict[int, int]
    parameter_start: dict[int, int]
    constraint_ids: Array  # of each row
    constraint_shapes: dict[int, tuple[int, ...]]


def canonicalise(problem: Tree) -> Canonical:
    """Canonicalise a DPP problem once, for every value of its parameters."""
    if cp.__version__ not in TESTED_VERSIONS and not _has_known_layout():
        raise CompileError(lacking("its former order of a cone's rows"))
    return _canonical(problem)


@cache
def _has_known_layout() -> bool:
    """Compare with what CVXPY gives SCS, since tensors that were misread would raise no error."""
    X = cp.Variable((3, 2))
    M = X + np.arange(1.0, 7).reshape(X.shape)
    cones = [cp.SOC(M[0], M[1:]), cp.ExpCone(*M), cp.PowCone3D(*M, 0.3), M[:2] >> 0]
    problem = cp.Problem(cp.Minimize(cp.sum(X)), [M[0] == 0, M[1] >= 0, *cones])
    ours, theirs = _canonical(problem), problem.get_problem_data(cp.SCS, solver_opts={})[0]
    rows = sp.coo_array((ours.A.weights, (ours.A.rows, ours.A.cols))).toarray()
    rows[: ours.cones.zero] *= -1
    expected = np.column_stack([-theirs["A"].toarray(), theirs["b"]])
    return rows.shape == expected.shape and np.allclose(rows, expected)


def _canonical(problem: Tree) -> Canonical:
    cells = sum(v.size for v in problem.variables()) * sum(p.size for p in problem.parameters())
    options = {"use_quad_obj": cells < _MOST_QUADRATIC_CELLS}
    chain = problem._construct_chain(cp.SCS, enforce_dpp=True, solver_opts=options)
    # What follows the tensors only reorders rows, in memory of variables times parameters per cone.
    program, reductions = problem, iter(chain.reductions)
    while isinstance(program, cp.Problem):
        before, program = program, next(reductions).apply(program)[0]
    if any(kind(tree) == UNKNOWN for tree in everything(problem)):
        _require_faithful(before, program)
    size, places = program.x.size, _cone_by_cone(program.constraints)
    heights = [sum(arg.size for arg in constraint.args) for constraint in program.constraints]
    A = _tensor(program.A, len(places))
    return Canonical(
        size,
        len(places),
        _tensor(program.P, size),
        _tensor(program.q, 1),
        A._replace(rows=places[A.rows]),
        program.cone_dims,
        program.var_id_to_col,
        program.param_id_to_col,
        np.repeat([constraint.id for constraint in program.constraints], heights),
        {constraint.id: constraint.shape for constraint in program.constraints},
    )


def _require_faithful(conic: Tree, program: Any) -> None:
    """CVXPY takes the rules of unknown classes on trust, and skips a constraint that has none."""
    kept = {constraint.id for constraint in program.constraints}
    if dropped := [c for c in conic.constraints if c.id not in kept]:
        raise cp.error.SolverError(f"It would ignore the constraint {type(dropped[0]).__name__}")
    if not conic.is_dpp():
        raise cp.error.DPPError("The rule of an atom or a constraint is not DPP")


def _cone_by_cone(constraints: list[Tree]) -> Array:
    """Return where each row goes. CVXPY lists them argument by argument."""
    places, start = [], 0
    for constraint in constraints:
        sizes = np.array([arg.size for arg in constraint.args])
        if sizes.sum():
            cones = start + np.arange(sizes.sum()).reshape(sizes[0], -1)
            places += [part.ravel() for part in np.hsplit(cones, sizes.cumsum()[:-1] // sizes[0])]
            start += sizes.sum()
    return np.concatenate([np.zeros(0, int), *places])


def _tensor(matrix: Any, height: int) -> Tensor:
    coo = sp.coo_array((1, 1) if matrix is None else matrix)
    cols, rows = np.divmod(coo.row.astype(np.int64), max(height, 1))
    return Tensor(rows, cols, coo.col.astype(np.int64), coo.data)

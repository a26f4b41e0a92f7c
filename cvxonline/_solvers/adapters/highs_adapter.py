"""HiGHS's simplex method for linear programs, from the last basis."""

from math import inf
from typing import Any

import highspy
import numpy as np

from cvxonline._arrays import Array
from cvxonline._solvers.adapters.bounds import Bounds
from cvxonline._solvers.program import (
    Answer,
    Claim,
    Program,
    Request,
    Structure,
    Submatrix,
    no_answer,
)

# The violation that HiGHS ignores. It takes none that is smaller.
_SIMPLEX_RESIDUAL = 1e-10
_AT, _ENDED = highspy.HighsBasisStatus, highspy.HighsModelStatus
_LOWER, _BASIC, _UPPER, _FREE = range(4)
_STATUSES = np.array([_AT.kLower, _AT.kBasic, _AT.kUpper, _AT.kZero], object)
_CLAIMS = {
    _ENDED.kOptimal: Claim.SOLVED,
    _ENDED.kIterationLimit: Claim.CAPPED,
    _ENDED.kTimeLimit: Claim.CAPPED,
    _ENDED.kInfeasible: Claim.INFEASIBLE,
    _ENDED.kUnbounded: Claim.UNBOUNDED,
}
_DEVEX = 1  # steepest-edge weights would cost a solve for each row, at every start
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "threads": 1,
    "solver": "simplex",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": _DEVEX,
    "dual_feasibility_tolerance": _SIMPLEX_RESIDUAL,
}
_Limits = tuple[Array, Array]  # lower and upper, on the columns and then the other rows


def _run_alone(highs: Any) -> None:
    """Leave no thread pool: it would fix the size of the program's own, and hang a forked child."""
    highspy.Highs.resetGlobalScheduler(True)  # one of another size would refuse this run
    try:
        highs.run()
    finally:
        highspy.Highs.resetGlobalScheduler(True)


class Highs:
    """Keeps the model. The solver is cleared at each solve, so the basis is its whole start."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._highs: Any = highspy.Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._layout: tuple[bytes, Bounds, Array, Submatrix] | None = None
        self._loaded: Program | None = None

    def solve(self, program: Program, start: Answer | None, request: Request) -> Answer:
        highs, width = self._highs, self._structure.width
        bounds, rows, limits = self._load(program)
        highs.clearSolver()
        if start is not None and not request.is_safeguarded:
            highs.setBasis(self._basis(program, start, bounds, rows, limits))
        highs.setOptionValue("simplex_iteration_limit", min(request.limit, highspy.kHighsIInf))
        highs.setOptionValue(
            "primal_feasibility_tolerance", max(request.residual, _SIMPLEX_RESIDUAL)
        )
        # Its clock adds up all of its runs.
        deadline = request.deadline
        highs.setOptionValue(
            "time_limit", highs.getRunTime() + deadline.left() if deadline else inf
        )
        _run_alone(highs)
        if deadline and highs.getModelStatus() == _ENDED.kTimeLimit:
            deadline.expire()
        claim, solution = _CLAIMS.get(highs.getModelStatus(), Claim.FAILED), highs.getSolution()
        if claim > Claim.CAPPED or not solution.value_valid:
            return no_answer(self._structure, max(claim, Claim.INFEASIBLE))
        y = np.zeros(len(program.lower))
        y[rows] = np.negative(solution.row_dual)
        y[bounds.rows] = bounds.multipliers(program, np.negative(solution.col_dual))
        basic = highs.getBasicVariables()[1] if len(rows) else np.zeros(0, int)
        basic = np.where(basic < 0, width - 1 - basic, basic)  # it numbers row i as -1 - i
        iterations = highs.getInfoValue("simplex_iteration_count")[1]
        return Answer(claim, np.array(solution.col_value), y, iterations, None, basic)

    def _load(self, program: Program) -> tuple[Bounds, Array, _Limits]:
        """Return the bounds, the other rows, and the limits on both."""
        old, self._loaded = self._loaded, None  # so that an interruption forces a full load
        key = (program.A[program.structure.A.is_alone] == 0).tobytes()
        if self._layout is None or self._layout[0] != key:
            bounds = Bounds(program, np.ones(len(program.lower), bool))
            rows = np.flatnonzero(bounds.others)
            self._layout = key, bounds, rows, self._structure.A.take(rows)
        _, bounds, rows, matrix = self._layout
        low, high = bounds.limits(program, program.lower, program.upper)
        lower, upper, width = program.lower[rows], program.upper[rows], len(low)
        if old is not None and all(mine is theirs for mine, theirs in zip(program[3:6], old[3:6])):
            self._highs.changeColsCost(width, np.arange(width, dtype=np.int32), program.q)
        else:
            A, by_columns, minimise = matrix.matrix(program.A), 1, 1
            sizes, vectors = (width, len(rows), A.nnz), (program.q, low, high, lower, upper)
            entries, integrality = (A.indptr, A.indices, A.data), np.zeros(width, np.int32)
            self._highs.passModel(
                *sizes, by_columns, minimise, 0.0, *vectors, *entries, integrality
            )
        self._loaded = program
        return bounds, rows, (np.append(low, lower), np.append(high, upper))

    def _basis(
        self, program: Program, start: Answer, bounds: Bounds, rows: Array, limits: _Limits
    ) -> Any:
        """Return the start's basis. Another solver's answer gives one by its multipliers."""
        A, width, (lower, upper) = self._structure.A, self._structure.width, limits
        values = np.bincount(A.rows, program.A * start.u[A.cols], A.height)[rows]
        values, multipliers = np.append(start.u, values), np.zeros(len(lower))
        basic = start.resume
        if basic is None or len(basic) != len(rows):
            multipliers[bounds.columns], multipliers[width:] = start.y[bounds.rows], start.y[rows]
            basic = np.abs(multipliers).argsort(kind="stable")[: len(rows)]
        statuses = np.where(upper - values < values - lower, _UPPER, _LOWER)
        statuses[np.isinf(lower) & np.isinf(upper)] = _FREE
        statuses[basic] = _BASIC
        basis, listed = highspy.HighsBasis(), _STATUSES[statuses].tolist()
        basis.col_status, basis.row_status = listed[:width], listed[width:]
        basis.alien = basic is not start.resume
        return basis

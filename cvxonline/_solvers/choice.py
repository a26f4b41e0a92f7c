"""The table of solvers, and the order in which a program tries them.

Those that warm start come first, each for about the work of the interior-point solve that would
follow. Which solvers failed is the run's state: see `_backoff.py`.
"""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple, Protocol

import numpy as np

from cvxonline._errors import CompileError, suggestion
from cvxonline._solvers.adapters.clarabel_adapter import Clarabel
from cvxonline._solvers.adapters.daqp_adapter import Daqp
from cvxonline._solvers.adapters.highs_adapter import Highs
from cvxonline._solvers.adapters.osqp_adapter import Osqp
from cvxonline._solvers.adapters.piqp_adapter import Piqp
from cvxonline._solvers.adapters.polish import Polish
from cvxonline._solvers.adapters.scs_adapter import Scs
from cvxonline._solvers.program import Answer, Program, Request, Structure


class Adapter(Protocol):
    """Solves scaled programs of one structure.

    What it keeps between solves only saves time: the answer depends on the arguments alone.
    """

    def solve(self, program: Program, start: Answer | None, request: Request) -> Answer: ...


class Solver(NamedTuple):
    adapter: Callable[[Structure], Adapter]
    method: Literal["active set", "ADMM", "interior point", "polish"]
    takes: Literal["linear", "quadratic", "conic"]


SOLVERS = {
    "DAQP": Solver(Daqp, "active set", "quadratic"),
    "HIGHS": Solver(Highs, "active set", "linear"),
    "OSQP": Solver(Osqp, "ADMM", "quadratic"),
    "SCS": Solver(Scs, "ADMM", "conic"),
    "PIQP": Solver(Piqp, "interior point", "quadratic"),
    "CLARABEL": Solver(Clarabel, "interior point", "conic"),
}
POLISH = Solver(Polish, "polish", "quadratic")


class Trial(NamedTuple):
    """A solver, and the iterations that it is worth."""

    name: str  # also its key among the setbacks
    solver: Solver
    limit: int
    needs_start: bool = False  # whether, from cold, a later one is the better bet


AMPLE_ITERATIONS = 20_000
# Work is counted in operations on one entry of a sparse matrix. In a dense iteration, and in a
# dense factorisation, one costs these shares.
_DENSE_SHARE, _FACTORING_SHARE = 0.4, 0.05
# An interior-point solve costs about this many ADMM iterations, besides its dense blocks. ADMM
# needs about the second many from cold.
_INTERIOR_POINT_COST, _COLD_ADMM = 200, 1000
# It costs about this many simplex steps, and one more for every 30 rows.
_SIMPLEX_STEPS = 40
# DAQP's set-up is cubic in the free variables. Past this many it needs a dense Hessian to pay.
_MOST_FREE = 400
# The overhead of calling a sparse solver from Python, and that of one of DAQP's iterations.
_CALL_COST, _LEAST_ITERATION = 100_000, 200
_LARGEST_INTERIOR_POINT, _LARGEST_DENSE = 2e6, 2000


def require_suitable(name: str, structure: Structure) -> None:
    """Raise unless `prox_solver` names a solver that takes the program's constraints."""
    if name not in SOLVERS:
        raise CompileError(f"Unknown prox_solver {name!r}. {suggestion(name, SOLVERS)}")
    if not structure.is_polyhedral and SOLVERS[name].takes != "conic":
        raise CompileError(
            f"{name} takes only linear constraints, and this prox needs cones. "
            "Use prox_solver='SCS' or 'CLARABEL', or leave it out."
        )


def trials(
    structure: Structure, requested: str | None, is_euclidean: bool, is_capped: bool
) -> list[Trial]:
    """Return the solvers to try, in turn.

    `is_euclidean` says that the quadratic is that of a plain prox, on which ADMM tends to be fast.
    `is_capped` asks that the first can carry on from a capped answer.
    """
    admm, found = admm_trial(structure), [_trial(requested)] if requested else []
    if is_dense := _dense_work(structure) <= _sparse_work(structure):
        # An exact answer is worth twice an interior point's time.
        iteration = max(_dense_iteration(structure), _LEAST_ITERATION)
        found.append(_trial("DAQP", int(2 * _sparse_work(structure) / iteration)))
    if is_capped or not suits_interior_point(structure):
        found.append(_trial(admm.name))
    found.append(_trial("HIGHS", _SIMPLEX_STEPS + structure.A.height // 30, needs_start=True))
    if structure.cones.semidefinite:
        found.append(admm._replace(needs_start=admm.limit <= _COLD_ADMM))
    elif is_euclidean and (not is_dense or is_slow_to_factor(structure)):
        found.append(admm._replace(needs_start=structure.width < _LARGEST_DENSE))
    if suits_interior_point(structure):
        found += _trial("PIQP"), _trial("CLARABEL")
    return without_repeats(trial for trial in found if _takes(trial.solver, structure))


def without_repeats(found: Iterable[Trial]) -> list[Trial]:
    """Keep each solver's first trial."""
    first: dict[str, Trial] = {}
    for trial in found:
        first.setdefault(trial.name, trial)
    return list(first.values())


def admm_trial(structure: Structure) -> Trial:
    """Return ADMM, for as long as an interior-point solve would take."""
    sides = np.array(structure.cones.semidefinite, float)
    # Clarabel factors a dense block for each semidefinite cone, where ADMM finds eigenvalues.
    iteration = len(structure.P.rows) + 2 * len(structure.A.rows) + structure.order + sum(sides**3)
    factoring = _FACTORING_SHARE * 5 * sum((sides * (sides + 1) / 2) ** 3)
    cost = _INTERIOR_POINT_COST / (2 if structure.is_polyhedral else 1)  # PIQP is the faster
    limit = int(min(cost + (_CALL_COST + factoring) / iteration, AMPLE_ITERATIONS))
    return _trial("OSQP" if structure.is_polyhedral else "SCS", limit)


def finishing(structure: Structure) -> list[Trial]:
    """Return the ways to improve an answer that is close: a quick one, and then a long one."""
    _, admm, budget, _ = admm_trial(structure)
    quick = Trial("polish", POLISH, 1) if structure.is_polyhedral else Trial("polish", admm, budget)
    return [quick, Trial("long polish", admm, min(10 * budget, AMPLE_ITERATIONS))]


def suits_interior_point(structure: Structure) -> bool:
    blocks = sum((side * (side + 1) // 2) ** 2 for side in structure.cones.semidefinite)
    return len(structure.A.rows) + structure.width + blocks / 5 <= _LARGEST_INTERIOR_POINT


def is_slow_to_factor(structure: Structure) -> bool:
    """Say whether a sparse solve is cheaper than the dense factorisation that DAQP needs."""
    return _FACTORING_SHARE * structure.width**2 * structure.order / 2 > _sparse_work(structure)


def proxes_per_sparse_solve(structure: Structure, size: int) -> float:
    """Return how many warm proxes on `size` variables cost as much as an interior-point solve."""
    return _sparse_work(structure) / (_dense_work(structure, size) + _CALL_COST / 20)


def _trial(name: str, limit: int | None = None, needs_start: bool = False) -> Trial:
    return Trial(name, SOLVERS[name], limit or AMPLE_ITERATIONS, needs_start)


def _takes(solver: Solver, structure: Structure) -> bool:
    is_linear = not len(structure.P.rows)
    return solver.takes == "conic" or (
        structure.is_polyhedral and (solver.takes == "quadratic" or is_linear)
    )


def _dense_work(structure: Structure, curved: int = 0) -> float:
    """`curved` counts the variables that get curvature from a metric that is not yet in P."""
    width, height, free = structure.width, structure.A.height, _free(structure)
    is_large = width > _LARGEST_DENSE or width * height > 5 * _LARGEST_DENSE**2
    is_sparse = free > _MOST_FREE and len(structure.P.rows) < width * width / 10
    if is_large or is_sparse or not structure.is_polyhedral:
        return np.inf
    flat = max(free - curved - int(np.count_nonzero(structure.P.counts)), 0)
    # Its active set changes in proportion to its size, and more where there is no curvature.
    iterations = 2 + free / 100 + flat / 2
    return iterations * _dense_iteration(structure) + _DENSE_SHARE * width * height


def _dense_iteration(structure: Structure) -> float:
    """DAQP's iterations are dense in the variables that the equalities leave free."""
    free, inequalities = _free(structure), structure.A.height - int(structure.equality.sum())
    return _DENSE_SHARE * free * (inequalities + free)


def _free(structure: Structure) -> int:
    return max(structure.width - int(structure.equality.sum()), 1)


def _sparse_work(structure: Structure) -> float:
    entries, counts = len(structure.P.rows) / 2 + len(structure.A.rows), structure.P.counts
    # The last term is the dozen factorisations of a dense Hessian.
    return _CALL_COST + _INTERIOR_POINT_COST * (entries + structure.order) + float(counts @ counts)

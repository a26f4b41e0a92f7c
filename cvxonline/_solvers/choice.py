"""The table of solvers, and the order in which a program tries them.

Those that warm start come first, each for about the work of the interior-point solve that would
follow, as `work.py` counts it. Which solvers failed is the run's state: see `_backoff.py`.
"""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple, Protocol

from cvxonline._backoff import Setbacks, is_waiting
from cvxonline._errors import CompileError, suggestion
from cvxonline._solvers import work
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
# ADMM needs about this many from cold.
_COLD_ADMM = 1000
_LARGEST_INTERIOR_POINT = 2e6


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
    admm, is_dense = _admm(structure), work.suits_dense(structure)
    can_factor, has_matrices = suits_interior_point(structure), bool(structure.cones.semidefinite)
    is_quick = is_euclidean and (not is_dense or work.is_slow_to_factor(structure))
    needs_start = admm.limit <= _COLD_ADMM if has_matrices else structure.width < work.LARGEST_DENSE
    table = [
        # An exact answer is worth twice an interior point's time.
        (is_dense, _trial("DAQP", 2 * work.dense_steps(structure))),
        (is_capped or not can_factor, _trial(admm.name)),
        (True, _trial("HIGHS", work.simplex_steps(structure), needs_start=True)),
        (is_quick or has_matrices, admm._replace(needs_start=needs_start)),
        (can_factor, _trial("PIQP")),
        (can_factor, _trial("CLARABEL")),
    ]
    found = [_trial(requested)] if requested else []
    found += [trial for applies, trial in table if applies]
    return _without_repeats(trial for trial in found if _takes(trial.solver, structure))


def available(found: list[Trial], setbacks: Setbacks, has_start: bool, last: str) -> list[Trial]:
    """Leave out those that wait after a failure, or lack a start. The final one always stays.

    `last` names the solver that ran last, which can carry on from any answer of its own.
    """
    return [
        trial
        for trial in found[:-1]
        if not is_waiting(setbacks, trial.name)
        and (has_start or not trial.needs_start or trial.name == last)
    ] + found[-1:]


def after_deadline(found: list[Trial], structure: Structure, last: str) -> list[Trial]:
    """Work adds up in ADMM, so it takes turns with an interior point that runs out of time."""
    return _without_repeats([_admm(structure), *found]) if is_interior_point(last) else found


def is_interior_point(name: str) -> bool:
    return name in SOLVERS and SOLVERS[name].method == "interior point"


def finishing(structure: Structure) -> list[Trial]:
    """Return the ways to improve an answer that is close: a quick one, and then a long one."""
    _, admm, budget, _ = _admm(structure)
    quick = Trial("polish", POLISH, 1) if structure.is_polyhedral else Trial("polish", admm, budget)
    return [quick, Trial("long polish", admm, min(10 * budget, AMPLE_ITERATIONS))]


def suits_interior_point(structure: Structure) -> bool:
    blocks = sum((side * (side + 1) // 2) ** 2 for side in structure.cones.semidefinite)
    return len(structure.A.rows) + structure.width + blocks / 5 <= _LARGEST_INTERIOR_POINT


def _admm(structure: Structure) -> Trial:
    steps = min(work.admm_steps(structure), AMPLE_ITERATIONS)
    return _trial("OSQP" if structure.is_polyhedral else "SCS", steps)


def _trial(name: str, limit: int | None = None, needs_start: bool = False) -> Trial:
    return Trial(name, SOLVERS[name], limit or AMPLE_ITERATIONS, needs_start)


def _takes(solver: Solver, structure: Structure) -> bool:
    is_linear = not len(structure.P.rows)
    return solver.takes == "conic" or (
        structure.is_polyhedral and (solver.takes == "quadratic" or is_linear)
    )


def _without_repeats(found: Iterable[Trial]) -> list[Trial]:
    """Keep each solver's first trial."""
    first: dict[str, Trial] = {}
    for trial in found:
        first.setdefault(trial.name, trial)
    return list(first.values())

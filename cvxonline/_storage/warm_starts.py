"""Save and restore the warm start of a prox.

Its form is up to the prox, so it is kept only if this tracker's prox can use it.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxonline._arrays import Array
from cvxonline._compiler.plan import Plan
from cvxonline._errors import InfeasibleError
from cvxonline._external import reraise_external
from cvxonline._graph.formula import Data
from cvxonline._model.versions import TESTED_VERSIONS
from cvxonline._prox.blocks import Block, Prox, SolverBlock
from cvxonline._solvers.adapters.admm import Penalty
from cvxonline._solvers.choice import SOLVERS
from cvxonline._solvers.driver import SolverState
from cvxonline._storage import version_1
from cvxonline._storage.members import Oversized, Unpacker
from cvxonline._storage.plain import from_plain

# A warm start is a few vectors over the rows and the columns of its prox.
_MOST_VECTORS = 32


def dump(start: Any, prox: Prox, plan: Plan) -> dict[str, Any]:
    return {"made by": _key(prox, plan), "start": start}


def load(entry: Any, version: int, prox: Prox, plan: Plan, x: Array, data: Data) -> Any:
    """Return the warm start, or None if it does not fit, since it would then fail every tick."""
    size = plan.model.graph.extent
    if prox.solver_block is not None:
        size += prox.solver_block.subproblem.structure.order
    try:
        entry = Unpacker(_MOST_VECTORS * size).unpacked(entry)
    except Oversized:
        return None
    try:
        entry = version_1.entry(entry, prox, data) if version == 1 else entry
        if _by_layout(entry["made by"]) != _by_layout(_key(prox, plan)):
            return None
        return tuple(
            _solver_start(start, block)
            if isinstance(block, SolverBlock)
            else _kernel_start(start, block, plan, x, data)
            for block, start in zip(prox.blocks, entry["start"], strict=True)
        )
    except Exception as error:  # A kernel may raise anything at a start that is not its own.
        reraise_external(error)
        return None


def _key(prox: Prox, plan: Plan) -> list[Any]:
    # CVXPY decides the order of a subproblem's rows and auxiliary variables.
    rows = [cp.__version__, plan.options.closed_form] if prox.solver_block else None
    return [rows, *(block.key for block in prox.blocks)]


def _by_layout(key: list[Any]) -> list[Any]:
    """The tested versions of CVXPY all lay out a subproblem alike."""
    rows, *blocks = key
    return [rows[1:], *blocks] if rows and rows[0] in TESTED_VERSIONS else key


def _solver_start(saved: Any, block: SolverBlock) -> SolverState | None:
    state = from_plain(SolverState | None, saved, len(block.columns), Unpacker(0))
    block.solver.require_fitting(state)
    if state is None or (answer := state.start.answer) is None or answer.resume is None:
        return state
    solver, resume = SOLVERS.get(state.start.solver), answer.resume
    if solver is not None and solver.method == "ADMM":
        from_plain(
            Penalty, dict(zip(Penalty._fields, resume.tolist(), strict=True)), 0, Unpacker(0)
        )
    elif solver is not None and solver.takes == "linear":
        if resume.ndim != 1 or resume.dtype.kind != "i" or len(np.unique(resume)) < len(resume):
            raise ValueError("it is not a basis")
        if not ((resume >= 0) & (resume < len(answer.u) + len(resume))).all():
            raise ValueError("the basis is of another program")
    return state


def _kernel_start(start: Any, block: Block, plan: Plan, x: Array, data: Data) -> Any:
    """Return the start once the kernel has taken a step from it."""
    try:
        with np.errstate(all="ignore", invalid="raise"):
            point = block.prox(x[block.columns], 1.0, plan.identity, data, start, 2, None)[0]
    except InfeasibleError:
        return start
    if point.shape != block.columns.shape or point.dtype != float or not np.isfinite(point).all():
        raise ValueError("it gives no point")
    return start

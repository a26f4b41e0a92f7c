"""DAQP, a dual active-set method for small dense programs. It starts from the last active set."""

from collections.abc import Sequence
from math import isfinite
from typing import Any, NamedTuple

import daqp
import numpy as np
from scipy.linalg import lapack

from cvxonline._arrays import Array, largest, make
from cvxonline._solvers.adapters.elimination import Elimination, NullSpace
from cvxonline._solvers.adapters.epigraphs import SlackProducts, paired_rows
from cvxonline._solvers.program import Answer, Claim, Program, Request, Structure, no_answer
from cvxonline._tolerances import ACTIVE_SET_RESIDUAL, UNREACHABLE

# What DAQP adds to a singular Hessian's diagonal. Less loses digits, and more takes longer.
_ACTIVE_SET_REGULARISATION = 2e-5
_OPTIMAL, _INFEASIBLE, _ITERATION_LIMIT, _TIME_LIMIT = 1, -1, -4, -7
_ACTIVE, _AT_LOWER, _EQUALITY = 1, 2, 5
_SOLVED = Claim.SOLVED
_LARGEST_LIMIT = 2**31 - 2
# From this many equalities on, eliminating them once beats keeping them in the active set.
_MANY_EQUALITIES = 30
# The weight of the proximal term that keeps a program bounded when it has only some of its rows.
_PROXIMAL_WEIGHT = 1e-3
# The weights of the slack products, of which the first that leaves x some curvature is used.
_PRODUCT_WEIGHTS = (2e-2, 5e-4)
# Out of time it has no point, and finding one repeats this share of its work.
_OVERTIME = 0.25
_SETTINGS = {
    "primal_tol": ACTIVE_SET_RESIDUAL,
    "eta_prox": ACTIVE_SET_RESIDUAL,
    "dual_tol": ACTIVE_SET_RESIDUAL / 10,
    "zero_tol": ACTIVE_SET_RESIDUAL / 10,
    "progress_tol": UNREACHABLE**2,
    "eps_prox": -_ACTIVE_SET_REGULARISATION,  # negative: only if the Hessian is singular
    "eq_reduction": -1,
    "presolve": 0,
}


class _Dense(NamedTuple):
    """The matrices that DAQP sees, and the program's values that they were made from."""

    P: Any
    A: Any
    H: Array
    rows: Array
    is_singular: bool = False
    elimination: Elimination | None = None
    # The equalities E u = b, if |E u - b|^2 / 2 was added to the objective to make H definite.
    E: Array | None = None
    products: SlackProducts | None = None  # that were added for the same reason


class Daqp:
    """Keeps one workspace, which is reused only to carry on from the answer that it last gave.

    With a singular Hessian, which minimiser it finds depends on all of the workspace's past. So
    there each solve is set up anew, from its start alone.
    """

    def __init__(self, structure: Structure) -> None:
        self._structure, self._equalities = structure, np.flatnonzero(structure.equality)
        # An auxiliary that no equality ties to x has no curvature at all.
        A, is_curved = structure.A, structure.P.counts > 0
        is_curved[A.cols[structure.equality[A.rows]]] = True
        self._has_flat_column = not is_curved.all()
        self._paired_rows = paired_rows(structure, ~is_curved) if self._has_flat_column else None
        self._products: tuple[Array | None, list[SlackProducts]] = None, []
        self._dense = _Dense(None, None, np.zeros(0), np.zeros(0))
        # The workspace, its last answer, its matrices and its iteration limit.
        self._kept: tuple[Any, Answer, _Dense, int] | None = None

    def solve(self, program: Program, start: Answer | None, request: Request) -> Answer:
        kept, self._kept = self._kept, None  # so that any failure forces a new set-up
        dense, (_, P, q, A, lower, upper, _), limit = self._dense, program, request.limit
        if P is not dense.P or A is not dense.A:
            dense = self._dense = self._densified(program)
        _, _, H, rows, is_singular, elimination, E, products = dense
        if is_singular and not request.is_cap and (limit := limit - len(H)) <= 0:
            return no_answer(self._structure)  # its set-up costs an iteration for each variable
        if elimination is not None:
            q, lower, upper, origin = elimination.reduced(program)
        elif E is not None:
            q = q - lower[self._equalities].dot(E)
        if products is not None:
            q = products.cost(q, lower)
        deadline = request.deadline
        model, w, multipliers, claim, iterations = None, q, q[:0], _SOLVED, 0
        if len(q):
            if kept and kept[1] is start and kept[3] == limit and not request.is_safeguarded:
                model, sides = kept[0], (upper, lower) if len(rows) else ()
                new_rows = None if rows is kept[2].rows or not len(rows) else rows
                flag = model.update(None if H is kept[2].H else H, q, new_rows, *sides)
            else:
                model = daqp.Model()
                model.settings = _SETTINGS | {
                    "primal_tol": max(request.residual, ACTIVE_SET_RESIDUAL),
                    "iter_limit": min(limit, _LARGEST_LIMIT) + 1,
                }
                w, sense = self._start(None if request.is_safeguarded else start, lower, upper)
                flag = model.setup(H, q, rows, upper, lower, sense, None, w)[0]
            # After a refused update it still solves, and reports success for some other problem.
            if flag >= 0:
                if deadline:
                    model.settings = {"time_limit": deadline.left()}
                w, value, flag, info = model.solve()
                iterations = info["iterations"]
            if flag == _TIME_LIMIT or (flag == _ITERATION_LIMIT and request.is_cap):
                if deadline and flag == _TIME_LIMIT:
                    deadline.expire()
                    limit = 1 + int(_OVERTIME * iterations)
                begun = self._start(start, lower, upper)
                w, value, flag, info = _with_more_rows(dense, q, lower, upper, *begun, limit)
                model, claim, iterations = None, Claim.CAPPED, limit
            if flag != _OPTIMAL or not isfinite(value):
                claim = Claim.INFEASIBLE if flag == _INFEASIBLE else Claim.FAILED
                return no_answer(self._structure, claim)
            multipliers = info["lam"]
            if products is not None:
                products.remove_from(multipliers, w, lower)
        if elimination is not None:
            w, multipliers = elimination.expanded(w, multipliers, origin, len(program.lower))
        answer = make(Answer, (claim, w, multipliers, iterations, None, None))
        if model is not None and not is_singular and request.residual <= ACTIVE_SET_RESIDUAL:
            if deadline:
                model.settings = {"time_limit": 0.0}  # which is none
            self._kept = model, answer, dense, limit
        return answer

    def _densified(self, program: Program) -> _Dense:
        """A matrix that has not changed stays the same object."""
        structure, old, (_, P, _, A, *_) = self._structure, self._dense, program
        if len(self._equalities) >= _MANY_EQUALITIES:
            space = old.elimination.space if old.elimination and A is old.A else NullSpace(program)
            elimination = Elimination(program, space)
            H = elimination.hessian
            return _Dense(P, A, H, space.rows, _is_singular(H), elimination)
        rows = old.rows if A is old.A else structure.A.dense(A)
        if P is old.P and not (self._has_flat_column or old.is_singular or old.E is not None):
            return _Dense(P, A, old.H, rows)
        H = structure.P.dense(P)
        choices = self._slack_products(rows) if self._has_flat_column else [None]
        for products in choices:
            curved = H if products is None else H + products.hessian
            if not _is_singular(curved):
                return make(_Dense, (P, A, curved, rows, False, None, None, products))
            E = rows[self._equalities]
            if len(E) and not _is_singular(augmented := curved + E.T.dot(E)):
                return _Dense(P, A, augmented, rows, E=E, products=products)
        return make(_Dense, (P, A, H, rows, True, None, None, None))

    def _slack_products(self, rows: Array) -> Sequence[SlackProducts | None]:
        if self._paired_rows is not None and self._products[0] is not rows:
            found = [SlackProducts.of(self._paired_rows, rows, w) for w in _PRODUCT_WEIGHTS]
            self._products = rows, found
        return self._products[1]

    def _start(self, start: Answer | None, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the point that a singular Hessian is regularised about, and the active set."""
        start, elimination = start or no_answer(self._structure), self._dense.elimination
        w, y = start.u.copy(), start.y
        if elimination is not None:
            w, y = w @ elimination.space.Z, y[elimination.space.kept]
        # Another solver leaves small multipliers everywhere, and a side may have become infinite.
        least = ACTIVE_SET_RESIDUAL**0.5 * largest(y) if np.count_nonzero(y) == len(y) else 0.0
        sense = np.zeros(len(y), np.intc)
        sense[(y > least) & (upper < np.inf)] = _ACTIVE
        sense[(y < -least) & (lower > -np.inf)] = _ACTIVE + _AT_LOWER
        if elimination is None:
            sense[self._equalities] = _EQUALITY
        return w, sense


def _is_singular(H: Array) -> bool:
    """Say whether DAQP may regularise this Hessian."""
    if not len(H):
        return False
    factor, failed = lapack.dpotrf(H)
    pivots = factor.diagonal()
    return bool(failed) or pivots[pivots.argmin()] ** 2 < _ACTIVE_SET_REGULARISATION**2


def _with_more_rows(
    dense: _Dense, q: Array, lower: Array, upper: Array, w: Array, sense: Array, cap: int
) -> tuple[Array, float, int, dict[str, Any]]:
    """Solve with only the active rows, and then with the `cap` most violated others too.

    DAQP's state at its limit can be neither used nor saved. This point is never junk, and
    repeating it raises the dual objective, so the work adds up.
    """
    H, rows, chosen = dense.H, dense.rows, sense != 0
    if dense.is_singular:
        H, q = H + _PROXIMAL_WEIGHT * np.eye(len(q)), q - _PROXIMAL_WEIGHT * w
    for _ in range(2):
        sides = np.where(chosen, upper, np.inf), np.where(chosen, lower, -np.inf)
        result = daqp.solve(H, q, rows, *sides, sense.copy(), **_SETTINGS)
        if result[2] != _OPTIMAL:
            break
        values = rows @ result[0]
        violations = np.where(chosen, -np.inf, np.maximum(lower - values, values - upper))
        chosen[np.argsort(-violations)[:cap]] = True
    return result

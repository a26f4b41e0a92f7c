"""Refuse what cannot be tracked, and find the parameters that may be infinite."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager

import cvxpy as cp

from cvxonline._errors import CompileError
from cvxonline._model.affine import AFFINE_RULES
from cvxonline._model.copies import identity
from cvxonline._model.depth import checked_depth, recursion_room, too_deep
from cvxonline._model.internals import bottom_up, depth_first, everything, operands, parameters_in
from cvxonline._model.kinds import UNKNOWN, Tree, kind, title
from cvxonline._model.layout import describe
from cvxonline._model.versions import reading_private_names

INEQUALITIES = ("Inequality", "NonPos", "NonNeg")
_ORDERING = ("nonneg", "nonpos", "pos", "neg", "bounds")


@contextmanager
def compiling(problem: object) -> Iterator[int]:
    """Give the problem's depth, and let no trouble with the stack or with CVXPY's names escape."""
    if not isinstance(problem, cp.Problem):
        raise CompileError(f"Expected a cvxpy.Problem, got {type(problem).__name__}.")
    with reading_private_names():
        depth = checked_depth(problem)
        try:
            with recursion_room(depth):
                yield depth
        except RecursionError:
            raise too_deep(depth) from None


def require_plain_operands(tree: Tree) -> None:
    """Refuse an unknown node unless all it holds are real expressions of its own variables."""
    for part in operands(tree)[len(tree.args) :] if kind(tree) == UNKNOWN else ():
        own = set(map(id, everything(*tree.args)))
        is_real = isinstance(part, cp.Expression) and not part.is_complex()
        if not (is_real and own.issuperset(map(id, part.variables()))):
            raise CompileError(
                f"{title(tree)} is a class that cvxonline does not know, and it holds "
                f"{describe(part)} beside its arguments. Write it with CVXPY's own atoms."
            )


def require_convex(problem: Tree) -> None:
    """Raise a CompileError that names the smallest offending part."""
    for variable in problem.variables():
        if any(variable.attributes[name] is not False for name in ("integer", "boolean")):
            raise CompileError(
                f"The variable {variable.name()!r} is integer or boolean, so the problem is not "
                "convex. Relax it to a continuous variable with bounds."
            )
        if variable.is_complex() and any(variable.attributes[name] for name in _ORDERING):
            raise CompileError(
                f"The complex variable {variable.name()!r} has a sign or bounds, and complex "
                "numbers have no order. Constrain its real or imaginary part."
            )
    if not problem.objective.is_dcp():
        wanted = "convex" if isinstance(problem.objective, cp.Minimize) else "concave"
        offender = _offending_term(problem.objective.expr, wanted)
        raise CompileError(f"The objective is not {wanted} by the DCP rules: {offender}")
    for constraint in problem.constraints:
        require_convex_constraint(constraint)


def require_convex_constraint(constraint: Tree) -> None:
    if kind(constraint) == "FiniteSet":
        raise CompileError(
            f"The constraint {describe(constraint)} makes an integer problem, which is not "
            "convex. Relax it to bounds."
        )
    if not constraint.is_dcp():
        offenders = [found for arg in constraint.args if (found := _unknown_curvature(arg))]
        detail = offenders[0] if offenders else "write convex <= concave, or affine == affine."
        raise CompileError(
            f"The constraint {describe(constraint)} is not convex by the DCP rules: {detail}"
        )


def _unknown_curvature(root: Tree) -> str | None:
    for tree in bottom_up(root, lambda t: isinstance(t, cp.atoms.atom.Atom) and not t.is_dcp()):
        if kind(tree) == "indicator":
            for constraint in tree.args:
                require_convex_constraint(constraint)
        if isinstance(tree, cp.Expression) and not tree.is_dcp():
            unsigned = [p for p in tree.parameters() if not (p.is_nonneg() or p.is_nonpos())]
            hint = "Rewrite it with convex atoms"
            if unsigned:
                hint += f", or declare the sign (nonneg=True, PSD=True) of {unsigned[0].name()!r}"
            return f"{describe(tree)} is neither convex nor concave. {hint}."
    return None


def _offending_term(objective: Tree, wanted: str) -> str:
    for term in objective.args if kind(objective) == "AddExpression" else [objective]:
        if found := _unknown_curvature(term):
            return found
        if not getattr(term, f"is_{wanted}")():
            return f"{describe(term)} is {term.curvature.lower()}. Check its sign."
    return describe(objective)


def bounding_parameters(problem: Tree, parameters: Sequence[Tree]) -> set[Hashable]:
    """Return the identities of the parameters that only ever set a side of an inequality."""
    sides = [arg for c in problem.constraints if kind(c) in INEQUALITIES for arg in c.args]
    elsewhere = [problem.objective.expr]
    elsewhere += [c for c in problem.constraints if kind(c) not in INEQUALITIES]
    for tree in depth_first(sides, lambda tree: tree.args if _is_unweighted(tree) else ()):
        if not (tree.is_constant() or _is_unweighted(tree)):
            elsewhere.append(tree)
    others = parameters_in(*elsewhere, bounds=False)
    return set(map(identity, parameters)) - set(map(identity, others))


def _is_unweighted(tree: Tree) -> bool:
    """Say whether a node only adds up or moves the entries of arguments that vary."""
    is_plain = kind(tree) == "AddExpression" or (kind(tree) in AFFINE_RULES and len(tree.args) < 2)
    return is_plain and not tree.is_constant()

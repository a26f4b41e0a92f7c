"""Leaves that are one variable or parameter to CVXPY, which knows them by id.

Pickling makes such copies. Ids come from a counter in each process, so unrelated leaves can share
one too.
"""

from collections.abc import Hashable, Iterable

import cvxpy as cp

from cvxonline._errors import CompileError
from cvxonline._model.internals import Tree


def identity(item: object) -> Hashable:
    """Return a key that a leaf shares with its copies. Anything else has one of its own."""
    if isinstance(item, cp.Variable | cp.Parameter):
        return isinstance(item, cp.Variable), item.id, item.shape
    return id(item)


def grouped(leaves: Iterable[Tree]) -> list[list[Tree]]:
    """Return each leaf with its copies, in the order of first appearance."""
    groups: dict[Hashable, list[Tree]] = {}
    for leaf in leaves:
        groups.setdefault(identity(leaf), []).append(leaf)
    for first, *others in groups.values():
        for other in others:
            if not is_declared_alike(first, other):
                raise CompileError(
                    f"{first.name()!r} and {other.name()!r} have the same id, {first.id}, so CVXPY "
                    "takes them for one, but their names or attributes differ. That happens when "
                    "one was made in another process: use copy.deepcopy on what was unpickled, "
                    "which gives it new ids."
                )
    return list(groups.values())


def is_declared_alike(first: Tree, second: Tree) -> bool:
    """Say whether two leaves of one identity agree in their attributes, and in any given names."""
    generated = (f"{prefix}{first.id}" for prefix in ("var", "param"))
    names = {str(first.name()), str(second.name())}.difference(generated)
    return len(names) < 2 and repr(first.attributes) == repr(second.attributes)

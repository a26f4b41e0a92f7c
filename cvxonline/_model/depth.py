"""Room on the stack for deep trees.

This package's own walks do not recurse. CVXPY's methods do, and here they are called from deeper in
the stack, and on larger trees, than in a plain solve.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cvxonline._errors import CompileError
from cvxonline._locks import process_lock
from cvxonline._model.internals import Tree, below, depth_first

# CVXPY takes up to seven frames for a level of a tree, and restating a level may make it three.
_FRAMES_PER_LEVEL = 21
# A tree of up to this many levels fits under Python's default limit.
_SHALLOW = 40

_LOCK = process_lock()
# While the limit is raised: the program's own, and then what each caller needs.
_limits: list[int] = []


def depth_of(root: Any) -> int:
    """Return the number of levels in a tree or a problem."""
    depths: dict[int, int] = {}
    children: dict[int, list[Tree]] = {}
    for tree in depth_first([root], lambda tree: children.setdefault(id(tree), below(tree))):
        parts = children[id(tree)]
        depths[id(tree)] = 1 + max([depths.get(id(part), 0) for part in parts]) if parts else 1
    return depths[id(root)]


def checked_depth(problem: Tree) -> int:
    """Return a problem's depth. Refuse one that no recursion, and so no CVXPY, could walk."""
    depth = depth_of(problem)
    with _LOCK:
        limit = _limits[0] if _limits else sys.getrecursionlimit()
    if depth > limit:
        raise too_deep(depth)
    return depth


def too_deep(depth: int) -> CompileError:
    return CompileError(
        f"The problem's expressions are nested {depth} levels deep, which is too deep for Python's "
        "recursion limit. Give each stage of a recursion its own variable and equality "
        "constraint, or call sys.setrecursionlimit."
    )


@contextmanager
def recursion_room(depth: int) -> Iterator[None]:
    """Raise the recursion limit for work on a tree this deep. The last to leave puts it back."""
    if depth <= _SHALLOW:
        yield
        return
    with _LOCK:
        _limits[:] = _limits or [sys.getrecursionlimit()]
        _limits.append(needed := _limits[0] + _FRAMES_PER_LEVEL * depth)
        sys.setrecursionlimit(max(_limits))
    try:
        yield
    finally:
        with _LOCK:
            _limits.remove(needed)
            sys.setrecursionlimit(max(_limits))
            if len(_limits) == 1:
                _limits.clear()

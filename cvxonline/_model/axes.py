"""Find the axes of leaves that run over the same things, such as the assets in `mu @ w`.

An axis is a leaf's id and the axis's number. Each axis of an expression is one of those, or None.
"""

from collections.abc import Sequence

import cvxpy as cp

from cvxonline._model.cloning import nodes
from cvxonline._model.internals import Tree, kind

Axis = tuple[int, int]
Axes = list[Axis | None]

_ENTRYWISE = {"Elementwise", "AddExpression", "NegExpression", "multiply", "DivExpression", "Wrap"}
_ENTRYWISE |= {"Inequality", "Equality", "broadcast_to", "cumsum"}


class SharedAxes:
    def __init__(self, problem: cp.Problem) -> None:
        self._parents: dict[Axis, Axis] = {}
        found: dict[int, Axes] = {}
        for tree in nodes([problem.objective, problem.constraints]):
            if isinstance(tree, cp.Expression) or kind(tree) in _ENTRYWISE:
                axes = self._axes_of(tree, [found.get(id(arg), []) for arg in tree.args])
                found[id(tree)] = _in_shape(tree.shape, axes)

    def group(self, axis: Axis) -> Axis:
        """Return one axis that stands for all those that are shared with this one."""
        while axis in self._parents:
            axis = self._parents[axis]
        return axis

    def _axes_of(self, tree: Tree, args: list[Axes]) -> Axes:
        """Return the tree's axes that are longer than 1, or too few if they are unknown."""
        name, shapes = kind(tree), [arg.shape for arg in tree.args]
        if isinstance(tree, cp.Variable | cp.Parameter):
            return _long(tree.shape, [(tree.id, number) for number in range(tree.ndim)])
        if any(base.__name__ in _ENTRYWISE for base in type(tree).__mro__):
            from_last = range(-len(tree.shape), 0)
            joined = [self._join([a[n] for a in args if len(a) >= -n]) for n in from_last]
            return _long(tree.shape, joined)
        if name == "MulExpression" and all(0 < len(axes) <= 2 for axes in args):
            self._join([args[0][-1], args[1][0]])
            return _long(shapes[0][:-1] + shapes[1][1:], args[0][:-1] + args[1][1:])
        if name == "QuadForm":
            self._join([*args[0], *args[1]])
        elif name == "transpose" and len(args[0]) <= 2:
            return _long(shapes[0], args[0])[::-1]
        elif name == "reshape" and _long(shapes[0], shapes[0]) == _long(tree.shape, tree.shape):
            return _long(shapes[0], args[0])
        elif name == "index":
            taken = [range(n)[key] for n, key in zip(shapes[0], tree.key)]
            whole = [a if r == range(n) else None for a, r, n in zip(args[0], taken, shapes[0])]
            return _long([*map(len, taken)], whole)
        elif name == "Sum" and isinstance(tree.axis, int):
            kept = [n for n in range(len(shapes[0])) if n != tree.axis % len(shapes[0])]
            return _long([shapes[0][n] for n in kept], [args[0][n] for n in kept])
        return []

    def _join(self, axes: Axes) -> Axis | None:
        groups = [*dict.fromkeys(self.group(axis) for axis in axes if axis)]
        self._parents |= {other: groups[0] for other in groups[1:]}
        return groups[0] if groups else None


def _long(shape: Sequence[int], items: Sequence) -> list:
    return [item for length, item in zip(shape, items) if length > 1]


def _in_shape(shape: Sequence[int], long_axes: Axes) -> Axes:
    is_known, remaining = len(long_axes) == len(_long(shape, shape)), iter(long_axes)
    return [next(remaining) if is_known and length > 1 else None for length in shape]

"""Print a CVXPY tree as a person would write it. Large constants appear as their shape."""

from typing import Any

import numpy as np

from cvxonline._model.internals import index_key, is_leaf
from cvxonline._model.kinds import UNKNOWN, Tree, kind, title
from cvxonline._model.layout import describe

# How tightly each form of text binds.
_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_MOST_NODES, _MOST_ENTRIES, _WIDTH = 60, 4, 76

_RELATIONS = {"Inequality": "<=", "Equality": "=="}
_AGAINST_ZERO = {"NonPos": "<=", "NonNeg": ">=", "Zero": "==", "PSD": ">>"}
_OPERATORS = {"MulExpression": "@", "multiply": "*", "DivExpression": "/"}
_NOT_PRINTED = ("Promote", "broadcast_to", "Wrap")
_NAMES = {
    "QuadForm": "quad_form",
    "MatrixFrac": "matrix_frac",
    "GeoMean": "geo_mean",
    "SuppFuncAtom": "suppfunc",
    "diag_mat": "diag",
    "diag_vec": "diag",
    **{name: name.lower() for name in ("Sum", "Trace", "Hstack", "Vstack", "Concatenate")},
}


def notation(tree: Tree) -> str:
    return describe(_Printer().text(tree), _WIDTH)


def dimensions(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))


class _Printer:
    """Visits a bounded number of nodes, so that any tree prints at once."""

    def __init__(self) -> None:
        self._left = _MOST_NODES

    def text(self, tree: Tree, within: int = _SUM) -> str:
        self._left -= 1
        text, binding = self._node(tree) if self._left > 0 else ("...", _ATOM)
        return text if binding >= within else f"({text})"

    def _node(self, tree: Tree) -> tuple[str, int]:
        while kind(tree) in _NOT_PRINTED or kind(tree).endswith("_wrap"):
            tree = tree.args[0]
        name, args = kind(tree), tree.args
        if is_leaf(tree):
            return _constant(tree) if name == "Constant" else str(tree.name()), _ATOM
        if name in _RELATIONS:
            left, right = map(self.text, args)
            if name == "Inequality" and args[0].is_constant() and not args[1].is_constant():
                return f"{right} >= {left}", _SUM
            return f"{left} {_RELATIONS[name]} {right}", _SUM
        if name in _AGAINST_ZERO:
            return f"{self.text(args[0])} {_AGAINST_ZERO[name]} 0", _SUM
        if name == "AddExpression":
            terms = [arg for arg in args[:_MOST_NODES] if not _is_number(arg, 0)] or args[:1]
            return self._list(terms, " + ").replace("+ -", "- "), _SUM
        if name == "NegExpression":
            return f"-{self.text(args[0], _PRODUCT)}", _PRODUCT
        if name in _OPERATORS:
            left = self.text(args[0], _PRODUCT)
            right = self.text(args[1], _POWER)
            return f"{left} {_OPERATORS[name]} {right}", _PRODUCT
        if name == "Power":
            return f"{self.text(args[0], _ATOM)}^{self.text(tree.p)}", _POWER
        if name == "transpose":
            return f"{self.text(args[0], _ATOM)}.T", _ATOM
        if name in ("index", "special_index"):
            return f"{self.text(args[0], _ATOM)}[{_key(tree)}]", _ATOM
        return self._call(tree), _ATOM

    def _call(self, tree: Tree) -> str:
        name, args = kind(tree), tree.args
        settings: list[str] = []
        if name in ("indicator", "PartialProblem"):
            return f"{'indicator' if name == 'indicator' else 'partial_optimize'}(...)"
        if name == "quad_over_lin" and _is_number(args[1], 1):
            name, args = "sum_squares", args[:1]
        elif name == "maximum" and len(args) == 2 and _is_number(args[1], 0):
            name, args = "pos", args[:1]
        elif name == "Pnorm":
            name, settings = ("norm2", []) if tree.p == 2 else ("pnorm", [str(tree.p)])
        elif name == "huber":
            settings = [self.text(tree.M)]
        elif name == "reshape":
            settings = [str(tree.shape)]
        elif name in ("sum_largest", "lambda_sum_largest"):
            settings = [str(tree.k)]
        if getattr(tree, "axis", None) is not None and args[-1].ndim > 1:
            settings.append(f"axis={tree.axis}")
        name = title(tree) if name == UNKNOWN else _NAMES.get(name, name)
        return f"{name}({', '.join([self._list(args, ', '), *settings])})"

    def _list(self, trees: list[Tree], separator: str) -> str:
        texts = []
        for tree in trees:
            texts.append(self.text(tree))
            if texts[-1] == "...":
                break
        return separator.join(texts)


def _is_number(tree: Tree, number: float) -> bool:
    while kind(tree) == "Promote" or (kind(tree) == "NegExpression" and not number):
        tree = tree.args[0]
    return kind(tree) == "Constant" and tree.shape == () and bool(tree.value == number)


def _constant(leaf: Tree) -> str:
    if not leaf.ndim:
        return f"{np.asarray(leaf.value).item():.4g}"
    if leaf.ndim == 1 and leaf.size <= _MOST_ENTRIES and isinstance(leaf.value, np.ndarray):
        return f"[{', '.join(f'{entry:.3g}' for entry in leaf.value)}]"
    return f"<{dimensions(leaf.shape)}>"


def _key(tree: Tree) -> str:
    def part(key: Any) -> str:
        if isinstance(key, slice):
            ends = ":".join("" if end is None else str(end) for end in (key.start, key.stop))
            return ends if key.step in (None, 1) else f"{ends}:{key.step}"
        if key is None or key is Ellipsis:
            return "..." if key else "None"
        few = np.size(key) <= _MOST_ENTRIES
        return str(np.asarray(key).tolist()) if few else f"<{dimensions(np.shape(key))}>"

    key = index_key(tree)  # as it was written
    return ", ".join(map(part, key if isinstance(key, tuple) else (key,)))

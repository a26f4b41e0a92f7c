"""One quick walk over a problem, which parts its structure from its numbers.

Two problems with equal keys differ only in their data and their parameters' values. The key takes
in every attribute of every node, bar those known not to matter, so it needs no rule for an atom.
"""

from fractions import Fraction
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxonline._model.fields import NODE_CLASSES, is_cache
from cvxonline._model.internals import Tree, everything
from cvxonline._model.kinds import UNKNOWN, kind, standard_class

# These name a node, hold its results, follow from its arguments, or are read in another way.
_NOT_SETTINGS = {"id", "constr_id", "_label", "dual_variables", "_expr", "_arg_groups"}
_NOT_SETTINGS |= {"args", "_shape"}
_SCALARS = {type(None), type(...), bool, int, float, complex, str, Fraction}
_UNSUPPORTED = (UNKNOWN, "FiniteSet", "Problem", "PartialProblem", "SuppFuncAtom")
_NO_ATTRIBUTES = cp.Variable(var_id=0).attributes
_HELD = "held"


class NoOutline(Exception):
    """The problem has a part whose meaning the walk cannot see."""


class Outline:
    """A problem's key, and its leaves and constraints in an order that the key fixes.

    Attributes:
        key: The structure. It refers to no part of the problem.
        digest: The key's hash.
        data: The constants, and the arrays that bound variables, whose numbers may change.
        settings: The arrays that are part of the key, such as indices.
        holds_parameters: Whether a parameter stands outside the arguments of its node.
    """

    def __init__(self, problem: Tree) -> None:
        self.constraints: list[Tree] = problem.constraints
        self.variables, self.parameters = list[Tree](), list[Tree]()
        self.data, self.settings = list[Any](), list[Any]()
        self.holds_parameters, self._numbers = False, dict[int, int]()
        self._pending, self._held = [*self.constraints, problem.objective], list[Tree]()
        tokens = self._walk()
        tokens += self._held_values()
        for named in (self.variables, self.parameters, self.constraints):
            if len({item.id for item in named}) < len(set(map(id, named))):
                raise NoOutline("two of its parts have the same id")
        self.key = tuple(tokens)
        try:
            self.digest = hash(self.key)
        except TypeError:
            raise NoOutline("an array is the end of a slice") from None

    def values(self) -> list[Any]:
        """Return the arrays and sparse matrices of `data`."""
        return [item if type(item) is np.ndarray else item.value for item in self.data]

    def _walk(self) -> list[Any]:
        """Return a token for each node, parents first. A node that recurs is its number."""
        tokens: list[Any] = []
        numbers, pending = self._numbers, self._pending
        while pending:
            node = pending.pop()
            if (number := numbers.setdefault(id(node), count := len(numbers))) < count:
                tokens.append(number)
                continue
            name, cls = _identified(node.__class__)
            if name == "Constant":
                tokens.append(self._constant(node))
            elif name in ("Variable", "Parameter", "CallbackParam"):
                tokens.append(self._leaf(node, name == "Variable"))
            else:
                fields = node.__dict__
                pending += fields["args"]
                names = _settings_among(tuple(fields))
                settings = names and [self._frozen(fields[setting], node) for setting in names]
                tokens.append((cls, len(fields["args"]), fields.get("_shape"), names, *settings))
        return tokens

    def _constant(self, constant: Tree) -> Any:
        value = constant.value
        is_sparse = type(value) is not np.ndarray
        if is_sparse and not (sp.issparse(value) and value.format == "csc"):
            raise NoOutline("a constant is neither an array nor a sparse matrix")
        self.data.append(constant)
        return value.shape, value.dtype.char, is_sparse

    def _leaf(self, leaf: Tree, is_variable: bool) -> Any:
        (self.variables if is_variable else self.parameters).append(leaf)
        if leaf.attributes == _NO_ATTRIBUTES and leaf.bounds is None:
            return is_variable, leaf.shape
        declared = {name: has for name, has in leaf.attributes.items() if has is not False}
        if is_variable and ("integer" in declared or "boolean" in declared):
            raise NoOutline("it has integer variables")
        declared.update(bounds=None, sparsity=leaf.sparse_idx)
        # CVXPY takes parameters as the bounds of a variable that has no pattern.
        may_move = is_variable and leaf.sparse_idx is None and "diag" not in declared
        bounds = [self._bound(b) if may_move else self._frozen(b, leaf) for b in leaf.bounds or ()]
        return is_variable, leaf.shape, self._frozen(declared, leaf), *bounds

    def _bound(self, bound: Any) -> Any:
        if isinstance(bound, NODE_CLASSES):
            self._pending.append(bound)
            self.holds_parameters = True
            return _HELD
        if type(bound) is not np.ndarray:
            raise NoOutline(f"a bound is a {type(bound).__name__}")
        if (number := self._numbers.setdefault(id(bound), count := len(self._numbers))) == count:
            self.data.append(bound)
        return number, bound.shape, bound.dtype.str

    def _frozen(self, setting: Any, owner: Tree) -> Any:
        """Return a setting in a form that can be hashed and compared."""
        cls = type(setting)
        if cls is slice:
            return cls, setting.start, setting.stop, setting.step
        if cls is tuple or cls is list or cls is dict:
            items = setting.items() if cls is dict else setting
            return cls, *[self._frozen(item, owner) for item in items]
        if cls in _SCALARS or isinstance(setting, np.number | np.bool_):
            return cls, setting
        if cls is np.ndarray and not setting.dtype.hasobject:
            self.settings.append(setting)
            return setting.shape, setting.dtype.str, setting.tobytes()
        if not isinstance(setting, NODE_CLASSES):
            raise NoOutline(f"{type(owner).__name__} holds a {cls.__name__}")
        self._pending.append(setting)
        if not any(setting is arg for arg in owner.args):
            self._held.append(setting)
        return _HELD

    def _held_values(self) -> list[Any]:
        """A node may have drawn conclusions from the constants that it holds, so they are fixed."""
        found = []
        for node in everything(*self._held) if self._held else ():
            if isinstance(node, cp.Constant):
                found.append(contents(node.value))
            elif isinstance(node, cp.Parameter):
                self.holds_parameters = True
        return found


def contents(value: Any) -> Any:
    """Return all the numbers of an array or a compressed sparse matrix, as bytes."""
    if type(value) is np.ndarray:
        return value.tobytes()
    return value.data.tobytes(), value.indices.tobytes(), value.indptr.tobytes()


@lru_cache(1024)
def _identified(cls: type) -> tuple[str, type]:
    node: Any = object.__new__(cls)
    if (name := kind(node)) in _UNSUPPORTED:
        raise NoOutline(f"it has a {cls.__name__}")
    return name, standard_class(node)


@lru_cache(4096)
def _settings_among(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(sorted(name for name in names if not (name in _NOT_SETTINGS or is_cache(name))))

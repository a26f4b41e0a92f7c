"""A private copy of a problem, with a parameter in the place of each constant that moves."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError

from cvxonline._arrays import Array
from cvxonline._errors import CompileError
from cvxonline._input.attributes import Semidefinite
from cvxonline._input.conversion import Refusal
from cvxonline._model import cloning
from cvxonline._model.internals import VALUE, Tree, everything
from cvxonline._model.kinds import kind
from cvxonline._model.outline import Outline, contents

_SIGNS, _DEFINITE = ("nonneg", "nonpos"), ("PSD", "NSD")
# Marks a matrix that the user has wrapped, and that CVXPY therefore does not test.
_ASSUMED = "assumed "
_PRODUCTS = ("multiply", "MulExpression", "DivExpression", "kron", "convolve")
_WRAPS = {"PSD": cp.psd_wrap, "NSD": cp.atoms.affine.wraps.nsd_wrap}
# A dense matrix keeps its zeros if it has this many entries, of which at most this share are not.
_LARGE_MATRIX, _SPARSE_SHARE = 400, 0.25


class Seen(NamedTuple):
    """What has been seen of a constant."""

    lacks: frozenset[str] = frozenset()  # attributes that it is not to be given
    support: Array | None = None  # where a matrix that keeps its zeros has had entries, in C order
    is_dense: bool = False

    def including(self, value: Any) -> "Seen":
        most = np.inf if sp.issparse(value) else _SPARSE_SHARE * value.size
        if self.is_dense or (most < np.inf and np.count_nonzero(value) > most):
            return Seen(self.lacks, is_dense=True)
        known = [0] if self.support is None else self.support  # CVXPY takes no empty pattern
        support = np.union1d(known, _entries(value)[0])
        return Seen(self.lacks, support) if len(support) <= most else Seen(self.lacks, None, True)

    def without(self, attribute: str) -> "Seen":
        """A constant that has changed its sign once will do so again."""
        return self._replace(lacks=self.lacks.union(_SIGNS if attribute in _SIGNS else [attribute]))


def may_keep_zeros(value: Any) -> bool:
    return type(value) is not np.ndarray or (value.size >= _LARGE_MATRIX and value.ndim == 2)


class _Slot:
    """The parameter for one constant. `expression` takes that constant's place."""

    def __init__(self, value: Any, attribute: str | None, support: Array | None) -> None:
        self.attribute = attribute
        self._support = support
        attribute = attribute and attribute.removeprefix(_ASSUMED)
        declared: dict[str, Any] = {"complex": True} if value.dtype.kind == "c" else {}
        if support is not None:
            declared["sparsity"] = np.unravel_index(support, value.shape)
        # CVXPY allows a parameter only one kind of structure.
        wrap = _WRAPS.get(attribute or "") if declared else None
        declared |= {attribute: True} if attribute and not wrap else {}
        parameter = cp.Parameter(value.shape, **declared)
        self.expression, self._leaf = wrap(parameter) if wrap else parameter, vars(parameter)

    def lacks_attribute(self, constant: Tree) -> bool:
        return bool(self.attribute and not _has(constant, self.attribute))

    def take(self, constant: Tree, value: Any) -> bool:
        """Give the parameter this value, if it can stand for it."""
        if (support := self._support) is not None:
            positions, entries = _entries(value)
            places = support.searchsorted(positions)
            if not np.array_equal(support.take(places, mode="clip"), positions):
                return False
            value = np.zeros(len(support), entries.dtype)
            np.add.at(value, places, entries)
        self._leaf[VALUE] = value
        return not self.lacks_attribute(constant)


class Template:
    """Stands for each problem with the outline's key whose constants it can take.

    It shares nothing with the problem that it is made from.
    """

    def __init__(self, problem: cp.Problem, outline: Outline, moving: Mapping[int, Seen]) -> None:
        """Raise a `CompileError` if parameters make the problem lose its convexity."""
        values = outline.values()
        self._fixed = {i: contents(value) for i, value in enumerate(values) if i not in moving}
        copies = {id(array): array.copy() for array in outline.settings}
        copies |= {id(outline.data[i]): _copy(outline.data[i]) for i in self._fixed}
        parts = problem.objective, outline.constraints, outline.variables, outline.parameters
        for attributes in _attribute_choices(problem, outline, moving):
            self.slots = {
                i: _Slot(values[i], attributes.get(i), moving[i].support) for i in sorted(moving)
            }
            copies |= {id(outline.data[i]): slot.expression for i, slot in self.slots.items()}
            objective, self.constraints, self.variables, parameters = cloning.clone(parts, copies)
            self.problem = cp.Problem(objective, self.constraints)
            if self.problem.is_dcp():
                self._parameters = [vars(parameter) for parameter in parameters]
                return
        raise CompileError("With its moving constants as parameters, the problem is not DCP.")

    def take(self, outline: Outline, values: Sequence[Any]) -> bool:
        """Give the parameters the values of a problem's, and of its constants, if those fit."""
        for i, known in self._fixed.items():
            if contents(values[i]) != known:
                return False
        for i, slot in self.slots.items():
            if not slot.take(outline.data[i], values[i]):
                return False
        for leaf, parameter in zip(self._parameters, outline.parameters):
            leaf[VALUE] = stored_value(parameter)
        return True


def stored_value(parameter: Tree) -> Any:
    """Return the value as a plain parameter would store it. A subclass may compute it."""
    return parameter.value if parameter.sparse_idx is None else vars(parameter)[VALUE]


def similar_constants(problem: cp.Problem, outline: Outline, places: Sequence[int]) -> list[int]:
    """Return the places of all constants with the shape and the kind of parent of one of these."""
    trees = everything(problem.objective, *outline.constraints)
    pairs = [(tree, arg) for tree in trees for arg in tree.args if isinstance(arg, cp.Constant)]
    roles = {id(constant): (kind(parent), constant.shape) for parent, constant in pairs}
    found = [roles.get(id(item)) for item in outline.data]
    wanted = {found[i] for i in places} - {None}
    return [i for i, role in enumerate(found) if role in wanted]


def _attribute_choices(
    problem: cp.Problem, outline: Outline, moving: Mapping[int, Seen]
) -> list[dict[int, str]]:
    """Return ways to declare the parameters, the least binding first.

    Each attribute is a promise that a later constant may break, which costs another compile.
    """
    assumed, matrices, weights = _roles(problem)
    constants = {i: outline.data[i] for i in moving if isinstance(outline.data[i], cp.Constant)}
    everyone = set(map(id, constants.values()))
    required = {i: assumed[id(c)] for i, c in constants.items() if id(c) in assumed}
    if not all(name and _has(constants[i], name) for i, name in required.items()):
        raise CompileError("A moving matrix that is wrapped as semidefinite cannot be shown to be.")
    choices: list[dict[int, str]] = []
    for signed, forgets in ((set(), False), (weights, False), (everyone, False), (everyone, True)):
        choice = {}
        for i, constant in constants.items():
            wanted = _DEFINITE * (id(constant) in matrices) + _SIGNS * (id(constant) in signed)
            kept = [name for name in wanted if forgets or name not in moving[i].lacks]
            if found := required.get(i) or next((n for n in kept if _has(constant, n)), None):
                choice[i] = found
        choices += [choice] * (choice not in choices)
    return choices


def _roles(problem: cp.Problem) -> tuple[dict[int, str], set[int], set[int]]:
    """Return the ids of the wrapped matrices, of those in quadratic forms, and of the weights."""
    assumed, matrices, weights = dict[int, str](), set[int](), set[int]()
    for tree in everything(problem):
        if (name := kind(tree)) in ("psd_wrap", "nsd_wrap"):
            # The parts of an expression have no attribute that would make it semidefinite.
            attribute = _ASSUMED + name[:3].upper() if not tree.args[0].args else ""
            assumed |= dict.fromkeys(map(id, tree.constants()), attribute)
        elif name == "QuadForm":
            leaves = tree.args[1].constants()
            matrices.update(id(leaf) for leaf in leaves if leaf.ndim == 2)
            weights.update(map(id, leaves))
        elif name in _PRODUCTS and not tree.is_affine():
            weights.update(id(c) for arg in tree.args if arg.is_constant() for c in arg.constants())
    return assumed, matrices, weights


def _has(constant: Tree, attribute: str) -> bool:
    """Ask CVXPY. A dense matrix that it does not test may miss by a parameter's rounding."""
    name, value = attribute.removeprefix(_ASSUMED), constant.value
    try:
        if name == attribute or sp.issparse(value):
            return bool(getattr(constant, f"is_{name.lower()}")())
        Semidefinite(name == "PSD")(value)
    except (Refusal, ArpackError, np.linalg.LinAlgError):
        return False
    return True


def _copy(item: Any) -> Any:
    """The user may edit an array in place, while a tracker still reads it."""
    return item.copy() if type(item) is np.ndarray else cloning.constant(item.value.copy())


def _entries(matrix: Any) -> tuple[Array, Array]:
    """Return the positions in C order of the entries that are not zero, and their values.

    A sparse matrix is stored by columns, and may have several entries at one position.
    """
    if not sp.issparse(matrix):
        return (positions := np.flatnonzero(matrix)), matrix.take(positions)
    width, is_entry = matrix.shape[1], matrix.data != 0
    columns = np.arange(width).repeat(np.diff(matrix.indptr))
    return (matrix.indices * np.int64(width) + columns)[is_entry], matrix.data[is_entry]

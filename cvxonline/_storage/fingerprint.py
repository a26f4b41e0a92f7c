"""Recognise a model in another process. Names and ids play no part.

Constants are compared up to rounding, since another machine computes them a little differently.
Another CVXPY may build other trees from the same text, so there only values can be compared.
"""

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property
from numbers import Number
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array
from cvxonline._external import reraise_external
from cvxonline._model.copies import identity
from cvxonline._model.internals import bottom_up, is_leaf, numeric, parameters_in, support_set
from cvxonline._model.kinds import UNKNOWN, Tree, kind, title
from cvxonline._storage.members import Oversized, Unpacker

# Two constants are the same if their sketches agree to this share of their norm.
_CONSTANT_ROUNDING = 1e-11
# The same for the values at the probes, which are compared when another CVXPY built the trees.
_PROBE_ROUNDING = 1e-8
# Raise this whenever the digest of the trees changes. `leaves` and the probes must never change.
_SCHEME = 1
# Magnitudes from here on stand for "no limit", and would hide the entries beside them.
_HUGE = 1e15
_STRUCTURES = ("complex", "imag", "symmetric", "hermitian", "PSD", "NSD", "diag")
_SIGNS = ("nonneg", "nonpos", "pos", "neg")
_TREES = (cp.Expression, cp.Constraint, cp.Minimize, cp.Maximize, cp.Problem)


def _class_name(tree: Tree) -> str:
    is_own = kind(tree) == UNKNOWN and not _is_from_cvxpy(tree)
    return f"{UNKNOWN} {type(tree).__name__}" if is_own else title(tree)


def _legacy_class_name(tree: Tree) -> str:
    """Return the name in older files, where all of the user's own classes share one."""
    return title(tree) if _is_from_cvxpy(tree) else UNKNOWN


def _is_from_cvxpy(tree: Tree) -> bool:
    return type(tree).__module__.startswith("cvxpy.")


class Fingerprint:
    """`leaves` digests what a saved state needs to fit. `matches` compares all the rest."""

    def __init__(
        self, problem: Tree, leaves: Sequence[Tree], name: Callable[[Tree], str] = _class_name
    ) -> None:
        self._problem, self._leaves, self._name = problem, leaves, name
        self._order = {identity(leaf): place for place, leaf in enumerate(leaves)}
        self._known: dict[int, bytes] = {}
        self._constants: list[tuple[float, float]] = []
        self._trees = self._digest(problem).hex()
        self.leaves = self._digest([_declaration(leaf) for leaf in leaves]).hex()

    def record(self) -> dict[str, Any]:
        """Return the plain values that a file keeps."""
        return {
            "builder": _builder(),
            "trees": self._trees,
            "constants": np.array(self._constants),
            "probes": self._probes,
        }

    def matches(self, record: dict[str, Any]) -> bool:
        if record["trees"] == self._trees or record["trees"] == self._legacy_trees:
            return _agree(record["constants"], np.array(self._constants), _CONSTANT_ROUNDING)
        rebuilt = record["builder"] != _builder()
        return rebuilt and _agree(record["probes"], self._probes, _PROBE_ROUNDING)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Fingerprint)
            and self._trees == other._trees
            and self._constants == other._constants
        )

    @cached_property
    def _legacy_trees(self) -> str:
        return Fingerprint(self._problem, self._leaves, _legacy_class_name)._trees

    def _digest(self, item: Any) -> bytes:
        if isinstance(item, _TREES):
            known = self._known
            for tree in bottom_up(item, lambda t: id(t) not in known and kind(t) != "Problem"):
                if id(tree) not in known:
                    known[id(tree)] = self._digest([self._name(tree), *self._contents(tree)])
            return known[id(item)]
        if isinstance(item, list | tuple):
            text = b"".join(map(self._digest, item))
        elif isinstance(item, slice):
            text = self._digest([item.start, item.stop, item.step])
        elif isinstance(item, str) or item is None or item is Ellipsis:
            text = str(item).encode()
        elif sp.issparse(item):
            text = self._digest(_nonzeros(item))
        elif isinstance(item, dict):
            text = self._digest(list(item.items()))
        elif not isinstance(item, Number | np.generic | np.ndarray | range):
            text = type(item).__name__.encode()  # an unknown atom may hold anything
        else:
            numbers = np.asarray(item).astype("<c16") + 0  # which turns -0 into 0
            text = str(numbers.shape).encode() + numbers.tobytes()
        return hashlib.sha256(text).digest()

    def _contents(self, tree: Tree) -> list[Any]:
        if isinstance(tree, cp.Problem):
            return [tree.objective, *tree.constraints]
        if isinstance(tree, cp.Constant):
            return [tree.shape, self._constant(tree.value)]
        if is_leaf(tree):
            bounds = [
                bound if bound is None or isinstance(bound, _TREES) else self._constant(bound)
                for bound in tree.attributes["bounds"] or ()
            ]
            return [self._order.get(identity(tree)), _declaration(tree), bounds]
        return [_settings(tree), *tree.args]

    def _constant(self, value: Any) -> list[Any]:
        """Set a constant's sketch aside, and return what must match exactly."""
        positions, entries = _nonzeros(value)
        huge = ~(np.abs(entries) < _HUGE)
        self._constants.append(_sketch(positions[~huge], entries[~huge]))
        return [len(self._constants), positions[huge], entries[huge]]

    @cached_property
    def _probes(self) -> Array:
        """Sketch the objective and each side of each constraint, at a few fixed values."""
        objective = self._problem.objective
        sides = [arg for constraint in self._problem.constraints for arg in constraint.args]
        sketches = [(float(isinstance(objective, cp.Minimize)), 0.0)]
        with np.errstate(all="ignore"):
            for scale, signed in ((0.1, False), (1.0, True), (100.0, True)):
                for value in self._values([objective.expr, *sides], scale, signed):
                    sketches.append(_sketch(*_nonzeros(np.nan if value is None else value)))
        return np.array(sketches)

    def _values(self, roots: list[Tree], scale: float, signed: bool) -> list[Any]:
        values: dict[int, Any] = {}
        for root in roots:
            for tree in bottom_up(root, lambda t: id(t) not in values and kind(t) != "Problem"):
                if id(tree) not in values:
                    values[id(tree)] = self._probe(tree, values, scale, signed)
        return [values[id(root)] for root in roots]

    def _probe(self, tree: Tree, values: dict[int, Any], scale: float, signed: bool) -> Any:
        """Return a node's value from its arguments' values, or None where it has none."""
        if (place := self._order.get(identity(tree))) is not None:
            return scale * _sample(tree, place, signed)
        if isinstance(tree, cp.Constant):
            return tree.value
        if is_leaf(tree) or not isinstance(tree, cp.Expression):
            return None
        args = [values[id(arg)] for arg in tree.args]
        # An atom reads the parameters among its settings from their `.value`.
        moves = parameters_in(*(s for s in _settings(tree) if isinstance(s, cp.Expression)))
        if moves or kind(tree) == "SuppFuncAtom" or any(arg is None for arg in args):
            return None
        try:
            return numeric(tree, args)
        except Exception as error:  # Outside its domain, an atom may raise anything.
            reraise_external(error)
            return None


def _builder() -> str:
    return f"scheme {_SCHEME}, cvxpy {cp.__version__}"


def _declaration(leaf: Tree) -> list[Any]:
    role = "variable" if isinstance(leaf, cp.Variable) else "parameter"
    declared = [name for name in _STRUCTURES + _SIGNS if leaf.attributes[name]]
    return [role, leaf.shape, declared, leaf.sparse_idx]


def _settings(tree: Tree) -> list[Any]:
    """Return what a node holds beside its arguments. `get_data` misses some of it."""
    match kind(tree):
        case "PartialProblem":
            return [tree.opt_vars]
        case "perspective":
            return [tree.f, tree.f_recession]
        case "SuppFuncAtom":
            return list(support_set(tree))
    settings = tree.get_data() or []
    return settings[:-1] if isinstance(tree, cp.Constraint) else settings  # the last is its id


def _nonzeros(value: Any) -> tuple[Array, Array]:
    """Return the C-order positions and the values of the nonzero entries."""
    if not sp.issparse(value):
        positions = np.flatnonzero(value)
        return positions, np.take(value, positions)
    matrix = sp.coo_array(value, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return np.ravel_multi_index(matrix.coords, matrix.shape), matrix.data


def _weights(positions: Array) -> Array:
    """Return scrambled numbers of size 1 to 2. NumPy's random streams may change; these cannot."""
    bits = positions.astype(np.uint64) + np.uint64(1)
    for _ in range(3):
        bits *= np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(29)
    centred = (bits >> np.uint64(11)) / 2.0**52 - 1
    return centred + np.copysign(1.0, centred)


def _sketch(positions: Array, entries: Array) -> tuple[float, float]:
    """Return a sum that moves by at least as much as any one entry does, and the entries' norm."""
    total = _weights(2 * positions) @ entries.real
    if entries.dtype.kind == "c":
        total += _weights(2 * positions + 1) @ entries.imag
    return float(total), float(np.linalg.norm(entries))


def _sample(leaf: Tree, place: int, signed: bool) -> Any:
    """Return a fixed value for a leaf. Unless `signed`, it is inside most atoms' domains."""
    if leaf.ndim == 2 and (leaf.attributes["diag"] or leaf.sparse_idx is not None):
        coordinates = leaf.sparse_idx or np.diag_indices(leaf.shape[0])
        entries = _weights(np.ravel_multi_index(coordinates, leaf.shape) + (place << 40))
        return sp.csc_array((entries if signed else abs(entries), coordinates), leaf.shape)
    value = _weights(np.arange(leaf.size) + (place << 40)).reshape(leaf.shape)
    value = value if signed else abs(value)
    if leaf.ndim == 2 and leaf.shape[0] == leaf.shape[1] and not signed:
        value = value + value.T + 4 * len(value) * np.eye(len(value))
    return value * (1 + 0.5j) if leaf.is_complex() and signed else value


def _agree(packed: Any, mine: Array, tolerance: float) -> bool:
    try:
        saved = Unpacker(max(mine.size, 1)).unpacked(packed)
    except Oversized:
        return False
    if saved.shape != mine.shape:
        return False
    saved, mine = saved.reshape(-1, 2), mine.reshape(-1, 2)
    with np.errstate(all="ignore"):
        close = np.abs(saved - mine) <= tolerance * np.minimum(saved, mine)[:, 1:]
    return bool((close | ~(np.isfinite(saved) | np.isfinite(mine))).all())

"""Where each variable sits in the one flat, real vector x.

A structured variable keeps only its free entries, scaled so that distances in x equal Frobenius
distances between the variables' values.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array
from cvxonline._errors import suggestion
from cvxonline._graph.entries import Entries
from cvxonline._model.copies import identity, is_declared_alike
from cvxonline._model.depth import depth_of, recursion_room
from cvxonline._model.internals import Tree, stored_entries


class Directory:
    """Finds a variable, parameter or expression by itself, by a copy or by its name."""

    def __init__(self, items: Sequence[Tree], what: str) -> None:
        self._what, self.items = what, items
        self._places = {id(item): place for place, item in enumerate(items)}
        self._identities = {identity(item): place for place, item in enumerate(items)}
        self._named: dict[str, list[int]] = {}
        for place, item in enumerate(items):
            with recursion_room(depth_of(item) if item.args else 1):
                self._named.setdefault(str(item.name()), []).append(place)

    def unique_names(self) -> dict[str, int]:
        return {name: places[0] for name, places in self._named.items() if len(places) == 1}

    def find(self, key: Any) -> int:
        """Return the item's place, or raise a KeyError that says what to do."""
        if isinstance(key, str):
            return place_by_name(key, self._named.get(key, ()), self._named, self._what)
        if id(key) in self._places:
            return self._places[id(key)]
        place = self._identities.get(identity(key))
        if place is None or not is_declared_alike(self.items[place], key):
            raise not_in_problem(key, self._what)
        return place


def place_by_name(name: str, matches: Sequence[int], known: Iterable[str], what: str) -> int:
    """Return the one place that has this name, or raise a KeyError that says what to do."""
    if len(matches) > 1:
        raise KeyError(f"More than one {what} is named {name!r}: use the object as key.")
    if not matches:
        raise KeyError(f"No {what} is named {name!r}. {suggestion(name, known)}")
    return matches[0]


def not_in_problem(key: Any, what: str) -> KeyError:
    return KeyError(f"{describe(key)} is not a {what} of this problem.")


def describe(tree: Any, width: int = 100) -> str:
    """Return a tree's text on one line, cut to a readable length."""
    with recursion_room(depth_of(tree) if isinstance(tree, cp.Expression | cp.Constraint) else 1):
        text = " ".join(str(tree).split())
    return text if len(text) <= width else f"{text[: width - 25]} ... {text[-20:]}"


class Place:
    """One variable: its flat value is real @ x + 1j * imaginary @ x."""

    def __init__(self, variable: Tree, start: int) -> None:
        self.variable, self.shape = variable, variable.shape
        attributes = variable.attributes
        mirrored = any(attributes[name] for name in ("symmetric", "PSD", "NSD", "hermitian"))
        parts, stop = [], start
        imaginary_sign = 1 if attributes["symmetric"] else -1
        for present, sign in ((not variable.is_imag(), 1), (variable.is_complex(), imaginary_sign)):
            part = _basis(variable, sign if mirrored else 0) if present else None
            part = part or Entries.empty(variable.size)
            parts.append(part.shifted(stop))
            stop += int(part.cols.max(initial=-1)) + 1
        self.real, self.imaginary = parts
        self.span = slice(start, stop)
        self.is_plain = not (mirrored or variable.is_complex() or stop - start < variable.size)
        self.is_plain &= not attributes["sparsity"] and not attributes["diag"]

    def value(self, x: Array) -> Array:
        """Return the variable's value as a new array."""
        if self.is_plain:
            return x[self.span].reshape(self.shape).copy()
        value = np.zeros(self.variable.size, complex if self.variable.is_complex() else float)
        value.real[self.real.rows] = self.real.values * x[self.real.cols]
        if self.variable.is_complex():
            part = self.imaginary
            value.imag[part.rows] = part.values * x[part.cols]
        return value.reshape(self.shape)

    def stored(self, x: Array) -> Any:
        """Return the value in the format in which CVXPY keeps it after a solve."""
        if self.variable.sparse_idx is None and not self.variable.attributes["diag"]:
            return self.value(x)
        entries = x[self.real.cols] if len(self.real.cols) else 0
        if self.variable.is_complex():
            entries = entries + 1j * x[self.imaginary.cols]
        diagonal = self.variable.attributes["diag"] and self.variable.ndim == 2
        return sp.diags_array(entries, format="csc") if diagonal else entries

    def write(self, value: Array, x: Array) -> None:
        """Set the variable's part of x to the nearest point of the right structure."""
        flat, size = value.ravel(), self.span.stop - self.span.start
        x[self.span] = 0
        for part, numbers in ((self.real, flat.real), (self.imaginary, flat.imag)):
            cols = part.cols - self.span.start
            x[self.span] += np.bincount(cols, part.values * numbers[part.rows], size)


def _basis(variable: Tree, mirror: int) -> Entries:
    """Return orthonormal columns that span the values: symmetric if mirror is 1, skew if -1."""
    shape, size = variable.shape, variable.size
    if mirror:
        index = np.arange(size).reshape(-1, *shape[-2:])
        i, j = np.triu_indices(shape[-1], 0 if mirror > 0 else 1)
        upper, lower = index[:, i, j].ravel(), index[:, j, i].ravel()
        weight = np.where(upper == lower, 0.5, 0.5**0.5)
        cols, values = np.tile(np.arange(len(upper)), 2), np.append(weight, mirror * weight)
        return Entries.summed(size, np.append(upper, lower), cols, values)
    if variable.attributes["diag"]:
        rows = np.diagonal(np.arange(size).reshape(shape), 0, -2, -1).ravel()
    elif (stored := stored_entries(variable)) is not None:
        rows = np.ravel_multi_index(stored, shape)
    else:
        rows = np.arange(size)
    return Entries.summed(size, rows, np.arange(len(rows)), np.ones(len(rows)))


class Layout:
    """The places of all the variables."""

    def __init__(self, variables: Sequence[Tree]) -> None:
        self.variables = list(variables)
        self.directory = Directory(variables, "variable")
        self.places: list[Place] = []
        self.size = 0
        for variable in variables:
            self.places.append(Place(variable, self.size))
            self.size = self.places[-1].span.stop
        self.size = max(self.size, 1)  # a problem with no variable keeps one idle entry

    def place(self, key: Any) -> Place:
        return self.places[self.directory.find(key)]

    def pack(self, values: Sequence[Array]) -> Array:
        """Return x from one array for each variable."""
        x = np.zeros(self.size)
        for place, value in zip(self.places, values):
            place.write(np.asarray(value), x)
        return x


class Point(Mapping[Any, Array]):
    """A value for each variable, found by the variable or its name. Each read is a new array."""

    def __init__(self, layout: Layout, x: Array) -> None:
        self._layout, self._x = layout, x

    def __getitem__(self, variable: Any) -> Array:
        return self._layout.place(variable).value(self._x)

    def __iter__(self) -> Iterator[Tree]:
        return iter(self._layout.variables)

    def __len__(self) -> int:
        return len(self._layout.variables)

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{name!r}: {text}" for name, text in self._previews()) + "}"

    def _previews(self) -> list[tuple[str, object]]:
        with np.printoptions(precision=4, threshold=12):
            return [(variable.name(), str(self[variable])) for variable in self]

    # Mapping's own comparison would build CVXPY constraints from the keys.
    __eq__ = object.__eq__
    __hash__ = object.__hash__  # type: ignore[assignment]

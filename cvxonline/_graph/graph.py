"""A model as a graph of vector operations joined by constant sparse matrices.

Every source of numbers (the variable x, the constant 1, a parameter-only value, the output of an
operation) owns a range of columns. An expression, flattened in C order, is then one matrix over
those columns, called its *form*. All of CVXPY's reshaping, indexing and adding folds into it.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.codegen import Code, Product
from cvxonline._graph.entries import Entries, vstack
from cvxonline._graph.formula import Formula, Quantity, apply, is_fixed

Form = Entries


class Operation:
    """A function from flat vectors to a flat vector: value(*args, *extras)."""

    name = "operation"
    linear = False
    extras: tuple[Quantity, ...] = ()
    # Operations with equal keys act row by row, so one call can serve their stacked arguments.
    key: Hashable = None
    value: Callable[..., Array]


@dataclass(eq=False)
class Source:
    """The columns start .. start + size, and where their numbers come from."""

    start: int
    size: int
    operation: Any = None
    args: Sequence[Form] = ()
    quantity: Quantity = None
    parents: list["Source"] = field(default_factory=list)
    depth: int = 0
    varying: bool = False  # depends on x
    curved: bool = False  # is not affine in x
    moving: bool = False  # its slope in x depends on parameters
    feedback: bool = False  # a reading's correction to the model, zero outside the gradient

    def form(self) -> Form:
        return Entries.selection(np.arange(self.start, self.start + self.size))


class Graph:
    """The sources of one model."""

    def __init__(self, size: int) -> None:
        self._sources: list[Source] = []
        self._starts = np.zeros(64, np.int64)
        self.width = 0
        self.x = self._add(size, varying=True)
        self.one = self._add(1)

    @property
    def extent(self) -> int:
        """The entries of x, and of the arguments of all operations."""
        return self.x.size + sum(arg.height for source in self._sources for arg in source.args)

    def constant(self, values: Array) -> Form:
        return Entries.selection(np.full(len(values), self.one.start), values)

    def slot(self, quantity: Quantity, size: int, feedback: bool = False) -> Form:
        """Return the form of a vector that does not depend on x."""
        if is_fixed(quantity):
            return self.constant(quantity)
        return self._add(size, quantity=quantity, feedback=feedback).form()

    def node(self, operation: Operation, args: Sequence[Form], size: int) -> Form:
        """Return the form of an operation's output."""
        parents = self.sources(*args)
        if not any(parent.varying for parent in parents):
            values = [self.evaluate(arg) for arg in args]
            return self.slot(apply(operation.value, *values, *operation.extras), size)
        scales = operation.linear and (len(args) > 1 or not is_fixed(*operation.extras))
        return self._add(
            size,
            operation=operation,
            args=args,
            parents=parents,
            depth=1 + max(parent.depth for parent in parents),
            varying=True,
            curved=not operation.linear or any(parent.curved for parent in parents),
            moving=scales or any(parent.moving for parent in parents),
        ).form()

    def sources(self, *forms: Form) -> list[Source]:
        """Return the sources that these forms refer to directly."""
        used = {owner for form in forms for owner in self._distinct(self._owners(form.cols))}
        return [self._sources[owner] for owner in sorted(used)]

    def blocks(self, form: Form) -> list[tuple[Source, Entries]]:
        """Split a form into one matrix for each source, over that source's own entries."""
        owners = self._owners(form.cols)
        if len(owners) and owners.min() == owners.max():
            source = self._sources[owners[0]]
            return [(source, form.shifted(-source.start))]
        order = owners.argsort(kind="stable")
        blocks = []
        for at in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1) if len(order) else ():
            source = self._sources[owners[at[0]]]
            cols = form.cols[at] - source.start
            blocks.append((source, Entries(form.height, form.rows[at], cols, form.values[at])))
        return blocks

    def part(self, form: Form, keep: Callable[[Source], bool]) -> Form:
        """Return the part of a form that comes from some sources."""
        owners = self._owners(form.cols)
        kept = [owner for owner in set(self._distinct(owners)) if keep(self._sources[owner])]
        return form.where(np.isin(owners, kept))

    def nodes(self, *forms: Form, known: Container[Source] = ()) -> list[Source]:
        """Return every operation under these forms, arguments first, stopping at `known` ones."""
        found: set[Source] = set()
        waiting = self.sources(*forms)
        while waiting:
            source = waiting.pop()
            if source.operation is not None and source not in found and source not in known:
                found.add(source)
                waiting += source.parents
        return sorted(found, key=lambda source: source.start)

    def entries_read(self, *forms: Form) -> Array:
        """Return the entries of x that these forms depend on."""
        everything = [*forms, *(arg for node in self.nodes(*forms) for arg in node.args)]
        return np.unique(
            np.concatenate([form.cols[form.cols < self.x.size] for form in everything])
        )

    def is_affine(self, form: Form) -> bool:
        return not any(source.curved for source in self.sources(form))

    def is_number(self, form: Form) -> Array:
        """Say, row by row, whether a form's value is known at compile time."""
        return np.bincount(form.rows[form.cols != self.one.start], minlength=form.height) == 0

    def numbers(self, form: Form) -> Array:
        """Return the part of each row that is known at compile time."""
        known = form.cols == self.one.start
        values = np.zeros(form.height)
        values[form.rows[known]] = form.values[known]
        return values

    def evaluate(self, form: Form) -> Quantity:
        """Return the value of the part of a form that does not depend on x."""
        fixed = self.numbers(form)
        slots = [(s, block) for s, block in self.blocks(form) if s.quantity is not None]
        if not slots:
            return fixed
        code, products = Code(), []
        for source, block in slots:
            finite = not any(leaf.unbounded for leaf in source.quantity.inputs)
            products.append(Product(block, source.size, code.read(source.quantity), finite))
        terms = code.products(products) + ([code.bind(fixed, "c")] if fixed.any() else [])
        if terms == [products[0].vector]:
            return slots[0][0].quantity
        return code.formula(code.sum(terms, form.height))

    def stacked(self, form: Form) -> Form:
        """Return an equal form in which like operations, as a Python loop makes them, are one."""
        levels: dict[int, dict[Hashable, list[Source]]] = defaultdict(lambda: defaultdict(list))
        for node in self.nodes(form):
            kind = (node.operation.key, node.moving, any(p.curved for p in node.parents))
            levels[node.depth][node if node.operation.key is None else kind].append(node)
        if all(len(like) <= 2 for level in levels.values() for like in level.values()):
            return form
        moved = np.arange(self.width)
        for _, level in sorted(levels.items()):
            for like in level.values():
                # Two calls on plain slices cost less than one call on gathered entries.
                for group in [like] if len(like) > 2 else [[node] for node in like]:
                    self._merge(group, moved)
        return form.renumbered(moved)

    def slots(self) -> list[tuple[Formula, int]]:
        """Return each vector that depends on parameters only, and its size."""
        return [(s.quantity, s.size) for s in self._sources if s.quantity is not None]

    def _merge(self, group: list[Source], moved: Array) -> None:
        args = [vstack(parts).renumbered(moved) for parts in zip(*(node.args for node in group))]
        merged = self.node(group[0].operation, args, sum(node.size for node in group))
        old = np.concatenate([np.arange(node.start, node.start + node.size) for node in group])
        moved[old] = merged.cols

    def _owners(self, cols: Array) -> Array:
        return self._starts[: len(self._sources)].searchsorted(cols, "right") - 1

    def _distinct(self, owners: Array) -> list[int]:
        is_short = len(owners) < len(self._sources) + 50
        return (owners if is_short else np.flatnonzero(np.bincount(owners))).tolist()

    def _add(self, size: int, **fields: Any) -> Source:
        if len(self._sources) == len(self._starts):
            self._starts = np.tile(self._starts, 2)
        self._starts[len(self._sources)] = self.width
        self._sources.append(Source(self.width, size, **fields))
        self.width += size
        return self._sources[-1]

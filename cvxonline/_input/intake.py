"""Take a tick's values in, and keep the CVXPY leaves in step with the tracker.

A value that is passed in is copied, and its parameter holds that copy, read-only. A value that the
user set on the parameter stays theirs, and is compared at each tick, so an edit in place is seen.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array
from cvxonline._errors import ParameterError, warn_once
from cvxonline._graph.formula import Data, Input
from cvxonline._input.reader import Reader
from cvxonline._input.shared import SharedValue, dictionaries, storage
from cvxonline._model.axes import SharedAxes
from cvxonline._model.internals import VALUE, Tree, stored_entries
from cvxonline._model.layout import Directory, Place, describe, not_in_problem
from cvxonline._model.leaves import callback
from cvxonline._model.model import Model
from cvxonline._step.tick import Tick

_NOTHING, _value_of = object(), itemgetter(VALUE)


class Slot:
    """One parameter, with its copies."""

    def __init__(self, copies: list[Tree], source: Input, moves_hessian: bool) -> None:
        parameter = copies[0]
        self.parameter, self.source, self.moves_hessian = parameter, source, moves_hessian
        self.leaf, self.callback = storage(copies), callback(parameter)
        self.reader = Reader(parameter, infinite=source.unbounded)
        self.entries = stored_entries(parameter)
        self.is_plain = self.entries is None and not parameter.attributes["diag"]
        # (held, clean, is_intact): while it is intact, the object `held` reads as `clean`.
        self.seen: tuple[Any, Any, Callable[[], bool]] = (_NOTHING, _NOTHING, bool)

    def hold(self, clean: Any) -> None:
        """Let the parameter hold a clean value, in CVXPY's own format."""
        if self.is_plain:
            self.leaf[VALUE] = clean
            return
        if self.entries is None:
            held = clean.copy()
        else:
            held = clean.data.copy() if sp.issparse(clean) else clean[self.entries]
        self.leaf[VALUE], self.seen = held, (held, clean, _watch(held))


class Intake:
    """Begins each tick with the parameters' values, and ends it by setting the variables'."""

    def __init__(self, model: Model, hessian_inputs: frozenset[Input]) -> None:
        """`hessian_inputs` are those whose change makes L slow to find."""
        self._problem, self._feedback = model.problem, model.feedback
        self.slots = [
            Slot(p, s, s in hessian_inputs) for p, s in zip(model.parameter_copies, model.inputs)
        ]
        self._set_by_user = [slot for slot in self.slots if slot.callback is None]
        self._called = [(slot, slot.callback) for slot in self.slots if slot.callback is not None]
        measured = [feedback.expression for feedback in model.feedback]
        self.reading_readers = [
            Reader(e, name=f"the reading of {describe(e, 60)}") for e in measured
        ]
        self.readers = [slot.reader for slot in self.slots] + self.reading_readers
        self.directory = Directory(model.parameters + measured, "parameter")
        self._own = {id(leaf) for copies in model.parameter_copies for leaf in copies}
        self._slot_of: dict[Any, Slot] = {}
        places = model.layout.places
        stored = [*map(storage, model.variable_copies)]
        self._vectors = [(leaf, p.span) for leaf, p in zip(stored, places) if _is_plain_vector(p)]
        self._others = [(leaf, p) for leaf, p in zip(stored, places) if not _is_plain_vector(p)]
        stored += [slot.leaf for slot in self.slots]
        self._leaves = [dictionary for leaf in stored for dictionary in dictionaries(leaf)]
        is_all_of_x = len(places) == 1 and places[0].shape == (model.layout.size,)
        self._only = self._vectors[0][0] if is_all_of_x and self._vectors else None

    def take(
        self, values: Mapping[Any, Any] | None, last: Tick, x: Array, complete: bool = True
    ) -> Tick:
        """Begin the next tick, at x. Unless `complete`, a missing value raises only when read."""
        data, labels = Data(last.data), last.labels.copy()
        tick = Tick(last.k + 1, data, labels)
        readings = None
        if values is not None:
            if type(values) is not dict and not hasattr(values, "items"):
                raise ParameterError(
                    "A tick must map parameters, or their names, to values. "
                    f"Got {type(values).__name__}."
                )
            for key, value in values.items():
                if (slot := self._slot_of.get(key)) is None:
                    if (index := self.find(key)) >= len(self.slots):
                        readings = {**(readings or {}), index - len(self.slots): value}
                        continue
                    slot = self._slot(index, key, values, labels)
                clean = slot.reader.read(value, labels)
                data.assign(slot.source, clean)
                if slot.is_plain:
                    slot.leaf[VALUE] = clean
                else:
                    slot.hold(clean)
                if slot.moves_hessian:
                    tick.hessian_moved = True
        for slot in self._set_by_user:
            if (held := slot.leaf[VALUE]) is not (mine := data.get(slot.source, _NOTHING)):
                seen, seen_as, is_intact = slot.seen
                if held is not seen or mine is not seen_as or not is_intact():
                    self._take_held(tick, slot, held, complete)
        for slot, call in self._called:  # last, since a callback may read the other parameters
            _update(tick, slot, call())
        if readings:
            self._take_readings(tick, x, readings)
        if labels and len(labels) > len(last.labels) and (conflict := self.label_conflict(labels)):
            warn_once(conflict)
        return tick

    def publish(self, x: Array) -> None:
        """Give the variables their values, in arrays that the user may edit."""
        copy = x.copy()
        if self._only is not None:
            self._only[VALUE] = copy
            return
        for leaf, span in self._vectors:
            leaf[VALUE] = copy[span]
        for leaf, place in self._others:
            leaf[VALUE] = (
                copy[place.span].reshape(place.shape) if place.is_plain else place.stored(x)
            )

    def restore(self, tick: Tick, x: Array) -> None:
        """Let the leaves hold what they held after this tick."""
        for slot in self._set_by_user:
            if slot.source in tick.data:
                slot.hold(tick.data[slot.source])
        if tick.k:
            self.publish(x)

    def held(self) -> list[Any]:
        return [*map(_value_of, self._leaves)]

    def put_back(self, held: list[Any]) -> None:
        """Let the leaves hold what `held` returned, as after a failed tick."""
        for leaf, value in zip(self._leaves, held):
            leaf[VALUE] = value

    def rewinder(self) -> Callable[[], None]:
        """Return what puts back the leaves' values of now, even if they are edited in place."""
        held = self.held()
        saved = [(a, a.copy()) for a in held if isinstance(a, np.ndarray) and a.flags.writeable]

        def rewind() -> None:
            self.put_back(held)
            for array, contents in saved:
                array[...] = contents

        return rewind

    def take_or_undo(self, values: Mapping[Any, Any] | None, last: Tick, x: Array) -> Tick:
        with self.leaves_kept(unless_done=True):
            return self.take(values, last, x)

    @cached_property
    def shared_axes(self) -> SharedAxes:
        return SharedAxes(self._problem)

    def label_conflict(self, labels: dict[Any, Any]) -> str:
        """Say so, if two axes that the model matches by position have labels in other orders."""
        seen: dict[Any, tuple[str, list[str]]] = {}
        for slot in self.slots if sum(map(len, labels.values())) > 1 else ():
            parameter = slot.parameter
            axes = [(parameter.id, n) for n, length in enumerate(parameter.shape) if length > 1]
            for axis, tags in zip(axes, labels.get(slot.reader, ())):
                key = self.shared_axes.group(axis), frozenset(tags)
                other, first = seen.setdefault(key, (parameter.name(), tags))
                if first != tags:
                    return (
                        f"{other} and {parameter.name()} have the same labels in different "
                        "orders, but the model matches their entries by position. Put them in one "
                        "order, as with reindex()."
                    )
        return ""

    @contextmanager
    def leaves_kept(self, unless_done: bool = False) -> Iterator[None]:
        """Put back what the leaves hold now: at the end, or only if the block raises."""
        held = self.held()
        try:
            yield
        except BaseException:
            self.put_back(held)
            raise
        if not unless_done:
            self.put_back(held)

    def find(self, key: Any) -> int:
        """Return a key's place among the parameters and, after them, the measured expressions."""
        try:
            # A copy from outside the problem is refused, since its `.value` would be left behind.
            if isinstance(key, cp.Parameter) and id(key) not in self._own:
                raise not_in_problem(key, "parameter")
            index = self.directory.find(key)
        except KeyError as error:
            raise ParameterError(error.args[0] + self._hint(key)) from None
        if index < len(self.slots) and self.slots[index].callback is not None:
            name = self.slots[index].parameter.name()
            raise ParameterError(f"parameter {name!r} takes its value from its callback.")
        return index

    def _slot(self, index: int, key: Any, values: Mapping[Any, Any], labels: Any) -> Slot:
        """Return a key's slot, and remember it unless the key may be one of several copies."""
        slot = self.slots[index]
        if isinstance(slot.leaf, SharedValue):
            first, *others = (value for key, value in values.items() if self.find(key) == index)
            for other in others:
                slot.leaf.require_equal(*(slot.reader.read(v, labels) for v in (first, other)))
        else:
            self._slot_of[key] = slot
        return slot

    def _hint(self, key: Any) -> str:
        if isinstance(key, cp.Parameter):
            if any(slot.parameter.name() == key.name() for slot in self.slots):
                return (
                    " One has the same name, as in a copied or unpickled tracker, "
                    "which has leaves of its own: use the name as key."
                )
        elif isinstance(key, cp.Expression):
            return " To pass a reading, list the same object in measured=."
        return ""

    def _take_held(self, tick: Tick, slot: Slot, held: Any, complete: bool) -> None:
        """Take in what the user, or another tracker, left in a parameter's `.value`."""
        data, source = tick.data, slot.source
        if held is None:
            data.assign(source, None)  # to forget what depended on it
            del data[source]
            if complete:
                source.evaluate(data)  # raises the error that names the parameter
        elif not _update(tick, slot, held if slot.entries is None else slot.parameter.value_sparse):
            slot.seen = (held, data[source], _watch(held))

    def _take_readings(self, tick: Tick, x: Array, readings: dict[int, Any]) -> None:
        """Let readings replace the model's values at the iterate. The gaps last the whole tick."""
        tick.measured = Data(tick.data)
        # An inner expression comes first, so that an outer one is not corrected twice.
        for index in sorted(readings, key=lambda index: self._feedback[index].nodes):
            measured = self._feedback[index]
            reading = self.reading_readers[index].read(readings[index], tick.labels).ravel()
            tick.readings[index] = reading
            tick.measured.assign(measured.correction, reading - measured.predict(x, tick.measured))


def _is_plain_vector(place: Place) -> bool:
    return bool(place.is_plain and len(place.shape) == 1)


def _update(tick: Tick, slot: Slot, value: Any) -> bool:
    """Take a value in, and say so, only if it differs: what depends on it is slow to redo."""
    clean, mine = slot.reader.read(value, tick.labels), tick.data.get(slot.source)
    if mine is not None:
        # A sparse value stores its whole pattern, so its data is all that can differ.
        new: Any = clean if type(clean) is np.ndarray else clean.data
        old = mine if new is clean else mine.data
        if not new.size or (new.item(-1) == old.item(-1) and np.array_equal(new, old)):
            return False
    tick.data.assign(slot.source, clean)
    if slot.moves_hessian:
        tick.hessian_moved = True
    return True


def _watch(held: Any) -> Callable[[], bool]:
    """Return a fast test that an object's numbers are still what they are now."""
    if type(held) is np.ndarray and held.flags.forc and not held.dtype.hasobject:
        memory = held.ravel("K").data
        return partial(bytes(memory).startswith, memory)  # one memcmp, with no copy
    before = _contents(held)
    return lambda: before is not None and _contents(held) == before


def _contents(held: Any) -> list[bytes] | None:
    if type(held) is np.ndarray or isinstance(held, int | float | complex | np.generic):
        return [np.asarray(held).tobytes()]
    if sp.issparse(held) and held.format in ("csr", "csc"):
        return [part.tobytes() for part in (held.data, held.indices, held.indptr)]
    return None

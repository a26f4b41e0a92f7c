"""Take a tick's values in, and keep the CVXPY leaves in step with the tracker.

A value that is passed in is copied, and its parameter holds that copy, read-only. A value that the
user set on the parameter stays theirs, and is compared at each tick, so an edit in place is seen.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array
from cvxonline._errors import ParameterError
from cvxonline._model.formula import Data, Input
from cvxonline._model.internals import VALUE, Tree, callback, stored_entries
from cvxonline._model.layout import Directory, describe
from cvxonline._model.model import Model
from cvxonline._runtime.reader import Reader
from cvxonline._runtime.tick import Tick

_NOTHING = object()
# Up to this many entries, comparing bytes is faster than comparing numbers.
_SHORT = 2000


class Slot:
    """One parameter."""

    def __init__(self, parameter: Tree, source: Input, reshapes: bool) -> None:
        self.parameter, self.source, self.reshapes = parameter, source, reshapes
        self.leaf, self.callback = vars(parameter), callback(parameter)
        self.reader = Reader(parameter, infinite=source.unbounded)
        self.entries = stored_entries(parameter)
        self.is_plain = self.entries is None and not parameter.attributes["diag"]

    def hold(self, value: Any) -> None:
        """Let the parameter hold a clean value, in CVXPY's own format."""
        if self.is_plain:
            self.leaf[VALUE] = value
        elif self.entries is None:
            self.leaf[VALUE] = value.copy()
        else:
            self.leaf[VALUE] = value.data.copy() if sp.issparse(value) else value[self.entries]


class Intake:
    def __init__(self, model: Model, shaping: frozenset[Input]) -> None:
        """`shaping` are the inputs whose change makes L dear to find."""
        self._model = model
        self.slots = [Slot(p, s, s in shaping) for p, s in zip(model.parameters, model.inputs)]
        self._set_by_user = [slot for slot in self.slots if slot.callback is None]
        self._called = [slot for slot in self.slots if slot.callback is not None]
        measured = [feedback.expression for feedback in model.feedback]
        self._directory = Directory(model.parameters + measured, "parameter")
        self.readers = [slot.reader for slot in self.slots] + [
            Reader(e, name=f"the reading of {describe(e, 60)}", attributes=False) for e in measured
        ]
        self._known: dict[Any, Slot] = {}
        places = model.layout.places
        self._plain = [(vars(p.variable), p.span, p.shape) for p in places if p.is_plain]
        self._structured = [(vars(p.variable), p) for p in places if not p.is_plain]
        self.leaves = [vars(leaf) for leaf in model.parameters + model.layout.variables]

    def take(self, values: Mapping[Any, Any] | None, last: Tick, complete: bool = True) -> Tick:
        """Begin the next tick. Unless `complete`, a missing value raises only if it is read."""
        data = Data(last.data)
        tick = Tick(last.k + 1, last.x, data, last.memory.copy(), last.labels.copy())
        readings = None
        if values is not None:
            if type(values) is not dict and not hasattr(values, "items"):
                raise ParameterError(
                    f"A tick must map parameters, or their names, to values. Got {type(values).__name__}."
                )
            for key, value in values.items():
                if (slot := self._known.get(key) or self._find(key)) is None:
                    readings = [*(readings or ()), (self._directory.find(key), value)]
                    continue
                value = slot.reader.read(value, tick.labels)
                data.assign(slot.source, value)
                slot.hold(value)
                if slot.reshapes:
                    tick.is_reshaped = True
        for slot in self._set_by_user:
            held = slot.leaf[VALUE]
            if held is not data.get(slot.source, _NOTHING):
                if held is None:
                    data.assign(slot.source, None)
                    del data[slot.source]
                    _ = complete and data[slot.source]
                else:
                    self._update(
                        tick, slot, held if slot.entries is None else slot.parameter.value_sparse
                    )
        for slot in self._called:  # last, since a callback may read the other parameters
            self._update(tick, slot, slot.callback())
        if readings:
            self._feel(tick, readings)
        return tick

    def publish(self, x: Array) -> None:
        """Give the variables their values, in arrays that the user may edit."""
        copy = x.copy()
        for leaf, span, shape in self._plain:
            leaf[VALUE] = copy[span] if len(shape) == 1 else copy[span].reshape(shape)
        for leaf, place in self._structured:
            leaf[VALUE] = place.stored(x)

    def _find(self, key: Any) -> Slot | None:
        """Return the parameter that a key names, or None for a measured expression."""
        try:
            index = self._directory.find(key)
        except KeyError as error:
            hint = "" if isinstance(key, str) else " To pass a reading, list it in measured=."
            raise ParameterError(error.args[0] + hint) from None
        if index >= len(self.slots):
            return None
        if self.slots[index].callback is not None:
            name = self.slots[index].parameter.name()
            raise ParameterError(f"parameter {name!r} takes its value from its callback.")
        self._known[key] = self.slots[index]
        return self.slots[index]

    def _update(self, tick: Tick, slot: Slot, value: Any) -> None:
        """Take a value in if it differs, so that what depends on an unchanged one is kept."""
        mine = tick.data.get(slot.source)
        if not _is_same(value, mine) and not _is_same(
            value := slot.reader.read(value, tick.labels), mine
        ):
            tick.data.assign(slot.source, value)
            tick.is_reshaped |= slot.reshapes

    def _feel(self, tick: Tick, readings: list[tuple[int, Any]]) -> None:
        """A reading replaces the model's value at the iterate. The gap is kept for the whole tick."""
        tick.felt = Data(tick.data)
        # An inner expression comes first, so that an outer one is not corrected twice.
        feedback = [(self._model.feedback[i - len(self.slots)], i, value) for i, value in readings]
        for measured, index, value in sorted(feedback, key=lambda entry: entry[0].depth):
            reading = self.readers[index].read(value, tick.labels).ravel()
            tick.felt.assign(measured.correction, reading - measured.predict(tick.x, tick.felt))


def _is_same(value: Any, mine: Any) -> bool:
    if type(value) is np.ndarray and type(mine) is np.ndarray:
        if value.shape != mine.shape or value.dtype != mine.dtype:
            return False
        return (
            value.tobytes() == mine.tobytes()
            if value.size < _SHORT
            else bool((value == mine).all())
        )
    both_clean = type(value) is sp.csr_array and type(mine) is sp.csr_array
    return both_clean and value.shape == mine.shape and not (value != mine).nnz

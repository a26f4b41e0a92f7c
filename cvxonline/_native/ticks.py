"""A tracker's ticks in the core, and the passing of a run between the core and Python.

There are two ways in. The binding's `step` does all of a tick on plain values. Any other tick
begins in Python, which takes in the values and then offers them to `advance`.
"""

import sys
from typing import Any

from cvxonline._backoff import Setback
from cvxonline._compiler.plan import Plan
from cvxonline._errors import CompileError
from cvxonline._input.intake import Intake
from cvxonline._input.shared import storage
from cvxonline._model.internals import VALUE
from cvxonline._native.builder import attempt
from cvxonline._native.conic.state import StateCells
from cvxonline._native.lowering import Lowered, lower
from cvxonline._native.qp import DenseProgram
from cvxonline._native.records import (
    LogReader,
    Snapshot,
    Stretch,
    entries_for_core,
    warm_starts,
    write_state,
)
from cvxonline._step.engine import Engine
from cvxonline._step.state import Record, State
from cvxonline._step.tick import Tick

# After the third decline in a row the core sits out one tick, and then ever more, up to this many.
_LONGEST_WAIT = 32


def native_ticks(
    plan: Plan, engine: Engine, intake: Intake, with_objective: bool
) -> tuple["NativeTicks | None", str]:
    """Return a tracker's native ticks, or else None and why it has none."""
    if plan.options.native is False:
        return None, "native=False is set"
    lowered, reason = attempt(lambda: lower(plan, engine, intake, with_objective))
    if lowered is None and plan.options.native:
        raise CompileError(f"native=True, but ticks cannot run in C, since {reason}.")
    return lowered and NativeTicks(plan, engine, intake, lowered), reason


class NativeTicks:
    def __init__(self, plan: Plan, engine: Engine, intake: Intake, lowered: Lowered) -> None:
        self._plan, self._engine, self._intake, self.lowered = plan, engine, intake, lowered
        self._runner, self.reader = lowered.runner, LogReader(plan, lowered)
        self.step, self.pause = self._runner.step, self._runner.pause
        self._in_arena: State | None = None
        self._last_read: tuple[Any, Record] | None = None
        self._is_connected = False

    def connect(self, step_type: type) -> None:
        """Let the binding read and write the leaves itself, if they are all plain."""
        model, slots, arena = self._plan.model, self._intake.slots, self.lowered.arena
        places, x = model.layout.places, self.lowered.x.of(arena)
        if not all(slot.is_plain and slot.callback is None for slot in slots):
            return
        copies = model.parameter_copies + model.variable_copies
        if not all(place.is_plain for place in places) or any(len(c) > 1 for c in copies):
            return
        targets = [*model.parameters, *(feedback.expression for feedback in model.feedback)]
        dictionaries = [slot.leaf for slot in slots] + [None] * len(model.feedback)
        inputs = tuple(
            (dictionary, span.of(arena).reshape(target.shape))
            for dictionary, span, target in zip(dictionaries, self.lowered.inputs, targets)
        )
        variables = tuple(
            (storage([place.variable]), x[place.span].reshape(place.shape)) for place in places
        )
        keys = {id(target): number for number, target in enumerate(targets)}
        keys = {**keys, **self._intake.directory.unique_names()}  # type: ignore[dict-item]
        self._runner.connect(step_type, VALUE, keys, inputs, variables)
        self._is_connected = True

    def describe(self, state: State) -> list[str]:
        """Say what runs in C, and what a kernel has learned."""
        lowered, learned, kernel = self.lowered, [], ""
        for warm, start in warm_starts(lowered, state):
            if isinstance(warm, DenseProgram | StateCells):
                kernel = f" on {warm.name}"
            if isinstance(warm, StateCells):
                learned = warm.describe(start)
        if lowered.direct is not None:
            text = f"It runs in C: the whole problem,{kernel}, and its check"
        else:
            joint = "," if kernel else ""
            text = f"It runs in C: the gradient, the step size{joint} and the prox{kernel}"
        if not self._is_connected:
            text += ". Python reads and writes the values, since not all leaves are plain"
        if lowered.calls_python:
            text += ". C calls Python for some functions of the parameters"
        return [f"{text}. Python does any tick that C declines, as above.", *learned]

    def latest(self) -> Record | None:
        """Return the last tick, if the binding did it."""
        if (snapshot := self._runner.snapshot()) is None:
            return None
        read = self._last_read
        if read is None or read[0] is not snapshot:
            read = self._last_read = snapshot, Snapshot(*snapshot).record()
        return read[1]

    def advance(
        self, tick: Tick, state: State, started: float, is_declined: bool
    ) -> Record | State:
        """Return the tick's record, or else the state from which Python is to do it."""
        failures, wait = state.declines
        if wait:
            return state.updated(declines=Setback(failures, wait - 1))
        if not is_declined and (log := self._try(tick, state, started)) is not None:
            self.reader.data = tick.data
            record = self.reader.record(tick, state, log)
            self._in_arena = record.state
            self._engine.observed(record, self.reader.needs_advice(log))
            return record
        wait = 2 ** min(max(failures, 0), _LONGEST_WAIT) // 4
        return state.updated(declines=Setback(failures + 1, min(wait, _LONGEST_WAIT)))

    def resume(self, record: Record, source: Any) -> None:
        """Let the binding carry on from a tick that `advance` did."""
        if not self._is_connected:
            return
        tick, self._in_arena, self._last_read = record.tick, None, None
        parameters = tuple(tick.data[slot.source] for slot in self._intake.slots)
        most_ticks = int(min(self._engine.next_look - tick.k - 1, sys.maxsize))
        self._tell_adviser()
        stretch = Stretch(source, self.reader, tick.k, tick.labels, record.state)
        self._runner.resume(stretch, parameters, most_ticks)

    def forget_arena(self) -> None:
        """Note that the arena is about to be used for other ticks."""
        self._in_arena = None

    def _try(self, tick: Tick, state: State, started: float) -> bytes | None:
        is_loaded, self._in_arena = state is self._in_arena, None
        if not is_loaded:
            write_state(self.lowered, state)
        self._tell_adviser()
        values: list[Any] = [entries_for_core(tick.data[s.source]) for s in self._intake.slots]
        values += map(tick.readings.get, range(len(self._intake.reading_readers)))
        return self._runner.advance(tuple(values), tick.hessian_moved, started)

    def _tell_adviser(self) -> None:
        if self.lowered.direct is None:
            self.lowered.arena[self.lowered.step.is_advising] = self._engine.adviser.is_watching

"""A model's inputs as cells, from which a tick is traced and then packed."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf, prod
from time import perf_counter
from typing import Any

import numpy as np

from cvxonline._graph.formula import Input
from cvxonline._input.attributes import Integer, LowerLimit, Semidefinite, Symmetric, UpperLimit
from cvxonline._input.intake import Intake
from cvxonline._input.reader import Reader
from cvxonline._model.model import Model
from cvxonline._native import extension, layout
from cvxonline._native.builder import (
    ZERO,
    Builder,
    Memory,
    NotNative,
    addresses,
    aligned,
    attempt,
    require_small,
)
from cvxonline._native.formulas import Callbacks, TracedData
from cvxonline._native.layout import Code, Source, Span, Tape
from cvxonline._native.proxes import KERNELS
from cvxonline._native.traced import Traced, span_of, traced

# Parameters share the bits from this one on, so that a change redoes little but what it must.
_FIRST_BIT, _BITS = len(Source), 31 - len(Source)
_NO_STEP = layout.StepPlan()


@dataclass
class Machine:
    """A plan, the memory that it runs in, and the runner on both."""

    memory: Memory
    inputs: list[layout.Input]
    codes: set[Code]  # of its operations
    callbacks: Callbacks
    time_limit: float

    def __post_init__(self) -> None:
        called = self.callbacks.on(self.memory.arena)
        self.runner = extension.core.Runner(*self.memory, called, perf_counter, self.time_limit)

    def copy(self) -> "Machine":
        """Return one that carries on from the same state, in memory of its own."""
        plan, *own = self.memory
        return replace(self, memory=Memory(plan, *(aligned(part, len(part)) for part in own)))


class Assembly:
    """`data` gives formulas at the parameters, with no readings. A standalone plan has no log."""

    def __init__(self, model: Model, intake: Intake, is_standalone: bool = False) -> None:
        if extension.core is None:
            raise NotNative(extension.why_missing, "It lays out the kernels' memory.")
        for parameter in model.parameters:
            if parameter.is_complex():
                remedy = f"Give the two parts of {parameter.name()} a real Parameter each."
                raise NotNative("a parameter is complex", remedy)
        self.is_standalone = is_standalone
        self.builder, self.inputs = Builder(), list[layout.Input]()
        self._tapes: dict[Tape, set[int]] = {tape: set() for tape in Tape}
        shapes = {formula: (size,) for formula, size in model.graph.slots()}
        self.data = TracedData(self.builder, shapes | model.lowering.constants.shapes(), KERNELS)
        self.data.variable_shapes = [place.shape for place in model.layout.places]
        for number, slot in enumerate(intake.slots):
            source = 1 << _FIRST_BIT + number % _BITS
            self.data[slot.source] = self.add_input(slot.reader, source, slot.moves_hessian)
        for feedback in model.feedback:
            self.data[feedback.correction] = np.zeros(feedback.expression.size)

    def add_input(
        self, reader: Reader, source: int, moves_hessian: bool = False, is_given: int = 0
    ) -> Traced:
        """Return the value, in which a sparse matrix has structural zeros."""
        require_small(size := prod(reader.shape))
        stored = slice(None) if reader.stored is None else reader.stored
        cells = np.full(size, ZERO)
        # NaN equals no value, so the first is always taken in.
        span = self.builder.allocate(cells[stored].size, source, np.nan)
        cells[stored] = addresses(span)
        low, high, symmetric, definite, is_integer = _checks(reader)
        limits = self.builder.allocate(2, values=(low, high)).start
        rules = limits, symmetric, definite, is_integer, moves_hessian, is_given
        self.inputs.append(layout.Input(*span, source, *rules))
        return Traced(self.builder, cells.reshape(reader.shape))

    def add_point(self, size: int, source: int) -> Span:
        """Return the cells of an input that may be any finite vector."""
        span = self.builder.allocate(size, source, np.nan)
        limits = self.builder.allocate(2, values=(-sys.float_info.max, sys.float_info.max)).start
        self.inputs.append(layout.Input(*span, source, limits, 0, 0, False, False, 0))
        return span

    def record(self, tape: Tape, result: Any) -> Span:
        """Have a tape find a result, and test what was assumed since the last was recorded.

        A guard on the parameters alone holds for every tape, so it is tested as the tick begins.
        """
        builder, span = self.builder, span_of(self.builder, result)
        guards, builder.guards = set(builder.guards), []
        own = {g for g in guards if builder.sources_of(g) & (Source.POINT | Source.ALPHA)}
        self._tapes[tape] |= builder.tape([span], own)
        self._tapes[Tape.FORMULAS] |= builder.tape([], guards - own)
        return span

    def objective(self, model: Model, x: Span, is_wanted: bool) -> Span:
        """Return a cell for the objective at the tick's last x. It is NaN if C does not find it."""
        builder, value = self.builder, None
        if is_wanted:
            # A copy, so that it shares no operation with the readings, which see the x before.
            end = traced(builder, x) * np.ones(x.size)
            value, _ = attempt(lambda: model.sign * model.objective_vector(end, self.data))
        span = span_of(builder, np.nan if value is None else value)
        self._tapes[Tape.OBJECTIVE] = builder.tape([span], () if value is None else builder.guards)
        return span

    def with_readings(
        self, model: Model, intake: Intake, x: Traced
    ) -> tuple[TracedData, dict[Input, Span]]:
        """Return the data with the readings' corrections, and for each, its flag and cells."""
        builder, measured, spans = self.builder, self.data, {}
        flags = [builder.allocate(1, Source.TICK) for _ in model.feedback]
        readings = [
            self.add_input(reader, Source.TICK, is_given=flag.start).ravel()
            for reader, flag in zip(intake.reading_readers, flags)
        ]
        # An inner expression comes first, so that an outer one is not corrected twice.
        for feedback, flag, reading in sorted(
            zip(model.feedback, flags, readings), key=lambda triple: triple[0].nodes
        ):
            is_given, predict = traced(builder, flag), feedback.predict
            correction: Any = np.where(is_given, reading - predict(x, measured), 0.0)  # type: ignore[arg-type]
            measured = measured.with_input(feedback.correction, correction)
            spans[feedback.correction] = self.record(Tape.FORMULAS, np.append(is_given, correction))
        return measured, spans

    def pack(
        self,
        state: Sequence[Span],
        outputs: Sequence[Span],
        moves: Sequence[Span] = (),
        steps: int = 0,
        step: layout.StepPlan = _NO_STEP,
        time_limit: float = 0.0,
    ) -> tuple[Machine, list[Span]]:
        """Return a machine, and where the inputs are in its arena."""
        if self.is_standalone:
            outputs = moves = ()
        builder, log_size = self.builder, steps * _size(moves) + _size(outputs)
        work = max((given.size * (2 if given.definite else 1) for given in self.inputs), default=0)
        plan = layout.Plan(
            inputs=builder.records(self.inputs),
            state=builder.records(state),
            moves=builder.records(moves),
            outputs=builder.records(outputs),
            saved=builder.allocate(_size(state)).start,
            work=builder.allocate(work).start,
            log=builder.allocate(log_size).start,
            log_size=log_size,
            steps=steps,
            step=step,
        )
        memory, codes = builder.pack(plan, self._tapes), builder.codes(self._tapes)
        machine = Machine(memory, self.inputs, codes, self.data.callbacks, time_limit)
        return machine, [Span(given.start, given.size) for given in self.inputs]


def _size(spans: Sequence[Span]) -> int:
    return sum(span.size for span in spans)


def _checks(reader: Reader) -> tuple[float, float, int, int, bool]:
    """Return a range, the order if symmetric, the sign if semidefinite, and whether integer.

    They may be stricter than the reader, which has the last word on a value that fails them.
    """
    low, high, symmetric, definite, is_integer = -reader.largest, reader.largest, 0, 0, False
    for check in reader.checks:
        if isinstance(check, LowerLimit):
            low = max(low, check.safe)
        elif isinstance(check, UpperLimit):
            high = min(high, check.safe)
        elif isinstance(check, Integer):
            is_integer = True
            low, high = (max(low, 0.0), min(high, 1.0)) if check.boolean else (low, high)
        elif isinstance(check, Symmetric) and len(reader.shape) == 2 and reader.stored is None:
            symmetric = reader.shape[0]
        elif isinstance(check, Semidefinite) and symmetric:
            definite = 1 if check.positive else -1
        else:
            return inf, -inf, 0, 0, False
    return low, high, symmetric, definite, is_integer

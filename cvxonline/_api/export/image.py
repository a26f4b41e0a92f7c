"""The data of an exported model: its plan, the cells that it starts with, and its interface."""

from dataclasses import replace
from math import inf, prod
from typing import Any, NamedTuple

import numpy as np

from cvxonline._api.export.refusals import refusal, require_exportable, spectral_parts
from cvxonline._api.results import Step
from cvxonline._api.stepping import Stepping
from cvxonline._arrays import EPSILON, Array, norm
from cvxonline._errors import Error, unadvised
from cvxonline._input.attributes import LowerLimit, UpperLimit
from cvxonline._input.reader import Reader
from cvxonline._model.layout import Layout
from cvxonline._native import layout
from cvxonline._native.builder import ONE, ZERO, NotNative, attempt_raising
from cvxonline._native.layout import List, Span, integers
from cvxonline._native.lowering import Lowered, lower_standalone
from cvxonline._native.records import write_state
from cvxonline._step import domain
from cvxonline._step.state import State

# A run of this many zeros or more is left out of the constants.
_SHORTEST_GAP = 3
# An answer's error, as a share of its norm, is taken to be this many times the sample's bound.
_SAFETY = 10.0
# A bound that meets `tol` may be loose, so it counts up to the first share. The second is for none.
_MOST_ERROR_IF_OK, _UNKNOWN_ERROR = 1e-9, 1e-8


class Sample(NamedTuple):
    """Python's first tick at the current values. With no answer there is an error."""

    parameters: list[Array] | None
    outcome: Step | Error


class Image:
    """The core's memory after a reset, with an `Interface` (core/standalone.h) added to it.

    Attributes:
        plan: The integers. The interface is at `interface`.
        constants: The cells that do not start as zero.
    """

    def __init__(self, tracker: Stepping) -> None:
        require_exportable(tracker._plan, tracker._intake)
        self.options, self.readers = tracker._plan.options, tracker._intake.readers
        self.lowered = lowered = _lowered(tracker)
        self.sample, start = _sample(tracker)
        write_state(lowered, State(start))
        plan, arena, marks = lowered.machine.memory
        self._integers, self._cells, self.marks = [plan], [arena], len(marks)
        for span in lowered.inputs:
            span.of(arena)[:] = 0
        members = self._members()
        outputs, tol = self._outputs(tracker._layout), self._place(self._tol_and_rounding())
        corrections = [Span(s.start + 1, s.size - 1) for s in lowered.corrections.values()]
        cells = np.concatenate(self._cells)
        spans = _nonzero_spans(cells)
        interface = layout.Interface(
            cells=len(cells),
            marks=self.marks,
            constants=self._records(spans),
            members=self._records(members),
            outputs=self._records(outputs),
            x=lowered.x,
            doubts=self._records(lowered.doubts + corrections * bool(self.options.tol)),
            tol=tol,
            rounding=tol + 1,
            distance=lowered.distance,
        )
        self.cells, self.interface = len(cells), self._records([interface]).first
        self.plan = np.concatenate(self._integers)
        self.constants = np.concatenate([span.of(cells) for span in spans])

    def _members(self) -> list[layout.Member]:
        members, first = [], 0
        for reader, given in zip(self.readers, self.lowered.machine.inputs):
            size, stored = prod(reader.shape), reader.stored
            pattern = 0 if stored is None else self._records([stored]).first
            members.append(layout.Member(first, size, pattern, *self._limits(reader, given)))
            first += size + bool(given.is_given)
        return members

    def _limits(self, reader: Reader, given: layout.Input) -> tuple[int, int, int]:
        """The interface checks each entry's own limits, so the core's range is widened to them."""
        lows: list[Any] = [c.limit for c in reader.checks if isinstance(c, LowerLimit)]
        highs: list[Any] = [c.limit for c in reader.checks if isinstance(c, UpperLimit)]
        if not (lows or highs):
            return 0, 0, 0
        every = np.array(np.broadcast_arrays(-inf, *lows, *highs, inf))
        lower, upper = every[: len(lows) + 1].max(axis=0), every[len(lows) + 1 :].min(axis=0)
        if lower.ndim:
            widest = np.clip([lower.min(), upper.max()], -reader.largest, reader.largest)
            Span(given.range, 2).of(self.lowered.arena)[:] = widest
        return self._place(lower), self._place(upper), int(lower.ndim > 0)

    def _outputs(self, variables: Layout) -> list[layout.Output]:
        """A complex entry is its real part and then its imaginary one."""
        if all(place.is_plain for place in variables.places):
            return []
        outputs, weights = [], {0.0: ZERO, 1.0: ONE}
        for place in variables.places:
            parts = [place.real, place.imaginary][: 1 + place.variable.is_complex()]
            found = [layout.Output(0, ZERO)] * (place.variable.size * len(parts))
            for number, part in enumerate(parts):
                for row, col, weight in zip(part.rows, part.cols, part.values):
                    if weight not in weights:
                        weights[weight] = self._place([weight])
                    found[row * len(parts) + number] = layout.Output(col, weights[weight])
            outputs += found
        return outputs

    def _tol_and_rounding(self) -> tuple[float, float]:
        """C proves no bound, so the sample's says what share of x an answer may be off by."""
        options, step = self.options, self.sample.outcome
        if options.tol and options.margin:
            return 0.0, 0.0
        if options.distance is None:
            return inf, 0.0
        if not (isinstance(step, Step) and step._x.any()):
            return options.distance, _UNKNOWN_ERROR
        if step.error_bound == inf:  # Python too has only the kernel's check
            return inf, 0.0
        share = max(_SAFETY * step._auditor.error_bound(step._record, 0.0) / norm(step._x), EPSILON)
        return options.distance, min(share, _MOST_ERROR_IF_OK) if step.status == "ok" else share

    def _place(self, values: Any) -> int:
        self._cells.append(np.ravel(values))
        return sum(map(len, self._cells[:-1]))

    def _records(self, records: list[Any]) -> List:
        first = sum(map(len, self._integers))
        self._integers.append(np.array([*integers(map(tuple, records))], np.int32))
        return List(first, len(records))


def _lowered(tracker: Stepping) -> Lowered:
    plan = tracker._plan
    try:
        return attempt_raising(lambda: lower_standalone(plan, tracker._engine, tracker._intake))
    except NotNative as error:
        culprits = spectral_parts(plan) if error.is_spectral else ""
        raise refusal(str(error), f"{culprits} {error.remedy}".strip()) from None


def _sample(tracker: Stepping) -> tuple[Sample, Array]:
    """Do the tick on a second tracker. Also return its start, which it moves into g's domain."""
    model, values, start = tracker._plan.model, None, tracker._x0
    with tracker._intake.leaves_kept(), unadvised():
        try:
            now = tracker._intake.take(None, tracker._last.tick, start)
            values = [now.data[source] for source in model.inputs]
            twin = Stepping(model.problem, replace(tracker._plan.options, x0=None))
            twin._last = twin._last._replace(state=State(start))
            if tracker._engine.direct() is None:
                start = domain.entered(tracker._plan, now, State(start)).x
            return Sample(values, twin.step()), start
        except Error as error:
            return Sample(values, error), start


def _nonzero_spans(cells: Array) -> list[Span]:
    at = np.flatnonzero(cells != 0)
    runs = np.split(at, np.flatnonzero(np.diff(at) > _SHORTEST_GAP) + 1)
    return [Span(int(run[0]), int(run[-1] - run[0]) + 1) for run in runs]

"""Translate between a run's `State` and the core's cells. A log becomes a record only when read."""

from collections.abc import Sequence
from math import hypot
from struct import Struct
from typing import Any, NamedTuple

import numpy as np

from cvxonline._arrays import Array, axpy
from cvxonline._backoff import Setback
from cvxonline._compiler.plan import Plan
from cvxonline._graph.formula import Data
from cvxonline._native.conic.state import Learned, StateCells
from cvxonline._native.layout import Span
from cvxonline._native.lowering import MEMORY_SIZE, Lowered
from cvxonline._native.proxes import WarmCells
from cvxonline._step.parts.growth import Growth
from cvxonline._step.parts.history import History
from cvxonline._step.parts.length_limit import LengthLimit
from cvxonline._step.parts.local_curvature import LocalCurvature
from cvxonline._step.state import Record, State
from cvxonline._step.step import Move
from cvxonline._step.tick import Tick

_MOST_RISES = 2**31
_FLOAT, _cell = np.dtype(float), Struct("d").unpack_from


def warm_starts(lowered: Lowered, state: State) -> list[tuple[WarmCells, Any]]:
    """Pair the cells of each block that keeps a warm start with that start."""
    field = lowered.direct.field if lowered.direct else "prox"
    starts = getattr(state, field) or [None] * len(lowered.warms)
    return [(warm, start) for warm, start in zip(lowered.warms, starts) if warm is not None]


def write_state(lowered: Lowered, state: State) -> None:
    arena, direct = lowered.arena, lowered.direct
    for warm, start in warm_starts(lowered, state):
        warm.write(start, warm.state.of(arena))
    lowered.x.of(arena)[:] = state.x
    if direct is None:
        last, first, rises = state.growth
        memory = *state.length_limit, last, first, np.clip(rises, 0, _MOST_RISES)
        Span(lowered.step.memory, MEMORY_SIZE).of(arena)[:] = *memory, *state.local_curvature


def entries_for_core(value: Any) -> Array:
    """A sparse parameter's cells are those of its pattern."""
    return value if type(value) is np.ndarray else value.data


def iterations_in(logs: Array, cells: Array) -> Array:
    """Add up, over a tick's steps, the most iterations that any block took."""
    return logs[..., cells].max(axis=-1, initial=0).sum(axis=-1)


class LogReader:
    """Steps share one, and so it holds none of the core's memory."""

    def __init__(self, plan: Plan, lowered: Lowered) -> None:
        self._plan, self._direct, self._warms = plan, lowered.direct, lowered.warms
        self._steps, self._corrections = lowered.steps, lowered.corrections
        self._moves, self._outputs = _places(lowered.moves), _places(lowered.outputs)
        self._first_output = lowered.first_output
        self._iteration_cells = lowered.iteration_cells()
        self._iteration_bytes = (_FLOAT.itemsize * self._iteration_cells).ravel().tolist()
        layout = plan.model.layout
        keys = {id(variable): number for number, variable in enumerate(layout.variables)}
        self._plain: dict[Any, Any] = {
            key: (place.shape, _FLOAT.itemsize * (self._first_output + place.span.start))
            for key, number in [*keys.items(), *layout.directory.unique_names().items()]
            if (place := layout.places[number]).is_plain
        }
        # Each tick's formulas start from those of the last that was read, as they do in Python.
        self.data = Data()

    def x(self, log: bytes) -> Array:
        return np.frombuffer(log, _FLOAT, self._plan.g.size, _FLOAT.itemsize * self._first_output)

    def value(self, log: bytes, variable: Any) -> Array | None:
        """Return a plain variable's value as a new array, or None for any other key."""
        place = self._plain.get(variable if type(variable) is str else id(variable))
        return place and np.ndarray(place[0], _FLOAT, log, place[1]).copy()

    def objective(self, log: bytes) -> float:
        """Return the objective, or NaN if the core did not find it."""
        return _cell(log, -_FLOAT.itemsize)[0]

    def iterations(self, log: bytes) -> int:
        if len(places := self._iteration_bytes) < 2:
            return int(_cell(log, places[0])[0]) if places else 0
        return int(iterations_in(np.frombuffer(log), self._iteration_cells))

    def needs_advice(self, log: bytes) -> bool:
        return self._direct is None and bool(self._split(log)[1][2].item())

    def has_readings(self, log: bytes) -> bool:
        return bool(self._corrections) and any(cells[0] for cells in self._readings(log))

    def tick(self, k: int, labels: dict[Any, Any], values: Sequence[Array], log: bytes) -> Tick:
        data = Data(self.data)
        for source, value in zip(self._plan.model.inputs, values):
            if data.get(source) is not value:
                data.assign(source, value)
        self.data = data
        return self.with_readings(Tick(k, data, labels), log)

    def with_readings(self, tick: Tick, log: bytes) -> Tick:
        if self.has_readings(log):
            tick.measured = Data(tick.data)
            for source, cells in zip(self._corrections, self._readings(log)):
                tick.measured.assign(source, cells[1:])
        return tick

    def record(self, tick: Tick, state: State, log: bytes) -> Record:
        """`state` gives the fields that the core leaves alone."""
        plan, (rows, outputs) = self._plan, self._split(log)
        tick.metric, state = plan.identity, state.updated(declines=Setback(0, 0))
        if plan.g.admits is not None:
            arguments = plan.g.restoration.arguments(outputs[0][: plan.g.size], tick.measured)
            state = state.updated(domain_arguments=arguments)
        if self._direct is not None:
            return self._whole(tick, state, outputs[0])
        x, memory = outputs[0], outputs[1].tolist()
        ends = [*(row[0] for row in rows[1:]), x]
        moves = tuple(self._move(tick.data, z, *row) for row, z in zip(rows, ends))
        state = state.moved(moves[-1]).updated(
            length_limit=LengthLimit(*memory[:3]),
            growth=Growth(memory[3], memory[4], int(memory[5])),
            local_curvature=LocalCurvature(memory[6], int(memory[7])),
        )
        return Record(tick, state, moves, len(moves), sum(move.iterations for move in moves))

    def _whole(self, tick: Tick, state: State, cells: Array) -> Record:
        direct, (program,), size = self._direct, self._warms, self._plan.g.size
        assert direct is not None and program is not None
        origin, z = np.zeros(size), cells[:size]
        warm, iterations, error = program.read(cells, 1.0, tick.data)
        gradient = direct.gradient(origin, tick.measured)
        step = origin, gradient, 1.0, tick.data[direct.metric], -gradient, direct.prox
        is_cut = isinstance(program, StateCells) and bool(Learned.of(cells).is_cut)
        move = Move(*step, z, (warm,), iterations, error or 0.0, is_cut)
        state = state.updated(x=z, history=History(), **{direct.field: move.warm})
        return Record(tick, state, (move,), 1, iterations, is_cut)

    def _move(self, data: Data, z: Array, x: Array, gradient: Array, *rest: Array) -> Move:
        prox, identity, alpha = self._plan.prox, self._plan.identity, rest[0].item()
        centre, kept = axpy(-alpha, gradient, x.copy()), iter(rest[1:])
        starts, most, error = [], 0, 0.0
        for block, warm in zip(prox.blocks, self._warms):
            start, iterations, own = warm.read(next(kept), alpha, data) if warm else (None, 0, 0.0)
            if own is None:
                own = block.prox(centre[block.columns], alpha, identity, data, start, None, None)[3]
            starts.append(start)
            most, error = max(most, iterations), hypot(error, own)
        return Move(
            x, gradient, alpha, identity, centre, prox, z, tuple(starts), most, error, False
        )

    def _split(self, log: bytes) -> tuple[list[list[Array]], list[Array]]:
        cells, first = np.frombuffer(log).copy(), self._first_output
        rows = cells[:first].reshape(self._steps, -1) if self._steps else ()
        moves = [[row[place] for place in self._moves] for row in rows]
        return moves, [cells[first:][place] for place in self._outputs]

    def _readings(self, log: bytes) -> list[Array]:
        return self._split(log)[1][-1 - len(self._corrections) : -1]


def _places(spans: Sequence[Span]) -> list[slice]:
    ends = np.cumsum([0, *(span.size for span in spans)]).tolist()
    return [*map(slice, ends, ends[1:])]


class Stretch(NamedTuple):
    """What the ticks that the binding does in a row have in common."""

    source: Any  # of their steps
    reader: LogReader
    k: int  # of the tick before them, and likewise the rest
    labels: dict[Any, Any]
    state: State


class Snapshot(NamedTuple):
    """All that the binding keeps of a tick."""

    stretch: Stretch
    ticks: int
    parameters: tuple[Array, ...]
    log: bytes
    started: float
    ended: float

    def record(self) -> Record:
        _, reader, k, labels, state = self.stretch
        tick = reader.tick(k + self.ticks, labels, self.parameters, self.log)
        return reader.record(tick, state, self.log)

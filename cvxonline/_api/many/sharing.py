"""Share ticks whose answers hardly depend on their order among threads or processes."""

import os
import pickle
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor, wait
from contextlib import suppress
from itertools import pairwise
from queue import Empty, SimpleQueue
from threading import Event
from typing import Any

import numpy as np

from cvxonline._api.many.outcomes import Outcomes, Share
from cvxonline._api.many.sequence import row_runner, step_table, why_not_by_rows
from cvxonline._api.stepping import Stepping
from cvxonline._errors import Error, ParameterError, attempted, warn
from cvxonline._input.tables import Table, Values
from cvxonline._model.watching import ValueWatch
from cvxonline._native.rows import RowRunner
from cvxonline._optional import Progress

_SECONDS_BETWEEN_LOOKS = 0.05


def require_any_order(tracker: Stepping) -> None:
    options = tracker._plan.options
    if options.tol is None and not (tracker._engine.solves_outright and not options.converges):
        reason = 'each tick steps from the last. Compile with tol="auto"'
    elif options.steps:
        reason = "with steps= a tick may end near where the last did"
    elif options.measured:
        reason = "a reading belongs to the iterate before it"
    elif any(slot.callback for slot in tracker._intake.slots):
        reason = "a parameter takes its value from a callback"
    else:
        return
    raise ParameterError(f"workers= and executor= need ticks in any order, but {reason}.")


def recorded(tracker: Stepping, ticks: Iterable[Values]) -> tuple[Table, dict[int, Error]]:
    """Read a stream into a table. A tick whose values are refused has NaNs, and its error."""
    intake, (tick, state, *_) = tracker._intake, tracker._last
    columns, errors = {slot: list[Any]() for slot in intake.slots}, dict[int, Error]()
    with ValueWatch(tracker._layout.variables) as watch:
        for row, values in enumerate(watch.during(ticks)):
            if watch.was_read:
                raise ParameterError("These ticks read a variable, so they cannot be shared.")
            if isinstance(taken := attempted(intake.take_or_undo, values, tick, state.x), Error):
                errors[row] = taken
            else:
                tick = taken
            for slot, rows in columns.items():
                rows.append(
                    np.full(slot.reader.shape, np.nan) if row in errors else tick.data[slot.source]
                )
    tracker._amend_last_tick(labels=tick.labels)
    return tracker._table({slot.parameter: rows for slot, rows in columns.items()}), errors


def on_threads(tracker: Stepping, table: Table, workers: int, bar: Progress) -> Outcomes:
    """Threads share what the core does, each in a copy of its memory. `step` does the rest."""
    if reason := why_not_by_rows(tracker, table):
        warn(f"workers= has no effect: {reason}. Pass a process pool as executor=.")
        return step_table(tracker, table, bar)
    outcomes, k, first = Outcomes(tracker, len(table), table), tracker._last.tick.k, 0
    while first < len(table) and not outcomes.is_native[first - 1]:
        outcomes.add(first, attempted(tracker.step, table[first]))
        bar.advance()
        first += 1
    done, stop = SimpleQueue[range](), Event()
    with ThreadPoolExecutor(workers) as pool:
        try:
            futures = [
                pool.submit(_in_core, row_runner(tracker, outcomes, True), rows, done, stop)
                for rows in _parts(first, len(table), workers)
            ]
            is_running = True
            while is_running:
                is_running = bool(wait(futures, _SECONDS_BETWEEN_LOOKS).not_done)
                for rows in _drained(done):
                    outcomes.is_native[rows.start : rows.stop] = True
                    bar.advance(len(rows))
            for future in futures:
                future.result()
        finally:
            stop.set()
    for row in (first + np.flatnonzero(~outcomes.is_native[first:])).tolist():
        outcomes.add(row, attempted(tracker.step, table[row]))
        bar.advance()
    _end_at_last_tick(tracker, outcomes, k)
    return outcomes


def on_executor(
    tracker: Stepping, table: Table, executor: Executor, workers: int, bar: Progress
) -> Outcomes:
    """Each task compiles a copy of the tracker, so there are no more tasks than workers."""
    outcomes, k = Outcomes(tracker, len(table), table), tracker._last.tick.k
    parts = _parts(0, len(table), workers if workers > 1 else max(os.cpu_count() or 1, 2))
    pickled = pickle.dumps(tracker)
    futures = [executor.submit(_step_share, pickled, table.rows_of(rows)) for rows in parts]
    try:
        for rows, future in zip(parts, futures):
            outcomes.add_share(rows.start, future.result())
            bar.advance(len(rows))
    except BaseException:
        for future in futures:
            future.cancel()
        raise
    _end_at_last_tick(tracker, outcomes, k)
    return outcomes


def _parts(first: int, stop: int, count: int) -> list[range]:
    """Neighbours stay together, since each tick starts from the answer before it."""
    ends = [first + (stop - first) * part // count for part in range(count + 1)]
    return [range(*pair) for pair in pairwise(ends) if pair[0] < pair[1]]


def _in_core(runner: RowRunner, rows: range, done: SimpleQueue[range], stop: Event) -> None:
    row = rows.start
    while row < rows.stop and not stop.is_set():
        for stretch in runner.stretches(row, rows.stop):
            done.put(stretch)
            row = stretch.stop
            if stop.is_set():
                return
        row += 1  # past the tick that the core did not do


def _drained(queue: SimpleQueue[range]) -> Iterator[range]:
    with suppress(Empty):
        while True:
            yield queue.get_nowait()


def _step_share(pickled: bytes, columns: dict[int, Any]) -> Share:
    tracker = pickle.loads(pickled)
    keys = tracker._intake.directory.items
    table = tracker._table({keys[place]: rows for place, rows in columns.items()})
    return step_table(tracker, table, Progress(False, None, "")).as_share()


def _end_at_last_tick(tracker: Stepping, outcomes: Any, k: int) -> None:
    """Leave the tracker, which was at tick k, where a loop would have."""
    for row in reversed(range(len(outcomes.x))):
        if row not in outcomes.errors and row not in outcomes.steps:
            outcomes.add(row, attempted(tracker.step, outcomes.table[row]))
        if row not in outcomes.errors:
            tracker._amend_last_tick(k=k + len(outcomes.x) - len(outcomes.errors))
            return

"""Do many ticks in order: in C for as long as it can, and by `step` where it stops."""

from collections.abc import Iterable
from typing import Any

from cvxonline._api.many.outcomes import Outcomes, clean_values
from cvxonline._api.stepping import Stepping
from cvxonline._errors import attempted
from cvxonline._input.tables import Table, Values
from cvxonline._native.rows import RowRunner
from cvxonline._optional import Progress


def step_stream(tracker: Stepping, ticks: Iterable[Values], bar: Progress) -> Outcomes:
    """Each item is read just before its tick, so a generator may close a loop."""
    found = []
    for values in ticks:
        found.append(attempted(tracker.step, values))
        bar.advance()
    outcomes = Outcomes(tracker, len(found), None)
    for row, outcome in enumerate(found):
        outcomes.add(row, outcome)
    return outcomes


def why_not_by_rows(tracker: Stepping, table: Table) -> str:
    """Return why the core cannot read this table itself, or an empty string."""
    if tracker._native is None:
        return f"ticks run in Python, since {tracker._why_not_native}"
    if any(slot.callback for slot in tracker._intake.slots):
        return "a parameter takes its value from a callback"
    if not table.is_plain:
        return "some values are sparse, or have labels of their own"
    return ""


def step_table(tracker: Stepping, table: Table, bar: Progress) -> Outcomes:
    outcomes, row = Outcomes(tracker, len(table), table), 0
    runner = None if why_not_by_rows(tracker, table) else row_runner(tracker, outcomes)
    while row < len(table):
        outcomes.add(row, attempted(tracker.step, table[row]))
        bar.advance()
        row += 1
        # After a native tick, the core holds the state and every parameter.
        if runner is not None and outcomes.is_native[row - 1]:
            row = _carry_on(tracker, runner, outcomes, row, bar)
    return outcomes


def row_runner(tracker: Any, outcomes: Any, is_copy: bool = False) -> RowRunner:
    lowered = tracker._native.lowered
    if is_copy:
        lowered = lowered._replace(machine=lowered.machine.copy())
    return RowRunner(lowered, outcomes.table.columns, outcomes.kept, outcomes.iterations)


def _carry_on(
    tracker: Any, runner: RowRunner, outcomes: Outcomes, first: int, bar: Progress
) -> int:
    """Let the core do the rows from this one on. Return the first that it did not do."""
    intake, native, (tick, state, *_) = tracker._intake, tracker._native, tracker._last
    stop = int(min(len(outcomes.x), first + tracker._engine.next_look - tick.k - 1))
    end = first
    native.forget_arena()
    for rows in runner.stretches(first, stop):
        end = rows.stop
        bar.advance(len(rows))
    if end > first:
        outcomes.is_native[first:end] = True
        given, log = dict(clean_values(intake, outcomes.table, end - 1)), runner.log.tobytes()
        values = [given.get(slot, tick.data[slot.source]) for slot in intake.slots]
        tick = native.reader.tick(tick.k + end - first, tick.labels, values, log)
        tracker._last = native.reader.record(tick, state, log)
        for slot, value in given.items():
            slot.hold(value)
        intake.publish(tracker._last.state.x)
    return end

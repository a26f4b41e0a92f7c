"""Choose how to do many ticks."""

from collections.abc import Sized
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

from cvxonline._api.many.outcomes import Outcomes
from cvxonline._api.many.sequence import step_stream, step_table
from cvxonline._api.many.sharing import on_executor, on_threads, recorded, require_any_order
from cvxonline._api.many.steps import Steps
from cvxonline._api.stepping import Stepping
from cvxonline._compiler.options import count
from cvxonline._errors import Error, as_parameter_error, warn
from cvxonline._input.tables import Table, Ticks, is_table
from cvxonline._optional import Progress


def step_many(
    tracker: Stepping, ticks: Ticks, workers: int, executor: Executor | None, progress: bool | None
) -> Steps:
    with as_parameter_error():
        workers = count("workers", workers)
    last, held = tracker._last, tracker._intake.held()
    try:
        outcomes = _outcomes(tracker, ticks, workers, executor, progress)
    except BaseException:
        tracker._last = last
        tracker._intake.put_back(held)
        raise
    if 0 < len(outcomes.errors) == len(outcomes.x):
        warn(f"Every tick failed. The first: {outcomes.errors[0]}")
    return Steps(outcomes)


def _outcomes(
    tracker: Stepping, ticks: Any, workers: int, executor: Executor | None, progress: bool | None
) -> Outcomes:
    table, refused = None, dict[int, Error]()
    if is_table(ticks):
        table = tracker._table(ticks)
    elif isinstance(ticks, list | tuple):
        table = Table.of_list(ticks, tracker._intake)
    if workers > 1 or executor is not None:
        require_any_order(tracker)
        if table is None and tracker._intake.slots:
            table, refused = recorded(tracker, ticks)
    rows = ticks if table is None else table
    with closing(Progress(progress, len(rows) if isinstance(rows, Sized) else None, "tick")) as bar:
        if table is None:
            return step_stream(tracker, ticks, bar)
        if executor is not None:
            outcomes = on_executor(tracker, table, executor, workers, bar)
        elif workers > 1:
            outcomes = on_threads(tracker, table, workers, bar)
        else:
            outcomes = step_table(tracker, table, bar)
    outcomes.errors |= refused
    return outcomes

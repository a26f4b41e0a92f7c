"""Step trackers through a stream, and re-solve at every tick, here or on an executor."""

import copy
import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from concurrent.futures import Executor
from contextlib import closing
from functools import cached_property, lru_cache
from typing import Any

from cvxonline._api.results import Step
from cvxonline._api.tracker import Tracker
from cvxonline._errors import CompileError, Error, ParameterError, warn
from cvxonline._solvers.whole.reference import Reference, Solved
from cvxonline._study.optional import Progress
from cvxonline._study.probe import Probe, are_equal
from cvxonline._study.results import Comparison, Run, RunBuilder

Ticks = Iterable[Mapping[Any, Any] | None]
# One tick: what each tracker's step returned or raised.
Row = list[Step | Error]

_BATCH_TICKS, _BATCH_BYTES = 128, 2**25
_MOST_TASKS = 32


def run(
    tracker: Tracker,
    ticks: Ticks,
    *,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Run:
    """Step a tracker through `ticks`, re-solve at each, and measure d_k = |x_k - x_k*|.

    The tracker carries on from where it is. A tick that raises a `cvxonline.Error` is recorded in
    `Run.failures`, and the study goes on. Example::

        run = co.run(co.compile(problem), ({b: b_k} for b_k in stream))
        print(run.summary())
        run.plot()

    Args:
        tracker: From `compile`.
        ticks: Any iterable of what `Tracker.step` takes. It is read once, one item before each
            step, so a generator may refill a buffer, set `.value` or close a loop on `x.value`.
        executor: Any `concurrent.futures.Executor`, for the re-solves.
        progress: Whether to show a tqdm bar. Default: after two seconds, if tqdm is installed.
    """
    return compare({"online": tracker}, ticks, executor=executor, progress=progress)["online"]


def compare(
    trackers: Mapping[Any, Tracker],
    ticks: Ticks,
    *,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Do `run` for several trackers of one model, with one set of re-solves.

    The trackers may share a problem, or come from copies of it if the ticks are keyed by name.
    The result maps each name to its `Run`, and has `summary()` and `plot()`. Example::

        runs = co.compare({"one": co.compile(problem), "five": co.compile(problem, steps=5)}, ticks)
        print(runs.summary())
        runs["five"].error

    Raises:
        CompileError: The trackers are of different models, or one is listed twice.
    """
    probes = _probes(trackers)
    builders = [RunBuilder(probe) for probe in probes]
    resolver, values_differ = Resolver(probes[0].reference, executor), False
    total = len(ticks) if isinstance(ticks, Sized) else None
    with closing(Progress(progress, total, "tick")) as bar:
        for batch in batches(probes, require_stream(ticks)):
            problems, places = zip(*(_distinct(probes, row) for row in batch))
            if not values_differ and (values_differ := any(len(found) > 1 for found in problems)):
                warn(
                    "The trackers hold different parameter values at the same tick, so each is "
                    "measured against its own re-solve. Pass every parameter in the ticks, by name."
                )
            solutions = resolver.solve([values for found in problems for values in found])
            for row, found, own in zip(batch, problems, places):
                solved = [next(solutions) for _ in found]
                for builder, step, place in zip(builders, row, own):
                    if isinstance(step, Error):
                        builder.add_failure(step)
                    else:
                        builder.add(step, solved[place])
                bar.advance()
    runs = {name: builder.finish() for name, builder in zip(trackers, builders)}
    for name, result in runs.items():
        if 0 < len(result.failures) == len(result.error):
            warn(f"Every tick of {name!r} failed. The first: {result.failures[0].error}")
    return Comparison(runs)


def require_stream(ticks: Ticks) -> Ticks:
    if isinstance(ticks, str) or hasattr(ticks, "items") or not isinstance(ticks, Iterable):
        raise ParameterError(
            "ticks must be an iterable with one mapping for each tick, such as "
            f"({{b: value}} for value in stream). Got {type(ticks).__name__}."
        )
    return ticks


def _probes(trackers: Mapping[Any, Tracker]) -> list[Probe]:
    if not isinstance(trackers, Mapping) or not trackers:
        raise CompileError("compare takes a mapping from names to trackers, with at least one.")
    probes: dict[Any, Probe] = {}
    for name, tracker in trackers.items():
        if not isinstance(tracker, Tracker):
            raise CompileError(f"Expected a tracker from compile(), got {type(tracker).__name__}.")
        probe = Probe(tracker)
        for other_name, other in probes.items():
            if other.tracker is tracker:
                raise CompileError(
                    f"{other_name!r} and {name!r} are the same tracker. Compile one for each name."
                )
            if not probe.has_model_of(other):
                raise CompileError(
                    f"{other_name!r} and {name!r} track different models, so they cannot share "
                    "re-solves. Call run() on each."
                )
        probes[name] = probe
    return list(probes.values())


def batches(probes: list[Probe], ticks: Ticks) -> Iterator[list[Row]]:
    """Step many ticks back to back: a re-solve between two would flush the caches and slow them.

    The first batch is one tick, so that the constants found for it carry over to the rest.
    """
    batch: list[Row] = []
    held, last = 0, dict[Probe, Step]()
    for number, values in enumerate(ticks):
        row: Row = []
        for probe in probes:
            try:
                step = probe.tracker.step(values)
            except Error as error:
                row.append(without_traceback(error))
            else:
                row.append(step)
                held += probe.footprint(step, last.get(probe))
                last[probe] = step
        batch.append(row)
        if not number or len(batch) == _BATCH_TICKS or held > _BATCH_BYTES:
            yield batch
            batch.clear()
            held = 0
    if batch:
        yield batch


def _distinct(probes: list[Probe], row: Row) -> tuple[list[list[Any]], list[int]]:
    """Return the different sets of parameter values at one tick, and each tracker's among them."""
    found: list[list[Any]] = []
    places = []
    for probe, step in zip(probes, row):
        place = -1
        if isinstance(step, Step):
            values = probe.values(step)
            place = next((i for i, v in enumerate(found) if are_equal(v, values)), len(found))
            if place == len(found):
                found.append(values)
        places.append(place)
    return found, places


class Resolver:
    def __init__(self, reference: Reference, executor: Executor | None) -> None:
        self._reference, self._executor = reference, executor

    def solve(self, ticks: Sequence[list[Any]]) -> Iterator[Solved | Error]:
        """Yield each tick's solution, or the error that says why it has none."""
        if self._executor is None:
            yield from (_attempt(self._reference, values) for values in ticks)
            return
        size = len(ticks) // _MOST_TASKS + 1
        futures = [
            self._executor.submit(_solve_some, self._pickled, ticks[first : first + size])
            for first in range(0, len(ticks), size)
        ]
        try:
            for future in futures:
                yield from future.result()
        except BaseException:
            for future in futures:
                future.cancel()
            raise

    @cached_property
    def _pickled(self) -> bytes:
        return pickle.dumps(self._reference)


def without_traceback(error: Error) -> Error:
    """Return the error without its traceback, whose frames would keep a whole tick alive."""
    return copy.copy(error)


def _attempt(reference: Reference, values: list[Any]) -> Solved | Error:
    try:
        return reference.solve(values)
    except Error as error:
        return without_traceback(error)


def _solve_some(pickled: bytes, ticks: Sequence[list[Any]]) -> list[Solved | Error]:
    return [_attempt(_unpickled(pickled), values) for values in ticks]


@lru_cache(maxsize=1)
def _unpickled(pickled: bytes) -> Reference:
    """A worker keeps the model, so that CVXPY compiles it once and the times stay fair."""
    return pickle.loads(pickled)

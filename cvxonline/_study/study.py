"""Step entries through a stream, re-solve at every tick, and measure each against that."""

from collections.abc import Callable, Iterable, Mapping, Sized
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

from cvxonline._api.results import Step
from cvxonline._errors import CompileError, Error, warn
from cvxonline._input.tables import Ticks
from cvxonline._model.watching import ValueWatch
from cvxonline._optional import Progress
from cvxonline._study.builder import RunBuilder
from cvxonline._study.entries import Batch, Entry
from cvxonline._study.probe import Probe, are_equal
from cvxonline._study.resolver import Accuracy, Resolver
from cvxonline._study.results import Comparison, Run
from cvxonline._study.stream import Row, batches, is_closed_loop, values_for

_SHARED_LOOP = (
    "The ticks read the variables, which all entries write, so one entry drives the loop for all. "
    "To give each its own plant, pass the function and not its generator: compare(entries, plant)."
)
_OTHER_VARIABLES = (
    "The plant of {name!r} reads the variables of another entry's problem, so {name!r} does not "
    "drive it. Make all the entries from one problem."
)
_VALUES_DIFFER = (
    "The trackers hold different parameter values at the same tick, so each is measured against "
    "its own re-solve. Pass every parameter in the ticks, by name."
)


def run(
    tracker: Entry,
    ticks: Ticks | Callable[[], Ticks],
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
        tracker: From `compile`, or a `Batch` or a `Rule`.
        ticks: {parameter: array or DataFrame} with a row for each tick, any iterable of what
            `Tracker.step` takes, or a function that returns either. One item is read before each
            step, so a generator may refill a buffer, set `.value` or close a loop on `x.value`.
        executor: Any `concurrent.futures.Executor`, for the re-solves.
        progress: Whether to show a tqdm bar. Default: after two seconds, if tqdm is installed.
    """
    name = "batch" if isinstance(tracker, Batch) else "online"
    return compare({name: tracker}, ticks, executor=executor, progress=progress)[name]


def compare(
    trackers: Mapping[Any, Entry],
    ticks: Ticks | Callable[[], Ticks],
    *,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Do `run` for several trackers, `Batch` solves or `Rule`s of one model.

    They share the ticks and one set of re-solves. For a closed loop, pass a function as `ticks`:
    it is called once for each entry, which so drives a plant of its own. The entries may come from
    copies of a problem if the ticks are keyed by name. Example::

        entries = {"one step": co.compile(problem), "OSQP": co.Batch(problem, cp.OSQP)}
        runs = co.compare(entries, ticks)
        print(runs.summary())
        runs["one step"].error

    Raises:
        CompileError: The entries are of different models, or one is listed twice.
    """
    probes, runs = _probes(trackers), dict[Any, Run]()
    resolver = Resolver(next(iter(probes.values())).reference, executor)
    if is_closed_loop(ticks):
        rewinds = [probe.tracker._intake.rewinder() for probe in probes.values()]
        for name, probe in probes.items():
            for rewind in rewinds:
                rewind()
            others = [v for v in _variables(probes) if not probe.has_variable(v)]
            with ValueWatch(others) as watch:
                own = watch.during(values_for([probe], ticks()))  # type: ignore[operator]
                runs |= _measured({name: probe}, own, None, resolver, progress)
            if watch.was_read:
                warn(_OTHER_VARIABLES.format(name=name))
    else:
        values = values_for([*probes.values()], ticks)  # type: ignore[arg-type]
        rows = next(iter(probes.values())).table or ticks
        total = len(rows) if isinstance(rows, Sized) else None
        with ValueWatch(_variables(probes) if len(probes) > 1 else ()) as watch:
            runs = _measured(probes, watch.during(values), total, resolver, progress)
        if watch.was_read:
            warn(_SHARED_LOOP)
    for name, result in runs.items():
        if 0 < len(result.failures) == len(result.error):
            warn(f"Every tick of {name!r} failed. The first: {result.failures[0].error}")
    return Comparison(runs)


def _measured(
    named: dict[Any, Probe],
    ticks: Iterable[Any],
    total: int | None,
    resolver: Resolver,
    progress: bool | None,
) -> dict[Any, Run]:
    """Run the entries that share one stream."""
    probes, accuracy, values_differ = [*named.values()], Accuracy(), False
    builders = [RunBuilder(probe, accuracy) for probe in probes]
    with closing(Progress(progress, total, "tick")) as bar:
        for batch in batches(probes, ticks):
            problems, places = zip(*(_distinct(probes, row) for row in batch))
            if not values_differ and (values_differ := any(len(found) > 1 for found in problems)):
                warn(_VALUES_DIFFER)
            solutions = resolver.solve([values for found in problems for values in found])
            for row, found, own in zip(batch, problems, places):
                solved = [next(solutions) for _ in found]
                for builder, step, place in zip(builders, row, own):
                    if isinstance(step, Error):
                        builder.add_failure(step)
                    else:
                        builder.add(step, solved[place])
                bar.advance()
    return {name: builder.finish() for name, builder in zip(named, builders)}


def _probes(entries: Mapping[Any, Entry]) -> dict[Any, Probe]:
    if not isinstance(entries, Mapping) or not entries:
        raise CompileError("compare takes a mapping from names to trackers, with at least one.")
    probes: dict[Any, Probe] = {}
    for name, entry in entries.items():
        if not isinstance(entry, Entry):
            raise CompileError(
                f"Expected a tracker from compile(), got {type(entry).__name__}. For a CVXPY "
                "solve use Batch, and for an update of your own use Rule."
            )
        probe = Probe(entry)
        for other_name, other in probes.items():
            if other.tracker is probe.tracker:
                raise CompileError(
                    f"{other_name!r} and {name!r} are the same tracker. Compile one for each name."
                )
            if not probe.has_model_of(other):
                raise CompileError(
                    f"{other_name!r} and {name!r} track different models, so they cannot share "
                    "re-solves. Call run() on each."
                )
        probes[name] = probe
    has_feedback = any(probe.has_feedback for probe in probes.values())
    for probe in probes.values():
        probe.skips_readings |= has_feedback and not probe.has_feedback
    return probes


def _variables(probes: dict[Any, Probe]) -> list[Any]:
    return [variable for probe in probes.values() for variable in probe.layout.variables]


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

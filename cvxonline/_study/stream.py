"""Step some entries through one stream of ticks, in batches that are then re-solved."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from cvxonline._api.results import Step
from cvxonline._errors import Error, attempted
from cvxonline._input.tables import Ticks, Values, is_table
from cvxonline._study.probe import Probe

# One tick: what each entry's step returned or raised.
Row = list[Step | Error]

_BATCH_TICKS, _BATCH_BYTES = 128, 2**25


def is_closed_loop(ticks: Any) -> bool:
    return callable(ticks) and not isinstance(ticks, Iterable)


def values_for(probes: list[Probe], ticks: Ticks) -> Iterable[tuple[Values, ...]]:
    """Return each entry's values at each tick."""
    if is_table(ticks):
        return zip(*[probe.read_table(ticks) for probe in probes])
    return (tuple(probe.own_part(values) for probe in probes) for values in ticks)


def batches(probes: list[Probe], ticks: Iterable[tuple[Values, ...]]) -> Iterator[list[Row]]:
    """Step many ticks back to back: a solve between two would flush the caches and slow them.

    So a `Batch` beside a tracker waits for the end of the batch too. The first batch is one tick,
    so that the constants found for it carry over to the rest.
    """
    stepping = [probe for probe in probes if not probe.can_wait]
    steps: list[Callable[[Values], Any]] = [
        partial(probe.take, any(map(probe.has_leaves_of, stepping)))
        if stepping and probe.can_wait
        else probe.step
        for probe in probes
    ]
    batch: list[list[Any]] = []
    held, last = 0, dict[Probe, Step]()
    for number, values in enumerate(ticks):
        batch.append([attempted(step, own) for step, own in zip(steps, values)])
        for probe, step in zip(probes, batch[-1]):
            if isinstance(step, Step):
                held += probe.footprint(step, last.get(probe))
                last[probe] = step
        if not number or len(batch) == _BATCH_TICKS or held > _BATCH_BYTES:
            yield _finished(probes, batch)
            batch.clear()
            held = 0
    if batch:
        yield _finished(probes, batch)


def _finished(probes: list[Probe], batch: list[list[Any]]) -> list[Row]:
    for place, probe in enumerate(probes):
        with probe.tracker._intake.leaves_kept():
            for row in batch:
                if callable(row[place]):
                    row[place] = attempted(row[place])
    return batch

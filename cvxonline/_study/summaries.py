"""What `summary()` says about runs."""

from collections.abc import Callable, Mapping
from math import nan
from typing import Any

import numpy as np

from cvxonline._arrays import Array
from cvxonline._study.series import Series
from cvxonline._study.tables import Table, duration, number, table

_MOST_FAILURES = 3


def over_ticks(reduce: Callable[[Array], Any], values: Array) -> float:
    """Reduce the entries of the ticks that did not fail."""
    known = values[~np.isnan(values)]
    return float(reduce(known)) if len(known) else nan


def summarise(runs: Mapping[Any, Series]) -> Table:
    columns = [_figures(run) for run in runs.values()]
    rows = [["", *map(str, runs)]]
    rows += [[label, *(column[label] for column in columns)] for label in columns[0]]
    whose: dict[str, list[str]] = {}
    for name, run in runs.items():
        for note in _notes(run):
            whose.setdefault(note, []).append(str(name))
    notes = [
        note if len(names) == len(runs) else f"{', '.join(names)}: {note}"
        for note, names in whose.items()
    ]
    count = len(next(iter(runs.values())).error)
    return table(f"{count} tick{'s' * (count != 1)} against full re-solves", rows, notes)


def _figures(run: Series) -> dict[str, str]:
    def mean(values: Array) -> str:
        return number(over_ticks(np.mean, values))

    def largest(values: Array) -> str:
        return number(over_ticks(np.max, values))

    def last(values: Array) -> str:
        return number(over_ticks(lambda known: known[-1], values))

    tick, solve = (over_ticks(np.median, times) for times in (run.tick_time, run.solve_time))
    return {
        "error, mean": mean(run.error),
        "error, last": last(run.error),
        "Lemma 1 bound, mean": mean(run.bound),
        "live error_bound, mean": mean(run.error_bound),
        "Theorem 2 bound on the limit": number(run.asymptotic_bound),
        "error, sum": number(over_ticks(np.sum, run.error)),
        "Theorem 1 bound on the sum": last(run.cumulative_bound),
        "regret": last(run.regret) + " (infeasible)" * bool(run.infeasible.any()),
        "violation, largest": largest(run.violation),
        "Theorem 3 or 4 bound on regret": last(run.regret_bound),
        "contraction rho, largest": largest(run.contraction),
        "drift, largest": largest(run.drift),
        "path length": last(run.path_length),
        "gradient errors, sum E": last(run.cumulative_gradient_error),
        "prox errors, sum P": last(run.cumulative_prox_error),
        "tick time, median": duration(tick),
        "re-solve time, median": duration(solve),
        "speed-up": f"{solve / tick if tick else nan:,.1f}",
        "failed ticks": str(len(run.failures)),
    }


def _notes(run: Series) -> list[str]:
    notes = list(run._remarks)
    if run.infeasible.any():
        notes.append(
            f"The iterate is infeasible at {run.infeasible.sum()} of {len(run.error)} ticks, by up "
            f"to {over_ticks(np.max, run.violation):.3g}. A low regret there is not a gain. "
            "Raise prox_iters, or compile with feasible=True."
        )
    results: dict[str, list[str]] = {}
    for result, reason in run.unmet.items():
        results.setdefault(reason, []).append(result)
    for reason, names in results.items():
        verdict = "does not apply: it" if len(names) == 1 else "do not apply: each"
        notes.append(f"{', '.join(names)} {verdict} {reason}.")
    for tick, error in run.failures[:_MOST_FAILURES]:
        notes.append(f"Tick {tick} failed with {type(error).__name__}: {error}")
    if len(run.failures) > _MOST_FAILURES:
        notes.append(f"{len(run.failures) - _MOST_FAILURES} more are listed in failures.")
    return notes

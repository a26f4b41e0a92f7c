"""What `summary()` says, in tables that read well both in a terminal and in a notebook."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from math import isfinite, isnan, nan
from typing import Any

import numpy as np

from cvxonline._arrays import Array
from cvxonline._study.series import Series, over_ticks, short_names

_MOST_FAILURES = 3


class Table(str):
    """Plain text that a notebook shows as an HTML table."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def table(title: str, rows: Sequence[Sequence[str]], notes: Sequence[str]) -> Table:
    """The first row is the header, and the first column holds the labels."""
    rows = [[" ".join(cell.split()) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]
    lines.insert(1, "-" * (sum(widths) + 2 * len(widths) - 2))
    wrapped = [textwrap.fill(note, 100, subsequent_indent="  ") for note in notes]
    result = Table("\n".join([title, "", *lines, *[""] * bool(notes), *wrapped]))
    body = "".join(_html_row(row, "td" if place else "th") for place, row in enumerate(rows))
    remarks = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    # A notebook would otherwise read text between two dollar signs as mathematics.
    result._html = (
        f"<div class='tex2jax_ignore mathjax_ignore'><table><caption>{html.escape(title)}"
        f"</caption>{body}</table>{remarks}</div>"
    )
    return result


def number(value: float) -> str:
    return "-" if isnan(value) else f"{value:.3g}"


def duration(seconds: float) -> str:
    if not isfinite(seconds):
        return number(seconds)
    unit, size = ("us", 1e-6) if seconds < 9.995e-4 else ("ms", 1e-3) if seconds < 1 else ("s", 1)
    return f"{seconds / size:.3g} {unit}"


def _html_row(row: Sequence[str], tag: str) -> str:
    label = f"<th style='text-align:left'>{html.escape(row[0])}</th>"
    return f"<tr>{label}{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in row[1:])}</tr>"


def summarise(runs: Mapping[Any, Series]) -> Table:
    named = list(zip(short_names(runs), runs.values()))
    times = [over_ticks(np.median, run.tick_time) for run in runs.values()]
    batches = [
        (time, name) for time, (name, run) in zip(times, named) if run._is_batch and time > 0
    ]
    columns = [_figures(run) | _speed(run, min(batches, default=None)) for run in runs.values()]
    rows = [["", *short_names(runs)]]
    rows += [[label, *(column[label] for column in columns)] for label in columns[0]]
    whose: dict[str, list[str]] = {}
    for name, run in named:
        for note in _notes(run):
            whose.setdefault(note, []).append(name)
    notes = [
        note if len(names) == len(runs) else f"{', '.join(names)}: {note}"
        for note, names in whose.items()
    ]
    notes += _general_notes([*runs.values()], bool(batches))
    counts = sorted({len(run.error) for run in runs.values()})
    count = " to ".join(map(str, dict.fromkeys([counts[0], counts[-1]])))
    return table(f"{count} tick{'s' * (counts != [1])} against full re-solves", rows, notes)


def _speed(run: Series, fastest_batch: tuple[float, str] | None) -> dict[str, str]:
    tick, solve = (over_ticks(np.median, times) for times in (run.tick_time, run.solve_time))
    time, name = fastest_batch or (solve, "the cold reference")
    ratio = time / tick if tick else nan
    return {
        "tick time, median": duration(tick),
        "cold reference solve, median": duration(solve),
        f"speed-up over {name}": "-" if isnan(ratio) else f"{ratio:,.{1 + (ratio < 1)}f}",
        "capped ticks": "-" if run.status is None else str((run.status == "capped").sum()),
        "failed ticks": str(len(run.failures)),
    }


def _figures(run: Series) -> dict[str, str]:
    def mean(values: Array) -> str:
        return number(over_ticks(np.mean, values))

    def largest(values: Array) -> str:
        return number(over_ticks(np.max, values))

    def last(values: Array) -> str:
        return number(over_ticks(lambda known: known[-1], values))

    def error(value: float, count: int = 1) -> str:
        return number(value) + "*" * bool(run._is_unresolved(value / max(count, 1)))

    figures = {
        "started from": run.start,
        "error, at the start": error(run.start_error),
        "error, mean": error(over_ticks(np.mean, run.error)),
        "error, last": error(over_ticks(lambda known: known[-1], run.error)),
        "Lemma 1 bound, mean": mean(run.bound),
        "live error_bound, mean": mean(run.error_bound),
        "Theorem 2 bound on the limit": number(run.asymptotic_bound),
        "error, sum": error(over_ticks(np.sum, run.error), len(run.error) - len(run.failures)),
        "Theorem 1 bound on the sum": last(run.cumulative_bound),
        "objective, sum": f"{over_ticks(np.sum, run.objective):.6g}".replace("nan", "-")
        + " (partial)" * bool(np.isnan(run.objective).any()),
        "regret": last(run.regret) + " (infeasible)" * bool(run.infeasible.any()),
        "violation, largest": largest(run.violation),
        "Theorem 3 or 4 bound on regret": last(run.regret_bound),
        "contraction rho, largest": largest(run.contraction),
        "drift, largest": largest(run.drift),
        "path length": last(run.path_length),
        "gradient errors, sum E": last(run.cumulative_gradient_error),
        "prox errors, sum P": last(run.cumulative_prox_error),
    }
    return figures | {label: "-" for label in figures if run._is_batch and "bound" in label}


def _general_notes(runs: Sequence[Series], has_batch: bool) -> list[str]:
    notes = []
    if accuracy := [r.reference.accuracy for r in runs if r._is_unresolved(r.error).any()]:
        notes.append(
            f"An error with a * is below the reference's own accuracy, about {max(accuracy):.1g}, "
            "and so may be the reference's."
        )
    if not all(run._has_minimisers_of(runs[0]) for run in runs):
        notes.append(
            "The entries met different ticks, so each error and regret is against its own "
            "minimisers. In a closed loop, compare the sums of the objective."
        )
    elif len({run.start_error for run in runs if not isnan(run.start_error)}) > 1:
        notes.append("The entries started from different points. Give each the same x0=.")
    if not has_batch:
        notes.append(
            "The reference solves from cold, for accuracy. For the gain over a loop of "
            "problem.solve(), compare with a co.Batch."
        )
    return notes


def _notes(run: Series) -> list[str]:
    notes = list(run._remarks)
    if run.infeasible.any():
        notes.append(
            f"The iterate is infeasible at {run.infeasible.sum()} of {len(run.error)} ticks, by up "
            f"to {over_ticks(np.max, run.violation):.3g}. A low regret there is not a gain."
            + " Raise prox_iters, or compile with feasible=True."
            * (not np.isnan(run.step_size).all())
        )
    results: dict[str, list[str]] = {}
    for result, reason in () if run._is_batch else run.unmet.items():
        results.setdefault(reason, []).append(result)
    for reason, names in results.items():
        verdict = "does not apply: it" if len(names) == 1 else "do not apply: each"
        notes.append(f"{', '.join(names)} {verdict} {reason}.")
    for tick, error in run.failures[:_MOST_FAILURES]:
        notes.append(f"Tick {tick} failed with {type(error).__name__}: {error}")
    if len(run.failures) > _MOST_FAILURES:
        notes.append(f"{len(run.failures) - _MOST_FAILURES} more are listed in failures.")
    return notes

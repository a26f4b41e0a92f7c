"""The four panels of `Run.plot`."""

from functools import partial
from typing import Any

import numpy as np

from cvxonline._optional import require
from cvxonline._study.plots.panel import (
    GREY,
    Panel,
    Runs,
    Styled,
    legend,
    legends_above,
    new_axes,
    plain,
    styled,
)
from cvxonline._study.series import Series, moving_most

_MOST_PATHS = 3
# More runs than this are named once, beside the figure.
_MOST_NAMES = 3


def plot_runs(runs: Runs, axes: Any, variable: Any) -> Any:
    entries, panels = styled(runs), list[Panel]()
    names_apart = axes is None and len(runs) > _MOST_NAMES
    if axes is None:
        axes = new_axes(11 + 1.5 * names_apart, 7, 2, 2).ravel()
    drawings: list[Any] = [_errors, _regret, partial(_paths, variable), _times]
    for ax, draw in zip(np.ravel(axes), drawings):
        panels.append(Panel(ax))
        draw(panels[-1], entries)
        _label_ticks(ax, entries[0].run)
    if names_apart:
        labels = [plain(entry.label) for entry in entries]
        lines = [ax.plot([], [], color=entry.colour)[0] for entry in entries]
        legend(ax.figure, dict(zip(labels, lines)), loc="outside right upper")
        for panel in panels:
            panel.entries = {k: artist for k, artist in panel.entries.items() if k not in labels}
    legends_above(panels)
    return axes


def _has_dates(run: Series) -> bool:
    return hasattr(run.dates, "to_pydatetime") or hasattr(run.dates, "to_timestamp")


def _ticks(run: Series) -> Any:
    if not _has_dates(run):
        return np.arange(1, len(run.error) + 1)
    dates = run.dates.to_timestamp() if hasattr(run.dates, "to_timestamp") else run.dates
    return dates.tz_localize(None).to_numpy()


def _label_ticks(ax: Any, run: Series) -> None:
    if _has_dates(run):
        dates = require("matplotlib.dates", "plot")
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel("tick")


def _errors(panel: Panel, entries: list[Styled]) -> None:
    panel.ax.set(title="Tracking error", ylabel="distance to the minimiser", yscale="log")
    for label, run, colour in entries:
        panel.line(_ticks(run), run.error, label, colour, zorder=3)
    for _, run, colour in entries:
        line = partial(panel.line, _ticks(run))
        if len(entries) == 1:
            line(run.bound, "Lemma 1", "C1", "--", lw=1)
            line(run.error_bound, "live error_bound", "C2", "-", lw=0.8, alpha=0.7)
            line(np.full(len(run.error), run.asymptotic_bound), "Theorem 2, limit", "C3", ":")
        elif np.isfinite(run.bound).any():
            line(run.bound, None, colour, "--", lw=0.8, alpha=0.6)
            panel.explain("--", "Lemma 1")
        elif np.isfinite(run.error_bound).any():
            line(run.error_bound, None, colour, ":", lw=0.8, alpha=0.6)
            panel.explain(":", "live error_bound")
    if any(run._is_unresolved(run.error).any() for _, run, _ in entries):
        panel.shade_below(max(e.run.reference.accuracy for e in entries), "reference's accuracy")


def _regret(panel: Panel, entries: list[Styled]) -> None:
    ax = panel.ax
    ax.set(title="Dynamic regret", ylabel="regret so far")
    regrets = np.concatenate([run.regret[np.isfinite(run.regret)] for _, run, _ in entries])
    bounds = np.concatenate([run.regret_bound for _, run, _ in entries])
    # On a linear scale, a bound far above the regret would flatten it.
    is_far = (bounds[np.isfinite(bounds)] > 20 * np.abs(regrets).max(initial=0)).any()
    if is_far and regrets.min(initial=1) > 0:
        ax.set_yscale("log")
    for label, run, colour in entries:
        panel.line(
            _ticks(run), run.regret, label + " (infeasible)" * bool(run.infeasible.any()), colour
        )
    for _, run, colour in entries:
        if np.isfinite(run.regret_bound).any() and (not is_far or ax.get_yscale() == "log"):
            panel.line(_ticks(run), run.regret_bound, None, colour, "--", lw=1)
            panel.explain("--", "Theorem 3 or 4")
        if run.infeasible.any():
            panel.twins = panel.twins or [ax.twinx()]
            panel.twins[0].plot(_ticks(run), run.violation, ":", color=colour, lw=1)
            panel.explain(":", "violation (right axis)")
    for beside in panel.twins:
        beside.set(ylabel="constraint violation", ylim=(0, None))
        ax.set_zorder(beside.get_zorder() + 1)
        ax.patch.set_visible(False)


def _paths(variable: Any, panel: Panel, entries: list[Styled]) -> None:
    first, is_alone = entries[0].run, len(entries) == 1
    chosen = moving_most(first.reference, variable, _MOST_PATHS if is_alone else 1)
    for count, entry in enumerate(chosen):
        for label, run, colour in entries:
            label, colour = (entry.name, f"C{count}") if is_alone else (label, colour)
            panel.line(_ticks(run), entry.of(run._paths), label, colour)
    for entry in chosen:
        for run, colour in _references(entries):
            panel.line(_ticks(run), entry.of(run.reference), None, colour, "--", lw=0.9)
    panel.explain("--", "minimiser")
    name = plain(chosen[0].name) if len(chosen) == 1 else "value"
    panel.ax.set(title="Iterate against minimiser", ylabel=name)


def _references(entries: list[Styled]) -> list[tuple[Series, Any]]:
    """In a closed loop each run has minimisers of its own, which then take its colour."""
    first = entries[0].run
    if all(run._has_minimisers_of(first) for _, run, _ in entries):
        return [(first, GREY)]
    return [(run, colour) for _, run, colour in entries]


def _times(panel: Panel, entries: list[Styled]) -> None:
    panel.ax.set(title="Time per tick", ylabel="seconds", yscale="log")
    for label, run, colour in entries:
        panel.line(_ticks(run), run.tick_time, label, colour, lw=1)
    first = entries[0].run
    panel.line(_ticks(first), first.solve_time, "cold reference", GREY, "--", lw=0.9)

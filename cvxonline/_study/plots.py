"""The four panels of `Run.plot`."""

from collections.abc import Mapping
from math import ceil
from typing import Any

import numpy as np

from cvxonline._arrays import Array
from cvxonline._study.optional import require
from cvxonline._study.series import Series

Runs = Mapping[Any, Series]

_MOST_PATHS = 3
_BATCH = "0.25"


def plot_runs(runs: Runs, axes: Any, variable: Any) -> Any:
    if axes is None:
        pyplot = require("matplotlib.pyplot", "plot")
        axes = pyplot.subplots(2, 2, figsize=(11, 7), layout="constrained")[1].ravel()
    panels = [_errors, _regret, lambda panel, runs: _paths(panel, runs, variable), _times]
    for ax, draw in zip(np.ravel(axes), panels):
        draw(panel := Panel(ax), runs)
        ax.set_xlabel("tick")
        panel.finish()
    return axes


class Panel:
    """Axes with a legend that shows any name as it is, even one that starts with an underscore."""

    def __init__(self, ax: Any) -> None:
        self.ax = ax
        self.twins: list[Any] = []
        self._entries: list[tuple[Any, str]] = []

    def line(self, values: Array, label: Any, colour: str, style: str = "-", **looks: Any) -> None:
        """Draw one value for each tick. A line with no finite value is left out."""
        shown = np.where(np.isfinite(values), values, np.nan)
        if self.ax.get_yscale() == "log":
            shown[shown <= 0] = np.nan
        if not np.isnan(shown).all():
            ticks = np.arange(1, len(values) + 1)
            (line,) = self.ax.plot(ticks, shown, style, color=colour, **{"lw": 1.3, **looks})
            self.name(line, label)

    def name(self, artist: Any, label: Any) -> None:
        if label is not None:
            artist.set_label(plain(label))
            self._entries.append((artist, plain(label)))

    def finish(self) -> None:
        self.ax.grid(alpha=0.25)
        if self._entries:
            artists, labels = zip(*self._entries)
            columns = 3 if max(map(len, labels)) < 17 else 2
            legend = self.ax.legend(
                artists, ["-"] * len(labels), fontsize="small", loc="upper center", ncols=columns
            )
            for ax in (self.ax, *self.twins):
                _make_room(ax, 0.04 + 0.09 * ceil(len(labels) / columns))
            for text, label in zip(legend.get_texts(), labels):
                text.set_text(label)


def plain(name: Any) -> str:
    """Return a name that Matplotlib will not read as mathematics."""
    return " ".join(str(name).split()).replace("$", r"\$")


def _make_room(ax: Any, share: float) -> None:
    """Raise the top of the axes by a share of their height, to keep the legend off the data."""
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    (top,) = scale.inverted().transform(np.array([high + share * (high - low)]))
    ax.set_ylim(top=top, auto=None)


def _coloured(runs: Runs) -> list[tuple[Any, Series, str]]:
    return [(name, run, f"C{place}") for place, (name, run) in enumerate(runs.items())]


def _errors(panel: Panel, runs: Runs) -> None:
    panel.ax.set(title="Tracking error", ylabel="distance to the minimiser", yscale="log")
    styles = {}
    for name, run, colour in _coloured(runs):
        panel.line(run.error, name, colour, zorder=3)
        if len(runs) == 1:
            panel.line(run.bound, "Lemma 1", "C1", "--", lw=1)
            panel.line(run.error_bound, "live error_bound", "C2", "-", lw=0.8, alpha=0.7)
            panel.line(np.full(len(run.error), run.asymptotic_bound), "Theorem 2, limit", "C3", ":")
        elif np.isfinite(run.bound).any():
            panel.line(run.bound, None, colour, "--", lw=0.8, alpha=0.6)
            styles["--"] = "Lemma 1"
        elif np.isfinite(run.error_bound).any():
            panel.line(run.error_bound, None, colour, ":", lw=0.8, alpha=0.6)
            styles[":"] = "live error_bound"
    for style, label in styles.items():
        panel.name(panel.ax.plot([], [], style, color=_BATCH, lw=0.8)[0], label)


def _regret(panel: Panel, runs: Runs) -> None:
    ax = panel.ax
    ax.set(title="Dynamic regret", ylabel="regret so far")
    regrets = np.concatenate([run.regret[np.isfinite(run.regret)] for run in runs.values()])
    bounds = np.concatenate([run.regret_bound for run in runs.values()])
    # On a linear scale, a bound far above the regret would flatten it.
    is_far = (bounds[np.isfinite(bounds)] > 20 * np.abs(regrets).max(initial=0)).any()
    if is_far and regrets.min(initial=1) > 0:
        ax.set_yscale("log")
    beside = None
    for name, run, colour in _coloured(runs):
        whose = f"{name}: " * (len(runs) > 1)
        panel.line(run.regret, f"{name}{' (infeasible)' * bool(run.infeasible.any())}", colour)
        if not is_far or ax.get_yscale() == "log":
            panel.line(run.regret_bound, f"{whose}Theorem 3 or 4", colour, "--", lw=1)
        if run.infeasible.any():
            beside = beside or ax.twinx()
            ticks = np.arange(1, len(run.error) + 1)
            (line,) = beside.plot(ticks, run.violation, ":", color=colour, lw=1)
            panel.name(line, f"{whose}violation (right axis)")
    if beside is not None:
        panel.twins.append(beside)
        beside.set(ylabel="constraint violation", ylim=(0, None))
        ax.set_zorder(beside.get_zorder() + 1)
        ax.patch.set_visible(False)


def _paths(panel: Panel, runs: Runs, variable: Any) -> None:
    first = next(iter(runs.values())).reference
    places = range(len(first.arrays)) if variable is None else [first.find(variable)]
    entries = []
    for place in places:
        path = first.arrays[place].real
        spread = np.fmax.reduce(path, initial=-np.inf) - np.fmin.reduce(path, initial=np.inf)
        for flat in np.argsort(-np.ravel(spread), kind="stable")[:_MOST_PATHS]:
            index = tuple(map(int, np.unravel_index(flat, path.shape[1:])))
            entries.append((-spread[index], place, index))
    chosen = sorted(entries)[: _MOST_PATHS if len(runs) == 1 else 1]
    names = []
    for count, (_, place, index) in enumerate(chosen):
        part = "Re " * np.iscomplexobj(first.arrays[place])
        names.append(f"{part}{first.names[place]}{list(index) if index else ''}")
        for name, run, colour in _coloured(runs):
            label, colour = (names[-1], f"C{count}") if len(runs) == 1 else (name, colour)
            panel.line(_entry(run._paths.arrays[place], index), label, colour)
        label = "batch" if count == len(chosen) - 1 else None
        panel.line(_entry(first.arrays[place], index), label, _BATCH, "--", lw=0.9)
    panel.ax.set(
        title="Online against batch", ylabel=plain(names[0]) if len(names) == 1 else "value"
    )


def _entry(path: Array, index: tuple[int, ...]) -> Array:
    return np.moveaxis(path.real, 0, -1)[index]


def _times(panel: Panel, runs: Runs) -> None:
    panel.ax.set(title="Time per tick", ylabel="seconds", yscale="log")
    for name, run, colour in _coloured(runs):
        panel.line(run.tick_time, name, colour, lw=1)
    panel.line(next(iter(runs.values())).solve_time, "batch", _BATCH, lw=1)

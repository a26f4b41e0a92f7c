"""Axes whose legend shows any name as it is, and covers no data."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from cvxonline._arrays import Array
from cvxonline._optional import require
from cvxonline._study.series import Series, short_names

Runs = Mapping[Any, Series]

GREY = "0.25"
# Past this many, numbers as names get shades in their order. A legend may fill this share of axes.
_FEW_RUNS, _MOST_HEIGHT = 10, 0.4
_LETTERS_ACROSS, _HANDLE_LETTERS = 66, 8


class Styled(NamedTuple):
    label: str
    run: Series
    colour: Any


def styled(runs: Runs) -> list[Styled]:
    """Give each run its label, and a colour that no other has."""
    colours: Any = [f"C{place}" for place in range(len(runs))]
    if len(runs) > _FEW_RUNS:
        maps = require("matplotlib", "plot").colormaps
        if all(isinstance(name, Real) for name in runs):
            ranks = np.argsort(np.argsort(list(runs)))
            colours = maps["turbo"](0.05 + 0.9 * ranks / ranks.max())
        elif len(runs) <= maps["tab20"].N:
            colours = maps["tab20"].colors[::2] + maps["tab20"].colors[1::2]
        else:
            colours = maps["turbo"](np.linspace(0, 1, len(runs)))
    return [*map(Styled, short_names(runs), runs.values(), colours)]


def new_axes(width: float, height: float, *grid: int) -> Any:
    pyplot = require("matplotlib.pyplot", "plot")
    return pyplot.subplots(*grid, figsize=(width, height), layout="constrained")[1]


def plain(name: Any) -> str:
    """Return a name that Matplotlib will not read as mathematics."""
    return " ".join(str(name).split()).replace("$", r"\$")


class Panel:
    def __init__(self, ax: Any) -> None:
        self.ax = ax
        self.twins: list[Any] = []
        self.entries: dict[str, Any] = {}
        ax.grid(alpha=0.25)

    def line(
        self, x: Any, y: Array, label: Any, colour: Any, style: str = "-", **looks: Any
    ) -> None:
        """A line with no finite value is left out. Lines that share a label are listed once."""
        shown = np.where(np.isfinite(y), y, np.nan)
        if self.ax.get_yscale() == "log":
            shown[shown <= 0] = np.nan
        if not np.isnan(shown).all():
            (line,) = self.ax.plot(x, shown, style, color=colour, **{"lw": 1.3, **looks})
            self.name(line, label)

    def name(self, artist: Any, label: Any) -> None:
        if label is not None:
            artist.set_label(plain(label))
            self.entries.setdefault(plain(label), artist)

    def explain(self, style: str, label: str) -> None:
        """Say what a style of line means, whatever its colour."""
        if plain(label) not in self.entries:
            self.name(self.ax.plot([], [], style, color=GREY, lw=0.9)[0], label)

    def shade_below(self, level: float, label: str) -> None:
        low, high = self.ax.get_ylim()
        if level > low:
            self.name(self.ax.axhspan(low, level, color="0.9", lw=0, zorder=0), label)
            self.ax.set_ylim(low, max(high, 2 * level))

    def legend_beside(self) -> None:
        legend(self.ax, self.entries, loc="upper left", bbox_to_anchor=(1.01, 1))


def legend(owner: Any, entries: Mapping[str, Any], **where: Any) -> Any:
    """The labels are set afterwards, since Matplotlib drops those that start with an underscore."""
    made = owner.legend([*entries.values()], ["-"] * len(entries), fontsize="small", **where)
    for text, label in zip(made.get_texts(), entries):
        text.set_text(label)
    return made


def legends_above(panels: Sequence[Panel]) -> None:
    """Put each legend at the top of its axes, and raise their limit until the data are below it."""
    panels = [panel for panel in panels if panel.entries]
    for panel in panels:
        columns = max(_LETTERS_ACROSS // (max(map(len, panel.entries)) + _HANDLE_LETTERS), 1)
        legend(panel.ax, panel.entries, loc="upper center", ncols=columns).set_in_layout(False)
    for figure in {panel.ax.figure.canvas.figure for panel in panels}:
        figure.draw_without_rendering()
    for panel in panels:
        box, frame = panel.ax.get_legend().get_window_extent(), panel.ax.get_window_extent()
        share = (frame.y1 - box.y0) / frame.height + 0.02
        if share > _MOST_HEIGHT or box.width > frame.width:
            panel.legend_beside()
        else:
            for ax in (panel.ax, *panel.twins):
                _free_top(ax, share)


def _free_top(ax: Any, share: float) -> None:
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    (top,) = scale.inverted().transform(np.array([low + (high - low) / (1 - share)]))
    ax.set_ylim(top=min(top, np.finfo(float).max), auto=None)

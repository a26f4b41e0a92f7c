"""Iterates chasing the minimiser, in the plane of two entries."""

from typing import Any

import numpy as np

from cvxonline._errors import ParameterError
from cvxonline._study.plots.panel import GREY, Panel, Runs, new_axes, plain, styled
from cvxonline._study.series import Coordinate, moving_most

_MOST_LINKS = 24


def plot_plane(runs: Runs, axes: Any, variable: Any, entries: Any) -> Any:
    first = next(iter(runs.values()))
    if entries is None:
        pair = sorted(moving_most(first.reference, variable, 2))
    elif variable is None and len(first.reference.names) > 1:
        raise ParameterError("Say whose entries these are, with variable=.")
    else:
        place = 0 if variable is None else first.reference.find(variable)
        pair = [Coordinate.at(first.reference, place, index) for index in entries]
    if len(pair) != 2:
        raise ParameterError(f"A plane needs two entries, but there are {len(pair)}.")
    panel = Panel(new_axes(7.5, 5) if axes is None else axes)
    ax, is_shared = panel.ax, all(run._has_minimisers_of(first) for run in runs.values())
    for label, run, colour in styled(runs):
        path, best = (
            np.array([e.of(paths) for e in pair]) for paths in (run._paths, run.reference)
        )
        panel.line(path[0], path[1], label, colour, "o-", ms=2.5, lw=1)
        if run is first or not is_shared:
            panel.line(best[0], best[1], None, GREY if is_shared else colour, "--", lw=1, zorder=3)
        some = slice(0, None, len(run.error) // _MOST_LINKS + 1)
        ax.plot(*np.stack([path[:, some], best[:, some]], 1), color=colour, lw=0.5, alpha=0.5)
        ax.plot(*path[:, :1], "s", color=colour, ms=7, mfc="none")
    panel.explain("--", "minimiser")
    panel.name(ax.plot([], [], color=GREY, lw=0.5, alpha=0.5)[0], "error at a tick")
    panel.name(ax.plot([], [], "s", color=GREY, ms=7, mfc="none")[0], "first tick")
    ax.set(title="Iterates and minimisers", xlabel=plain(pair[0].name), ylabel=plain(pair[1].name))
    panel.legend_beside()
    return ax

"""The mean error of several runs, against the option that their names stand for."""

from numbers import Real
from typing import Any

import numpy as np

from cvxonline._compiler.options import count
from cvxonline._errors import as_parameter_error
from cvxonline._study.plots.panel import Panel, Runs, new_axes, plain, styled
from cvxonline._study.series import over_ticks

# Values that span more than this factor get a logarithmic axis.
_WIDE_SPAN = 20


def plot_against(runs: Runs, option: str, axes: Any, after: int) -> Any:
    """Runs that are named by numbers make a curve, and any others are levels across it."""
    with as_parameter_error():
        after = count("after", after, least=0)
    panel = Panel(new_axes(7.5, 4) if axes is None else axes)
    ax, entries = panel.ax, dict(zip(runs, styled(runs)))
    title = f"Mean error after tick {after}" if after else "Mean error"
    ax.set(title=title, xlabel=plain(option), ylabel="distance to the minimiser", yscale="log")

    def means(names: list[Any], field: str) -> Any:
        return np.array([over_ticks(np.mean, getattr(runs[n], field)[after:]) for n in names])

    if names := sorted(n for n in runs if isinstance(n, Real) and not isinstance(n, bool)):
        places, joined = np.array(names, float), "-"
        if places[0] > 0 and places[-1] > _WIDE_SPAN * places[0]:
            ax.set_xscale("log")
    else:
        names, places, joined = list(runs), np.arange(len(runs), dtype=float), ""
        ax.set_xticks(places, [plain(e.label) for e in entries.values()], rotation=30, ha="right")
    panel.line(places, means(names, "error"), "error", "C0", f"o{joined}")
    panel.line(places, means(names, "bound"), "Lemma 1", "C1", f"s{2 * joined}", lw=1, ms=4)
    others = [name for name in runs if name not in names]
    for number, (name, level) in enumerate(zip(others, means(others, "error")), 2):
        panel.line(places[[0, -1]], np.full(2, level), entries[name].label, f"C{number}", ":")
    panel.shade_below(max(run.reference.accuracy for run in runs.values()), "reference's accuracy")
    panel.legend_beside()
    return ax

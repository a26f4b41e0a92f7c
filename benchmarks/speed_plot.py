"""Draw error against time per tick: a panel for each workload of the speed benchmark."""

import math

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

ERROR_FLOOR = 1e-8  # below this the reference's own error is what is measured
FRONTIERS = {
    "cvxonline, steps = 1, 2, 4, ...": (("default", "steps"), "#0072b2"),
    "cvxonline, tol": (("tol",), "#009e73"),
}
PEERS = {
    "by hand": ("one step by hand", "x", "black"),
    "CLARABEL": ("CVXPY, Clarabel", "s", "#d55e00"),
    "OSQP": ("CVXPY, OSQP", "^", "#d55e00"),
    "SCS": ("CVXPY, SCS", "v", "#d55e00"),
    "CVXPYgen": ("CVXPYgen", "D", "#e69f00"),
    "direct DAQP": ("hand-built DAQP solve", "*", "#cc79a7"),
    "tvopt": ("tvopt", "+", "#666666"),
}


def draw(results, path):
    columns = min(len(results), 5)
    rows = math.ceil(len(results) / columns)
    figure = Figure(figsize=(max(2.6 * columns, 11), 2.7 * rows + 1.2), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    legend = {}
    for panel, (name, row) in zip(panels, results.items()):
        _draw_panel(panel, name, row)
        legend |= {line.get_label(): line for line in panel.lines}
    for panel in panels[len(results) :]:
        panel.set_visible(False)
    figure.supxlabel("median time per tick (µs)")
    figure.supylabel(f"relative error (floor {ERROR_FLOOR:g})")
    figure.legend(handles=list(legend.values()), loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=130)


def _draw_panel(panel, name, row):
    points = {
        label: (1e6 * result.time, max(result.error, ERROR_FLOOR))
        for label, result in row.items()
        if result.errors
    }
    for caption, (prefixes, color) in FRONTIERS.items():
        if frontier := sorted(xy for label, xy in points.items() if label.startswith(prefixes)):
            panel.plot(*zip(*frontier), "o-", color=color, markersize=4, label=caption)
    for label, (caption, marker, color) in PEERS.items():
        if label in points:
            panel.plot(*points[label], marker, color=color, markersize=7, label=caption)
    panel.set(title=name, xscale="log", yscale="log")
    panel.xaxis.set_minor_formatter(NullFormatter())
    panel.grid(alpha=0.25)

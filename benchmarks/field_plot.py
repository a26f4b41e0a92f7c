"""Draw each field model's speed-up: for the same answers, and for one step with its error."""

from statistics import geometric_mean

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

# Each series: its key among a model's figures, its caption, its colour and its marker.
SERIES = (
    ("warm", 'solve(method="warm")', "#1f6fb2", "o"),
    ("auto", 'tracker, tol="auto"', "#2a8c6a", "s"),
    ("step", "tracker, one step", "#e08a1e", "D"),
)


def draw(models, path):
    """``models`` maps each name to its speed-ups by those keys, and to one step's "error"."""
    names = sorted(models, key=lambda name: models[name]["warm"])
    figure = Figure(figsize=(9, 1.5 + 0.24 * max(len(names), 8)), layout="constrained")
    speed, error = figure.subplots(1, 2, sharey=True, width_ratios=[7, 2])
    for place, (key, caption, color, marker) in enumerate(SERIES):
        values = [models[name][key] for name in names]
        label = f"{caption}: {geometric_mean(values):.1f}x"
        rows = [row + 0.2 * (1 - place) for row in range(len(names))]  # so that none is hidden
        speed.semilogx(values, rows, marker, color=color, markersize=5, label=label)
    speed.set_yticks(range(len(names)), names)
    speed.axvline(1, color="#444444", linewidth=1)
    speed.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    speed.xaxis.set_major_formatter("{x:g}x")
    speed.xaxis.set_minor_formatter(NullFormatter())
    speed.set_title("Speed-up over CVXPY's fastest warm re-solve", loc="left", weight="bold")
    figure.legend(loc="outside lower center", title="Geometric mean", ncols=3, frameon=False)
    speed.grid(axis="y", color="#e8e8e8")
    percents = [100 * models[name]["error"] for name in names]
    bars = error.barh(range(len(names)), percents, color=SERIES[2][2])
    error.bar_label(bars, fmt="{:.0f}%", padding=3)
    error.set(xticks=[], xmargin=0.25)
    error.set_title("One step's error", loc="left", weight="bold")
    error.spines["bottom"].set_visible(False)
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(axis="y", length=0)
    figure.savefig(path, dpi=110)

"""Rebalance ten stocks every trading day for five years, and compare with problem.solve().

Each day's problem is long-only Markowitz with a cost on turnover. Its parameters are the rolling
mean and covariance of the returns, and yesterday's holdings.

Data: daily returns from February 2013 to February 2018, from Kaggle's "S&P 500 stock data"
(camnugent/sandp500), as shipped in river.datasets.SP500Stocks.
"""

import argparse
from pathlib import Path
from time import perf_counter

import cvxpy as cp
import numpy as np

import cvxonline as co

try:
    from matplotlib.figure import Figure
    from river.datasets import SP500Stocks
except ImportError as error:
    raise SystemExit(f"{error}. Install the examples extra: pip install '.[examples]'") from None

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--ticks", type=int, help="trading days to run (default: all)")
parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
args = parser.parse_args()

# The data: one row a day, in percent.
rows = [row for row, _ in SP500Stocks()]
stocks, returns = list(rows[0]), np.array([list(row.values()) for row in rows])
n, WINDOW, TURN = len(stocks), 120, 100
days = range(WINDOW, len(returns) + 1)[: args.ticks]
windows = [returns[day - WINDOW : day] for day in days]
estimates = [(recent.mean(axis=0), np.cov(recent.T)) for recent in windows]

# The model is ordinary CVXPY.
RISK_AVERSION, TURNOVER_COST = 0.5, 0.01
w = cp.Variable(n, name="w")
mean = cp.Parameter(n, name="mean")
covariance = cp.Parameter((n, n), PSD=True, name="covariance")
held = cp.Parameter(n, name="held")
utility = (
    mean @ w - RISK_AVERSION * cp.quad_form(w, covariance) - TURNOVER_COST * cp.norm1(w - held)
)
problem = cp.Problem(cp.Maximize(utility), [cp.sum(w) == 1, w >= 0])


def solve_in_full(tick):
    """Return the optimal holdings and utility, and the times to set the values and to solve."""
    started = perf_counter()
    for parameter, value in tick.items():
        parameter.value = value
    assigned = perf_counter()
    best = problem.solve()
    return w.value, best, assigned - started, perf_counter() - assigned


def measure(**options):
    holdings, steps, solves = np.full(n, 1 / n), [], []
    tracker = co.compile(problem, x0={w: holdings}, **options)
    # The two take turns, so that a busy spell of the machine slows both.
    for first in range(0, len(days), TURN):
        ticks = []
        for mu, sigma in estimates[first : first + TURN]:
            ticks.append({mean: mu, covariance: sigma, held: holdings})
            steps.append(tracker.step(ticks[-1]))
            holdings = steps[-1][w]
        solves += map(solve_in_full, ticks)
    optimal, utilities, setter_times, solve_times = zip(*solves)
    holdings = np.array([step[w] for step in steps])
    return {
        "holdings": holdings,
        "error": np.linalg.norm(holdings - optimal, axis=1),
        "loss": np.mean(utilities) - np.mean([step.objective for step in steps]),
        "tick": 1e6 * np.median([step.time for step in steps]),
        "native": np.mean([step.is_native for step in steps]),
        "setters": 1e6 * np.median(setter_times),
        "solve": 1e6 * np.median(solve_times),
    }


print(f"{n} stocks, {len(returns)} days of returns, {len(days)} ticks on a {WINDOW}-day window\n")
print(
    f"{'':11}{'tick':>10}{'in C':>6}{'re-solve':>12}{'speed-up':>10}"
    f"{'median error':>14}{'max error':>11}"
)
ACCURATE, runs = 'tol="auto"', {}
for name, options in {ACCURATE: {"tol": "auto"}, "one step": {"steps": 1}}.items():
    run = runs[name] = measure(**options)
    tick, solve = run["tick"], run["solve"]
    print(
        f"{name:11}{tick:7.1f} us{run['native']:6.0%}{solve:9.0f} us{solve / tick:9.0f}x"
        f"{np.median(run['error']):14.1e}{run['error'].max():11.1e}"
    )
print(f"\nOne step gives up {100 * runs['one step']['loss']:.2f} basis points of utility a day.")
print(f"Times are medians. The re-solve is problem.solve() ({problem.solver_stats.solver_name}).")
setters = runs[ACCURATE]["setters"]
print(
    f"A tick includes checking its input. CVXPY's setters would add {setters:.0f} us to a re-solve."
)
print("The error is the distance to its weights, which sum to 1, and includes its own tolerance.")

# The figure: what is held, how far it is from optimal, and what it costs to compute.
figure = Figure(figsize=(11.5, 3.8), layout="constrained")
axes = figure.subplot_mosaic([["holdings", "error"], ["holdings", "time"]], width_ratios=[8, 5])
colors = {ACCURATE: "#1f6fb2", "one step": "#e08a1e", "re-solve": "#8c8c8c"}

ax = axes["holdings"]
palette = "#22384f #3f6b8f #7fa9c9 #c3dbe8 #3d8f86 #9ccbb5 #efdca8 #e0a458 #c8664b #7d3c4a"
ax.stackplot(days, 100 * runs[ACCURATE]["holdings"].T, labels=stocks, colors=palette.split())
ax.set(xlabel="trading day", ylabel="share of the portfolio (%)", ylim=(0, 100), xmargin=0)
ax.set_title("Optimal holdings, one tick a day", loc="left", weight="bold")
ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), reverse=True, frameon=False, handlelength=1)

ax = axes["error"]
for name, run in runs.items():
    # Some days are solved to rounding error. They are drawn on the floor of the plot.
    ax.semilogy(days, run["error"].clip(1e-6), ".", markersize=2, color=colors[name], label=name)
ax.set(xlabel="trading day", xmargin=0, ylim=(5e-7, 1))
ax.set_yticks([1e-6, 1e-4, 1e-2, 1], ["≤ 1e-6", "1e-4", "1e-2", "1"])
ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, markerscale=5, handlelength=0)
ax.set_title("Distance to the re-solve's weights", loc="left", weight="bold")

ax = axes["time"]
times = [run["tick"] for run in runs.values()] + [runs[ACCURATE]["solve"]]
bars = ax.barh(list(colors), times, color=colors.values())
ax.bar_label(bars, fmt=lambda time: f"{time:,.{int(time < 100)}f} µs", padding=4)
ax.set(xticks=[], xmargin=0.25)
ax.invert_yaxis()
ax.set_title("Median time a day", loc="left", weight="bold")

for ax in figure.axes:
    ax.spines[["top", "right"]].set_visible(False)
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "portfolio.png")
print(f"Saved {args.out / 'portfolio.png'}")

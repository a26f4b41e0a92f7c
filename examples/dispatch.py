"""Dispatch a grid through a day, and read each bus's price from the dual values.

Every five minutes, a DC optimal power flow meets the load at least cost. While no line is full,
power costs the same everywhere. At the peaks some lines fill, and the prices part.

Data: PYPOWER's 30-bus case, which derives from the University of Washington's test case archive,
as shipped in pandapower. The load profile is made up.
"""

import argparse
from pathlib import Path
from time import perf_counter

import cvxpy as cp
import numpy as np

import cvxonline  # noqa: F401  (adds method="warm" to Problem.solve)

try:
    import pandas as pd
    from matplotlib.figure import Figure
    from pandapower.networks import case30
except ImportError as error:
    raise SystemExit(f"{error}. Install the examples extra: pip install '.[examples]'") from None

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--ticks", type=int, default=288, help="ticks to spread over the day")
parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
args = parser.parse_args()

# The grid, in MW, radians and the case's own money for a MWh. All its buses are at 135 kV.
net = case30()
at, lines, kv = np.eye(len(net.bus)), net.line, net.bus["vn_kv"].iloc[0]
incidence = at[lines["from_bus"]] - at[lines["to_bus"]]
susceptance = (kv**2 / (lines["x_ohm_per_km"] * lines["length_km"])).to_numpy()
capacity = (3**0.5 * kv * lines["max_i_ka"]).to_numpy()
costs = net.poly_cost
units = pd.DataFrame([net[kind].loc[k] for kind, k in zip(costs["et"], costs["element"])])

hours = 24 * np.arange(args.ticks) / args.ticks
morning, evening = (np.exp(-(((hours - peak) / 2.5) ** 2)) for peak in (9, 18.5))
loads = np.outer(0.85 + 0.4 * morning + 0.485 * evening, net.load["p_mw"] @ at[net.load["bus"]])

# The model is ordinary CVXPY. The multiplier of a bus's balance is the price of power there.
power, angle = cp.Variable(len(units), name="power"), cp.Variable(len(at), name="angle")
load = cp.Parameter(len(at), name="load")
flow = cp.multiply(susceptance, incidence @ angle)
balance = load + incidence.T @ flow == at[units["bus"]].T @ power
limits = [cp.abs(flow) <= capacity, power >= 0, power <= units["max_p_mw"].to_numpy()]
linear, quadratic = costs[["cp1_eur_per_mw", "cp2_eur_per_mw2"]].to_numpy().T
cost = linear @ power + quadratic @ cp.square(power)
problem = cp.Problem(cp.Minimize(cost), [balance, angle[0] == 0, *limits])


def run_the_day(**keywords):
    """Return the prices, the lines' loading, the cost, and the time to solve and read prices."""
    record = []
    for load.value in loads:
        started = perf_counter()
        problem.solve(solver=cp.CLARABEL, **keywords)
        prices = balance.dual_value
        seconds = perf_counter() - started
        record.append((prices, abs(flow.value) / capacity, problem.value, seconds))
    return dict(zip(["prices", "loading", "cost", "time"], map(np.array, zip(*record))))


runs = {"solve()": run_the_day(), "warm": run_the_day(method="warm")}
plain, warm = runs.values()

print(f"{'':9}{'cost of the day':>17}{'highest price':>15}{'median time':>14}")
for name, run in runs.items():
    print(
        f"{name:9}{24 * run['cost'].mean():17.2f}{run['prices'].max():15.4f}"
        f"{1e6 * np.median(run['time']):11.0f} us"
    )
is_full = warm["loading"] > 0.9999
print(f"\nA line is full in {is_full.any(axis=1).sum()} of {args.ticks} ticks.")
print(
    f"The prices differ from CVXPY's by at most {abs(warm['prices'] - plain['prices']).max():.1e}."
)

figure = Figure(figsize=(9, 5.5), layout="constrained")
prices, loading = figure.subplots(2, sharex=True, height_ratios=[3, 2])
theirs = prices.plot(hours, plain["prices"], color="#c4c4c4", lw=4)
ours = prices.plot(hours, warm["prices"], color="#1f6fb2", lw=1)
prices.legend([theirs[0], ours[0]], ["solve()", 'solve(method="warm")'], frameon=False)
prices.set(ylabel="price of a MWh", xmargin=0)
prices.set_title("The price at each of 30 buses", loc="left", weight="bold")

loading.plot(hours, 100 * warm["loading"], color="#dddddd", lw=1)
for line in np.flatnonzero(is_full.any(axis=0)):
    name = f"bus {lines['from_bus'].iloc[line] + 1} to {lines['to_bus'].iloc[line] + 1}"
    loading.plot(hours, 100 * warm["loading"][:, line], label=name)
loading.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, title="Lines that fill")
loading.set(xlabel="hour", ylabel="share of capacity (%)", xticks=range(0, 25, 3), xmargin=0)
loading.set_title("The loading of each line", loc="left", weight="bold")

figure.align_ylabels()
for ax in figure.axes:
    ax.spines[["top", "right"]].set_visible(False)
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "dispatch.png")
print(f"Saved {args.out / 'dispatch.png'}")

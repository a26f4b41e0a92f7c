"""Hold down a feeder's voltages through a sunny day, with measurements in the gradient.

Solar inverters may curtail real power and absorb reactive power. The controller has a linear
model of the feeder and a forecast of the load. The plant is the AC power flow, and its load is
up to half lighter than forecast. Feedback replaces the model's voltages by the measured ones.

Data: the 33-bus feeder of Baran and Wu (1989), from MATPOWER, as shipped in pandapower; and NREL's
TMY3 irradiance for Greensboro, North Carolina, as shipped in pvlib. The inverters and the load
profile are made up.
"""

import argparse
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxonline as co

try:
    import pandapower
    import pvlib
    from matplotlib.figure import Figure
    from pandapower.networks import case33bw
except ImportError as error:
    raise SystemExit(f"{error}. Install the examples extra: pip install '.[examples]'") from None

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--ticks", type=int, default=145, help="ticks to spread over 06:00 to 18:00")
parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
args = parser.parse_args()

# The day: the sunniest of the year. Each TMY3 row is the mean of the hour before its time stamp.
weather, _ = pvlib.iotools.read_tmy3(Path(pvlib.__file__).parent / "data" / "723170TYA.CSV")
irradiance = max(weather["ghi"].to_numpy().reshape(365, 24), key=sum)
hours = np.linspace(6, 18, args.ticks)
sunshine = np.interp(hours, np.arange(24) + 0.5, irradiance) / 1000
forecast_load = np.full(args.ticks, 0.6)
true_load = forecast_load - 0.3 * np.exp(-(((hours - 12.5) / 3) ** 2))

# The plant. Powers are in MW and Mvar, and voltages in per unit.
SITES, RATING, LIMIT = [9, 13, 17, 21, 24, 29, 32], 1.0, 1.05
net = case33bw()
pandapower.create_sgens(net, SITES, p_mw=0.0)


def power_flow(sun, curtail, q, load):
    net.sgen["p_mw"], net.sgen["q_mvar"], net.load["scaling"] = sun - curtail, q, load
    pandapower.runpp(net, numba=False, recycle={"bus_pq": True, "trafo": False, "gen": False})
    return net.res_bus["vm_pu"].to_numpy(copy=True)


# The linear model (LinDistFlow): an injection raises a bus's voltage in proportion to the
# impedance that their two paths to the substation share.
lines = net.line[net.line["in_service"]]
on_path = np.zeros((len(net.bus), len(lines)))
for index, line in enumerate(lines.itertuples()):
    on_path[line.to_bus] = on_path[line.from_bus]
    on_path[line.to_bus, index] = 1
R, X = (
    on_path * (lines[ohms] * lines["length_km"]).to_numpy() @ on_path.T / net.bus["vn_kv"][0] ** 2
    for ohms in ("r_ohm_per_km", "x_ohm_per_km")
)
loaded = net.load["bus"].to_numpy()
sag = R[:, loaded] @ net.load["p_mw"].to_numpy() + X[:, loaded] @ net.load["q_mvar"].to_numpy()

# The controller. A measured expression must sit in a smooth term, so the limit is a penalty. It
# starts a little below the limit, because a penalty only pushes back once it is exceeded.
curtail, q = cp.Variable(len(SITES), name="curtail"), cp.Variable(len(SITES), name="q")
available, load = cp.Parameter(nonneg=True, name="available"), cp.Parameter(name="load")
p = available - curtail
voltage = 1 - load * sag + R[:, SITES] @ p + X[:, SITES] @ q
cost = cp.sum_squares(curtail) + 0.2 * cp.sum_squares(q)
cost += 200 * cp.sum_squares(cp.pos(voltage - (LIMIT - 0.005)))
limits = [curtail >= 0, curtail <= available, cp.norm(cp.vstack([p, q]), axis=0) <= RATING]
problem = cp.Problem(cp.Minimize(cost), limits)

idle = np.zeros(len(SITES))
model_only, feedback = co.compile(problem, steps=1), co.compile(problem, measured=[voltage])
setpoints = {"feedback": (idle, idle)}
peaks, harvest = {}, {}
for sun, forecast, actual in zip(RATING * sunshine, forecast_load, true_load):
    tick = {available: sun, load: forecast}
    # The reading: the plant under this tick's conditions, still at the last tick's setpoints.
    reading = power_flow(sun, *setpoints["feedback"], actual)
    open_loop, batch = model_only.step(tick), model_only.reference()
    closed_loop = feedback.step({**tick, voltage: reading})
    setpoints = {
        "no control": (idle, idle),
        "model, re-solved": (batch[curtail], batch[q]),
        "model, one step": (open_loop[curtail], open_loop[q]),
        "feedback": (closed_loop[curtail], closed_loop[q]),
    }
    for name, (cut, reactive) in setpoints.items():
        peaks.setdefault(name, []).append(power_flow(sun, cut, reactive, actual).max())
        harvest.setdefault(name, []).append(np.sum(sun - cut))

print(f"{'':18}{'peak voltage':>14}{f'ticks over {LIMIT}':>17}{'curtailed':>11}")
for name, peak in peaks.items():
    curtailed = 1 - sum(harvest[name]) / sum(harvest["no control"])
    print(f"{name:18}{max(peak):14.4f}{np.sum(np.array(peak) > LIMIT):17}{curtailed:11.1%}")

figure = Figure(figsize=(11, 4), layout="constrained")
volts, power = figure.subplots(1, 2)
styles = [{"color": "#c0392b"}, {"color": "#c4c4c4", "lw": 4}, {"color": "#e08a1e"}]
for name, style in zip(peaks, [*styles, {"color": "#1f6fb2", "lw": 2}]):
    volts.plot(hours, peaks[name], label=name, **style)
    power.plot(hours, harvest[name], **style)
volts.axhline(LIMIT, color="black", linestyle=":", linewidth=1, label="limit")
volts.set_title("Highest voltage on the feeder (per unit)", loc="left", weight="bold")
power.set_title("Solar power delivered (MW)", loc="left", weight="bold")
figure.legend(loc="outside lower center", ncols=5, frameon=False)
for ax in figure.axes:
    ax.set(xlabel="hour of the day", xmargin=0)
    ax.spines[["top", "right"]].set_visible(False)
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "voltage_control.png")
print(f"Saved {args.out / 'voltage_control.png'}")

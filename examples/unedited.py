"""An ordinary CVXPY script, which builds a new problem at each step. Run it both ways.

    python examples/unedited.py
    python -m cvxonline --report examples/unedited.py

A car changes lanes under model predictive control, linearised about its last plan.

Data: simulated.
"""

import argparse
from pathlib import Path
from time import perf_counter

import cvxpy as cp
import numpy as np

try:
    from matplotlib.figure import Figure
except ImportError as error:
    raise SystemExit(f"{error}. Install the examples extra: pip install '.[examples]'") from None

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--ticks", type=int, default=150, help="control periods to run")
parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
args = parser.parse_args()

PERIOD, HORIZON, SPEED, WHEELBASE, MAX_STEER, MAX_RATE = 0.1, 12, 8.0, 2.7, 0.3, 0.04


def lane(distance):
    """The wanted offset from the kerb, in metres."""
    return 1.75 + 3.5 * (np.floor(distance / 40 + 0.6) % 2)


def plan_steering(distance, offset, heading, steer, headings):
    y, angle, u = cp.Variable(HORIZON + 1), cp.Variable(HORIZON + 1), cp.Variable(HORIZON)
    constraints = [y[0] == offset, angle[0] == heading, cp.abs(u) <= MAX_STEER]
    constraints += [cp.abs(u[0] - steer) <= MAX_RATE, cp.abs(cp.diff(u)) <= MAX_RATE]
    cost = 20 * cp.sum_squares(u)
    for t, guess in enumerate(headings):
        drift = np.cos(guess) * (angle[t] - (guess - np.tan(guess)))
        constraints += [
            y[t + 1] == y[t] + PERIOD * SPEED * drift,
            angle[t + 1] == angle[t] + PERIOD * SPEED / WHEELBASE * u[t],
        ]
        cost += cp.square(y[t + 1] - lane(distance + (t + 1) * PERIOD * SPEED))
    problem = cp.Problem(cp.Minimize(cost + 20 * cp.sum_squares(angle)), constraints)
    started = perf_counter()
    problem.solve(solver=cp.CLARABEL)
    return u.value[0], angle.value[1:], perf_counter() - started


distance, offset, heading, steer, headings, record = 0.0, 1.5, 0.0, 0.0, np.zeros(HORIZON), []
began = perf_counter()
for _ in range(args.ticks):
    steer, headings, seconds = plan_steering(distance, offset, heading, steer, headings)
    distance += PERIOD * SPEED * np.cos(heading)
    offset += PERIOD * SPEED * np.sin(heading)
    heading += PERIOD * SPEED / WHEELBASE * np.tan(steer)
    record.append((distance, offset, 1e3 * seconds))
distances, offsets, milliseconds = np.array(record).T

print(f"mean error (m)      {np.abs(offsets - lane(distances)).mean():10.5f}")
print(f"median solve (ms)   {np.median(milliseconds):10.1f}")
print(f"whole loop (s)      {perf_counter() - began:10.1f}")

figure = Figure(figsize=(9, 4), layout="constrained")
road, clock = figure.subplots(2, sharex=True)
road.plot(distances, lane(distances), color="#c4c4c4", lw=4, label="lane")
road.plot(distances, offsets, color="#1f6fb2", label="car")
clock.semilogy(distances, milliseconds, ".", color="#1f6fb2")
road.set(ylabel="offset (m)", xmargin=0)
clock.set(ylabel="solve (ms)", xlabel="distance (m)", ylim=(0.3, 1000))
figure.legend(loc="outside upper center", ncols=2, frameon=False)
figure.align_ylabels()
for ax in figure.axes:
    ax.spines[["top", "right"]].set_visible(False)
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "unedited.png")
print(f"Saved {args.out / 'unedited.png'}")

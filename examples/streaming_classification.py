"""Flag phishing sites as they stream in, with one step of sparse logistic regression for each.

Each site is predicted first and learned from afterwards. The model is fitted to a sliding window
of the latest sites, which is the problem's only parameter.

Data: the Website Phishing set of the UCI Machine Learning Repository, as shipped in
river.datasets.Phishing.
"""

import argparse
import warnings
from pathlib import Path
from time import perf_counter

import cvxpy as cp
import numpy as np

import cvxonline as co

try:
    from matplotlib.figure import Figure
    from river import datasets, linear_model, preprocessing
except ImportError as error:
    raise SystemExit(f"{error}. Install the examples extra: pip install '.[examples]'") from None

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--ticks", type=int, help="sites to classify (default: all)")
parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
args = parser.parse_args()

# The data: nine features, moved from [0, 1] to [-1, 1], and a constant for the intercept.
sites = list(datasets.Phishing())[: args.ticks]
names = [*sites[0][0], "intercept"]
features = np.array([[*(2 * value - 1 for value in site.values()), 1] for site, _ in sites])
is_phishing = np.array([label for _, label in sites])

# Each row of `window` is a site's features times its label, +1 or -1. A row of zeros adds a
# constant to the loss, so the window can start empty.
WINDOW, SPARSITY, RIDGE = 200, 0.01, 0.001
weights = cp.Variable(len(names), name="weights")
window = cp.Parameter((WINDOW, len(names)), name="window")
loss = cp.sum(cp.logistic(-window @ weights)) / WINDOW
penalty = SPARSITY * cp.norm1(weights) + RIDGE * cp.sum_squares(weights)
problem = cp.Problem(cp.Minimize(loss + penalty))


def fit_windows(fit):
    """Return the prediction for each site, the time to learn from it, and the final weights."""
    rows, fitted, record = np.zeros(window.shape), np.zeros(len(names)), []
    for k, (site, label) in enumerate(zip(features, is_phishing)):
        prediction = site @ fitted > 0
        rows[k % WINDOW] = site if label else -site
        started = perf_counter()
        fitted = fit(rows)
        record.append((prediction, perf_counter() - started))
    return *map(np.array, zip(*record)), fitted


def solve_in_full(rows):
    window.value = rows
    with warnings.catch_warnings():  # the solver stops just short of its tolerance now and then
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.solve()
    return weights.value


def fit_river():
    """The same for river's logistic regression, by stochastic gradient at its default settings."""
    model, record = preprocessing.StandardScaler() | linear_model.LogisticRegression(), []
    for site, label in sites:
        prediction = model.predict_one(site)
        started = perf_counter()
        model.learn_one(site, label)
        record.append((prediction, perf_counter() - started))
    return *map(np.array, zip(*record)), None


tracker = co.compile(problem, steps=1)
runs = {
    "one step": fit_windows(lambda rows: tracker.step({window: rows})[weights]),
    "re-solve": fit_windows(solve_in_full),
    "river": fit_river(),
}

print(f"{len(sites)} sites, {is_phishing.mean():.1%} of them phishing\n")
print(f"{'':10}{'accuracy':>10}{'median time':>14}")
for name, (predictions, seconds, _) in runs.items():
    print(
        f"{name:10}{np.mean(predictions == is_phishing):10.1%}{1e6 * np.median(seconds):11.0f} us"
    )

figure = Figure(figsize=(11, 4), layout="constrained")
accuracy, bars = figure.subplots(1, 2, width_ratios=[3, 2])
colors = {"one step": "#1f6fb2", "re-solve": "#8c8c8c", "river": "#e08a1e"}
seen = np.arange(1, len(sites) + 1)
for name, (predictions, _, _) in runs.items():
    right_so_far = np.cumsum(predictions == is_phishing)
    accuracy.plot(seen, 100 * right_so_far / seen, color=colors[name], label=name)
accuracy.set(xlabel="sites seen", ylabel="accuracy so far (%)", ylim=(60, 95), xmargin=0)
accuracy.set_title("Test, then train", loc="left", weight="bold")
accuracy.legend(loc="lower right", frameon=False)
for name, shift in [("one step", -0.2), ("re-solve", 0.2)]:
    bars.barh(np.arange(len(names)) + shift, runs[name][2], height=0.4, color=colors[name])
bars.axvline(0, color="black", linewidth=0.8)
bars.set(yticks=range(len(names)), yticklabels=names)
bars.invert_yaxis()
bars.set_title("Final weights", loc="left", weight="bold")
for ax in figure.axes:
    ax.spines[["top", "right"]].set_visible(False)
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "streaming_classification.png")
print(f"Saved {args.out / 'streaming_classification.png'}")

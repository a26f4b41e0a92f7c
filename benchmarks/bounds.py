"""Measure error_bound against the true error on the field models, and see which are warned."""

import argparse
import warnings
from time import perf_counter

import numpy as np

import cvxonline as co
from benchmarks import report
from benchmarks.field_models import MODELS, exact


def flat(point, names):
    return np.concatenate([np.ravel(point[name]) for name in names])


def follow(problem, ticks, **options):
    """Return the steps, the seconds that reading each bound took, and the tick of any warning."""
    tracker, steps, seconds, warned = co.compile(problem, **options), [], [], "-"
    for tick in ticks:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", co.TrackingWarning)
            steps.append(step := tracker.step(tick))
        warned = step.k if caught else warned
        started = perf_counter()
        _ = step.error_bound
        seconds.append(perf_counter() - started)
    return steps, np.median(seconds), warned


def row(name, seed, count):
    problem, ticks = MODELS[name](seed)
    ticks, names = ticks[:count], sorted(problem.var_dict)
    best = np.array([flat(exact(problem, tick), names) for tick in ticks])
    size = np.median(np.linalg.norm(best, axis=1))
    cells = [name]
    for options in ({}, {"tol": 1e-4 * size}):
        start = {key: np.zeros(leaf.shape) for key, leaf in problem.var_dict.items()}
        steps, seconds, warned = follow(problem, ticks, x0=start, **options)
        errors = np.linalg.norm([flat(step, names) for step in steps] - best, axis=1)
        bounds = np.array([step.error_bound for step in steps])
        if options:
            cells.append(report.ratio(seconds / np.median([step.time for step in steps])))
        else:
            cells += [report.error(np.median(errors) / size), warned]
            cells += [report.error(np.median(bounds) / size), f"{np.median(bounds / errors):.2f}"]
            cells.append(report.milliseconds(seconds))
    return cells


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.bounds", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--ticks", type=int, default=60)
    args = parser.parse_args()
    report.print_machine()
    header = ["Model", "Error", "Warned at tick", "Bound", "Over the error", "ms to read"]
    rows = [row(name, args.seed, args.ticks) for name in MODELS]
    report.print_table("One step, in medians", [*header, "With tol: read over tick"], rows)


if __name__ == "__main__":
    main()

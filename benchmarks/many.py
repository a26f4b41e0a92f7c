"""Time `step_many` on the small QPs, against the C tick alone, a loop, and two threads."""

import argparse
from time import perf_counter

import numpy as np

import cvxonline as co
from benchmarks import report
from benchmarks.field_models import MODELS, SMALL_QPS
from cvxonline._native.rows import cells_kept


def table_of(problem, ticks, count):
    """Run to and fro through a model's ticks, so that neighbours stay close."""
    first, cycle = ticks[0], np.r_[0 : len(ticks), len(ticks) - 2 : 0 : -1]
    for name, value in first.items():
        problem.param_dict[name].value = value
    moving = {name for tick in ticks[1:] for name in tick}
    whole = [first := first | tick for tick in ticks]
    return {
        name: np.array([t[name] for t in whole], float)[np.resize(cycle, count)] for name in moving
    }


def core_alone(tracker, table):
    """The same ticks with no Python, from rows and into logs that are already in the cache."""
    tracker.step({name: rows[0] for name, rows in table.items()})
    lowered, names = tracker._native.lowered, [p.name() for p in tracker._plan.model.parameters]
    logs, seconds, row = np.zeros((100, cells_kept(lowered))), 0.0, 0
    while row + len(logs) <= len(next(iter(table.values()))):
        rows = tuple(table[n][row : row + len(logs)].copy() if n in table else None for n in names)
        started = perf_counter()
        row += max(lowered.runner.run(rows, logs), 1)
        seconds += perf_counter() - started
    return seconds / row


def timed(work, count):
    started = perf_counter()
    work()
    return (perf_counter() - started) / count


def measure(name, args):
    problem, ticks = MODELS[name](args.seed)
    table, count = table_of(problem, ticks, args.ticks), args.ticks
    rows = [{name: rows[k] for name, rows in table.items()} for k in range(count)]
    ways = {
        "core": lambda tracker: core_alone(tracker, table),
        "loop": lambda tracker: timed(lambda: [tracker.step(row) for row in rows], count),
        "many": lambda tracker: timed(lambda: tracker.step_many(table), count),
        "threads": lambda tracker: timed(lambda: tracker.step_many(table, workers=2), count),
    }
    trackers = {way: co.compile(problem, tol="auto") for way in ways}
    rounds = [{way: ways[way](trackers[way]) for way in ways} for _ in range(args.repeats)]
    best = {way: min(found[way] for found in rounds) for way in ways}
    return {
        "C tick µs": report.number(1e6 * best["core"]),
        "`step_many` / C tick": best["many"] / best["core"],
        "Loop of `step` / `step_many`": best["loop"] / best["many"],
        "Gain of two threads": best["many"] / best["threads"],
    }


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.many", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--ticks", type=int, default=20_000)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    report.print_machine()
    rows = {name: measure(name, args) for name in SMALL_QPS}
    report.print_columns("Many ticks in one call", rows, lambda name, row: row, "Model")


if __name__ == "__main__":
    main()

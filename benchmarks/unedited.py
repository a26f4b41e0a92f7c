"""Time programs as people write them: loops that rebuild a problem, and loops under `warm()`."""

import argparse
import warnings
from contextlib import nullcontext
from itertools import islice
from statistics import median
from time import process_time

import cvxonline as co
from benchmarks import report
from benchmarks.field_models import MODELS, SMALL_QPS
from benchmarks.rebuilt_loops import LOOPS
from cvxonline._warm import memory

# The block that each way runs in, and the keywords that it adds.
WAYS = {
    "plain": (nullcontext, {}),
    "keyword": (nullcontext, {"method": "warm"}),
    "`warm()`": (co.warm, {}),
}
SOLVERS = ("OSQP", "CLARABEL", "SCS")


def run(problems, way, solves=1):
    """Return the median seconds of a problem's solves, those of the whole loop, and the ticks."""
    block, keywords = WAYS[way]
    memory.forget()
    times, ticks, began = [], 0, process_time()
    with block():
        for problem in problems:
            started = process_time()
            for _ in range(solves):
                problem.solve(**keywords)
            times.append(process_time() - started)
            ticks += problem.solver_stats.solver_name == "CVXONLINE"
    return median(times), process_time() - began, ticks / len(times)


def best_of(repeats, runs):
    """The runs take turns, and each figure is the least of its repeats."""
    rounds = [{name: once() for name, once in runs.items()} for _ in range(repeats)]
    return {name: [*map(min, zip(*(found[name] for found in rounds)))] for name in runs}


def rebuilt(name, args):
    found = best_of(args.repeats, {w: lambda w=w: run(LOOPS[name](args.seed), w) for w in WAYS})
    solve, loop, _ = found.pop("plain")
    row = {"Plain ms": report.milliseconds(solve)}
    for way, (own_solve, own_loop, ticks) in found.items():
        row |= {f"{way}: solve": solve / own_solve, f"{way}: loop": loop / own_loop}
        row[f"{way}: ticks"] = report.percent(ticks)
    return row


def seldom(name, args):
    cases = [*((way, 1) for way in WAYS), ("plain", 2), ("`warm()`", 2)]
    runs = {c: lambda c=c: run(islice(LOOPS[name](args.seed), 1), *c) for c in cases}
    found = best_of(10 * args.repeats, runs)
    return {
        f"{way}, {'twice' if solves > 1 else 'once'}": found[way, solves][0]
        / found["plain", solves][0]
        for way, solves in cases
        if way != "plain"
    }


def kept_loop(problem, ticks, block, **keywords):
    """Return the median seconds of a tick's setters and its solve."""
    problem, times = type(problem)(problem.objective, problem.constraints), []
    parameters = problem.param_dict
    with block():
        for tick in ticks:
            started = process_time()
            for name, value in tick.items():
                parameters[name].value = value
            problem.solve(**keywords)
            times.append(process_time() - started)
    return [median(times)]


def kept(name, args):
    model = MODELS[name](args.seed)
    runs = {s: lambda s=s: kept_loop(*model, nullcontext, solver=s) for s in SOLVERS}
    found = best_of(args.repeats, runs | {"ours": lambda: kept_loop(*model, co.warm)})
    (ours,), (theirs,) = found.pop("ours"), min(found.values())
    return {
        "Re-solve µs": report.microseconds(theirs),
        "`warm()` µs": report.microseconds(ours),
        "Speed-up": theirs / ours,
    }


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.unedited", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    report.print_machine()
    for title, measure, names in [
        ("Speed-ups on loops that rebuild their problem", rebuilt, LOOPS),
        ("Time over the plain solve's, for a problem that is seldom solved", seldom, LOOPS),
        ("Small QPs under `warm()`, setters included", kept, SMALL_QPS),
    ]:
        rows = {name: measure(name, args) for name in names}
        report.print_columns(title, rows, lambda name, row: row, "Model")


if __name__ == "__main__":
    main()

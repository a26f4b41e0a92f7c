"""Race the exported C against CVXPYgen's on the field models, with no Python in either."""

import argparse
import math
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import cvxonline as co
from benchmarks import codegen, field_race, peers, programs, report
from benchmarks.accuracy import Judge
from benchmarks.field import REFERENCE_SECONDS
from benchmarks.field_models import MODELS, PLANTS
from benchmarks.field_race import ACCURATE_SHARE, Judged, fastest_accurate
from benchmarks.isolation import add_limit_options, time_limit_message

TOLERANCES = 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10
# For each solver: the settings that take the tolerance, and each choice of its other settings.
SOLVERS = {
    "OSQP": (
        ("eps_abs", "eps_rel"),
        [{"check_termination": interval, "max_iter": 100_000} for interval in (25, 5)],
    ),
    "SCS": (("eps_abs", "eps_rel"), [{"warm_start": 1, "verbose": 0}]),
    "ECOS": (("abstol", "reltol", "feastol"), [{}]),
    "QOCO": (("abstol", "reltol"), [{}]),
    "QOCOGEN": (("abstol", "reltol"), [{}]),
}
CLOSE = 2.5  # a setting is timed again if its trial took at most this multiple of the best's
LEGEND = (
    "Times are over all ticks but the first, each at its best of the repeats. A tick is judged as"
    " in the field benchmark. CVXPYgen's setting is its fastest that is right on"
    f" {ACCURATE_SHARE:.0%} of the ticks, or else the one least often wrong. A build is the"
    " processor time to generate, compile and link. Sizes are those of the linked program, and RAM"
    " has the heap but not the stack. QOCO's scaling is reset before each solve, without which"
    " most of its answers are wrong on some models. The last table has the times of one trial for"
    " the solvers that were far from the best."
)


@dataclass
class Entry:
    """A program at one setting, and how it did."""

    result: Judged
    program: programs.Program | None = None
    settings: tuple = ()
    heap: int = 0

    def cost(self):
        """The seconds of the build, and the KiB of flash and of RAM."""
        if self.program is None:
            return math.nan, math.nan, math.nan
        return self.program.build_seconds, *np.divide(self.program.sizes(self.heap), 1024)


@dataclass
class Row:
    """``trials`` has the outcome for each of CVXPYgen's solvers, and ``label`` names the best."""

    ours: Entry
    theirs: Entry = field(default_factory=lambda: Entry(Judged()))
    label: str = "none ran"
    trials: dict = field(default_factory=dict)
    not_ok: int = 0


def judged(run, judge):
    return Judged(
        times=list(run.times[1:]),
        errors=[judge.error(k, point) for k, point in enumerate(run.points)],
        wrong=sum(judge.is_wrong(k, point) for k, point in enumerate(run.points)),
    )


def trials(solver, program, judge, seconds):
    """Tighten the tolerance until it is accurate. Map each label to a result, settings and heap."""
    (tolerances, choices), tried = SOLVERS[solver], {}
    for choice in choices:
        for eps in TOLERANCES:
            label = f"{solver} {eps:.0e}".replace("e-0", "e-")
            if interval := choice.get("check_termination"):
                label += f", checks every {interval}"
            settings = (*[eps] * len(tolerances), *choice.values())
            try:
                run = program.run(settings, seconds)
            except subprocess.SubprocessError as error:
                is_slow = isinstance(error, subprocess.TimeoutExpired)
                failure = time_limit_message(seconds) if is_slow else "crashed"
                tried[label] = Judged(failure=failure), settings, 0
                return tried
            result = judged(run, judge)
            tried[label] = result, settings, run.heap
            if result.is_accurate:
                break
    return tried


def generated_entries(solver, folder, course, ticks, judge, args):
    """Map a label to an Entry for each setting that was tried, or for the build that failed."""
    build_seconds, failure = programs.build(course, folder, solver, args.build_limit)
    if failure:
        return {solver: Entry(Judged(failure=f"not built: {failure}"))}
    tolerances, choices = SOLVERS[solver]
    keys = *tolerances, *choices[0]
    program = programs.generated(course.problem(), ticks, folder, solver, keys, build_seconds)
    key = SOLVERS[solver], TOLERANCES, course.seconds, program.digest()
    attempt = partial(trials, solver, program, judge, course.seconds)
    tried = programs.remembered(folder / "trials.pickle", key, attempt)
    return {label: Entry(result, program, *rest) for label, (result, *rest) in tried.items()}


def best(entries):
    return fastest_accurate({label: entry.result for label, entry in entries.items()}, entries)


def finalists(entries):
    """The best setting in the trials, and those that a quieter machine might have preferred."""
    if (winner := best(entries)) is None:
        return {}
    slowest = CLOSE * entries[winner].result.time
    return {
        label: entry
        for label, entry in entries.items()
        if label == winner or (entry.result.is_accurate and entry.result.time <= slowest)
    }


def time_in_turns(entries, repeats):
    """Every run does the same work, so each tick's least time is the one least disturbed."""
    rounds = [
        [entry.program.run(entry.settings).times for entry in entries] for _ in range(repeats)
    ]
    for entry, times in zip(entries, zip(*rounds)):
        entry.result.times = list(np.min(times, axis=0)[1:])


def measure(name, args, scratch):
    source = PLANTS.get(name, MODELS[name])
    build = partial(source, args.seed)
    course = field_race.FieldCourse(build, args.time_limit, args.memory_limit)
    patient = field_race.FieldCourse(build, REFERENCE_SECONDS, args.memory_limit)
    reference = field_race.find_reference(patient, None)
    if reference.failure:
        return Row(Entry(Judged(failure=reference.failure)))
    ticks = reference.ticks
    try:
        program = programs.exported(course.problem(), ticks, scratch / name)
    except co.CompileError as error:
        return Row(Entry(Judged(failure=str(error))))
    judge, run = Judge(course.problem(), ticks, reference.minimisers), program.run(())
    row = Row(Entry(judged(run, judge), program), not_ok=np.count_nonzero(run.statuses))
    entries = {}
    for solver in SOLVERS:
        folder = codegen.build_folder(args.cache, f"{name}-seed{args.seed}-{solver}-c", source)
        row.trials[solver] = generated_entries(solver, folder, course, ticks, judge, args)
        entries |= row.trials[solver]
    entries = finalists(entries)
    time_in_turns([row.ours, *entries.values()], args.repeats)
    if label := best(entries):
        row.label, row.theirs = label, entries[label]
    return row


def _right(result):
    return report.percent(1 - result.wrong / len(result.errors) if result.errors else math.nan)


def _speed(_, row):
    ours, theirs = row.ours.result, row.theirs.result
    return {
        "Ours µs": report.microseconds(ours.time),
        "p99 µs": report.microseconds(ours.p99),
        "Right": _right(ours),
        "Not ok": str(row.not_ok),
        "CVXPYgen": row.label
        + (" (inaccurate)" if theirs.times and not theirs.is_accurate else ""),
        "Its µs": report.microseconds(theirs.time),
        "Its right": _right(theirs),
        "Its time over ours": theirs.time / ours.time,
    }


def _cost(_, row):
    cells = {}
    for (what, unit), ours, theirs in zip(
        (("build", "s"), ("flash", "KiB"), ("RAM", "KiB")), row.ours.cost(), row.theirs.cost()
    ):
        cells[f"Our {what} {unit}"] = report.number(ours)
        cells[f"Its {what} {unit}"] = report.number(theirs)
        cells[f"Its {what} over ours"] = theirs / ours
    return cells


def _each(_, row):
    return {solver: _outcome(entries) for solver, entries in row.trials.items()}


def _outcome(entries):
    if label := best(entries):
        result = entries[label].result
        return f"{report.microseconds(result.time)} ({_right(result)})"
    return next(iter(entries.values())).result.failure


def print_tables(rows):
    raced = {name: row for name, row in rows.items() if not row.ours.result.failure}
    if raced:
        print(LEGEND)
        report.print_columns("Ticks", raced, _speed, "Model")
        report.print_columns("Builds and sizes", raced, _cost, "Model")
        report.print_columns("CVXPYgen's solvers: µs (right ticks)", raced, _each, "Model")
    if others := [[name, rows[name].ours.result.failure] for name in rows if name not in raced]:
        report.print_table("Not raced", ["Model", "Why"], others)


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.export", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", metavar="NAME", choices=list(MODELS), default=list(MODELS))
    add("--seed", type=int, default=0, help="of the field models")
    add("--repeats", type=int, default=5, help="of each timed run (%(default)s)")
    codegen.add_build_options(parser)
    add_limit_options(parser, seconds=10.0)
    parser.set_defaults(build_limit=120.0, memory_limit=4.0)
    args = parser.parse_args()
    if args.seed < 0:
        parser.error("--seed must not be negative")
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")
    if not find_spec("cvxpygen"):
        parser.error('cvxpygen not found: pip install -e ".[benchmarks]"')
    if missing := [tool for tool in (programs.COMPILER, "cmake", "size") if not shutil.which(tool)]:
        parser.error(f"not found: {', '.join(missing)}")
    return args


def main():
    args = parse_arguments()
    peers.silence_cvxpy()
    report.print_machine("cvxpygen")
    print(f"Field models, seed {args.seed}. {programs.COMPILER} {' '.join(programs.FLAGS)}.")
    rows = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name in args.only:
            print(f"measuring {name}", file=sys.stderr)
            rows[name] = measure(name, args, Path(scratch))
        print_tables(rows)


if __name__ == "__main__":
    main()

"""The field benchmark's tables. ``rows`` maps a model's name to its Row."""

import math
import textwrap
from dataclasses import dataclass, field
from functools import partial

from benchmarks.accuracy import RELATIVE_SLACK, RELATIVE_TOL
from benchmarks.field_race import ACCURATE_SHARE, Drive, Judged
from benchmarks.kept_solvers import KEPT
from benchmarks.peers import CVXPY_SOLVERS, WRONG_KIND
from benchmarks.report import error, milliseconds, number, print_columns, print_table

WARM, WARM_DUALS = '`method="warm"`', '`method="warm"` and duals'
ACCURATE = ("`tol`", '`tol="auto"`', WARM, WARM_DUALS)
OURS = ("default step", *ACCURATE)
SOLVERS = (*CVXPY_SOLVERS, "HIGHS")
DAQP = "`daqp.solve`"
LEGEND = (
    "Times are medians over all ticks but the first. An error is |x - x*| over the median |x*|, and"
    f" `tol` is {RELATIVE_TOL:g} of that size. A tick is wrong if it is further than `tol` from x*,"
    f" and also worse by a relative {RELATIVE_SLACK:g} in objective or feasibility. The baseline is"
    f" CVXPY's fastest warm re-solve that is right on {ACCURATE_SHARE:.0%} of the ticks, and the"
    " peer is the fastest such solver called by hand. A method that ended early has the figures of"
    " the ticks that it reported."
)


@dataclass
class Row:
    """All that was measured on one model. ``baseline`` and ``peer`` are labels in ``results``."""

    ticks: int = 0
    results: dict = field(default_factory=dict)
    baseline: str | None = None
    peer: str | None = None
    setups: dict = field(default_factory=dict)
    drives: dict = field(default_factory=dict)
    failure: str | None = None

    def __getitem__(self, label):
        return self.results.get(label) or Judged(failure=self.failure)


def print_all(rows):
    print(LEGEND)
    for label in OURS:
        _print(f"The tracker: {label}", rows, partial(_ours, label=label))
    _print("The baseline", rows, _baseline)
    _print("The peer: a kept solver, with no input checks", rows, _peer)
    _print(f"{DAQP} by hand", {name: r for name, r in rows.items() if DAQP in r.results}, _daqp)
    _print("Compiling and a first tick, against the baseline's first solve", rows, _setup)
    _print("Closed loops", {name: row for name, row in rows.items() if row.drives}, _closed_loop)
    for title, labels in (("CVXPY's warm re-solves", SOLVERS), ("Kept solvers", KEPT)):
        heading = f"{title}: median / p99 ms (median error, wrong ticks)"
        _print(heading, rows, partial(_each, labels=labels))
    _print_failures(rows)


def _print(title, rows, columns):
    if rows:
        print_columns(title, rows, lambda _, row: columns(row), "Model")


def _figures(result):
    return {
        "Tick ms": milliseconds(result.time),
        "p99 ms": milliseconds(result.p99),
        "Error": error(result.error),
        "Worst error": error(result.worst_error),
    }


def _wrong(result):
    return f"{result.wrong} of {len(result.errors)}" if result.errors else "-"


def _brief(failure):
    return textwrap.shorten(failure or "", 40, placeholder="...")


def _ours(row, label):
    ours, baseline = row[label], row[row.baseline]
    cells = _figures(ours)
    if label in ACCURATE:
        cells['Wrong "ok"'] = _wrong(ours)
        cells["Capped"] = f"{ours.capped / len(ours.errors):.1%}" if ours.errors else "-"
    return cells | {
        "Baseline ms": milliseconds(baseline.time),
        "Speed-up": baseline.time / ours.time,
        "p99 speed-up": baseline.p99 / ours.p99,
        "Failure": _brief(ours.failure),
    }


def _chosen(row, label):
    result = row[label]
    name = "none ran" if label is None else label + ("" if result.is_accurate else " (inaccurate)")
    return {"Solver": name, **_figures(result), "Wrong": _wrong(result)}


def _baseline(row):
    return {"Ticks": str(row.ticks), **_chosen(row, row.baseline)}


def _multiples(row, peer):
    return {f"{label} / its time": row[label].time / peer.time for label in OURS}


def _peer(row):
    peer = row[row.peer]
    speed_up = {"Its speed-up": row[row.baseline].time / peer.time}
    return _chosen(row, row.peer) | speed_up | _multiples(row, peer)


def _daqp(row):
    return _figures(row[DAQP]) | {"Wrong": _wrong(row[DAQP])} | _multiples(row, row[DAQP])


def _setup(row):
    times = {label: result.time for label, result in row.setups.items()}
    theirs = times.get(row.baseline, math.nan)
    cells = {"First solve ms": milliseconds(theirs)}
    for label in OURS:
        ours = times.get(label, math.nan)
        cells |= {f"{label} ms": milliseconds(ours), f"{label} / solve": ours / theirs}
    return cells


def _closed_loop(row):
    resolve = row.drives["re-solve"]
    cells = {"Accurate re-solve's cost": f"{resolve.cost:.7g}", "Its margin": _margin(resolve)}
    for label in ACCURATE:
        drive = row.drives.get(label, Drive())
        excess = (drive.cost - resolve.cost) / abs(resolve.cost)
        cells[f"{label} cost"] = _brief(drive.failure) or f"{drive.cost:.7g}"
        cells[f"{label} relative excess"] = error(excess)
        cells[f"{label} margin"] = _margin(drive)
    return cells


def _margin(drive):
    """A plant with nothing to keep clear of logs zeros."""
    return number(drive.margin or math.nan)


def _each(row, labels):
    return {label: _summary(row[label]) for label in labels}


def _summary(result):
    if not result.times:
        return _brief(result.failure)
    times = f"{milliseconds(result.time)} / {milliseconds(result.p99)}"
    return f"{times} ({error(result.error)}, {result.wrong})"


def _print_failures(rows):
    lines = [[name, "reference", row.failure] for name, row in rows.items() if row.failure]
    for name, row in rows.items():
        stages = {"": row.results, ", set-up": row.setups, ", closed loop": row.drives}
        lines += [
            [name, label + stage, outcome.failure]
            for stage, outcomes in stages.items()
            for label, outcome in outcomes.items()
            if outcome.failure not in (None, *WRONG_KIND, f"not run: {row[label].failure}")
        ]
    if lines:
        print_table("Failures", ["Model", "Method", "Why"], lines)

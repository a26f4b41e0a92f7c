"""Markdown tables, and the machine that their figures came from."""

import math
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path
from statistics import geometric_mean

PACKAGES = ("cvxonline", "cvxpy", "numpy", "scipy", "clarabel", "osqp", "scs", "daqp")


def number(value):
    """Three significant figures, with no exponent. NaN marks a figure that was not measured."""
    if math.isnan(value):
        return "-"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"


def microseconds(seconds):
    return number(1e6 * seconds)


def milliseconds(seconds):
    return number(1e3 * seconds)


def mebibytes(size):
    return number(size / 2**20)


def ratio(value):
    return "-" if math.isnan(value) else f"{number(value)}x"


def error(value):
    return "-" if math.isnan(value) else f"{value:.1e}"


def percent(share):
    return "-" if math.isnan(share) else f"{share:.1%}"


def mean_ratio(values):
    """The geometric mean of the ratios that were measured, and how many those are if not all."""
    measured = [value for value in values if not math.isnan(value)]
    if not measured:
        return "-"
    share = "" if len(measured) == len(values) else f" ({len(measured)} of {len(values)})"
    return ratio(geometric_mean(measured)) + share


def print_table(title, header, rows):
    lines = [[str(cell).replace("|", r"\|") for cell in row] for row in [header, *rows]]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n### {title}\n")
    for line in lines:
        print("|", " | ".join(cell.ljust(width) for cell, width in zip(line, widths)), "|")
    print(end="", flush=True)


def print_columns(title, results, columns, subject="Workload"):
    """``columns(name, row)`` maps each heading to its text, or to a ratio to be averaged."""
    cells = [columns(name, row) for name, row in results.items()]
    rows = [
        [name, *(cell if isinstance(cell, str) else ratio(cell) for cell in row.values())]
        for name, row in zip(results, cells)
    ]
    means = [
        "" if isinstance(cell, str) else mean_ratio([row[heading] for row in cells])
        for heading, cell in cells[0].items()
    ]
    if any(means):
        rows.append(["Geometric mean", *means])
    print_table(title, [subject, *cells[0]], rows)


def print_machine(*other_packages):
    versions = ", ".join(f"{name} {version(name)}" for name in (*PACKAGES, *other_packages))
    print(f"{_processor()}, {os.cpu_count()} cores, {platform.system()}, one BLAS thread.")
    print(f"Python {platform.python_version()}, {versions}.", flush=True)


def _processor():
    cpuinfo = Path("/proc/cpuinfo")
    model = cpuinfo.exists() and re.search(r"model name\s*: (.+)", cpuinfo.read_text())
    return model[1] if model else platform.processor() or platform.machine()

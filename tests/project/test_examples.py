"""Run every example, shortened, as a user would, and check what it prints and saves."""

import os
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

from cvxonline._native import extension

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
SCRIPTS = sorted(path.stem for path in EXAMPLES.glob("*.py"))
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


def python(*arguments, cwd):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Return a function from an example's name to its finished process and its output folder."""

    @cache
    def run_once(name, ticks=30):
        if name == "quadcopter" and extension.core is None:
            pytest.skip(extension.why_missing)
        folder = tmp_path_factory.mktemp(name)
        done = python(EXAMPLES / f"{name}.py", "--ticks", ticks, "--out", "new", cwd=folder)
        assert done.returncode == 0, done.stderr
        return done, folder / "new"

    return run_once


def row(printed, label):
    """Return the numbers in the table row with this label."""
    (line,) = [line for line in printed.splitlines() if line.startswith(f"{label}  ")]
    return [float(number) for number in NUMBER.findall(line.removeprefix(label))]


@pytest.mark.parametrize("name", SCRIPTS)
def test_example_saves_a_figure_without_warnings(run, name):
    done, folder = run(name)
    assert "Warning" not in done.stderr
    assert not re.search(r"\bnan\b", done.stdout)
    figures = list(folder.glob("*.png"))
    assert figures
    for figure in figures:
        assert figure.read_bytes().startswith(b"\x89PNG")
        assert figure.stat().st_size > 10_000  # an empty figure is smaller


@pytest.mark.parametrize("name", SCRIPTS)
def test_example_is_documented(name):
    assert f"python examples/{name}.py" in (ROOT / "docs" / "examples.md").read_text("utf-8")


def test_missing_package_names_the_extra(tmp_path):
    without_packages = """
import runpy, sys
sys.modules.update(dict.fromkeys(["matplotlib", "river", "pandapower", "pvlib"]))
for script in sys.argv[1:]:
    sys.argv = [script, "--ticks", "3"]
    try:
        runpy.run_path(script, run_name="__main__")
    except SystemExit as stop:
        print(repr(stop.code))
"""
    done = python("-c", without_packages, *EXAMPLES.glob("*.py"), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert sum("[examples]" in line for line in done.stdout.splitlines()) == len(SCRIPTS)


def test_portfolio_tracks_and_meets_its_tolerance(run):
    printed = run("portfolio")[0].stdout
    assert "1257 days of returns, 30 ticks" in printed
    *_, one_step_median, _ = row(printed, "one step")
    *_, tol_max = row(printed, 'tol="auto"')
    assert tol_max <= 1e-3 < one_step_median < 0.1
    for label in ("one step", 'tol="auto"'):
        assert row(printed, label)[1] == (0 if extension.core is None else 100)  # per cent in C


def test_feedback_holds_the_voltage_that_the_model_misses(run):
    # At two of these ticks, a rise in rounding can stop the reference's Clarabel early.
    printed = run("voltage_control", ticks=37)[0].stdout
    peak, ticks_over, curtailed = row(printed, "feedback")
    assert peak < 1.051
    assert curtailed < 15
    assert row(printed, "no control")[0] > 1.1
    for label in ["model, re-solved", "model, one step"]:
        model_peak, model_ticks_over, _ = row(printed, label)
        assert 1.055 < model_peak < 1.07
        assert model_ticks_over > 3 * ticks_over


def test_classifier_learns_about_as_well_as_the_re_solve(run):
    printed = run("streaming_classification", ticks=200)[0].stdout  # one full window
    online, batch = row(printed, "one step")[0], row(printed, "re-solve")[0]
    assert online > 80
    assert online == pytest.approx(batch, abs=3)
    assert row(printed, "river")[0] > 80


def test_online_mpc_matches_the_closed_loop_cost_within_its_limits(run):
    printed = run("mpc")[0].stdout
    batch_cost = row(printed, "solve()")[0]
    for label, tolerance in [("one step", 0.05), ("warm", 1e-3)]:
        cost, largest_force, _ = row(printed, label)
        assert cost == pytest.approx(batch_cost, rel=tolerance)
        assert largest_force <= 0.5


def test_each_controller_of_the_comparison_drives_its_own_plant(run):
    one_step, auto, *solvers = row(run("comparison")[0].stdout, "objective, sum")
    assert solvers == pytest.approx([auto] * 3, rel=1e-3)
    assert one_step > 1.05 * auto


def test_the_quadcopter_flies_its_course_from_c(run):
    printed = run("quadcopter", ticks=100)[0].stdout
    assert row(printed, "ticks with status 0") == [100, 100]
    assert 29 < row(printed, "largest tilt (degrees)")[0] < 30.5
    assert row(printed, "last distance (m)")[0] < 0.1


def test_dispatch_finds_the_prices_of_a_congested_grid(run):
    printed = run("dispatch")[0].stdout
    assert row(printed, "warm")[:2] == pytest.approx(row(printed, "solve()")[:2], rel=1e-4)
    assert 0 < int(re.search(r"full in (\d+)", printed)[1]) < 30
    assert float(re.search(r"at most (\S+)\.", printed)[1]) < 1e-3


def test_an_unedited_script_drives_alike_under_the_module(run, tmp_path):
    script = EXAMPLES / "unedited.py"
    assert "import cvxonline" not in script.read_text("utf-8")
    done = python("-m", "cvxonline", "--report", script, "--ticks", 30, cwd=tmp_path)
    expected = row(run("unedited")[0].stdout, "mean error (m)")
    assert row(done.stdout, "mean error (m)") == pytest.approx(expected, abs=1e-4)
    assert int(re.search(r"30 calls of solve\(\), (\d+) ticks", done.stderr)[1]) >= 25


def test_lesson_is_stored_without_outputs_and_runs(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # it would override the notebook's own
    nbformat = pytest.importorskip("nbformat")
    stored = nbformat.read(EXAMPLES / "lesson.ipynb", as_version=4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in stored.cells)

    # The notebook asserts for itself that each error is below its bound.
    execute = """
import sys, nbclient, nbformat
notebook = nbformat.read(sys.argv[1], as_version=4)
nbformat.write(nbclient.execute(notebook, timeout=120), "executed.ipynb")
"""
    done = python("-c", execute, EXAMPLES / "lesson.ipynb", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    executed = nbformat.read(tmp_path / "executed.ipynb", as_version=4)
    outputs = [output for cell in executed.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 8
    assert not any("Warning" in output.get("text", "") for output in outputs)

"""Tables, frames, plots and the progress bar."""

import io
import pickle
import sys

import cvxpy as cp
import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import cvxonline as co

NAME = "_<b>$\\nonsense{$\n'"


def tracker(**options):
    x, b = cp.Variable(2, name=NAME), cp.Parameter(2, name="b")
    cost = cp.sum_squares(cp.multiply([1, 2], x) - b)
    return co.compile(cp.Problem(cp.Minimize(cost), [x[0] + 2 * x[1] <= 1, x >= -3]), **options)


TICKS = [{"b": [3 + np.sin(k), 2]} for k in range(6)]


@pytest.fixture(scope="module")
def runs():
    capped = tracker(closed_form=False, prox_solver="OSQP", prox_iters=1)
    trackers = {"plain": tracker(), NAME: capped, "fast": tracker(accelerate=True)}
    return co.compare(trackers, [*TICKS, {"b": "<i>"}])


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_summary_is_text_and_escaped_html(runs):
    summary = runs.summary()
    row = next(line for line in summary.splitlines() if line.startswith("error, mean"))
    assert row.split()[2:] == [f"{np.nanmean(run.error):.3g}" for run in runs.values()]
    assert repr(summary) == str(summary) and "fast: Lemma 1" in summary
    html = pickle.loads(pickle.dumps(summary))._repr_html_()
    assert "&lt;b&gt;" in html and "<b>" not in html and "<i>" not in html
    assert html == runs._repr_html_() and "<table>" in runs["plain"]._repr_html_()
    assert repr(runs["plain"]).startswith("Run(ticks=7, failed=1, mean error=")


def test_the_frame_has_a_row_for_each_tick(runs):
    frame = runs["plain"].to_frame()
    assert list(frame.index) == [1, 2, 3, 4, 5, 6, 7]
    for name in ("error", "bound", "regret", "path_length", "tick_time", "error_bound"):
        np.testing.assert_array_equal(frame[name], getattr(runs["plain"], name))


def test_plots_draw_on_the_given_axes_with_any_name(runs):
    for result in (runs[NAME], runs):
        figure = Figure()
        axes = figure.subplots(2, 2)
        assert result.plot(axes) is axes
        figure.savefig(io.BytesIO(), format="png", dpi=30)  # fails if a name is read as TeX
        assert any("violation" in label for label in legend(axes[0, 1]))
        assert "Lemma 1" in legend(axes[0, 0]) and "cold reference" in legend(axes[1, 1])
    assert any("nonsense" in label for label in legend(axes[0, 0]))
    np.testing.assert_array_equal(axes[0, 0].lines[0].get_ydata(), runs["plain"].error)


def test_a_plot_makes_its_own_axes_or_fills_just_one(runs):
    matplotlib.use("Agg")
    from matplotlib import pyplot

    axes = runs["fast"].plot(variable=NAME)
    assert [ax.get_xlabel() for ax in axes] == ["tick"] * 4
    pyplot.close(axes[0].figure)
    assert runs["fast"].plot(Figure().subplots()).get_title() == "Tracking error"


def test_a_run_with_nothing_to_show_still_plots():
    for ticks in ([], [{"b": [0, 0]}]):
        figure = Figure()
        co.run(tracker(), ticks).plot(figure.subplots(4))
        figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_a_missing_package_names_its_extra(runs, monkeypatch):
    for module in ("pandas", "matplotlib.pyplot", "tqdm"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"cvxonline\[study\]"):
        runs["plain"].to_frame()
    with pytest.raises(ImportError, match=r"cvxonline\[plot\]"):
        runs.plot()
    with pytest.raises(ImportError, match="tqdm"):
        co.run(tracker(), TICKS, progress=True)
    assert len(co.run(tracker(), TICKS).error) == 6


def test_progress_can_be_forced_or_silenced(capsys):
    co.run(tracker(), TICKS, progress=False)
    assert capsys.readouterr() == ("", "")
    co.run(tracker(), TICKS, progress=True)
    assert "0/6" in capsys.readouterr().err

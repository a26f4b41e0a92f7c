"""Find the options that track best within a time per tick."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import cvxpy as cp

from cvxonline._api.tracker import compile
from cvxonline._compiler.options import number as positive
from cvxonline._errors import CompileError, StepError, unadvised, warn
from cvxonline._input.tables import Ticks
from cvxonline._optional import Progress, require
from cvxonline._study.plots.panel import Panel, legends_above, new_axes
from cvxonline._study.probe import Probe
from cvxonline._study.stream import is_closed_loop, values_for
from cvxonline._study.summaries import Table, duration, number, table
from cvxonline._study.sweep import (
    Sample,
    Trial,
    record,
    resolution,
    run_sweep,
    sweeps,
)

# A slower trial joins the frontier only if it cuts the error to this share.
_WORTHWHILE = 0.95


def tune(
    problem: cp.Problem,
    ticks: Ticks,
    budget: float,
    *,
    executor: Executor | None = None,
    progress: bool | None = None,
    **fixed: Any,
) -> "Tuning":
    """Find the options with the least mean |x_k - x_k*| whose ticks take at most `budget` seconds.

    The ticks are re-solved once, and replayed under `steps`, `prox_iters`, `accelerate`,
    `predict`, `metric` and `tol`. The first quarter is a warm-up, and nine in ten of the rest must
    fit the budget on this machine. If nothing fits, it warns and returns the fastest options. The
    variables and parameters keep their values. Example::

        best = co.tune(problem, sample_ticks, budget=200e-6)
        tracker = co.compile(problem, **best)

    Args:
        problem: As for `compile`.
        ticks: A finite sample of the stream, as for `run`. Fifty to a few hundred ticks suit.
        budget: Seconds for one tick.
        executor: Any `concurrent.futures.Executor`, for the re-solves and the trials. The times
            are then its workers', so give each a core of its own.
        progress: Whether to show a tqdm bar. Default: after two seconds, if tqdm is installed.
        fixed: Options of `compile` that every trial uses. They are part of the result.
    """
    budget = positive("budget", budget)
    fixed = {name: value for name, value in fixed.items() if value is not None}
    probe = Probe(compile(problem, **fixed))
    has_callback = any(isinstance(p, cp.CallbackParam) for p in probe.parameters)
    needs_copies = executor is not None or has_callback
    _require_replayable(probe, fixed, needs_copies)
    sample = Sample(problem, fixed | {"x0": probe.starting_point})
    with probe.tracker._intake.leaves_kept(), unadvised():
        stream = ticks() if is_closed_loop(ticks) else ticks  # type: ignore[operator]
        record(sample, probe, values_for([probe], stream), executor, progress)
        stages, trials = sweeps(sample, probe.newton_is_affordable), list[Trial]()
        shared = sample.pickled() if needs_copies else sample
        each = map if executor is None else executor.map
        with closing(Progress(progress, sum(map(len, stages)), "method")) as bar:
            for stage in stages:
                # Nothing that is slower than a fully accurate trial can win.
                limit = min([budget, *(t.time for t in trials if t.error <= resolution(sample))])
                for found in each(run_sweep, [shared] * len(stage), stage, [limit] * len(stage)):
                    trials += found
                    bar.advance()
    if not trials:
        raise StepError("Every set of options failed on these ticks. Call run() to see why.")
    result = Tuning(trials, fixed, budget, resolution(sample), len(sample.failures))
    if not result.fits:
        warn(result._verdict())
    return result


def _require_replayable(probe: Probe, fixed: Mapping[str, Any], needs_copies: bool) -> None:
    if probe.has_black_box:
        raise CompileError("tune needs the minimisers, which a black-box cost hides.")
    if probe.has_feedback:
        raise CompileError(
            "tune cannot replay readings, which depend on the iterates. Leave out measured=, tune "
            "on the model alone, and add it when you compile."
        )
    if needs_copies and callable(fixed.get("gradient")):
        raise CompileError(
            "With an executor or a CallbackParam, tune works on copies of the problem, which your "
            "gradient function cannot see. Leave out gradient= or executor=."
        )


class Tuning(Mapping[str, Any]):
    """The options that `tune` chose. It is a mapping, so `co.compile(problem, **tuning)` works.

    A trial has `options`, `time` (seconds that nine ticks in ten stay within), `error` (the mean
    of |x_k - x_k*|) and `violation` (the largest).

    Attributes:
        options: The same options, as a plain dict.
        best: The trial that they come from.
        fits: False if no trial met the budget, in which case `best` is the fastest.
        frontier: The trials that no faster one matches in error, the fastest first.
        trials: Every trial that ran to the end, the fastest first.
        budget: Seconds for one tick.
    """

    def __init__(
        self,
        trials: Sequence[Trial],
        fixed: Mapping[str, Any],
        budget: float,
        resolved: float,
        skipped: int,
    ) -> None:
        self.budget, self._fixed, self._skipped = budget, set(fixed), skipped
        complete = [trial._replace(options={**fixed, **trial.options}) for trial in trials]
        self.trials = sorted(complete, key=lambda trial: trial.time)
        self.frontier = self.trials[:1]
        for trial in self.trials[1:]:
            if max(trial.error, resolved * _WORTHWHILE) < _WORTHWHILE * self.frontier[-1].error:
                self.frontier.append(trial)
        fitting = [trial for trial in self.frontier if trial.time <= budget]
        self.fits, self.best = bool(fitting), (fitting or self.frontier[:1])[-1]
        self.options = dict(self.best.options)

    def __getitem__(self, name: str) -> Any:
        return self.options[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.options)

    def __len__(self) -> int:
        return len(self.options)

    def summary(self) -> Table:
        """Return the frontier as a table, and say which options were chosen."""
        rows = [["options", "time", "error", "violation", ""]]
        for trial in self.frontier:
            mark = "over budget" if trial.time > self.budget else "chosen" * (trial is self.best)
            figures = [duration(trial.time), number(trial.error), number(trial.violation)]
            rows.append([self._label(trial), *figures, mark])
        notes = [self._verdict()]
        if self._skipped:
            notes.append(f"Ticks that failed and were left out: {self._skipped}.")
        return table(f"The frontier of {len(self.trials)} trials", rows, notes)

    def plot(self, axes: Any = None) -> Any:
        """Draw error against time on one Matplotlib axes, and return it."""
        axes = new_axes(7, 4.5) if axes is None else axes
        panel = Panel(axes)
        # An error of exactly 0 has no place on a logarithmic scale.
        lowest = min((trial.error for trial in self.trials if trial.error), default=1e-16)

        def draw(trials: Sequence[Trial], label: str, style: str, **looks: Any) -> None:
            points = zip(*((1e6 * trial.time, max(trial.error, lowest)) for trial in trials))
            panel.name(axes.loglog(*points, style, **looks)[0], label)

        draw(self.trials, "trials", ".", color="0.65")
        draw(self.frontier, "frontier", "o-", color="C0", ms=4, drawstyle="steps-post")
        draw([self.best], self._label(self.best), "*", color="C3", ms=14)
        panel.name(axes.axvline(1e6 * self.budget, color="0.25", ls="--", lw=1), "budget")
        ticker = require("matplotlib.ticker", "plot")
        is_narrow = axes.get_xlim()[1] < 1000 * axes.get_xlim()[0]
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if is_narrow else (1,)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
        axes.set(xlabel="microseconds per tick", ylabel="mean tracking error")
        axes.set_title("Error against time" if self.fits else "Nothing fits the budget")
        legends_above([panel])
        return axes

    def __repr__(self) -> str:
        return f"Tuning({self._verdict()})"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _label(self, trial: Trial) -> str:
        swept = [f"{name}={v!r}" for name, v in trial.options.items() if name not in self._fixed]
        return ", ".join(swept) or "the defaults"

    def _verdict(self) -> str:
        best, budget = self.best, duration(self.budget)
        found = f"{self._label(best)}, with error {number(best.error)} in {duration(best.time)}"
        if self.fits:
            return f"Best within {budget} a tick: {found}."
        return f"Nothing fits the budget of {budget} a tick. The fastest: {found}."

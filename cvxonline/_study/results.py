"""Gather a tracker's ticks into what `run` and `compare` return."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from math import inf, nan
from typing import Any

import numpy as np

from cvxonline._api.results import Step
from cvxonline._arrays import Array
from cvxonline._errors import Error, warn
from cvxonline._solvers.whole.reference import Solved
from cvxonline._study.bounds import Bounds
from cvxonline._study.optional import require
from cvxonline._study.plots import plot_runs
from cvxonline._study.probe import Observation, Probe
from cvxonline._study.series import Failure, Paths, ReferencePaths, Series
from cvxonline._study.summaries import Table, duration, number, over_ticks, summarise

_SUMS = ("path_length", "cumulative_gradient_error", "cumulative_prox_error")
_BLACK_BOX = "The re-solves leave out the black-box cost, so error and regret ignore it."


@dataclass(frozen=True, eq=False, repr=False)
class Run(Series):
    """A tracker's ticks beside full re-solves. Each array has one entry for each tick.

    `run[x]` is the path of x_k and `run.reference[x]` that of x_k*, by variable or by name, with
    shape (ticks, *x.shape). A failed tick has NaN entries, and sums skip it. A bound whose
    assumption fails is inf. Example::

        run = co.run(tracker, ticks)
        assert (run.error <= run.bound + 1e-7).all()
        print(run.summary())

    Attributes:
        error: d_k = |x_k - x_k*|.
        drift: sigma_k = |x_k* - x_{k-1}*|, and 0 at the first tick.
        gradient_error: |e_k|. This and the next three are those of the tick's last step.
        prox_error: r_k, the distance from x_k to the exact prox point, or a bound on it.
        prox_precision: eps_k >= r_k, with eps_k^2 = 2 alpha (Phi(x_k) - min Phi).
        step_size: alpha.
        contraction: rho_k = max(|1 - alpha mu|, |1 - alpha L|), multiplied over the tick's steps.
            NaN under options that the paper does not cover.
        objective: In the problem's own sign. `reference.objective` is the optimal value.
        violation: The largest constraint violation.
        infeasible: Whether that is beyond a solver's tolerance, so that low regret is no gain.
        regret: The sum over i <= k of f_i(x_i) - f_i(x_i*), with f minimised and no constraints.
        error_bound: `Step.error_bound`, the bound on d_k that needs no re-solve.
        bound: Lemma 1: d_k <= rho_k (d_{k-1} + sigma_k) + alpha |e_k| + r_k.
        cumulative_bound: Theorem 1, on d_1 + ... + d_k.
        asymptotic_bound: Theorem 2, one number, on the limit superior of d_k.
        regret_bound: The smaller of Theorems 3 and 4, on `regret`.
        tick_time: Seconds in `Tracker.step`.
        solve_time: Seconds in the re-solve.
        failures: A (tick, error) pair for each failed tick. Ticks count from 1.
        unmet: Maps each result that does not apply, such as "Theorem 4", to the reason.
    """

    def __getitem__(self, variable: Any) -> Array:
        return self._paths[variable]

    def summary(self) -> Table:
        """Return the main figures as a table, and name each assumption that failed."""
        return summarise({"online": self})

    def plot(self, axes: Any = None, *, variable: Any = None) -> Any:
        """Draw the error and its bounds, the regret, the paths and the times. Return the axes.

        `axes` are up to four Matplotlib axes, filled in that order. The paths are the entries
        that move most, of `variable` if it is given. Example::

            run.plot()[0].figure.savefig("run.png")
        """
        return plot_runs({"online": self}, axes, variable)

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with a column for each array, indexed by the tick from 1."""
        pandas = require("pandas", "study")
        columns = {name: v for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        columns |= {name: getattr(self, name) for name in _SUMS}
        columns["reference_objective"] = self.reference.objective
        return pandas.DataFrame(columns, pandas.RangeIndex(1, len(self.error) + 1, name="tick"))

    def __repr__(self) -> str:
        return (
            f"Run(ticks={len(self.error)}, failed={len(self.failures)}, "
            f"mean error={number(over_ticks(np.mean, self.error))}, "
            f"largest violation={number(over_ticks(np.max, self.violation))}, "
            f"tick={duration(over_ticks(np.median, self.tick_time))}, "
            f"re-solve={duration(over_ticks(np.median, self.solve_time))})"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class Comparison(Mapping[Any, Run]):
    """Maps each tracker's name to its `Run`."""

    def __init__(self, runs: Mapping[Any, Run]) -> None:
        self._runs = dict(runs)

    def __getitem__(self, name: Any) -> Run:
        return self._runs[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)

    def summary(self) -> Table:
        """Return the table of `Run.summary`, with a column for each tracker."""
        return summarise(self)

    def plot(self, axes: Any = None, *, variable: Any = None) -> Any:
        """Draw the panels of `Run.plot`, with a colour for each tracker. Return the axes."""
        return plot_runs(self, axes, variable)

    def __repr__(self) -> str:
        return "{" + ",\n ".join(f"{name!r}: {run!r}" for name, run in self.items()) + "}"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class RunBuilder:
    """Collects one tracker's ticks and their re-solves."""

    def __init__(self, probe: Probe) -> None:
        self._probe, self._count = probe, 0
        self._failures: list[Failure] = []
        # Each is keyed by the tick's index. A tick may have been stepped and yet not solved.
        self._seen: dict[int, Observation] = {}
        self._solved: dict[int, Solved] = {}
        if probe.has_black_box:
            warn(_BLACK_BOX)

    def add(self, step: Step, solved: Solved | Error) -> None:
        self._seen[self._count] = self._probe.observe(step)
        if isinstance(solved, Error):
            self.add_failure(solved)
        else:
            self._solved[self._count] = solved
            self._count += 1

    def add_failure(self, error: Error) -> None:
        self._count += 1
        self._failures.append(Failure(self._count, error))

    def finish(self) -> Run:
        probe, seen, solved = self._probe, self._seen, self._solved
        minimisers = {i: probe.layout.pack(solution.point) for i, solution in solved.items()}
        bounds = Bounds(
            [seen[i] for i in solved],
            list(minimisers.values()),
            [i + 1 for i in solved],
            self._exclusion(),
        )

        def stepped(values: Iterable[Any]) -> Array:
            return self._spread(seen, values)

        def compared(values: Iterable[Any]) -> Array:
            return self._spread(solved, values)

        gaps = probe.sign * np.array([seen[i].objective - solved[i].objective for i in solved])
        gaps[~np.isfinite(gaps)] = inf  # outside an atom's domain
        return Run(
            error=compared(bounds.error),
            drift=compared(bounds.drift),
            gradient_error=stepped(o.moves[-1].gradient_error for o in seen.values()),
            prox_error=stepped(o.moves[-1].prox_error for o in seen.values()),
            prox_precision=stepped(o.moves[-1].precision for o in seen.values()),
            step_size=stepped(o.moves[-1].alpha for o in seen.values()),
            contraction=compared(bounds.contraction),
            objective=stepped(o.objective for o in seen.values()),
            violation=stepped(o.violation for o in seen.values()),
            infeasible=stepped(not o.is_feasible for o in seen.values()) == 1,
            regret=compared(np.cumsum(gaps)),
            error_bound=stepped(o.error_bound for o in seen.values()),
            bound=compared(bounds.lemma_1),
            cumulative_bound=compared(bounds.theorem_1),
            asymptotic_bound=bounds.theorem_2,
            regret_bound=compared(np.minimum(bounds.theorem_3, bounds.theorem_4)),
            tick_time=stepped(o.time for o in seen.values()),
            solve_time=compared(solution.time for solution in solved.values()),
            reference=ReferencePaths(
                probe.layout.variables,
                self._paths(minimisers),
                compared(solution.objective for solution in solved.values()),
            ),
            failures=self._failures,
            unmet=bounds.unmet,
            _paths=Paths(probe.layout.variables, self._paths({i: o.x for i, o in seen.items()})),
            _remarks=[_BLACK_BOX] * probe.has_black_box,
        )

    def _exclusion(self) -> str | None:
        if self._probe.has_black_box:
            return "a known g, but part of the cost is a black box"
        if names := self._probe.beyond_the_paper:
            return f"the plain step of equation [8], but the tracker uses {' and '.join(names)}"
        return None

    def _spread(self, indices: Iterable[int], values: Iterable[Any]) -> Array:
        """Return one entry for each tick, with NaN at those that have no value."""
        entries = np.full(self._count, nan)
        entries[list(indices)] = list(values)
        return entries

    def _paths(self, points: dict[int, Array]) -> list[Array]:
        paths = []
        for place in self._probe.layout.places:
            kind = complex if place.variable.is_complex() else float
            paths.append(np.full((self._count, *place.shape), nan, kind))
            for index, x in points.items():
                paths[-1][index] = place.value(x)
        return paths

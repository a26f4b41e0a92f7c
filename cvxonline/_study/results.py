"""What `run` and `compare` return."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxonline._api.paths import frame
from cvxonline._arrays import Array
from cvxonline._errors import ParameterError
from cvxonline._optional import require
from cvxonline._study.plots.against import plot_against
from cvxonline._study.plots.overview import plot_runs
from cvxonline._study.plots.plane import plot_plane
from cvxonline._study.series import Series, over_ticks
from cvxonline._study.summaries import Table, duration, number, summarise

_SUMS = ("path_length", "cumulative_gradient_error", "cumulative_prox_error")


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
        tick_time: Seconds in `Tracker.step`, or in a `Batch`'s setters and solve.
        solve_time: Seconds in the reference's cold re-solve.
        status: `Step.status`, or for a failed tick "invalid", "infeasible", "unbounded", "failed".
        prox_iters: `Step.prox_iters`, or the iterations of a `Batch`'s solver.
        dates: The pandas index that the ticks came with, or None.
        start: Where the tracker began: "zero", "x0", the variables' ".value", or a tick.
        start_error: The distance from there to the first minimiser.
        failures: A (tick, error) pair for each failed tick. Ticks count from 1.
        unmet: Maps each result that does not apply, such as "Theorem 4", to the reason.
    """

    def __getitem__(self, variable: Any) -> Array:
        return self._paths[variable]

    def summary(self) -> Table:
        """Return the main figures as a table, and name each assumption that failed."""
        return summarise(self._named)

    def plot(self, axes: Any = None, *, variable: Any = None) -> Any:
        """Draw the error and its bounds, the regret, the paths and the times. Return the axes.

        `axes` are up to four Matplotlib axes, filled in that order. The paths are the entries
        that move most, of `variable` if it is given. Example::

            run.plot()[0].figure.savefig("run.png")
        """
        return plot_runs(self._named, axes, variable)

    def plot_plane(self, axes: Any = None, *, variable: Any = None, entries: Any = None) -> Any:
        """Draw the iterates chasing the minimiser, on one Matplotlib axes, and return it.

        `entries` are two indices or labels of `variable`. By default they are those that move most.
        """
        return plot_plane(self._named, axes, variable, entries)

    def to_frame(
        self, *, variables: Any = False, status: bool = False, iterations: bool = False
    ) -> Any:
        """Return a pandas DataFrame of the arrays, indexed by the dates or by the tick from 1.

        `variables` is True, or those to include. `frame["x"]` then has x's entries. The other two
        add the columns `status` and `prox_iters`.
        """
        columns = {name: v for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        columns |= {name: getattr(self, name) for name in _SUMS}
        columns["reference_objective"] = self.reference.objective
        for name, is_wanted in (("status", status), ("prox_iters", iterations)):
            if not is_wanted:
                columns.pop(name, None)
        return frame(columns, self.dates, self._paths, variables)

    @property
    def _named(self) -> dict[str, Series]:
        return {"batch" if self._is_batch else "online": self}

    def __repr__(self) -> str:
        return (
            f"Run(ticks={len(self.error)}, failed={len(self.failures)}, "
            f"mean error={number(over_ticks(np.mean, self.error))}, "
            f"largest violation={number(over_ticks(np.max, self.violation))}, "
            f"tick={duration(over_ticks(np.median, self.tick_time))}, "
            f"cold re-solve={duration(over_ticks(np.median, self.solve_time))})"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class Comparison(Mapping[Any, Run]):
    """Maps each entry's name to its `Run`. One can also be made from runs on different ticks."""

    def __init__(self, runs: Mapping[Any, Run]) -> None:
        if not (isinstance(runs, Mapping) and runs and all(type(r) is Run for r in runs.values())):
            raise ParameterError(
                "A Comparison takes a mapping from names to runs, with one or more."
            )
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

    def plot_plane(self, axes: Any = None, *, variable: Any = None, entries: Any = None) -> Any:
        """Draw `Run.plot_plane`, with a colour for each tracker. Return the axes."""
        return plot_plane(self, axes, variable, entries)

    def plot_against(self, option: str, axes: Any = None, *, after: int = 0) -> Any:
        """Draw the mean error and its bound against the names, which are values of `option`.

        The first `after` ticks are left out. Return the one Matplotlib axes. Example::

            runs = co.compare({n: co.compile(problem, steps=n) for n in (1, 2, 4, 8)}, ticks)
            runs.plot_against("steps", after=20)
        """
        return plot_against(self, option, axes, after)

    def to_frame(
        self, *, variables: Any = False, status: bool = False, iterations: bool = False
    ) -> Any:
        """Return each `Run.to_frame`, one below the other, with the name as a first index."""
        wanted = {"variables": variables, "status": status, "iterations": iterations}
        frames, pandas = (
            [run.to_frame(**wanted) for run in self.values()],
            require("pandas", "study"),
        )
        names = pandas.Index(list(self), tupleize_cols=False)
        return pandas.concat(frames, keys=names, names=["entry"])

    def __repr__(self) -> str:
        return "{" + ",\n ".join(f"{name!r}: {run!r}" for name, run in self.items()) + "}"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

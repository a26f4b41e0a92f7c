"""The numbers of a run, which summaries and plots read."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import Array
from cvxonline._errors import Error
from cvxonline._study.paths import Paths, ReferencePaths


class Failure(NamedTuple):
    """A tick whose step or re-solve raised. Ticks count from 1: its entries are at `tick - 1`."""

    tick: int
    error: Error


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """The attributes of `Run`, whose docstring defines them."""

    error: Array
    drift: Array
    gradient_error: Array
    prox_error: Array
    prox_precision: Array
    step_size: Array
    contraction: Array
    objective: Array
    violation: Array
    infeasible: Array
    regret: Array
    error_bound: Array
    bound: Array
    cumulative_bound: Array
    asymptotic_bound: float
    regret_bound: Array
    tick_time: Array
    solve_time: Array
    reference: ReferencePaths
    failures: list[Failure]
    unmet: dict[str, str]
    _paths: Paths
    _remarks: list[str]

    @property
    def path_length(self) -> Array:
        """sigma_1 + ... + sigma_k."""
        return _running_sum(self.drift)

    @property
    def cumulative_gradient_error(self) -> Array:
        """E_k = |e_1| + ... + |e_k|."""
        return _running_sum(self.gradient_error)

    @property
    def cumulative_prox_error(self) -> Array:
        """P_k = r_1 + ... + r_k."""
        return _running_sum(self.prox_error)


def _running_sum(values: Array) -> Array:
    return np.where(np.isnan(values), np.nan, np.nancumsum(values))

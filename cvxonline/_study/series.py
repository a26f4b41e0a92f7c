"""The numbers of a run and the paths of its variables, which summaries and plots read."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import nan, prod
from typing import Any, NamedTuple

import numpy as np

from cvxonline._api.paths import Failure, Paths
from cvxonline._arrays import Array
from cvxonline._errors import ParameterError


class ReferencePaths(Paths):
    """The minimisers.

    Attributes:
        objective: The optimal value at each tick, in the problem's own sign.
        accuracy: About how far they are from the true ones. A smaller error cannot be measured.
    """

    objective: Array
    accuracy = 0.0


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
    # These have defaults for the sake of runs that were pickled without them.
    status: Array | None = None
    prox_iters: Array | None = None
    dates: Any = None
    start: str = "-"
    start_error: float = nan
    _is_batch: bool = False

    def _is_unresolved(self, error: Any) -> Any:
        """Say whether an error is below the reference's own accuracy."""
        return error <= self.reference.accuracy

    def _has_minimisers_of(self, other: "Series") -> bool:
        if len(self.error) != len(other.error):
            return False
        pairs = zip(self.reference.arrays, other.reference.arrays)
        return not any((abs(mine - theirs) > 0).any() for mine, theirs in pairs)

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


def over_ticks(reduce: Callable[[Array], Any], values: Array) -> float:
    """Reduce the entries of the ticks that did not fail."""
    known = values[~np.isnan(values)]
    return float(reduce(known)) if len(known) else nan


def short_names(names: Iterable[Any]) -> list[str]:
    """Return the names as text, with floats rounded as far as leaves them distinct."""
    names = list(names)
    for digits in range(3, 18):
        if len(set(found := [_rounded(name, digits) for name in names])) == len(names):
            break
    return found


def _rounded(name: Any, digits: int) -> str:
    if isinstance(name, tuple):
        return f"({', '.join(_rounded(part, digits) for part in name)})"
    if isinstance(name, float | np.floating):
        return f"{float(f'{name:.{digits}g}'):.15g}" if digits < 15 else repr(float(name))
    return str(name)


class Coordinate(NamedTuple):
    """One entry of a variable: the variable's place, and the entry's in C order."""

    place: int
    flat: int
    name: str

    @classmethod
    def at(cls, paths: Paths, place: int, index: Any) -> "Coordinate":
        """`index` is a label, or an index into the variable."""
        labels, path, name = paths.entry_labels(place), paths.arrays[place], paths.names[place]
        if isinstance(index, str) and index in labels:
            flat = labels.index(index)
        else:
            try:
                flat = np.arange(len(labels)).reshape(path.shape[1:])[index].item()
            except (IndexError, ValueError):
                raise ParameterError(f"{name} has no entry {index!r}.") from None
        where = f"[{labels[flat]}]" * (path.ndim > 1)
        return cls(place, flat, f"{'Re ' * np.iscomplexobj(path)}{name}{where}")

    def of(self, paths: Paths) -> Array:
        path = paths.arrays[self.place].real
        return path.reshape(len(path), prod(path.shape[1:]))[:, self.flat]


def moving_most(paths: Paths, variable: Any, count: int) -> list[Coordinate]:
    """Return the entries with the widest range, of one variable or of all."""
    found = []
    for place in range(len(paths.arrays)) if variable is None else [paths.find(variable)]:
        path = paths.arrays[place].real
        spread = np.fmax.reduce(path, initial=-np.inf) - np.fmin.reduce(path, initial=np.inf)
        for flat in np.argsort(-np.ravel(spread), kind="stable")[:count]:
            index = np.unravel_index(flat, path.shape[1:])
            found.append((-spread[index], Coordinate.at(paths, place, index)))
    return [entry for _, entry in sorted(found)[:count]]

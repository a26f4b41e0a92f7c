"""Inexact gradients: the e_k of the paper."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from cvxonline._api.results import Result
from cvxonline._arrays import Array
from cvxonline._compiler.options import Schedule, count, number
from cvxonline._errors import CompileError, ParameterError, StepError
from cvxonline._input.points import PointReader
from cvxonline._model.layout import Layout
from cvxonline._step.state import State
from cvxonline._step.stepper import Estimator, Stepper
from cvxonline._step.tick import Tick


@dataclass(frozen=True)
class Noisy:
    """The gradient plus Gaussian noise: grad g(x) + std * e, with e ~ N(0, I).

    `std` may be a function of the tick's number, from 1. The same `seed` repeats a run. Example::

        tracker = co.compile(problem, gradient=co.Noisy(0.01, seed=0))
    """

    std: float | Callable[[int], float]
    seed: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.std):
            _nonnegative("Noisy's std", self.std)
        _check_seed(self.seed)

    def _estimate(self, stepper: Stepper, tick: Tick, x: Array, random: Generator) -> Array:
        std = Schedule("Noisy's std", self.std, _nonnegative) if callable(self.std) else self.std
        return stepper.exact_gradient(tick, x) + tick.setting(std) * random.standard_normal(len(x))


@dataclass(frozen=True)
class Bandit:
    """A gradient from M = `points` values of a function f, within s = `radius` of x::

        n / (s (M - 1)) * sum over i < M of (f(x + s u_i) - f(x)) u_i

    with n variables, and each u_i uniform on the unit sphere. f is the model's g. If `cost` is
    given, f is that black box, a function from a point to a number, and its estimate is added to
    the model's exact gradient. The same `seed` repeats a run. Example::

        tracker = co.compile(problem, gradient=co.Bandit(20, 0.01, seed=0))
    """

    points: int
    radius: float
    _: KW_ONLY
    seed: int | None = None
    cost: Callable[[Mapping[Any, Array]], float] | None = None

    def __post_init__(self) -> None:
        count("Bandit's points", self.points, least=2)
        number("Bandit's radius", self.radius)
        _check_seed(self.seed)
        if self.cost is not None and not callable(self.cost):
            raise CompileError(f"Bandit's cost must be a function of a point, got {self.cost!r}.")

    def _estimate(self, stepper: Stepper, tick: Tick, x: Array, random: Generator) -> Array:
        directions = random.standard_normal((self.points - 1, len(x)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        if self.cost is not None:
            here, *around = (
                self._ask(Result(stepper.plan.model.layout, point))
                for point in (x, *(x + self.radius * directions))
            )
            slopes, known = (np.array(around) - here) / self.radius, stepper.exact_gradient(tick, x)
            return known + len(x) / len(slopes) * (slopes @ directions)
        g = stepper.plan.g
        if not math.isfinite(here := g.value(x, tick.measured)):
            return stepper.exact_gradient(tick, x)  # an infeasible start, where g has no value
        slopes = np.full(len(directions), np.nan)
        if g.terms is not None:
            slopes = g.terms.rises(x, self.radius * directions, tick.measured) / self.radius
        for place in np.flatnonzero(~np.isfinite(slopes)):
            slopes[place] = 0.0
            for radius in self.radius / 4.0 ** np.arange(25):  # a probe must stay in the domain
                if math.isfinite(value := g.value(x + radius * directions[place], tick.measured)):
                    slopes[place] = (value - here) / radius
                    break
        return len(x) / len(slopes) * (slopes @ directions)

    def _ask(self, point: Result) -> float:
        assert self.cost is not None
        value = np.asarray(self.cost(point))
        if value.size != 1 or value.dtype.kind not in "fiu" or not np.isfinite(value).all():
            raise StepError(
                f"Bandit's cost must return one finite number, got {value!r}. If a probe left its "
                "domain, lower the radius or set margin=."
            )
        return float(value.item())


class _Estimator:
    """The `gradient` option, as the step calls it."""

    def __init__(self, option: Any, layout: Layout) -> None:
        self._option, self._layout, self._reader = option, layout, PointReader(layout)

    def estimate(self, stepper: Stepper, tick: Tick, state: State, x: Array) -> tuple[Array, State]:
        option = self._option
        if isinstance(option, Noisy | Bandit):
            random, draws = state.draws.next(option.seed)
            return option._estimate(stepper, tick, x, random), state.updated(draws=draws)
        returned = option(Result(self._layout, x))
        try:
            return self._reader.read(returned), state
        except ParameterError as error:
            raise StepError(f"The gradient estimator's result is not usable: {error}") from None

    def step_share(self, size: int) -> float:
        """Few probes overshoot in mean square."""
        option = self._option
        return 1 / (1 + (size - 1) / (option.points - 1)) if isinstance(option, Bandit) else 1.0


def estimator(option: Any, layout: Layout) -> Estimator | None:
    return None if option is None else _Estimator(option, layout)


def _nonnegative(name: str, value: Any) -> float:
    return number(name, value, zero=True)


def _check_seed(seed: Any) -> None:
    if seed is not None:
        count("seed", seed, least=0)

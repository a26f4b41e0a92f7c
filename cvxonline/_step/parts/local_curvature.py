"""Backtracking's running estimate of the curvature that the steps meet."""

from typing import Annotated, NamedTuple

from cvxonline._arrays import make
from cvxonline._declarations import Between, Nonnegative


class LocalCurvature(NamedTuple):
    estimate: Nonnegative = 0.0  # 0 until there is one
    falls: Annotated[int, Between(0, 4)] = 0  # the steps in a row that met less than half of it

    def after(self, measured: float, may_lengthen: bool) -> "LocalCurvature":
        """Follow rising curvature at once, and falling curvature the faster the longer it falls.

        `may_lengthen` is False where a longer step on a flat g would only lose digits.
        """
        estimate, falls = self
        if measured > estimate / 2:
            return make(LocalCurvature, (max(measured, 0.98 * estimate), 0))
        if measured < estimate / 16 and not may_lengthen:
            return LocalCurvature(estimate)
        factor = max(measured / estimate, 0.01) ** min(0.1 * 2**falls, 1)
        return LocalCurvature(estimate * factor, min(falls + 1, 4))

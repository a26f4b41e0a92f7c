"""Packages that are extras, imported on first use."""

from importlib import import_module
from math import inf
from time import perf_counter
from typing import Any

_PATIENCE_SECONDS = 2.0


def require(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"This needs {package}: pip install 'cvxonline[{extra}]'") from error


class Progress:
    """A tqdm bar: after two seconds if `wanted` is None, at once if True, and never if False."""

    def __init__(self, wanted: bool | None, total: int | None, unit: str) -> None:
        self._total, self._unit, self._done = total, unit, 0
        self._bar: Any = None
        self._due = perf_counter() + _PATIENCE_SECONDS if wanted is None else inf
        if wanted:
            self._show()

    def advance(self, count: int = 1) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif perf_counter() >= self._due:
            try:
                self._show()
            except ImportError:
                self._due = inf

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _show(self) -> None:
        tqdm = require("tqdm", "study").tqdm
        self._bar = tqdm(total=self._total, initial=self._done, unit=self._unit, leave=False)

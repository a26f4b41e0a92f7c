"""Packages that only studies need, imported on first use."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"This needs {package}: pip install 'cvxonline[{extra}]'") from error


class Progress:
    """A tqdm bar: after two seconds if `wanted` is None, at once if True, and never if False."""

    def __init__(self, wanted: bool | None, total: int | None, unit: str) -> None:
        self._bar = None
        if wanted is None or wanted:
            try:
                tqdm = require("tqdm", "study").tqdm
            except ImportError:
                if wanted:
                    raise
            else:
                self._bar = tqdm(total=total, unit=unit, delay=0 if wanted else 2, leave=False)

    def advance(self) -> None:
        if self._bar is not None:
            self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

"""The C extension, or why it cannot be used."""

from importlib import import_module
from typing import Any

from cvxonline._native.layout import LAYOUT_VERSION


def _load() -> tuple[Any, str]:
    remedy = "Install a C compiler and Python's headers, and then install cvxonline again"
    try:
        module = import_module("cvxonline._native._core")
    except ModuleNotFoundError:
        return None, f"the C extension is not built. {remedy}"
    except ImportError as error:
        return None, f"the C extension does not load: {error}"
    # When a rebuild fails, the installer keeps the old binary.
    if module.LAYOUT_VERSION != LAYOUT_VERSION:
        return None, f"the C extension was built for another version. {remedy}"
    return module, ""


core, why_missing = _load()

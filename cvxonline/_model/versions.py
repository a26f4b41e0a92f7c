"""The error for a CVXPY that lacks one of the private names that this package reads."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import cvxpy as cp

from cvxonline._errors import CompileError
from cvxonline._external import reraise_external

TESTED_VERSIONS = ("1.9.4", "1.10.0")


def tested_versions() -> str:
    return (
        f"cvxonline is tested with CVXPY {' and '.join(TESTED_VERSIONS)}, and this is CVXPY "
        f"{cp.__version__}."
    )


def lacking(what: object) -> str:
    return (
        f"CVXPY lacks a part that cvxonline needs ({what}). {tested_versions()} Install a tested "
        "version, or upgrade cvxonline."
    )


@contextmanager
def reading_private_names() -> Iterator[None]:
    """Turn an attribute that is missing from one of CVXPY's objects into a `CompileError`."""
    try:
        yield
    except AttributeError as error:
        reraise_external(error)
        if not _is_cvxpys(error.obj):
            raise
        raise CompileError(lacking(error)) from error


def _is_cvxpys(owner: object) -> bool:
    classes = (owner if isinstance(owner, type) else type(owner)).__mro__
    modules = [owner.__name__] if isinstance(owner, ModuleType) else [c.__module__ for c in classes]
    return any(module.partition(".")[0] == "cvxpy" for module in modules)

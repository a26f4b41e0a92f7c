"""CVXPYgen as a peer: generate and compile a solver in C, and keep it for later runs."""

import hashlib
import importlib
import inspect
import os
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks import peers
from benchmarks.isolation import RefusedError
from benchmarks.workloads import WORKLOADS

DEFAULT_CACHE = (
    Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cvxonline-benchmarks"
)
PACKAGE = "generated"


def build_folder(cache, name, seed, scale):
    """A folder of its own for everything that changes the generated code."""
    inputs = inspect.getsource(WORKLOADS[name]), version("cvxpygen"), version("cvxpy"), sys.version
    digest = hashlib.sha256(repr(inputs).encode()).hexdigest()[:8]
    return cache.resolve() / f"{name}-seed{seed}-scale{scale}-{digest}"


def build(folder, name, seed, scale):
    """Build the solver unless it is cached, then yield once. Meant for a process of its own."""
    if not _is_built(folder):
        problem, _ = WORKLOADS[name](seed, scale)
        if not problem.is_dpp():
            raise RefusedError("not DPP")
        _generate(problem, folder)
    yield


def generated_solver(problem, folder):
    sys.path.insert(0, str(folder))
    module = importlib.import_module(f"{PACKAGE}.cpg_solver")
    problem.register_solve("CPG", module.cpg_solve)
    # The generated SCS starts cold and prints unless told otherwise; OSQP's defaults are right.
    settings = {} if problem.is_qp() else {"warm_start": True, "verbose": False}
    return peers.resolve(problem, method="CPG", **settings)


def _is_built(folder):
    return any((folder / PACKAGE).glob("cpg_module*.so"))


def _generate(problem, folder):
    from cvxpygen import cpg

    folder.mkdir(parents=True, exist_ok=True)
    os.chdir(folder)
    with open("build.log", "w") as log:
        os.dup2(log.fileno(), sys.stdout.fileno())
        os.dup2(log.fileno(), sys.stderr.fileno())
    # Both warm start, and both build from sources that ship with CVXPYgen.
    solver = "OSQP" if problem.is_qp() else "SCS"
    try:
        cpg.generate_code(problem, code_dir=PACKAGE, solver=solver)
    except ValueError as error:
        if "not supported" not in str(error):
            raise
        raise RefusedError(f"refused with {solver}") from error
    except ImportError as error:
        raise RefusedError("the build failed: see build.log in the cache") from error

"""CVXPYgen as a peer: generate and compile a solver in C, and keep it for later runs."""

import hashlib
import importlib
import inspect
import os
import sys
from importlib.metadata import version
from pathlib import Path

import cvxpy as cp
import numpy as np

from benchmarks import peers
from benchmarks.isolation import Isolated, RefusedError

DEFAULT_CACHE = (
    Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cvxonline-benchmarks"
)
PACKAGE = "generated"
# For each solver that is called directly, the settings that are raced, by label.
SETTINGS = {
    "OSQP": {
        f"OSQP {eps}, checks every {interval}": {
            "eps_abs": float(eps),
            "eps_rel": float(eps),
            "check_termination": interval,
            "max_iter": 100_000,
        }
        for eps in ("1e-5", "1e-6", "1e-8")
        for interval in (5, 25)
    },
    "QOCOGEN": {
        f"QOCOGEN {eps}": dict.fromkeys(("abstol", "reltol"), float(eps))
        for eps in ("1e-6", "1e-7", "1e-8", "1e-9")
    },
}
GENERATED = tuple(label for variants in SETTINGS.values() for label in variants)


def add_build_options(parser):
    add = parser.add_argument
    add("--cache", type=Path, default=DEFAULT_CACHE, help="for CVXPYgen's builds")
    add("--build-limit", type=float, default=600, metavar="S", help="per build (%(default)s)")


def build_folder(cache, label, source):
    """A folder of its own for everything that changes the code. ``source`` defines the problem."""
    inputs = inspect.getsource(source), version("cvxpygen"), version("cvxpy"), sys.version
    digest = hashlib.sha256(repr(inputs).encode()).hexdigest()[:8]
    return cache.resolve() / f"{label}-{digest}"


def build(folder, course, seconds, solver=None):
    """Build a solver for the course's problem unless it is cached. Return why not, if it fails."""
    if any((folder / PACKAGE).glob("cpg_module*.so")):
        return None
    with Isolated(_build, folder, course, solver, seconds=seconds, gib=course.gib) as builder:
        next(builder, None)
    return builder.failure and f"not built: {builder.failure}"


def generated_solver(problem, folder):
    """The generated solver behind ``problem.solve``, at its default tolerances."""
    problem.register_solve("CPG", _load(folder, "cpg_solver").cpg_solve)
    # The generated SCS starts cold and prints unless told otherwise; OSQP's defaults are right.
    settings = {} if problem.is_qp() else {"warm_start": True, "verbose": False}
    return peers.resolve(problem, method="CPG", **settings)


def direct_solver(problem, folder, settings):
    """The extension's own ``solve``, with no input checks, given only the parameters that move."""
    module = _load(folder, "cpg_module")
    module.set_solver_default_settings()
    for key, value in settings.items():
        getattr(module, f"set_solver_{key}")(value)
    solve, given, moved = module.solve, module.cpg_params(), module.cpg_updated()
    shapes = {name: variable.shape for name, variable in problem.var_dict.items()}
    ranks = {name: parameter.ndim for name, parameter in problem.param_dict.items()}
    flagged = set()

    def tick(values):
        if not flagged:  # the small QPs move the same parameters at every tick
            flagged.update(values)
            for name in flagged:
                setattr(moved, name, True)
        # The extension reads a list faster than an array.
        for name, value in values.items():
            if rank := ranks[name]:
                value = (value if rank == 1 else value.ravel("F")).tolist()
            setattr(given, name, value)
        return _Answer(solve(moved, given), shapes)

    return tick


class _Answer:
    """Makes an array of a variable only when it is read, as a tracker's step does."""

    __slots__ = ("_result", "_shapes")

    def __init__(self, result, shapes):
        self._result, self._shapes = result, shapes

    def __getitem__(self, name):
        entries = getattr(self._result.cpg_prim, name)
        return np.array(entries).reshape(self._shapes[name], order="F")


def _load(folder, module):
    sys.path.insert(0, str(folder))
    return importlib.import_module(f"{PACKAGE}.{module}")


def _build(folder, course, solver):
    problem = course.problem()
    if not problem.is_dpp():
        raise RefusedError("not DPP")
    # Both defaults warm start, and both build from sources that ship with CVXPYgen.
    generate(problem, folder, solver or ("OSQP" if problem.is_qp() else "SCS"))
    yield


def generate(problem, folder, solver, wrapper=True):
    """Write the C, and build its Python ``wrapper``. This takes over the process's output."""
    from cvxpygen import cpg

    folder.mkdir(parents=True, exist_ok=True)
    os.chdir(folder)
    with open("build.log", "w") as log:
        os.dup2(log.fileno(), sys.stdout.fileno())
        os.dup2(log.fileno(), sys.stderr.fileno())
    try:
        cpg.generate_code(problem, code_dir=PACKAGE, solver=solver, wrapper=wrapper)
    except (ValueError, cp.SolverError) as error:
        if "not supported" not in str(error) and "cannot solve" not in str(error):
            raise
        raise RefusedError(f"refused with {solver}") from error
    except ImportError as error:
        raise RefusedError("the build failed: see build.log in the cache") from error

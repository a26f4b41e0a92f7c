"""What a solve leaves on a CVXPY problem, and the non-public parts that it takes to leave it."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxonline._arrays import Array
from cvxonline._lazy import Lazy
from cvxonline._model.fields import NODE_CLASSES
from cvxonline._model.internals import VALUE, Tree
from cvxonline._model.versions import lacking

try:
    from cvxpy import settings
    from cvxpy.problems.problem import Cache, SolverStats
    from cvxpy.reductions.solution import Solution
    from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS
except ImportError as error:
    raise ImportError(lacking(error)) from error

SOLVER_NAME = "CVXONLINE"
# The names of a plain solve's arguments, in the order in which they may be passed by position.
SOLVE_ARGUMENTS = tuple(inspect.signature(cp.Problem._solve).parameters)[1:-1]
# Where a pending dual variable keeps its source. `cloning` leaves out keys with this prefix.
_SOURCE = "_lazy_source"
# True inside a plain solve, so that the solves which CVXPY makes on its way are plain too.
IS_PLAIN = ContextVar("is_plain", default=False)
# CVXPY's `Problem._solve`.
Solve = Callable[..., Any]


@contextmanager
def plainly() -> Iterator[None]:
    """Inside, a `solve()` that names no method is CVXPY's own, even under `warm()`."""
    token = IS_PLAIN.set(True)
    try:
        yield
    finally:
        IS_PLAIN.reset(token)


def is_installed(solver: str) -> bool:
    return solver.upper() in INSTALLED_SOLVERS


def is_dpp(problem: Tree) -> bool:
    """Ask as a solve does, so that CVXPY works it out only once."""
    return problem.is_dpp("dcp", quad_form_dpp="qp")


def plain_solve(
    problem: Tree, arguments: Mapping[str, Any], recompile: bool = False, solve: Solve | None = None
) -> Any:
    """Solve as if no `method` had been given. With `recompile`, use nothing that is cached."""
    if recompile:
        problem._cache.invalidate()
    try:
        with plainly():
            return (solve or cp.Problem._solve)(problem, **arguments)
    finally:
        problem._solver_cache = _SolverCache(problem._solver_cache)


def default_solver(problem: Tree, arguments: Mapping[str, Any]) -> str:
    """Return the name of the solver that CVXPY chooses. The solve reuses what this compiles."""
    if arguments.get("nlp") or not (arguments.get("gp") or problem.is_dcp()):
        return ""
    names = ("gp", "enforce_dpp", "ignore_dpp", "canon_backend")
    chosen = {name: arguments[name] for name in names if name in arguments}
    options = {name: value for name, value in arguments.items() if name not in SOLVE_ARGUMENTS}
    return problem.get_problem_data(None, solver_opts=options, **chosen)[1].solver.name()


class _SolverCache(dict[str, Any]):
    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ()  # no solver object pickles


def forget_compilation(copies: Iterable[Any]) -> None:
    """Drop what CVXPY cached under ids that a deep copy changed. A solve would abort on it."""
    for copy in copies:
        if isinstance(copy, Cache):
            copy.invalidate()
        elif isinstance(copy, NODE_CLASSES):
            for name in [name for name in vars(copy) if name.endswith("_canonical_form")]:
                delattr(copy, name)


def record_solve(problem: Tree, value: float, status: str) -> None:
    """Set `problem.value` and `problem.status`, and drop what an earlier full solve left."""
    if problem._solution is not None:
        problem._solution = problem._solver_stats = None
        _forget_derivative(problem)
        for constraint in problem.constraints:
            for dual in constraint.dual_variables:
                dual.save_value(None)
    problem._value, problem._status = value, status


def _forget_derivative(problem: Tree) -> None:
    """Have `backward` raise, as it does after a plain solve, and not use an earlier solve's."""
    if problem._solver_cache.pop(settings.DIFFCP, None) is not None:
        problem._cache.invalidate()


def record_statistics(
    problem: Tree, seconds: float, iterations: int, compilation: float | None = None
) -> None:
    """Set `solver_stats`, and `compilation_time` if it is given."""
    problem._solver_stats = SolverStats(SOLVER_NAME, seconds, compilation or 0.0, iterations)
    problem._solve_time = seconds
    if compilation is not None:
        problem._compilation_time = compilation
    if problem._solution is not None:
        problem._solution.attr = {
            settings.SOLVE_TIME: seconds,
            settings.SETUP_TIME: compilation or 0.0,
            settings.NUM_ITERS: iterations,
        }


class Clones(NamedTuple):
    """What stands for a problem's parts in the problem that is tracked in its place."""

    variables: Sequence[Tree]
    constraints: Sequence[Tree]
    own_constraints: Sequence[Tree]


class Recorder:
    """Leaves on a problem what CVXPY's `unpack` does, but for duals that are found when read."""

    def __init__(self, problem: Tree, variables: list[Tree], clones: Clones | None = None) -> None:
        self.problem, self._variables, self._clones = problem, variables, clones
        declared = [variable for variable in variables if variable.num_attributes]
        self._diagonal = [v for v in declared if v.attributes["diag"] and v.ndim == 2]
        self._scalars = [v for v in declared if not v.ndim]
        self._duals = _DualSource(problem.constraints)

    def values(self) -> list[Any]:
        return [variable.__dict__[VALUE] for variable in self._variables]

    def put_back(self, values: list[Any]) -> None:
        for variable, value in zip(self._variables, values):
            variable.__dict__[VALUE] = value

    def record(
        self,
        value: float,
        status: str,
        point: Mapping[Any, Array],
        multipliers: Callable[[Any], Mapping[int, Any]],
    ) -> None:
        """The tracked variables hold `point`. `multipliers` is called on it at most once."""
        problem, clones = self.problem, self._clones
        solution = _LazySolution(status, value, self._variables, clones, point, multipliers)
        if clones:
            self.put_back([variable.__dict__[VALUE] for variable in clones.variables])
        if problem._solver_cache:
            _forget_derivative(problem)
        for variable in self._diagonal:
            variable.save_value(variable.value.todia())
        for variable in self._scalars:  # CVXPY leaves only the plain ones as arrays
            variable.save_value(variable.value[()])
        self._duals.renew(solution)
        problem._value, problem._status, problem._solution = value, status, solution


class _DualSource:
    """Gives pending dual variables their values. A tick visits only those that were read or set."""

    def __init__(self, constraints: list[Tree]) -> None:
        self.settled = [dual for constraint in constraints for dual in constraint.dual_variables]
        self._owners = {
            id(dual): (constraint, place)
            for constraint in constraints
            for place, dual in enumerate(constraint.dual_variables)
        }

    def renew(self, solution: Solution) -> None:
        self._solution = solution
        while self.settled:
            dual = self.settled[-1]
            if (other := dual.__dict__.get(_SOURCE, self)) is not self:
                other.settled.append(dual)  # its constraint is in another problem too
            dual.__dict__[_SOURCE], dual.__class__ = self, _PendingDual
            self.settled.pop()

    def __call__(self, dual: Tree) -> Any:
        constraint, place = self._owners[id(dual)]
        return dual_parts(constraint, self._solution.dual_vars.get(constraint.id))[place]


class _LazySolution(Solution):
    """Its dictionaries are made when they are first read, and it is copied as a plain one."""

    def __init__(
        self,
        status: str,
        value: float,
        variables: list[Tree],
        clones: Clones | None,
        point: Mapping[Any, Array],
        multipliers: Callable[[Any], Mapping[int, Any]],
    ) -> None:
        self.status, self.opt_val, self.attr = status, value, {}  # type: ignore[var-annotated]
        self._variables, self._point, self._multipliers = variables, point, multipliers
        self._clones = clones

    @Lazy
    def primal_vars(self) -> dict[int, Array]:
        keys = self._clones.variables if self._clones else self._variables
        return {own.id: self._point[key] for own, key in zip(self._variables, keys)}

    @Lazy
    def dual_vars(self) -> dict[int, Any]:
        found = self._multipliers(self._point)
        if clones := self._clones:
            found = {
                own.id: found[c.id] for own, c in zip(clones.own_constraints, clones.constraints)
            }
        return {key: value for key, value in found.items() if value is not None}

    def __reduce__(self) -> tuple[Any, ...]:
        return Solution, (self.status, self.opt_val, self.primal_vars, self.dual_vars, self.attr)


class _PendingDual(cp.Variable):
    """A dual variable with a value still to be found. Reading or setting that makes it plain."""

    @property
    def _value(self) -> Any:
        source = vars(self).get(_SOURCE)
        value = self._value = source(self) if source else vars(self)[VALUE]
        return value

    @_value.setter
    def _value(self, value: Any) -> None:
        self.__dict__[VALUE] = value
        if source := self.__dict__.pop(_SOURCE, None):
            source.settled.append(self)
        self.__class__ = cp.Variable

    def __reduce_ex__(self, protocol: Any) -> Any:
        self.save_value(self._value)
        return self.__reduce_ex__(protocol)


def dual_parts(constraint: Tree, multiplier: Any) -> list[Any]:
    """Return new values for a constraint's dual variables, from its entry in `dual_vars`."""
    parts: list[Any] = [None] * len(constraint.dual_variables)
    if multiplier is None:
        return parts
    # Each kind of constraint has its own way to cut the multiplier up, which ends in `save_value`.
    savers = [
        SimpleNamespace(save_value=lambda value, place=place: parts.__setitem__(place, value))
        for place in range(len(parts))
    ]
    scratch = object.__new__(type(constraint))
    vars(scratch).update(vars(constraint), dual_variables=savers)
    scratch.save_dual_value(multiplier.copy() if type(multiplier) is np.ndarray else multiplier)
    if isinstance(constraint, cp.SOC):
        parts[0] = parts[0].real  # the bound of a complex vector is real
    return parts

"""The cold, accurate re-solve that trackers are compared with. It works on private copies."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import cvxpy as cp
import numpy as np

from cvxonline._arrays import Array
from cvxonline._errors import Error, InfeasibleError, StepError, UnboundedError, silenced
from cvxonline._external import reraise_external
from cvxonline._graph.linear import dense
from cvxonline._graph.rounding import response
from cvxonline._model import cloning, internals
from cvxonline._model.depth import depth_of, recursion_room
from cvxonline._model.solver_data import original_solution
from cvxonline._model.versions import reading_private_names
from cvxonline._solvers.whole.scs_data import INFEASIBLE
from cvxonline._solvers.whole.solve import solve_data

T = TypeVar("T")


class Solved(NamedTuple):
    """One dense array per variable, the objective in the user's sign, and the seconds taken.

    The time is that of a re-solve: CVXPY's work and one run of the solver. It leaves out the
    rescaling, retries and polish that only serve the reference's accuracy.
    """

    point: list[Array]
    objective: float
    time: float


class _Model(NamedTuple):
    problem: cp.Problem
    variables: list[cp.Variable]
    parameters: list[cp.Parameter]


class Reference:
    """Solves a problem from cold at any parameter values, and changes nothing in it.

    `parameters` are those whose values `solve` is given, `problem.parameters()` by default. That
    list misses some (see `internals.all_parameters`); one left out is read from its `.value`.
    """

    # CVXPY's cache takes memory in proportion to parameter entries times variable entries.
    _MOST_CACHED_ENTRIES, _MOST_CACHED_PRODUCT = 3_000, 4_000_000

    def __init__(
        self, problem: cp.Problem, parameters: Sequence[cp.Parameter] | None = None
    ) -> None:
        given = problem.parameters() if parameters is None else parameters
        if dropped := [c for variable in problem.variables() for c in _dropped_structure(variable)]:
            problem = cp.Problem(problem.objective, problem.constraints + dropped)
        self._model = _Model(problem, problem.variables(), list(given))
        self._unlisted: list[cp.Parameter] | None = None
        self._cached: _Model | None = None

    def __getstate__(self) -> tuple[list[Any], _Model]:
        # The user's problem may hold solver objects and callbacks, which do not pickle.
        with self._quietly():
            kept = {id(parameter): parameter for parameter in self._prepare()}
            model = _Model(*cloning.clone(list(self._model), kept))
        # Pickling children first keeps a deep tree from exhausting the stack.
        return cloning.nodes(model.problem), model

    def __setstate__(self, state: tuple[list[Any], _Model]) -> None:
        self._model, self._unlisted, self._cached = state[1], None, None

    def solve(self, values: Sequence[Any]) -> Solved:
        """Solve with `values[i]`, a clean array or sparse matrix, as the i-th parameter."""
        return self._cached_or_not(self._solve_with, values)

    def _cached_or_not(self, solve: Callable[[bool, Sequence[Any]], T], values: Sequence[Any]) -> T:
        if len(values) != len(self._model.parameters):
            raise ValueError(f"Expected {len(self._model.parameters)} values, got {len(values)}.")
        with self._quietly():
            self._prepare()
        for cached in (True, False)[self._cached is None :]:
            try:
                return solve(cached, values)
            except (InfeasibleError, UnboundedError):
                raise
            except Exception as error:  # CVXPY refuses some values of parameters, but not constants
                reraise_external(error)
                failure = str(error) if isinstance(error, Error) else repr(error)
        raise StepError(f"The reference solve failed. {failure}")

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        """For calls to CVXPY. Its lock guards the cached copy, which holds one tick's values."""
        room = recursion_room(self._depth)
        with silenced(), np.errstate(all="ignore"), room, reading_private_names():
            yield

    @cached_property
    def _depth(self) -> int:
        return depth_of(self._model.problem)

    def _prepare(self) -> list[cp.Parameter]:
        """On first use, choose whether to use CVXPY's cache. Return the unlisted parameters."""
        if self._unlisted is None:
            listed = set(map(id, self._model.parameters))
            unlisted = [
                p for p in internals.all_parameters(self._model.problem) if id(p) not in listed
            ]
            if not unlisted and self._is_worth_caching():
                model = _Model(*cloning.clone(list(self._model)))
                self._cached = model if model.problem.is_dpp(quad_form_dpp="qp") else None
            self._unlisted = unlisted
        return self._unlisted

    def _is_worth_caching(self) -> bool:
        entries = sum(parameter.size for parameter in self._model.parameters)
        unknowns = sum(variable.size for variable in self._model.variables)
        if entries > self._MOST_CACHED_ENTRIES or entries * unknowns > self._MOST_CACHED_PRODUCT:
            return False
        return not cloning.freezes_parameters(self._model.problem)

    def _solve_with(self, cached: bool, values: Sequence[Any]) -> Solved:
        with self._quietly():
            problem, variables = self._copy_at(cached, values)
            start = time.perf_counter()
            if not variables:
                if not all(constraint.value() for constraint in problem.constraints):
                    raise InfeasibleError(INFEASIBLE)
                return Solved([], float(problem.objective.value), time.perf_counter() - start)
            data, chain, inverse_data = canonicalise(problem)
            seconds = time.perf_counter() - start
        rounding = partial(response, partial(self._offsets, cached), values, data["b"])
        with np.errstate(all="ignore"):
            result, solver_seconds = solve_data(data, rounding)
        with self._quietly():
            start = time.perf_counter()
            objective, found = original_solution(chain, inverse_data, result)
            point = [_in_shape(found[variable.id], variable) for variable in variables]
            return Solved(point, objective, seconds + solver_seconds + time.perf_counter() - start)

    def _offsets(self, cached: bool, values: Sequence[Any]) -> Array:
        with self._quietly():
            return canonicalise(self._copy_at(cached, values)[0])[0]["b"]

    def _copy_at(self, cached: bool, values: Sequence[Any]) -> tuple[cp.Problem, list[cp.Variable]]:
        """Return the cached copy, holding these values, or a new one with them as constants."""
        if cached and self._cached:
            for parameter, value in zip(self._cached.parameters, values):
                parameter.save_value(np.asarray(dense(value)))  # it has been checked already
            return self._cached.problem, self._cached.variables
        problem, variables, parameters = self._model
        pairs = [*zip(parameters, values), *((p, _own_value(p)) for p in self._prepare())]
        constants = {id(parameter): _constant(parameter, value) for parameter, value in pairs}
        return cloning.clone((problem, variables), constants)


def _dropped_structure(variable: cp.Variable) -> list[cp.Constraint]:
    """Return as constraints the attributes that CVXPY ignores on a complex variable."""
    if not variable.is_complex() or variable.ndim != 2:
        return []
    if variable.attributes["diag"]:
        return [variable == cp.diag(cp.diag(variable))]
    return [variable == variable.T] if variable.attributes["symmetric"] else []


def canonicalise(problem: cp.Problem) -> tuple[dict[str, Any], Any, Any]:
    """Return CVXPY's data for SCS, whose conventions a `Program` follows."""
    try:
        return problem.get_problem_data(cp.SCS, solver_opts={})
    except (AttributeError, cp.SolverError) as error:
        reraise_external(error)
        # CVXPY trips over partial_optimize in a quadratic objective, and over a lone norm_inf,
        # but over neither in a constraint.
        cost, level = problem.objective.expr, cp.Variable()
        epigraph = cost <= level if isinstance(problem.objective, cp.Minimize) else cost >= level
        problem = cp.Problem(type(problem.objective)(level), [*problem.constraints, epigraph])
        return problem.get_problem_data(cp.SCS, solver_opts={})


def _own_value(parameter: cp.Parameter) -> Any:
    if isinstance(parameter, cp.CallbackParam) or parameter.value is None:
        raise StepError(f"The reference solve was given no value for {parameter.name()!r}.")
    return parameter.value


def _constant(parameter: cp.Parameter, value: Any) -> cp.Expression:
    """Return a constant with the properties that the parameter promised to the DCP rules."""
    if parameter.attributes["PSD"]:
        return cloning.semidefinite_constant(_semidefinite(value))
    if parameter.attributes["NSD"]:
        return -cloning.semidefinite_constant(_semidefinite(-value))
    return cloning.constant(value)


def _semidefinite(matrix: Array) -> Array:
    """Remove negative eigenvalues left by rounding, for which CVXPY refuses a quad_form."""
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        eigenvalues, vectors = np.linalg.eigh(matrix)
        if eigenvalues.min() < -1e-14 * eigenvalues.max():
            matrix = (vectors * eigenvalues.clip(min=0.0)[..., None, :]) @ vectors.conj().mT
            matrix = (matrix + matrix.conj().mT) / 2
    return matrix


def _in_shape(value: Any, variable: cp.Variable) -> Array:
    dtype = complex if variable.is_complex() else float
    return np.array(dense(value), dtype=dtype, order="C").reshape(variable.shape)

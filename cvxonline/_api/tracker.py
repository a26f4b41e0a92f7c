"""The tracker: the object that a user holds."""

import html
import os
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import fields, replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp

from cvxonline._api.export.writer import export
from cvxonline._api.many.entry import step_many
from cvxonline._api.many.steps import Steps
from cvxonline._api.report import report
from cvxonline._api.results import Result, Solution
from cvxonline._api.stepping import Stepping
from cvxonline._arrays import Array
from cvxonline._compiler.options import Options, number, parse
from cvxonline._errors import ParameterError, as_parameter_error, warn
from cvxonline._external import reraise_external
from cvxonline._graph.formula import Data
from cvxonline._input.tables import Ticks
from cvxonline._model.cloning import nodes
from cvxonline._prox.blocks import Prox
from cvxonline._step.state import Record, State
from cvxonline._step.tick import Tick
from cvxonline._storage import archive, checkpoint
from cvxonline._storage.fingerprint import Fingerprint

# Those that are also methods or properties keep Python's own rules.
_COMPILED_IN = {field.name for field in fields(Options)} - {"gradient", "nonsmooth"}
_SCHEDULED = "step_size", "prox_iters"


def compile(problem: cp.Problem, **options: Any) -> "Tracker":
    """Split a convex problem into a smooth g and a nonsmooth h, and return its tracker.

    With no options, each tick is x <- prox of alpha h at (x - alpha grad g(x)). The problem need
    not be DPP, is not modified, and needs no parameter values until the first tick. Example::

        tracker = co.compile(problem)
        for b_k in stream:
            tracker.step({b: b_k})
            act(x.value)

    Keyword Args:
        x0: The starting point. Default: each variable's `.value`, else zero.
        step_size: A number, a function of the tick's number from 1, or "backtracking". Default:
            from L and mu, else backtracking.
        steps: Steps per tick, 1 by default. With `tol` or `time_limit`, the most allowed.
        closed_form: False sends all of h to the CVXPY subproblem.
        prox_solver: "DAQP", "HIGHS", "OSQP", "SCS", or "PIQP" or "CLARABEL", which start cold.
        prox_iters: The cap on the prox's iterations, or a function of the tick's number. Progress
            carries into the next tick.
        nonsmooth: Terms of the objective to put in h although they are smooth.
        gradient: `Noisy`, `Bandit`, or a function from a point to an estimate of g's gradient.
        measured: Expressions whose readings may be passed to `step` beside the parameters.
        margin: Tightens the inequalities: a number for all, or {constraint: number}.
        feasible: True makes every returned point meet the constraints, however low the cap.
        tol: Step until `error_bound <= tol`, or with "auto" to a good solver's accuracy. If mu is
            0, until the tick is as good as a converged interior-point solve.
        time_limit: Step for at most this many seconds a tick, and return the best point.
        accelerate: True adds momentum, with restart.
        metric: "diagonal" for badly scaled variables, "hessian" for a proximal Newton step.
        predict: The order of extrapolation from past ticks: 2 is linear, 3 quadratic.
        native: False keeps ticks in Python. True raises unless they can run in C.

    Raises:
        CompileError: The problem is not convex, has integer variables, or an option is wrong.
    """
    tracker = Tracker(problem, parse(options))
    # The other idle options change no answer that a user counts on, so only `explain` has them.
    if message := tracker._engine.idle_options().get("prox_iters"):
        warn(message)
    return tracker


class Tracker(Stepping):
    """Follows the minimiser of one problem. Make it with `compile`.

    A tick that raises leaves the tracker, the variables and the parameters as they were.
    """

    def step_many(
        self,
        ticks: Ticks,
        *,
        workers: int = 1,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Steps:
        """Do what a loop of `step` does, in C where it can. A failed tick does not end it.

        If it raises, as at Ctrl-C, the tracker is as it was before the call. Example::

            steps = tracker.step_many({b: rows})
            steps[x], steps.objective, steps.status

        Args:
            ticks: {parameter: array or DataFrame} with a row for each tick, or any iterable of what
                `step` takes. A generator's ticks are done one by one, so it may close a loop.
            workers: Threads to share the ticks among, or with an executor, tasks. It needs `tol`.
            executor: Any `concurrent.futures.Executor`, to share them among processes.
            progress: Whether to show a tqdm bar. Default: after two seconds, if tqdm is installed.
        """
        return step_many(self, ticks, workers, executor, progress)

    def reference(self, values: Mapping[Any, Any] | None = None) -> Solution:
        """Re-solve, cold and accurately, at the last tick's parameters. No `.value` changes.

        With `values`, it is at the parameters that `step(values)` would have.
        """
        if self._plan.options.has_black_box:
            warn("reference() solves the CVXPY problem alone, without the black-box cost.")
        tick, state, *_ = self._last
        if values is not None:
            with self._intake.leaves_kept():
                tick = self._intake.take(values, tick, state.x)
        data = tick.data if tick.k else self._now().data
        solved = self._plan.reference.solve([data[source] for source in self._plan.model.inputs])
        x, duals = self._layout.pack(solved.point), partial(self._duals.at, data)
        return Solution(self._layout, x, solved.objective, solved.time, duals)

    def explain(self) -> str:
        """Return the split and its reasons, each prox, L, mu, the step size, and the gradient."""
        try:
            now = self._now()
        except Exception as error:
            reraise_external(error)
            if self._last.tick.k:
                raise
            now = self._last.tick  # a callback may fail until what it reads has a value
        where = [f"It runs in Python, since {self._why_not_native}."]
        if self._native is not None:
            where = self._native.describe(self._last.state)
        return report(self._plan, self._engine, now, self._last, where)

    @property
    def smooth(self) -> cp.Expression:
        """g, as a CVXPY expression to be minimised."""
        return self._plan.written(smooth=True)

    @property
    def nonsmooth(self) -> cp.Expression:
        """h without its constraints, as a CVXPY expression to be minimised."""
        return self._plan.written(smooth=False)

    @property
    def lipschitz(self) -> float:
        """A proved L with |grad g(x) - grad g(y)| <= L |x - y| on the feasible set, or inf."""
        return self._plan.constants(self._now().data)[1]

    @property
    def strong_convexity(self) -> float:
        """A proved mu for which g(x) - mu |x|^2 / 2 is convex on the feasible set, or 0."""
        return self._plan.constants(self._now().data)[0]

    def gradient(self, point: Mapping[Any, Any]) -> Mapping[Any, Array]:
        """Return the exact gradient of g at a point and the current parameters."""
        x, data, g = self._points.read(point), self._now().data, self._plan.g
        if g.contains is not None and not g.contains(x, data):
            raise ParameterError("The point is outside the domain of g, where it has no gradient.")
        return Result(self._layout, self._plain_gradient(x, data))

    def prox(self, point: Mapping[Any, Any], step_size: float) -> Mapping[Any, Array]:
        """Return argmin h(x) + |x - point|^2 / (2 step_size), solved to convergence."""
        with as_parameter_error():
            alpha = number("step_size", step_size)
        y, data = self._points.read(point), self._now().data
        x = self._side_prox.apply(y, alpha, self._plan.identity, data, None, None, 0.0)[0]
        return Result(self._layout, x)

    def reset(self, x0: Mapping[Any, Any] | None = None) -> None:
        """Start again at tick 1, from `x0` or else from where the tracker first started.

        No `.value` changes, and pandas objects stay aligned to the labels first seen.
        """
        x = self._x0 if x0 is None else self._points.read(x0, self._x0)
        self._last = Record(Tick(0, Data(), self._last.tick.labels), State(x))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state of the run to one `.npz` file, atomically."""
        state = checkpoint.dump(self._last, self._plan, self._engine, self._intake)
        archive.write(
            path, self._fingerprint.leaves, {**state, "model": self._fingerprint.record()}
        )

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Carry on from a file that `save` wrote for the same model.

        The variables and parameters take the saved values. The options may differ from the saved
        run's, and a warm start that this tracker cannot use is dropped.

        Raises:
            CheckpointError: The file is damaged, newer than this version, or from another model.
        """
        intake, last = self._intake, self._last
        restored = checkpoint.read(path, self._fingerprint, self._plan, self._engine, intake)
        held = intake.held()
        try:
            intake.restore(restored.tick, restored.state.x)
            self._last = restored
        except BaseException:
            self._last = last
            intake.put_back(held)
            raise

    def export(self, folder: str | os.PathLike[str], name: str) -> None:
        """Write the tick as C99 that needs no Python: `name.c`, `name.h`, and an example.

        The C starts where `reset()` would. The folder also gets a README and a CMakeLists.txt.

        Raises:
            CompileError: Some of the tick needs Python, the name is no C identifier, or a file
                that no export wrote is in the way.
        """
        export(self, folder, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _COMPILED_IN:
            schedule = ", or pass a function of the tick's number" * (name in _SCHEDULED)
            raise AttributeError(
                f"{name} is fixed when a tracker is compiled, so assigning it would have no "
                f"effect. Compile another, with x0=step to carry on from a step{schedule}."
            )
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        # Solver objects and generated code do not pickle, so the copy compiles again. A fresh
        # Problem leaves behind the solvers that CVXPY caches in the user's.
        problem, options = self._plan.model.problem, self._plan.options
        return {
            # Children come first, so that a deep tree does not exhaust the stack.
            "nodes": nodes([problem.objective, problem.constraints]),
            "problem": (problem.objective, problem.constraints),
            "options": replace(options, x0=None if options.x0 is None else {}),
            "x0": self._x0,
            "run": checkpoint.dump(self._last, self._plan, self._engine, self._intake),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        Tracker.__init__(self, cp.Problem(*state["problem"]), state["options"])
        self._x0 = state["x0"]
        self._last = checkpoint.load(state["run"], self._plan, self._engine, self._intake)

    def __repr__(self) -> str:
        plan = self._plan
        methods = plan.prox.methods(
            plan.identity, self._last.state.prox, bool(plan.options.prox_iters)
        )
        prox = "; ".join(dict.fromkeys(methods)) or "identity"
        return (
            f"Tracker(k={self._last.tick.k}, entries={self._layout.size}, "
            f"parameters={len(plan.model.parameters)}, terms in g={len(plan.g_terms)}, "
            f"terms in h={len(plan.h_terms)}, constraints={len(plan.model.constraints)}, "
            f"prox={prox!r})"
        )

    def _repr_html_(self) -> str:
        try:
            text = f"Tracker at tick {self._last.tick.k}\n\n{self.explain()}"
        except ParameterError as error:
            text = f"{self!r}\n\n{error}"
        return f"<pre class='tex2jax_ignore mathjax_ignore'>{html.escape(text)}</pre>"

    @cached_property
    def _side_prox(self) -> Prox:
        return self._plan.prox.with_own_solvers()

    @cached_property
    def _plain_gradient(self) -> Any:
        return self._plan.g.plain_gradient()

    @cached_property
    def _fingerprint(self) -> Fingerprint:
        model = self._plan.model
        return Fingerprint(model.problem, model.layout.variables + model.parameters)


class SolvingTracker(Tracker):
    """One for the solve methods. They read every tick's objective, so C finds it with the tick."""

    _finds_objective = True

    @property
    def native_bytes(self) -> int:
        return self._native.lowered.arena.nbytes if self._native else 0

    @cached_property
    def is_polyhedral(self) -> bool:
        """Whether the step that is the whole problem has no cones."""
        block = (direct := self._engine.direct()) and direct.prox.solver_block
        return bool(block and block.subproblem.structure.is_polyhedral)

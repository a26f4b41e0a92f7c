"""A run and its next tick, in C or in Python. `Tracker` adds all that is not a tick."""

import threading
from collections.abc import Callable, Mapping
from copy import copy
from time import perf_counter
from typing import Any

import cvxpy as cp

from cvxonline._api.duals import TickDuals
from cvxonline._api.estimators import estimator
from cvxonline._api.results import Step, StepSource
from cvxonline._audit.auditor import Auditor
from cvxonline._compiler.options import Options
from cvxonline._compiler.plan import Plan
from cvxonline._errors import CompileError, ParameterError
from cvxonline._graph.formula import Data
from cvxonline._input.intake import Intake
from cvxonline._input.points import PointReader
from cvxonline._input.tables import Table
from cvxonline._native.ticks import native_ticks
from cvxonline._step.engine import Engine
from cvxonline._step.state import Record, State
from cvxonline._step.tick import Tick


def _enter_python(values: Any, step: Callable[[Any, float, bool], Step]) -> Step:
    return step(values, perf_counter(), False)


class Stepping:
    _finds_objective = False

    def __init__(self, problem: cp.Problem, options: Options | None = None) -> None:
        if not isinstance(options, Options):
            raise TypeError("Make a tracker with cvxonline.compile(problem, **options).")
        plan = self._plan = Plan(problem, options)
        self._layout = plan.model.layout
        self._engine = Engine(plan, estimator(options.gradient, self._layout))
        self._intake = Intake(plan.model, plan.g.curvature.matrix_inputs)
        self._auditor, self._points = Auditor(plan), PointReader(self._layout)
        self._duals = TickDuals(plan)
        self._source = StepSource(self._layout, self._auditor, threading.RLock(), self._duals)
        self._native, self._why_not_native = native_ticks(
            plan, self._engine, self._intake, self._finds_objective
        )
        self._enter = _enter_python if self._native is None else self._native.step
        if self._native is not None:
            self._native.connect(Step)
        self._x0 = self._points.current()
        if options.x0 is not None:
            try:
                self._x0 = self._points.read(options.x0, self._x0)
            except ParameterError as error:
                raise CompileError(f"x0 is not usable: {error}") from None
        self._last = Record(Tick(0, Data(), {}), State(self._x0))

    def step(self, values: Mapping[Any, Any] | None = None) -> Step:
        """Take in new parameter values and do one tick.

        `values` maps parameters, or their names, to values. One that is left out keeps its
        current `.value`. Afterwards the variables and parameters hold this tick's values.

        Raises:
            ParameterError: A value is missing or not valid.
            InfeasibleError: No point meets the constraints at these values.
            StepError: A solver failed, the iterates diverge, or the problem is unbounded.
        """
        return self._enter(values, self._step_from_python)

    def _step_from_python(self, values: Any, started: float, is_declined: bool) -> Step:
        """Do a tick that the binding did not. Unless it declined, the core may do the steps."""
        intake, native, last = self._intake, self._native, self._last
        held = intake.held()
        try:
            tick = intake.take(values, last.tick, last.state.x)
            found = (
                last.state
                if native is None
                else native.advance(tick, last.state, started, is_declined)
            )
            record = (
                found if isinstance(found, Record) else self._engine.advance(tick, found, started)
            )
            intake.publish(record.state.x)
            self._last = record
            if native is not None and record is found:
                native.resume(record, self._source)
            return Step(self._source, record, perf_counter() - started, is_native=record is found)
        except BaseException:
            self._last = last
            intake.put_back(held)
            raise

    @property
    def _last(self) -> Record:
        return (self._native and self._native.latest()) or self._last_from_python

    @_last.setter
    def _last(self, record: Record) -> None:
        self._last_from_python = record
        if self._native is not None:
            self._native.pause()

    def _now(self) -> Tick:
        """Return a tick at the parameters' current values, which is never taken."""
        return self._intake.take(None, self._last.tick, self._last.state.x, complete=False)

    def _table(self, ticks: Any) -> Table:
        """Read a table of ticks. Its labels then count as seen."""
        table = Table(ticks, self._intake, labels := self._last.tick.labels.copy())
        if labels != self._last.tick.labels:
            self._amend_last_tick(labels=labels)
        return table

    def _amend_last_tick(self, **fields: Any) -> None:
        vars(tick := copy(self._last.tick)).update(fields)
        self._last = self._last._replace(tick=tick)

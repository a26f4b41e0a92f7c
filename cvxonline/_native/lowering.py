"""Lower a tracker's tick: plain steps, or the one step that is a small quadratic program."""

from typing import Any, NamedTuple, cast

import numpy as np

from cvxonline._arrays import EPSILON, Array
from cvxonline._compiler.options import Schedule
from cvxonline._compiler.plan import Plan
from cvxonline._graph.entries import Entries
from cvxonline._graph.formula import Data, Input, is_fixed
from cvxonline._input.intake import Intake
from cvxonline._native.assembly import Assembly, Machine
from cvxonline._native.builder import ZERO, NotNative, require_small
from cvxonline._native.conic.program import Accuracy
from cvxonline._native.conic.state import StateCells
from cvxonline._native.curvature import hessian_entries, lower_bounds, lower_spectrum
from cvxonline._native.formulas import TracedData
from cvxonline._native.kernel_choice import kernel_for, prefers_gradient_steps
from cvxonline._native.layout import Code, Rule, Source, Span, StepPlan, Tape
from cvxonline._native.proxes import WarmCells, lower_prox
from cvxonline._native.traced import Traced, traced, wrap
from cvxonline._smooth.terms import constant_hessian
from cvxonline._step.backtracking import Backtracking
from cvxonline._step.direct import LIKELY_PIVOT, SAFE_PIVOT, Direct
from cvxonline._step.engine import Engine
from cvxonline._step.step_size import Derived, Given

# The scalars of `Memory` in core/step.h.
MEMORY_SIZE = 8
# Past this many entries in x and the parameters, NumPy's calls cost little next to their work.
_LARGEST_MODEL = 200_000
# A residual below this share of its terms is rounding.
_FIT_ROUNDING = 64 * EPSILON
_RULES: dict[type, Rule] = {
    Given: Rule.GIVEN,
    Derived: Rule.DERIVED,
    Backtracking: Rule.BACKTRACKING,
}


class Lowered(NamedTuple):
    """A tick in the core. Its log holds `steps` times the `moves`, and then the `outputs`.

    Those start with x, and end with the corrections and then the objective.
    """

    machine: Machine
    inputs: list[Span]
    x: Span
    warms: list[WarmCells | None]  # for each block of the prox
    corrections: dict[Input, Span]  # each after a cell that says whether it had a reading
    outputs: list[Span]
    calls_python: bool
    direct: Direct | None = None  # the step, if it is the whole problem
    step: StepPlan = StepPlan()
    moves: list[Span] = []  # noqa: RUF012
    steps: int = 0
    doubts: list[Span] = []  # noqa: RUF012  (zero where the tracker's tick would not decline)
    distance: int = 0  # the cell of a `tol` that the sparse kernel must reach

    @property
    def runner(self) -> Any:
        return self.machine.runner

    @property
    def arena(self) -> Array:
        return self.machine.memory.arena

    @property
    def first_output(self) -> int:
        return self.steps * sum(span.size for span in self.moves)

    @property
    def log_size(self) -> int:
        return self.first_output + sum(span.size for span in self.outputs)

    def iteration_cells(self) -> Array:
        """Return where a log has the iterations of each step, for each block that takes any."""
        warms = [warm for warm in self.warms if warm is not None]
        spans = self.moves or self.outputs[:1]
        ends = np.cumsum([span.size for span in spans])[len(spans) - len(warms) :]
        cells = [end + w.iterations_at for end, w in zip(ends, warms) if w.iterations_at]
        steps = np.arange(self.steps or 1)[:, None] * sum(span.size for span in spans)
        return steps + np.array(cells, np.intp)


def lower(plan: Plan, engine: Engine, intake: Intake, with_objective: bool) -> Lowered:
    """Raise `NotNative` with the reason, if the core cannot do this tracker's ticks."""
    is_forced = bool(plan.options.native)
    direct = _direct(plan, engine, is_forced) if _is_whole(plan, engine) else None
    size = plan.model.graph.extent + sum(slot.reader.entries for slot in intake.slots)
    require_small(np.inf if size > _LARGEST_MODEL and not is_forced else 0)
    assembly = Assembly(plan.model, intake)
    if direct is not None:
        return _whole(assembly, plan, direct, intake, with_objective)
    return _plain_steps(assembly, plan, engine, intake, with_objective)


def lower_standalone(plan: Plan, engine: Engine, intake: Intake) -> Lowered:
    """The same for C that runs alone: whatever NumPy's speed, and with no call to Python."""
    direct = _direct(plan, engine, True) if _is_whole(plan, engine) else None
    assembly = Assembly(plan.model, intake, is_standalone=True)
    if direct is not None:
        lowered = _whole(assembly, plan, direct, intake, False)
    else:
        lowered = _plain_steps(assembly, plan, engine, intake, False)
    if Code.CALL in lowered.machine.codes:
        known = (cause for cause in assembly.data.callbacks.causes if type(cause) is NotNative)
        remedy = (
            'If that is for L and mu, pass step_size="backtracking". Otherwise make it a Parameter.'
        )
        raise next(known, NotNative("only Python has some function of the parameters", remedy))
    return lowered


def _is_whole(plan: Plan, engine: Engine) -> bool:
    """Say whether a tick solves the whole problem. Raise for options that only Python has."""
    options = plan.options
    is_whole = bool(options.converges or options.metric or engine.solves_outright)
    in_python = {
        "gradient= is set": options.gradient is not None,
        "feasible= is set": options.feasible,
        "accelerate= is set": options.accelerate,
        "predict= is set": options.predict > 1,
        'metric="diagonal" is set': options.metric == "diagonal",
        "step_size= is a schedule": isinstance(options.step_size, Schedule),
        "prox_iters= is set": options.prox_iters and (is_whole or not plan.prox.is_exact),
        "prox_solver= is set": options.prox_solver and (is_whole or plan.prox.solver_block),
    }
    for reason, holds in in_python.items():
        if holds:
            raise NotNative(reason, "Compile without that option.")
    if plan.g.is_linear and not (is_whole or options.given_step):
        raise NotNative("g is linear", 'Compile with tol="auto", or with a step_size.')
    return is_whole


def _direct(plan: Plan, engine: Engine, is_forced: bool) -> Direct:
    """Return the step that is the whole problem."""
    options, stopping = plan.options, engine.stopping
    if stopping and not stopping.stages[0].is_direct:
        for name in ("steps", "step_size", "time_limit"):
            if getattr(options, name):
                raise NotNative(f"{name}= asks for gradient steps", "Compile without that option.")
        if not is_forced and prefers_gradient_steps(plan.g.curvature):
            raise NotNative("gradient steps are likely to cost less than a factorisation")
    if (direct := engine.direct()) is None or (stopping is None and (options.steps or 1) > 1):
        raise NotNative(
            "it takes gradient steps or Newton steps, and never the whole problem",
            'Compile with tol="auto" and no metric= or steps=, or else with steps= alone.',
        )
    return direct


def _whole(
    assembly: Assembly, plan: Plan, direct: Direct, intake: Intake, with_objective: bool
) -> Lowered:
    size = plan.g.size
    builder, data, block = assembly.builder, assembly.data, direct.prox.solver_block
    assert block is not None
    data.read(direct.prox.conditions)
    tol, time_limit = plan.options.distance, plan.options.time_limit or 0.0
    M = hessian_entries(data, direct.parts, size)
    distance = builder.allocate(1, Source.TICK, tol or np.inf)
    accuracy = Accuracy(traced(builder, distance, ()), bool(tol), bool(time_limit))
    program = kernel_for(data, block.subproblem, M, 1.0, accuracy)
    x = Span(program.state.start, size)
    measured, corrections = assembly.with_readings(plan.model, intake, traced(builder, x))
    z, warm = program.solve(-direct.gradient(np.zeros(size), measured))
    doubts, has_digits = [], _has_digits(plan, direct, data, M, z) if direct.has_squares else True
    if assembly.is_standalone:
        doubts.append(assembly.record(Tape.FORMULAS, 1.0 - has_digits))
    else:
        bool(has_digits)  # Python would keep g's squares as residuals
    if plan.defined is not None:
        bool(plan.defined(cast(Array, z), data))
    assembly.record(Tape.FORMULAS, z)
    calls_python = bool(data.callbacks)
    outputs = [warm.state, *corrections.values(), assembly.objective(plan.model, x, with_objective)]
    packed = assembly.pack([warm.state], outputs, time_limit=time_limit)
    lowered = Lowered(*packed, x, [warm], corrections, outputs, calls_python, direct)
    return lowered._replace(
        doubts=doubts, distance=distance.start if tol and isinstance(warm, StateCells) else 0
    )


def _has_digits(plan: Plan, direct: Direct, data: TracedData, M: Entries, z: Traced) -> Any:
    """Say whether multiplying g's squares out was harmless, or they fit to rounding anyway."""
    size, on_diagonal = len(z), M.where(M.rows == M.cols)
    if len(on_diagonal.rows) == len(M.rows):
        return True
    cells = np.full(size, ZERO)
    cells[on_diagonal.rows] = on_diagonal.values
    diagonal = wrap(data.builder, cells)
    if direct.metric.inputs:
        fixed = Data()[constant_hessian([p for p in direct.parts if is_fixed(*p)], size)]
        ridge = fixed.definiteness * fixed.least_entry
        pivot = np.maximum(ridge / diagonal.max(), LIKELY_PIVOT)
    elif (pivot := Data()[direct.least_pivot]) >= SAFE_PIVOT:
        return True
    kept = direct.keeps_digits(cast(Array, z), diagonal, data, pivot)
    if not plan.g.is_sum_of_squares:
        return kept
    return kept | (
        plan.g.vector_value(cast(Array, z), data)[0] <= _FIT_ROUNDING**2 * (diagonal * z) @ z
    )


def _plain_steps(
    assembly: Assembly, plan: Plan, engine: Engine, intake: Intake, with_objective: bool
) -> Lowered:
    g, rule = plan.g, engine.rule
    builder, data, record = assembly.builder, assembly.data, assembly.record
    x, gradient = builder.allocate(g.size, Source.TICK), builder.allocate(g.size)
    point, centre = (builder.allocate(g.size, Source.POINT) for _ in range(2))
    alpha, memory = builder.allocate(1, Source.ALPHA), builder.allocate(MEMORY_SIZE)
    needs_advice, at = builder.allocate(1), cast(Array, traced(builder, point))

    data.read(plan.prox.conditions)
    z, warms = lower_prox(data, plan.prox, traced(builder, centre), traced(builder, alpha, ()))
    end = record(Tape.PROX, z)
    measured, corrections = assembly.with_readings(plan.model, intake, traced(builder, x))
    h_slope = record(Tape.FORMULAS, _slope_of_h(plan, data))
    slope = record(Tape.GRADIENT, engine.stepper.model_gradient(at, measured))
    if g.admits is not None:
        record(Tape.INSIDE, g.admits(at, measured))
    if plan.defined is not None and plan.may_leave_domain:
        record(Tape.DEFINED, plan.defined(at, data))
    quick = settled = Span(0, 0)
    if not isinstance(rule, Backtracking):
        quick = record(Tape.QUICK, lower_bounds(data, g.curvature))
    calls_python = bool(data.callbacks)
    if isinstance(rule, Derived):
        if rule.settled_bounds is g.curvature.quick:
            bounds: Any = traced(builder, quick)
        elif assembly.is_standalone:
            bounds = np.stack(lower_spectrum(data, g.curvature))
        else:
            bounds = data.call_back(rule.settled_bounds, (3,))
        settled = record(Tape.SETTLED, bounds)

    step = StepPlan(
        size=g.size,
        rule=_RULES[type(rule)],
        is_local=g.is_local,
        has_domain=g.admits is not None,
        has_readings=bool(corrections),
        is_slow_to_find=g.curvature.is_slow_to_find,
        x=x.start,
        memory=memory.start,
        point=point.start,
        slope=slope.start,
        gradient=gradient.start,
        next_gradient=builder.allocate(g.size).start,
        direction=builder.allocate(g.size).start,
        alpha=alpha.start,
        centre=centre.start,
        end=end.start,
        quick=quick.start,
        settled=settled.start,
        given_alpha=builder.allocate(1, values=plan.options.given_step or 0.0).start,
        h_slope=h_slope.start,
        is_advising=builder.allocate(1).start,
        needs_advice=needs_advice.start,
    )
    kept, steps = [warm.state for warm in warms if warm is not None], plan.options.steps or 1
    moves, objective = (
        [x, gradient, alpha, *kept],
        assembly.objective(plan.model, x, with_objective),
    )
    outputs = [x, memory, needs_advice, *corrections.values(), objective]
    packed = assembly.pack([x, memory, *kept], outputs, moves, steps, step)
    return Lowered(*packed, x, warms, corrections, outputs, calls_python, None, step, moves, steps)


def _slope_of_h(plan: Plan, data: TracedData) -> Any:
    """Bound the slope of h's terms: no penalty rises faster than its argument's 1-norm."""
    if (penalties := plan.h.penalties) is None:
        return np.inf
    slope = 0.0
    for units in penalties:
        matrix, weights = units.argument.matrix, data.read(plan.model.graph.evaluate(units.sizes))
        slope = slope + abs(weights[matrix.rows // units.width]) @ abs(data.read(matrix.values))
    return slope

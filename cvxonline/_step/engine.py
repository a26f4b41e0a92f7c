"""Put a tick together from the options: a metric, a step-size rule, a method and when to stop."""

from math import inf

from cvxonline._arrays import make
from cvxonline._compiler.options import Schedule
from cvxonline._compiler.plan import Plan
from cvxonline._errors import CompileError
from cvxonline._metric import Metric
from cvxonline._prox.blocks import Prox
from cvxonline._solvers.choice import require_suitable
from cvxonline._step import domain
from cvxonline._step.advice import Adviser
from cvxonline._step.backtracking import Backtracking
from cvxonline._step.diagonal import DiagonalMetric
from cvxonline._step.direct import Direct
from cvxonline._step.lag import LagMonitor, needs_lag_monitor
from cvxonline._step.methods import Accelerated, BarzilaiBorwein, ProximalGradient, predicted
from cvxonline._step.newton import Newton
from cvxonline._step.projection import Projection
from cvxonline._step.stages import FirstOrder, Stage, stages
from cvxonline._step.state import Record, State
from cvxonline._step.step import Move
from cvxonline._step.step_size import Derived, Given, Rule
from cvxonline._step.stepper import Estimator, Method, Stepper
from cvxonline._step.stopping import Stopping
from cvxonline._step.tick import Tick


class Engine:
    """`advance(tick, state, started)` does all of one tick's steps."""

    def __init__(self, plan: Plan, estimator: Estimator | None) -> None:
        options, g = plan.options, plan.g
        _require_steppable(plan)
        self._plan, self._steps = plan, range(options.steps or 1)
        # A given step size is promised the iterates of the g that the user wrote.
        gradient = g.plain_gradient() if options.given_step else g.gradient
        self.stepper = Stepper(plan, plan.prox, gradient, options.prox_iters, estimator)
        self._diagonal = DiagonalMetric(plan) if options.metric == "diagonal" else None
        self._curvature = self._diagonal.curvature if self._diagonal else g.curvature
        # With a linear g, a plain step would be as hard as the problem, and would stop short.
        is_limited = options.prox_iters or options.given_step or options.gradient is not None
        self.solves_outright = g.is_linear and not is_limited
        if plan.prox.solver_block is None:
            self.solves_outright = self.solves_outright and not options.steps
        self.adviser = Adviser(options, self._curvature)
        may_lag = needs_lag_monitor(options) and not g.is_linear
        self._lag = LagMonitor(plan, self._curvature) if may_lag else None
        self.rule = self._rule(has_momentum=options.accelerate)
        plain = ProximalGradient(self.stepper, self.rule)
        self._method = self._asked_for(plain)
        self.stopping, self._stages = None, list[Stage]()
        if options.converges or self.solves_outright:
            others = BarzilaiBorwein(self.stepper, plain), self._accelerated()
            self._stages = found = stages(self.stepper, FirstOrder(self._method, plain, *others))
            extrapolates = not (options.predict or options.given_step or g.is_linear)
            self.stopping = Stopping(self.stepper, found, extrapolates and len(found) > 1)
        self._predicts = options.predict > 1 and not isinstance(self._first(), Direct)
        self._projection = Projection(plan) if options.feasible else None
        self._is_bare = not (self._predicts or self.stopping or options.steps)
        self._has_ending = options.feasible or g.admits is not None
        self._build_subproblems()

    def advance(self, tick: Tick, state: State, started: float) -> Record:
        if self._diagonal is None:
            tick.metric = self._plan.identity
        else:
            state = domain.entered(self._plan, tick, state)
            tick.metric = self._diagonal.at(tick, state.x)
        if self._is_bare:
            state, move = self._method.step(tick, state, None)
            fields = tick, state, (move,), 1, move.iterations, move.capped, None, 0.0
            record = make(Record, fields)
        elif self.stopping is not None and self._plan.options.time_limit:
            with self.stopping.timed(tick, started):
                record = self._several_steps(tick, state)
        elif self.stopping is not None and not self._predicts:
            record = self.stopping.run(tick, state)
        else:
            record = self._several_steps(tick, state)
        if self._lag is not None and tick.k >= self._lag.due:
            self._lag.after(record)
        return self._ended(record) if self._has_ending else record

    @property
    def next_look(self) -> float:
        """The number of the next tick that `observed` must see."""
        return inf if self._lag is None else self._lag.due

    def observed(self, record: Record, needs_advice: bool) -> None:
        """Give the warnings for a tick that the native core did."""
        if isinstance(self.rule, Given) and (needs_advice or record.tick.k == 1):
            growing = record.state.growth.rises >= 2
            for move in record.moves:
                self.adviser.on_given_step(self.stepper, record.tick, move, growing)
        if self._lag is not None and record.tick.k >= self._lag.due:
            self._lag.after(record)

    def direct(self) -> Direct | None:
        """Return the step that is the whole problem, if the tick is that step or may end in it."""
        if self.stopping is None:
            return self._method if isinstance(self._method, Direct) else None
        methods = (stage.method for stage in self._stages if stage.is_direct)
        return next((method for method in methods if isinstance(method, Direct)), None)

    def prox(self, name: str) -> Prox | None:
        """Return the prox whose warm start is this field of the state, if the run has one."""
        if name == "projection":
            return self._projection.prox if self._projection else None
        if name == "prox":
            return self._plan.prox
        wanted = ("whole",) if name == "whole" else ("direct", "newton")
        methods = [stage.method for stage in self._stages if stage.name in wanted]
        methods += [self._method] * (name == "newton")
        return next((m.prox for m in methods if isinstance(m, Direct | Newton)), None)

    def next_prox(self, tick: Tick, state: State) -> tuple[Prox, Metric, str]:
        """Return the next tick's first prox, its metric, and its field of the state."""
        method = self.stopping.available(state)[0].method if self.stopping else self._method
        if isinstance(method, Direct):
            return method.prox, tick.data[method.metric], method.field
        if isinstance(method, Newton) and domain.is_inside(self._plan, tick, state.x):
            return method.prox, method.metric(tick, state.x), "newton"
        return self._plan.prox, self._plan.identity, "prox"

    def idle_options(self) -> dict[str, str]:
        """Return a sentence for each option that is set, and that no tick will use."""
        options, prox, idle = self._plan.options, self._plan.prox, {}
        has_solver = any(not stage.is_first_order for stage in self._stages)
        if not (has_solver or isinstance(self._method, Direct | Newton) or prox.solver_block):
            hint = "closed_form=False sends it to a solver"
            if options.prox_iters and prox.is_exact:
                idle["prox_iters"] = f"the prox has a closed form. {hint}"
            if options.prox_solver and not options.feasible:
                idle["prox_solver"] = f"the prox needs no solver. {hint}"
        if options.predict > 1 and not self._predicts:
            idle["predict"] = "each tick solves the whole problem"
        if options.accelerate and not (self._stages or isinstance(self._method, Accelerated)):
            idle["accelerate"] = "the steps are not gradient steps on a curved g"
        return {name: f"{name}= has no effect, since {why}." for name, why in idle.items()}

    def _first(self) -> Method:
        return self.stopping.stages[0].method if self.stopping else self._method

    def _build_subproblems(self) -> None:
        """Canonicalise what the first tick needs, which shows that the rest can be too."""
        first, requested = self._first(), self._plan.options.prox_solver
        proxes = [first.prox if isinstance(first, Direct | Newton) else self._plan.prox]
        if self.stopping and self._plan.options.time_limit:  # so that no tick pays for it
            proxes += [prox for name in ("newton", "whole") if (prox := self.prox(name))]
        structures = [
            prox.solver_block.subproblem.structure for prox in proxes if prox.solver_block
        ]
        # Where the tracker chose a step that the requested solver cannot take, it chooses a solver.
        if requested and self._plan.options.metric == "hessian" and not self._plan.g.is_linear:
            require_suitable(requested, structures[0])
        elif requested and self._plan.prox.solver_block:
            require_suitable(requested, self._plan.prox.solver_block.subproblem.structure)

    def _several_steps(self, tick: Tick, state: State) -> Record:
        moves: list[Move] = []
        if self._predicts:
            state, moves = predicted(
                self.stepper, self._method, self._plan.options.predict, tick, state
            )
        if self.stopping is None:
            for _ in self._steps:
                state, move = self._method.step(tick, state, None)
                moves.append(move)
            record = Record(tick, state, tuple(moves), capped=move.capped)
        else:
            record = self.stopping.run(tick, state)
        iterations = record.iterations + sum(move.iterations for move in moves)
        return record._replace(steps=record.steps + len(moves), iterations=iterations)

    def _ended(self, record: Record) -> Record:
        if self._projection is not None:
            record = self._projection.applied(record)
        g, state = self._plan.g, record.state
        if g.admits is None:
            return record
        arguments = g.restoration.arguments(state.x, record.tick.measured)
        return record._replace(state=state.updated(domain_arguments=arguments))

    def _rule(self, has_momentum: bool) -> Rule:
        options, estimator = self._plan.options, self.stepper.estimator
        if options.given_step:
            return Given(self.stepper, options.given_step, self.adviser)
        share = estimator.step_share(self._plan.g.size) if estimator else 1.0
        if options.step_size and not self._plan.g.is_linear:
            return Backtracking(self.stepper, share)
        return Derived(self.stepper, self._curvature, share, has_momentum)

    def _accelerated(self) -> Method:
        return Accelerated(self.stepper, self._rule(has_momentum=True), self._curvature)

    def _asked_for(self, plain: Method) -> Method:
        options, g = self._plan.options, self._plan.g
        if g.is_linear and not options.given_step:
            return plain  # there is no curvature to adapt to
        if options.metric == "hessian" and not g.is_linear:
            is_whole = g.curvature.is_constant and (options.given_step or 1) == 1
            if is_whole and options.gradient is None:
                return Direct(self.stepper, ())
            return Newton(self.stepper, plain)
        return self._accelerated() if options.accelerate else plain


def _require_steppable(plan: Plan) -> None:
    options = plan.options
    alpha = options.given_step or 0
    if options.metric == "hessian" and (isinstance(alpha, Schedule) or alpha >= 2):
        raise CompileError(
            'With metric="hessian", step_size scales the Newton step, so it must be a number '
            "below 2."
        )
    if options.has_black_box and options.tol is not None:
        raise CompileError(
            "tol= needs an error bound, and a black-box cost allows none. Use steps=."
        )
    if options.has_black_box and plan.g.is_linear and not options.given_step:
        raise CompileError(
            "No step size can be derived for a black-box cost alone. Pass step_size=, below 2 / L."
        )

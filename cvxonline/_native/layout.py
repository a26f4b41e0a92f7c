"""The records of core/plan.h, which explains their fields."""

from collections.abc import Iterator
from enum import IntEnum, IntFlag, auto
from typing import Any, NamedTuple

LAYOUT_VERSION = 5
SHIFT_CHOICES = 19


class _FromZero(IntEnum):
    @staticmethod
    def _generate_next_value_(name: str, start: int, count: int, last_values: list[Any]) -> int:
        return count


class Source(IntFlag):
    TICK = auto()
    POINT = auto()
    ALPHA = auto()


class Code(_FromZero):
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    MINIMUM = auto()
    MAXIMUM = auto()
    POWER = auto()
    COPYSIGN = auto()
    HYPOT = auto()
    LESS = auto()
    LESS_EQUAL = auto()
    EQUAL = auto()
    SELECT = auto()
    ABSOLUTE = auto()
    SQRT = auto()
    EXP = auto()
    LOG = auto()
    LOG1P = auto()
    FILL = auto()
    GATHER = auto()
    SUMS = auto()
    PRODUCT = auto()
    DOTS = auto()
    ROW_MAXIMUM = auto()
    ROW_CUMSUM = auto()
    ROW_SORT = auto()
    CHOLESKY = auto()
    INVERSE = auto()
    EIGENVALUES = auto()
    REQUIRE = auto()
    CALL = auto()
    BUDGET = auto()
    OVERLAP = auto()
    VARIATION = auto()
    SOLVE = auto()
    CHECK = auto()
    SOLVE_CONIC = auto()
    CHECK_CONIC = auto()


class Tape(_FromZero):
    FORMULAS = auto()
    GRADIENT = auto()
    INSIDE = auto()
    DEFINED = auto()
    PROX = auto()
    QUICK = auto()
    SETTLED = auto()
    OBJECTIVE = auto()


class Rule(_FromZero):
    GIVEN = auto()
    DERIVED = auto()
    BACKTRACKING = auto()


class Operation(NamedTuple):
    code: int
    sources: int
    out: int
    size: int
    a: int = 0
    b: int = 0
    c: int = 0
    d: int = 0


class Span(NamedTuple):
    start: int
    size: int

    def of(self, arena: Any) -> Any:
        return arena[self.start : self.start + self.size]


class List(NamedTuple):
    first: int = 0
    count: int = 0  # type: ignore[assignment]


class Input(NamedTuple):
    start: int
    size: int
    source: int
    range: int
    symmetric: int
    definite: int
    is_integer: int
    moves_hessian: int
    is_given: int


class StepPlan(NamedTuple):
    size: int = 0
    rule: int = 0
    is_local: int = 0
    has_domain: int = 0
    has_readings: int = 0
    is_slow_to_find: int = 0
    x: int = 0
    memory: int = 0
    point: int = 0
    slope: int = 0
    gradient: int = 0
    next_gradient: int = 0
    direction: int = 0
    alpha: int = 0
    centre: int = 0
    end: int = 0
    quick: int = 0
    settled: int = 0
    given_alpha: int = 0
    h_slope: int = 0
    is_advising: int = 0
    needs_advice: int = 0


class Plan(NamedTuple):
    inputs: List = List()
    state: List = List()
    moves: List = List()
    outputs: List = List()
    saved: int = 0
    work: int = 0
    log: int = 0
    log_size: int = 0
    steps: int = 0
    workspace: int = 0
    step: StepPlan = StepPlan()
    tapes: tuple[List, ...] = (List(),) * len(Tape)


class SeparablePlan(NamedTuple):
    hinges: int
    lower: int
    upper: int
    kinks: int
    slopes: int


class Budget(NamedTuple):
    groups: int
    width: int
    separable: SeparablePlan
    y: int
    alpha: int
    normal: int
    low: int
    high: int
    multipliers: int
    work: int


class Overlap(NamedTuple):
    size: int
    count: int  # type: ignore[assignment]
    starts: int
    members: int
    separable: SeparablePlan
    y: int
    alpha: int
    radii: int
    state: int
    work: int


class SparsePlan(NamedTuple):
    height: int
    starts: int
    columns: int
    values: int


class QuadraticProgram(NamedTuple):
    size: int
    equalities: int
    capacity: int
    P: SparsePlan
    A: SparsePlan
    U_entries: int
    L_entries: int
    pivots: int
    q: int
    lower: int
    upper: int
    weights: int
    u: int
    y: int
    work: int
    marks: int


class FactorPlan(NamedTuple):
    order: int
    leaves: int
    nodes: int
    starts: int
    rows: int
    ends: int
    updates: int


class PerspectivePlan(NamedTuple):
    d: int
    w: int
    power: int


class Series(NamedTuple):
    first: int
    count: int  # type: ignore[assignment]
    is_rows: int
    line: int
    block: int
    width: int


class ConeProgram(NamedTuple):
    size: int
    equalities: int
    inequalities_end: int
    free_end: int
    P: SparsePlan
    A: SparsePlan
    q: int
    b: int
    perspectives: List
    series: List
    cones: int
    heads: int
    is_product: int
    variables: List
    ties: int
    parts: int
    blocks: SparsePlan
    factor: FactorPlan
    P_places: int
    A_places: int
    block_places: int
    direction_places: int
    distance: int
    must_reach: int
    state: int
    work: int
    marks: int


class Member(NamedTuple):
    first: int
    size: int
    pattern: int
    lower: int
    upper: int
    stride: int


class Output(NamedTuple):
    entry: int
    weight: int


class Interface(NamedTuple):
    cells: int
    marks: int
    constants: List
    members: List
    outputs: List
    x: Span
    doubts: List
    tol: int
    rounding: int
    distance: int


def integers(record: Any) -> Iterator[int]:
    """Yield the fields of nested records, as they lie in C."""
    for field in record:
        if isinstance(field, tuple):
            yield from integers(field)
        else:
            yield int(field)

"""Collect cells and operations, and pack them into the arrays that the core runs."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cvxonline._arrays import Array
from cvxonline._external import reraise_external
from cvxonline._native.layout import Code, List, Operation, Plan, Span, Tape, integers

# The addresses of two constants. A cell at ZERO is a structural zero, which products skip.
ZERO, ONE = 0, 1
# Past this many cells, lowering is slow and NumPy's overhead no longer matters.
MOST_CELLS = 3_000_000
_INTEGERS_PER_CELL = 4
_VECTOR_WIDTH, _CACHE_LINE = 4, 128
_FORMULA_REMEDY = "Compute that function of the parameters yourself, and pass it in as a Parameter."
SMALLER = "Shorten its horizon or window, or leave out dense terms."

T = TypeVar("T")


class NotNative(Exception):
    """The core cannot do this. The message completes "Ticks run in Python, since".

    Attributes:
        remedy: What to change, for a tick that must be native.
        is_spectral: Whether a semidefinite cone or a matrix decomposition is the cause.
    """

    def __init__(self, reason: str = "", remedy: str = "", is_spectral: bool = False) -> None:
        super().__init__(reason)
        self.remedy, self.is_spectral = remedy or _FORMULA_REMEDY, is_spectral


def attempt_raising(lowering: Callable[[], T]) -> T:
    """Return what a lowering makes, and raise `NotNative` however it fails."""
    try:
        with np.errstate(all="ignore"):
            return lowering()
    except NotNative:
        raise
    except Exception as error:  # code that is not meant to be traced may raise anything
        reraise_external(error)
        reason = f"a formula could not be lowered ({type(error).__name__}: {error})"
        raise NotNative(reason) from None


def attempt(lowering: Callable[[], Any]) -> tuple[Any, str]:
    """Return what a lowering makes, or else None and why it could not."""
    try:
        return attempt_raising(lowering), ""
    except NotNative as error:
        return None, str(error)


class Memory(NamedTuple):
    plan: Array
    arena: Array
    marks: Array


def addresses(span: Span) -> Array:
    return np.arange(span.start, span.start + span.size)


def aligned(values: Array, size: int) -> Array:
    """Return memory that starts with these values, and shares no line of the cache with other."""
    line = _CACHE_LINE // values.itemsize
    room = np.zeros(size + 2 * line, values.dtype)
    memory = room[-room.ctypes.data // room.itemsize % line :][:size]
    memory[: len(values)] = values
    return memory


def require_small(cells: float) -> None:
    if cells > MOST_CELLS:
        raise NotNative("the model is large enough for NumPy to be as fast", SMALLER)


class Builder:
    """Every cell is written by at most one operation, which comes after those that it reads.

    Attributes:
        guards: Operations that are run only to see whether they fail.
    """

    def __init__(self) -> None:
        self._size = 2
        self._values: Array = np.zeros(1024)
        self._values[ONE] = 1.0
        self._sources: Array = np.zeros(1024, np.int32)  # none for a constant
        self._writers: Array = np.zeros(1024, np.int32)  # each cell's operation, counted from 1
        self._table: list[Array] = []
        self._length, self._marks = len([*integers(Plan())]), len(Tape)
        self._work = 0
        self._operations: list[Operation] = []
        self._needs: list[list[int]] = []
        self._laid_out: dict[bytes, int] = {}
        self.guards: list[int] = []

    def allocate(self, size: int, sources: int = 0, values: Any = 0.0) -> Span:
        start = self._size + (-self._size % _VECTOR_WIDTH if size >= _VECTOR_WIDTH else 0)
        self._size = start + size
        require_small(self._size)
        if self._size > len(self._values):
            self._values = _lengthened(self._values, self._size)
            self._sources = _lengthened(self._sources, self._size)
            self._writers = _lengthened(self._writers, self._size)
        self._values[start : self._size], self._sources[start : self._size] = values, sources
        return Span(start, size)

    def allocate_marks(self, count: int) -> int:
        self._marks += count
        return self._marks - count

    def allocate_work(self, count: int) -> int:
        """Return where these cells start in the work space, which follows all others."""
        self._work += count
        return self._work - count

    def constant(self, values: Any) -> Array:
        """Return cells that hold these numbers."""
        values = np.asarray(values, float)
        cells, is_other = (values == 1).astype(np.intp), (values != 0) & (values != 1)
        others = values[is_other]
        if len(others) and (others == others[0]).all():
            others = others[:1]
        cells = np.asarray(cells)
        cells[is_other] = addresses(self.allocate(len(others), values=others))
        return cells

    def sources(self, cells: Array) -> int:
        return int(np.bitwise_or.reduce(self._sources[cells], axis=None))

    def known(self, cells: Array) -> Array:
        """Return the values of the cells that are constants, and NaN for the others."""
        return np.where(self._sources[cells], np.nan, self._values[cells])

    def table(self, numbers: Any) -> int:
        """Add integers to the plan, and return where they start."""
        self._table.append(np.asarray(numbers, np.int32).ravel())
        self._length += len(self._table[-1])
        require_small(self._length / _INTEGERS_PER_CELL)
        return self._length - len(self._table[-1])

    def records(self, records: Sequence[Any]) -> List:
        return List(self.table([*integers(records)]), len(records))

    def contiguous(self, cells: Array) -> Span:
        """Return a span that holds these cells' values, in C order."""
        flat, size = cells.ravel(), cells.size
        if not size or (flat[-1] - flat[0] == size - 1 and (flat[1:] - flat[:-1] == 1).all()):
            return Span(int(flat[0]) if size else ZERO, size)
        if (key := flat.tobytes()) not in self._laid_out:
            moving = self._sources[flat].nonzero()[0]
            if not len(moving):
                span = self.allocate(size)
            elif (flat == flat[0]).all():
                span = self.emit(Code.FILL, size, [flat[0]], flat[0])
            else:
                pairs = self.table(np.column_stack([moving, flat[moving]]))
                span = self.emit(Code.GATHER, size, [flat], pairs, len(moving))
            span.of(self._values)[:] = self._values[flat]
            self._laid_out[key] = span.start
        return Span(self._laid_out[key], size)

    def emit(
        self, code: Code, out: int | Span, reads: Iterable[Array | Span], *operands: int
    ) -> Span:
        """Add an operation that writes `out`, or else that many new cells."""
        read = [addresses(r) if isinstance(r, Span) else np.ravel(r) for r in reads]
        cells = np.concatenate(read) if len(read) > 1 else read[0]
        sources = self.sources(cells)
        out = out if isinstance(out, Span) else self.allocate(out)
        self._operations.append(Operation(code, sources, *out, *operands))
        self._needs.append(self._writers_of(cells))
        out.of(self._sources)[:], out.of(self._writers)[:] = sources, len(self._operations)
        return out

    def guard(self, code: Code, reads: Iterable[Array | Span], *operands: int) -> None:
        self.guards.append(len(self._operations))
        self.emit(code, 0, reads, *operands)

    def tape(self, results: Iterable[Span], guards: Iterable[int] = ()) -> set[int]:
        """Return the operations that these results and guards need."""
        waiting = [*guards, *(n for span in results for n in self._writers_of(addresses(span)))]
        needed: set[int] = set()
        while waiting:
            if (number := waiting.pop()) not in needed:
                needed.add(number)
                waiting += self._needs[number]
        return needed

    def sources_of(self, operation: int) -> int:
        return self._operations[operation].sources

    def codes(self, tapes: dict[Tape, set[int]]) -> set[Code]:
        return {Code(self._operations[n].code) for numbers in tapes.values() for n in numbers}

    def pack(self, plan: Plan, tapes: dict[Tape, set[int]]) -> Memory:
        """The formulas are run first in each tick, so the other tapes leave theirs out."""
        first, lists = tapes[Tape.FORMULAS], []
        for tape in Tape:
            own = first if tape == Tape.FORMULAS else tapes.get(tape, first) - first
            lists.append(List(self.table([self._operations[n] for n in sorted(own)]), len(own)))
        plan = plan._replace(tapes=tuple(lists), workspace=self._size)
        header = np.array([*integers(plan)], np.int32)
        arena = aligned(self._values[: self._size], self._size + self._work)
        return Memory(
            np.concatenate([header, *self._table]), arena, np.zeros(self._marks, np.int32)
        )

    def _writers_of(self, cells: Array) -> list[int]:
        return np.bincount(self._writers[cells], minlength=1)[1:].nonzero()[0].tolist()


def _lengthened(array: Array, more: int) -> Array:
    return np.concatenate([array, np.zeros(more, array.dtype)])

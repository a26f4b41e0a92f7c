"""The problems of one structure that a loop builds anew, and when a tracker for them pays."""

from collections import defaultdict
from math import inf
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxonline._compiler.options import Options
from cvxonline._errors import CompileError, silenced
from cvxonline._model.outline import Outline, contents
from cvxonline._warm.template import Seen, Template, may_keep_zeros, similar_constants, stored_value
from cvxonline._warm.ticker import Ticker, reason_of

# All families together keep at most this many bytes.
MOST_BYTES = 512 * 2**20
# A tracker's least bytes, and those for each node, each byte of data and of native memory, and each
# entry of a variable or a constraint. They are on the high side of what was measured.
_LEAST, _PER_NODE, _PER_BYTE, _PER_ENTRY = 2_000_000, 12_000, 8, 2_000
_PER_TOKEN = 300
# After this many compiles, each further one waits twice as long. This many ticks repay one.
_PROMPT_COMPILES, _TICKS_PER_COMPILE = 2, 4
# Up to this many entries, a dense matrix costs less than more compiles for its pattern.
_SMALL_MATRIX = 10_000
_NOT_DCP = "The problem is not DCP."
_NEW = "No problem of this structure had been solved often enough to repay a compile."
_MOVED = "A constant moved in a new way, soon after a compile."


class Family:
    """The problems of one structure. It keeps numbers and a template, but no part of them.

    Attributes:
        solves: How many of its problems the plain solve has answered.
        plain_seconds: What the quickest of those took.
        refusal: Why the last compile failed, if it did.
    """

    def __init__(self, key: Any, outline: Outline) -> None:
        self.key, self.solves, self.refusal = key, 0, ""
        self.plain_seconds = inf
        self.template: Template | None = None
        self.ticker: Ticker | None = None
        self._own_bytes = _PER_TOKEN * len(outline.key) + sum(a.nbytes for a in outline.settings)
        self._tracker_bytes = 0
        self._digests: list[int] = []  # of the last problem that was not a tick
        self._moving, self._seen = set[int](), defaultdict[int, Seen](Seen)
        self._has_changed, self._compile_debt, self._wait = False, 0.0, 0

    @property
    def bytes(self) -> int:
        supports = (seen.support for seen in self._seen.values() if seen.support is not None)
        return self._own_bytes + self._tracker_bytes + sum(found.nbytes for found in supports)

    def take(self, problem: cp.Problem, outline: Outline, options: Options, patience: int) -> str:
        """Have the template hold this problem, or say why not. It waits for `patience` solves."""
        values = outline.values()
        if self.template and self.template.take(outline, values):
            self._compile_debt = max(self._compile_debt - 1 / _TICKS_PER_COMPILE, 0.0)
            return ""
        # What CVXPY will refuse says nothing of how the loop's constants move.
        if self.solves and not problem.is_dcp():
            return _NOT_DCP
        self._observe(outline, values)
        self._wait = max(self._wait - 1, -1)
        # Until something changes, there is no telling which constants will.
        if self.solves >= patience + (not self._has_changed) and self._wait < 0:
            if self._compile_debt > _PROMPT_COMPILES - 1:
                self._widen(problem, outline, values)
            self._compile_debt += 1
            self._wait = int(2 ** (self._compile_debt - _PROMPT_COMPILES + 1)) // 2
            self._compile(problem, outline, options)
            if self.template and self.template.take(outline, values):
                return ""
        return self.refusal or (_MOVED if self.template else _NEW)

    def _observe(self, outline: Outline, values: list[Any]) -> None:
        numbers = [*values, *map(stored_value, outline.parameters)]
        digests, before = [_digest(value) for value in numbers], self._digests
        changed = [i for i, (new, old) in enumerate(zip(digests, before)) if new != old]
        self._digests, self._has_changed = digests, self._has_changed or bool(changed)
        self._moving.update(i for i in changed if i < len(values))
        for i in changed if before else range(len(values)):
            if i < len(values) and may_keep_zeros(values[i]):
                self._seen[i] = self._seen[i].including(values[i])
        for i, slot in self.template.slots.items() if self.template else ():
            if slot.attribute and slot.lacks_attribute(outline.data[i]):
                self._seen[i] = self._seen[i].without(slot.attribute)

    def _widen(self, problem: cp.Problem, outline: Outline, values: list[Any]) -> None:
        """Constants or entries start to move one by one, as when a step runs along a horizon."""
        slots = self.template.slots if self.template else {}
        self._moving.update(similar_constants(problem, outline, [*self._moving - slots.keys()]))
        for i in slots:
            if type(values[i]) is np.ndarray and values[i].size <= _SMALL_MATRIX:
                self._seen[i] = Seen(self._seen[i].lacks, is_dense=True)

    def _compile(self, problem: cp.Problem, outline: Outline, options: Options) -> None:
        try:
            size = _require_room(_estimated_bytes(outline))
            with silenced():
                template = Template(problem, outline, {i: self._seen[i] for i in self._moving})
                ticker = Ticker(template.problem, options, self.plain_seconds)
            size = _require_room(size + _PER_BYTE * ticker.tracker.native_bytes)
        except Exception as error:
            self.refusal = reason_of(error)
            return
        self.template, self.ticker, self._tracker_bytes = template, ticker, size
        self.refusal = ""


def _digest(value: Any) -> int:
    """It only guides which constants become parameters. A template compares all their bytes."""
    if sp.issparse(value):
        return hash(contents(value.tocsc()))
    return hash(None if value is None else np.asarray(value).tobytes())


def _estimated_bytes(outline: Outline) -> int:
    data = sum((v.data if sp.issparse(v) else v).nbytes for v in outline.values())
    data += sum(np.size(stored_value(p)) * np.dtype(float).itemsize for p in outline.parameters)
    entries = sum(part.size for part in (*outline.variables, *outline.constraints))
    return _LEAST + _PER_NODE * len(outline.key) + _PER_BYTE * data + _PER_ENTRY * entries


def _require_room(size: int) -> int:
    if size > MOST_BYTES:
        raise CompileError(f"A tracker for it would keep more than {MOST_BYTES >> 20} MiB.")
    return size

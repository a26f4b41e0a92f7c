"""The problems of one structure that a loop builds anew, and when a tracker for them pays."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxonline._compiler.options import Options
from cvxonline._errors import CompileError, silenced
from cvxonline._model.outline import Outline, contents
from cvxonline._warm.template import Range, Template, stored_value
from cvxonline._warm.ticker import Ticker, reason_of

# All families together keep at most this many bytes.
MOST_BYTES = 512 * 2**20
# A tracker's bytes for each node, for each byte of data, and for each entry of a variable or a
# constraint, beside its native memory. They are on the high side of what was measured.
_PER_NODE, _PER_BYTE, _PER_ENTRY = 8_000, 16, 2_000
_PER_TOKEN = 300
# After this many compiles, each further one waits twice as long. This many ticks repay one.
_PROMPT_COMPILES, _TICKS_PER_COMPILE = 2, 4
_NEW = "No problem of this structure had been solved often enough to repay a compile."
_MOVED = "A constant moved in a new way, soon after a compile."


class Family:
    """It keeps numbers and a template, and nothing of any problem that it has seen.

    Attributes:
        solves: How many of its problems the plain solve has answered.
        refusal: Why the last compile failed, if it did.
    """

    def __init__(self, key: Any, outline: Outline) -> None:
        self.key, self.solves, self.refusal = key, 0, ""
        self.template: Template | None = None
        self.ticker: Ticker | None = None
        self._own_bytes = _PER_TOKEN * len(outline.key) + sum(a.nbytes for a in outline.settings)
        self._tracker_bytes = 0
        self._digests: list[int] = []  # of the last problem that was not a tick
        self._moving: dict[int, Range] = {}
        self._has_changed, self._unpaid, self._wait = False, 0.0, 0

    @property
    def bytes(self) -> int:
        supports = (seen.support for seen in self._moving.values() if seen.support is not None)
        return self._own_bytes + self._tracker_bytes + sum(found.nbytes for found in supports)

    @property
    def reason(self) -> str:
        """Why a problem that it did not take is no tick."""
        return self.refusal or (_MOVED if self.template else _NEW)

    def take(self, problem: cp.Problem, outline: Outline, options: Options, patience: int) -> bool:
        """Say whether the template now holds this problem. It waits for `patience` plain solves."""
        values = outline.values()
        if self.template and self.template.take(outline, values):
            self._unpaid = max(self._unpaid - 1 / _TICKS_PER_COMPILE, 0.0)
            return True
        # What CVXPY will refuse says nothing of how the loop's constants move.
        if self.solves and not problem.is_dcp():
            return False
        self._observe(outline, values)
        self._wait = max(self._wait - 1, -1)
        # Until something changes, there is no telling which constants will.
        if self.solves < patience + (not self._has_changed) or self._wait >= 0:
            return False
        self._unpaid += 1
        self._wait = int(2 ** (self._unpaid - _PROMPT_COMPILES + 1)) // 2
        return self._compile(problem, outline, options)

    def _observe(self, outline: Outline, values: list[Any]) -> None:
        numbers = [*values, *map(stored_value, outline.parameters)]
        digests, before = [_digest(value) for value in numbers], self._digests
        changed = [i for i, (new, old) in enumerate(zip(digests, before)) if new != old]
        self._digests, self._has_changed = digests, self._has_changed or bool(changed)
        for i in {*self._moving, *(i for i in changed if i < len(values))}:
            self._moving[i] = self._moving.get(i, Range()).including(values[i])
        for i, slot in self.template.slots.items() if self.template else ():
            if slot.attribute and slot.lacks_attribute(outline.data[i]):
                seen = self._moving[i]
                self._moving[i] = seen._replace(lacks=seen.lacks | {slot.attribute})

    def _compile(self, problem: cp.Problem, outline: Outline, options: Options) -> bool:
        try:
            size = _require_room(_estimated_bytes(outline))
            with silenced():
                template = Template(problem, outline, self._moving)
                template.take(outline, outline.values())
                ticker = Ticker(template.problem, options)
            size = _require_room(size + ticker.tracker.native_bytes)
        except Exception as error:
            self.refusal = reason_of(error)
            return False
        self.template, self.ticker, self._tracker_bytes = template, ticker, size
        self.refusal = ""
        return True


def _digest(value: Any) -> int:
    """It only guides which constants become parameters. A template compares all their bytes."""
    if sp.issparse(value):
        return hash(contents(value.tocsc()))
    return hash(None if value is None else np.asarray(value).tobytes())


def _estimated_bytes(outline: Outline) -> int:
    data = sum((v.data if sp.issparse(v) else v).nbytes for v in outline.values())
    data += sum(np.size(stored_value(p)) * np.dtype(float).itemsize for p in outline.parameters)
    entries = sum(part.size for part in (*outline.variables, *outline.constraints))
    return _PER_NODE * len(outline.key) + _PER_BYTE * data + _PER_ENTRY * entries


def _require_room(size: int) -> int:
    if size > MOST_BYTES:
        raise CompileError(f"A tracker for it would keep more than {MOST_BYTES >> 20} MiB.")
    return size

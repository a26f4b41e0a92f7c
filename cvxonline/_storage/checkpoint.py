"""The state of a run as plain values, for a file or a pickle.

Files outlive releases. So a field of `State` whose meaning changes takes a new name.
"""

from typing import Any

from cvxonline._compiler.plan import Plan
from cvxonline._graph.formula import Data
from cvxonline._input.intake import Intake
from cvxonline._input.reader import Reader
from cvxonline._step.engine import Engine
from cvxonline._step.state import WARM_STARTS, Record, State
from cvxonline._step.tick import Tick
from cvxonline._storage import archive, version_1, warm_starts
from cvxonline._storage.fingerprint import Fingerprint
from cvxonline._storage.members import Unpacker
from cvxonline._storage.plain import from_plain, to_plain

# The state may be this many times the model's extent, and once more for each order of `predict`.
_MOST_VECTORS = 64
# A compressed header may unpack to this many bytes, and the second figure for each leaf and label.
_HEADER_BYTES, _BYTES_EACH = 2**20, 256


def dump(record: Record, plan: Plan, engine: Engine, intake: Intake) -> dict[str, Any]:
    tick, fields = record.tick, to_plain(record.state)
    starts = {name: fields.pop(name) for name in WARM_STARTS}
    return {
        "k": tick.k,
        "x": fields.pop("x"),
        "parameters": [tick.data.get(slot.source) for slot in intake.slots],
        "labels": [tick.labels.get(slot.reader) for slot in intake.slots],
        "reading labels": [tick.labels.get(reader) for reader in intake.reading_readers],
        "reading shapes": _reading_shapes(plan),
        "memory": fields,
        "warm starts": {
            name: warm_starts.dump(start, prox, plan)
            for name, start in starts.items()
            if start is not None and (prox := engine.prox(name))
        },
    }


def read(
    path: archive.Path, fingerprint: Fingerprint, plan: Plan, engine: Engine, intake: Intake
) -> Record:
    """Return the tick and the state in a file, or raise `CheckpointError`. Nothing else changes."""
    items = len(plan.prox.blocks) + sum(1 + sum(reader.shape) for reader in intake.readers)
    with archive.opened(path, fingerprint.leaves, _HEADER_BYTES + _BYTES_EACH * items) as saved:
        if not fingerprint.matches(saved["model"]):
            raise archive.another_model(path)
        return load(saved, plan, engine, intake)


def load(saved: dict[str, Any], plan: Plan, engine: Engine, intake: Intake) -> Record:
    """Return the tick and the state that `dump` described, with every value checked."""
    version, length = saved.get("version", archive.VERSION), plan.model.layout.size
    tick = _tick(saved, plan, intake)
    unpacker = Unpacker((_MOST_VECTORS + plan.options.predict) * plan.model.graph.extent)
    memory = saved["parts" if "parts" in saved else "memory"]  # files of format 2 use either
    if version == 1:
        memory = version_1.parts(unpacker.unpacked(memory))
    fields = {**memory, **dict.fromkeys(WARM_STARTS), "x": Unpacker(length).unpacked(saved["x"])}
    state = from_plain(State, fields, length, unpacker)
    starts = {
        name: warm_starts.load(entry, version, prox, plan, state.x, tick.data)
        for name, entry in saved["warm starts"].items()
        if name in WARM_STARTS and (prox := engine.prox(name)) is not None
    }
    return Record(tick, state.updated(**starts))


def _tick(saved: dict[str, Any], plan: Plan, intake: Intake) -> Tick:
    k, data = from_plain(int, saved["k"], 0, Unpacker(0)), Data()
    for slot, value in zip(intake.slots, saved["parameters"], strict=True):
        if value is not None or k:  # no tick ends with a parameter that has no value
            value = Unpacker(slot.reader.entries).unpacked(value)
            data.assign(slot.source, slot.reader.read(value, {}))
    labels = dict(zip([slot.reader for slot in intake.slots], saved["labels"], strict=True))
    if saved["reading shapes"] == _reading_shapes(plan):
        labels.update(zip(intake.reading_readers, saved["reading labels"], strict=True))
    labels = {reader: _labels(tags, reader) for reader, tags in labels.items() if tags is not None}
    return Tick(k, data, labels)


def _labels(saved: Any, reader: Reader) -> list[list[str]]:
    axes = from_plain(list[list[str]], saved, 0, Unpacker(0))
    if list(map(len, axes)) != ([n for n in reader.shape if n != 1] or [1]):
        raise ValueError("the labels do not fit the shape")
    return axes


def _reading_shapes(plan: Plan) -> list[tuple[int, ...]]:
    return [feedback.expression.shape for feedback in plan.model.feedback]

"""The state of a run as plain values, for a file or a pickle."""

from typing import Any

import numpy as np

from cvxonline._compiler.plan import Plan
from cvxonline._model.formula import Data
from cvxonline._runtime.intake import Intake
from cvxonline._runtime.tick import Tick

_WARM_STARTS = ("prox", "newton", "projection")


def dump(tick: Tick, plan: Plan, intake: Intake) -> dict[str, Any]:
    return {
        "k": tick.k,
        "x": tick.x,
        "parameters": tuple(tick.data.get(slot.source) for slot in intake.slots),
        "labels": [tick.labels.get(reader) for reader in intake.readers],
        "memory": tick.memory,
        "methods": _methods(plan),
    }


def load(state: dict[str, Any], plan: Plan, intake: Intake) -> Tick:
    data = Data()
    for slot, value in zip(intake.slots, state["parameters"]):
        if value is not None:
            data.assign(slot.source, slot.reader.read(value, {}))
    labels = {r: found for r, found in zip(intake.readers, state["labels"]) if found is not None}
    memory = dict(state["memory"])
    if state["methods"] != _methods(plan):  # another method's warm start would be misread
        memory = {key: value for key, value in memory.items() if key not in _WARM_STARTS}
    return Tick(state["k"], np.array(state["x"]), data, memory, labels)


def _methods(plan: Plan) -> list[Any]:
    blocks = [f"{block.method}, on {block.columns.size}" for block in plan.prox.blocks]
    return [plan.options.prox_solver, *blocks]
